"""Sizes above which a call is refused at once, before it can fill the memory."""

from causurv.errors import InputError
from causurv.runtime.memory import require_memory

FILE_COLUMNS = 100_000
FILE_BYTES = 2**32
CATEGORY_LEVELS = 1_000
CAUSES = 50
ARMS = 12
DESIGN_COLUMNS = 20_000
FEATURE_COLUMNS = 2_000_000
MANY_ROWS = 50_000  # From here on, regressions save passes over the rows, and results keep less.
UNPENALISED_COLUMNS = 2_000
DENSE_CELLS = 500_000_000
STEPS = 20_000


def check_size(rows: int, columns: int, unpenalised: bool = False) -> None:
    """Refuse a dense matrix that is too large to be meant, or to be fitted if its model is `unpenalised`."""
    if columns > DESIGN_COLUMNS or rows * columns > DENSE_CELLS:
        raise InputError(
            f"The model would need a dense matrix of {rows:,} rows by {columns:,} columns; the limits are "
            f"{DESIGN_COLUMNS:,} columns and {DENSE_CELLS:,} cells. Use fewer terms, or pass "
            "a sparse matrix as features with learners='lasso'."
        )
    if unpenalised and columns > UNPENALISED_COLUMNS:
        raise too_many_unpenalised(rows, columns)
    require_memory(rows, columns=columns)


def too_many_unpenalised(rows: int, columns: int) -> InputError:
    """The refusal of a model that needs a penalty."""
    return InputError(
        f"{columns:,} columns are too many for an unpenalised model of {rows:,} rows (it needs "
        f"fewer columns than rows, and at most {UNPENALISED_COLUMNS:,}). Use learners='lasso', "
        "or a learner with penalty='cv'."
    )
