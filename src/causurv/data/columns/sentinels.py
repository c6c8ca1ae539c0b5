"""Notice numbers that are likely codes for a missing value."""

import re

import numpy as np
from scipy import sparse

from causurv.counts import Sensitive
from causurv.input_types import Column, Matrix
from causurv.remarks import warn

_CODE = re.compile(r"9+(\.9+)?|9+[678]|88+|77+")
_MOST_CODES = 4


def warn_of_codes(values: np.ndarray, name: Column, role: str) -> None:
    """Warn of a spike at a code such as -99 or 9999, far from the other values."""
    if len(values) == 0 or not (_is_code(np.fmin.reduce(values)) or _is_code(np.fmax.reduce(values))):
        return
    known = values[np.isfinite(values)]
    distinct, counts = np.unique(known, return_counts=True)
    low, high = _run_of_codes(-distinct), _run_of_codes(distinct[::-1])
    others = distinct[low : len(distinct) - high]
    if len(others) < 2:
        return
    codes: list[float] = []
    spread = others[-1] - others[0]
    if low and (others[0] >= 0 or _is_far(distinct[low - 1], others[0], spread, counts[:low].sum())):
        codes += distinct[:low].tolist()
    closes_follow_up = role in ("time", "end") and counts[-1] > len(known) / 2
    if high and not closes_follow_up and _is_far(distinct[-high], others[-1], spread, counts[-high:].sum()):
        codes += distinct[-high:].tolist()
    if codes:
        warn(
            "missing_value_code",
            f"Column {name!r} ({role}) holds "
            + Sensitive(" and ".join(f"{code:.7g}" for code in codes), "what looks like a code")
            + ", far from its other values"
            + Sensitive(f" ({others[0]:.4g} to {others[-1]:.4g})", "")
            + ". It was analysed as it stands. If it is a code for missing, make those cells empty, as with "
            + Sensitive(f"cs.read(path, na=['{codes[0]:.7g}'])", "na= in cs.read")
            + " (--na).",
            column=name,
            values=codes,
        )


def warn_of_codes_in_matrix(matrix: Matrix, names: tuple[str, ...], role: str) -> None:
    """The same for the first few columns whose least or greatest value looks like a code."""
    ends = np.array([end.toarray().ravel() if sparse.issparse(end) else end for end in (matrix.min(0), matrix.max(0))])
    codes = [value for value in np.unique(ends[np.abs(ends) >= 9]) if _is_code(value)]
    for place in np.flatnonzero(np.isin(ends, codes).any(axis=0))[:20]:
        column = matrix[:, [place]]
        if isinstance(column, np.ndarray):
            warn_of_codes(column.ravel(), names[place], role)
        elif np.abs(ends[:, place]).max() > 9:  # Sparse counts reach 9 by chance.
            warn_of_codes(column.toarray().ravel(), names[place], role)


def _is_code(value: float) -> bool:
    return _CODE.fullmatch(f"{abs(value):.7g}" if abs(value) < 1e6 else f"{abs(value):.15g}") is not None


def _run_of_codes(descending: np.ndarray) -> int:
    """How many of the largest values are codes, as 999, 998 and 997 are."""
    run = 0
    for value in descending[:_MOST_CODES]:
        if value < 0 or not _is_code(value) or (run and value < descending[0] / 2):
            break
        run += 1
    return run


def _is_far(code: float, nearest: float, spread: float, rows: int) -> bool:
    """The shorter the code and the fewer its rows, the likelier it is a true value, so the further it must lie."""
    gap = abs(code - nearest)
    if rows == 1:
        return abs(code) > 10 and gap > 3 * spread
    return gap > spread * (2 if abs(code) < 10 else 1 if abs(code) < 100 else 0.25)
