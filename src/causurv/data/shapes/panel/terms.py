"""Terms that are made from a subject's history: `lag(x)`, `baseline(x)` and `measured(x)`.

`PanelTerms` finds those that the user wrote. The rest of the file decides when a covariate counts as measured, and
which `measured(x)` the default models add, since treatment mostly changes when a patient is seen.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from causurv.data.formulas.conditions import as_term
from causurv.data.formulas.spelling import QUOTED
from causurv.data.formulas.terms import Terms, parse_terms
from causurv.data.shapes.panel.rows import PanelColumns
from causurv.data.table import Table
from causurv.errors import InputError, listing
from causurv.input_types import Column
from causurv.options import Adjustment
from causurv.remarks import note, warn

EVER_TREATED = "ever_treated"
_CALL = re.compile(
    rf"{QUOTED}|(?<![\w.])(?P<function>lag|baseline|measured)\s*\("
    r"(?P<whole>\s*(?P<column>`[^`]*`|[^\W\d][\w.]*)\s*(?:,\s*(?P<decisions>[1-9]\d*)\s*)?\))?"
)
_OTHER_ROWS = re.compile(
    r"\.(shift|diff|ediff1d|pct_change|cum(sum|prod|min|max)|accumulate|rolling|expanding|ewm|roll|gradient|[fb]fill)\("
)
_MANY_VALUES = 10
_OFTEN_BLANK = 0.1
_ALIKE = 0.01  # Two indicators that differ in no more than this share of rows count as one.
_MOSTLY = 0.9
_RECENT_LAGS = ((1, 1), (2, 3), (4, 7))  # Ranges of decisions ago.


@dataclass(frozen=True)
class Earlier:
    """A column's value some `decisions` ago, or at baseline if that is None."""

    column: Column
    decisions: int | None

    @property
    def name(self) -> str:
        """Its name in the panel's frame."""
        if self.decisions is None:
            return f"baseline({self.column})"
        return f"lag({self.column})" if self.decisions == 1 else f"lag({self.column}, {self.decisions})"


class PanelTerms:
    """The covariates, formulas and conditions of a call, and the columns that they need.

    `supplied` are the names that the estimator fills in, of which `clocks` mean the decision's time. `outcomes` are
    the columns, by role, that no term may use. `earlier` has each lag() and baseline(), and `indicators` the column
    of each measured(), by the term's name.
    """

    def __init__(self, table: Table, roles: PanelColumns, adjustment: Adjustment, conditions: Sequence[str]) -> None:
        self.treatment, self.clocks = roles.treatment_name, ["start"] if roles.start is None else ["start", roles.start]
        self.supplied = [self.treatment, "previous", *self.clocks]
        if table.find(EVER_TREATED) is None:  # A column of that name is the user's own.
            self.supplied.append(EVER_TREATED)
        self.outcomes = {role: name for role, name in roles.outcomes.items() if name not in self.supplied}
        self.earlier: dict[Column, Earlier] = {}
        self.indicators: dict[Column, Column] = {}
        self._columns = list(table.frame.columns)
        given = {"covariates": adjustment.covariates, **adjustment.formulas}
        self.terms = {
            role: replace(self._parse(one, role), unpenalised=role in adjustment.unpenalised)
            for role, one in given.items()
        }
        self.terms |= {f"condition {place}": self._condition(text) for place, text in enumerate(conditions)}

    @property
    def sources(self) -> list[Column]:
        """The names whose present or earlier values are in use."""
        return list(dict.fromkeys(self._source(name) for terms in self.terms.values() for name in terms.columns))

    @property
    def measured(self) -> list[Column]:
        """The table's own columns among the `sources`."""
        return [name for name in self.sources if name not in self.supplied]

    @property
    def categorical(self) -> set[Column]:
        """The columns that a formula asks to have as categories."""
        return {self._source(name) for terms in self.terms.values() for name in terms.categorical}

    def _source(self, name: Column) -> Column:
        name = self.earlier[name].column if name in self.earlier else name
        return self.indicators.get(name, name)

    def _header(self) -> Table:
        """A table without rows that has every name that can be used."""
        made = dict.fromkeys([*self.supplied, *self.earlier, *self.indicators])
        added = [name for name in made if name not in self._columns]
        return Table(pd.DataFrame(columns=pd.Index([*self._columns, *added], dtype=object)), pd.RangeIndex(0))

    def _parse(self, given: object, role: str) -> Terms:
        if isinstance(given, str) and self._header().find(given) is None:
            rewritten = self._calls_as_names(given, role)
            terms = parse_terms(rewritten, self._header(), role)
            if terms.formula is not None:
                terms = replace(terms, formula=given.strip().removeprefix("~").strip())
        else:
            if isinstance(given, Iterable) and not isinstance(given, str) and not hasattr(given, "columns"):
                given = [self._parse_name(name, role) for name in given]
            terms = parse_terms(given, self._header(), role)
        self._check(terms, role)
        return terms

    def _parse_name(self, name: Column, role: str) -> Column:
        if isinstance(name, str) and name not in self._columns and _CALL.match(name.strip()):
            return self._calls_as_names(name.strip(), role).strip("`")
        return name

    def _calls_as_names(self, text: str, role: str) -> str:
        """Write each call of lag(), baseline() and measured() as the name of a column."""

        def named(functions: Sequence[str], found: re.Match[str]) -> str:
            if found["function"] not in functions:
                return found[0]
            if found["whole"] is None or (found["function"] != "lag" and found["decisions"]):
                raise InputError(
                    f"{role} has {text!r}, but lag(), baseline() and measured() take one column's name, as in lag(x), "
                    "lag(x, 2) and baseline(x). Put any function outside, as in log(lag(x))."
                )
            column = self._header().resolve(found["column"].strip("`"), role)
            if found["function"] == "measured":
                if column in self.supplied:
                    raise InputError(f"{role} has {found[0]!r}, but measured() is for the data's covariates.")
                self.indicators[name := f"measured({column})"] = column
                return f"`{name}`"
            if column == "previous":
                raise InputError(f"{role} has {found[0]!r}. Write it with the treatment: lag({self.treatment}, 2).")
            earlier = Earlier(column, int(found["decisions"] or 1) if found["function"] == "lag" else None)
            self.earlier[earlier.name] = earlier
            return f"`{earlier.name}`"

        # measured() goes first, since lag() may enclose it.
        return _CALL.sub(partial(named, ["lag", "baseline"]), _CALL.sub(partial(named, ["measured"]), text))

    def _check(self, terms: Terms, role: str) -> None:
        Terms({name: self._source(name) for name in terms.columns}).refuse(self.outcomes, role)
        is_model = role.partition("[")[0].endswith("_model")
        if not is_model or role.startswith("treatment_model"):
            terms.refuse({"treatment": self.treatment}, role)
        if found := _OTHER_ROWS.search(terms.code or ""):
            raise InputError(
                f"In {role}, {found[1]}() would read neighbouring rows, which can be other subjects' or later "
                "ones. For the subject's own past write lag(x) or baseline(x), as in x - lag(x), or compute a column."
            )
        is_ambiguous = role == "covariates" or "previous" in self._columns
        if "previous" in terms.columns and not is_model and is_ambiguous:
            raise InputError(
                f"'previous' stands for the treatment at the decision before, which is not clear "
                f"in {role}. Write lag({self.treatment}), or, if you mean a column of the data, rename it."
            )
        for name, meaning in (("previous", "treatment at the decision before"), ("start", "decision's time")):
            if name in terms.columns and name in self._columns and name not in self.clocks[1:]:
                note(
                    "term_hides_column",
                    f"In {role}, {name!r} is the {meaning}, not the data's column of that name.",
                    keyword=role,
                    column=name,
                )

    def _condition(self, text: str) -> Terms:
        role = "a strategy's condition"
        term = as_term(self._calls_as_names(text, role), lambda name: self._header().find(name) is not None)
        terms = parse_terms(term, self._header(), role)
        self._check(terms, role)
        return replace(terms, formula=text)


@dataclass(frozen=True)
class Measurement:
    """When a covariate was measured."""

    fresh: np.ndarray  # Marks the rows of the first decision, and those with a value that is new since the last.
    informative: bool  # Whether that shows when subjects were seen, and not merely how the table was cut into rows.

    @classmethod
    def of(
        cls, values: np.ndarray | pd.Categorical, source: np.ndarray, before: np.ndarray, blank_share: float
    ) -> "Measurement":
        """`values` are those at each decision, `source` their rows in the table, and `before` the decision before.

        A value is new if it comes from a new row. But a table with few blanks may have carried values forward itself,
        so there a covariate with many values is new when it changes. One that never falls, like age, is uninformative.
        `visits._measurement_times` differs: it dates each visit's value, and goes by changes however many are blank.
        """
        is_first, by_rows = before == np.arange(len(before)), blank_share >= _OFTEN_BLANK
        numbers = values.codes if isinstance(values, pd.Categorical) else values
        earlier = numbers[before]
        if not by_rows and len(np.unique(numbers[:10_000])) > _MANY_VALUES:
            return cls(is_first | (numbers != earlier), bool((numbers < earlier).any()))
        return cls(is_first | (source != source[before]), by_rows and bool((numbers != earlier).any()))


def recent_indicators(name: str, fresh: np.ndarray, before: np.ndarray) -> dict[str, np.ndarray]:
    """Whether there was a measurement in each range of `_RECENT_LAGS`: treatment can start a while after a visit."""
    found, lagged, is_later = {}, fresh, before != np.arange(len(before))
    for first, last in _RECENT_LAGS:
        held = np.zeros(len(fresh), dtype=bool)
        for _ in range(first, last + 1):
            lagged = lagged[before] & is_later
            held |= lagged
        found[f"lag({name}, {first})" if first == last else f"lag({name}, {first} to {last})"] = held
    return found


def indicators_to_adjust_for(
    measurements: Mapping[Column, Measurement], changed: np.ndarray, first: int
) -> dict[str, np.ndarray]:
    """The informative measured() terms, by name. Of covariates that are measured together, only the first is kept.

    `changed` marks the rows at which treatment changed, and `first` is the number of rows of the first decision.
    """
    kept: dict[str, np.ndarray] = {}
    with_treatment, few = [], _ALIKE * (len(changed) - first)
    for column, one in measurements.items():
        later = one.fresh[first:]
        if not one.informative or not later.any():
            continue
        if later.sum() >= _MANY_VALUES and changed[first:][later].mean() > _MOSTLY:
            with_treatment.append(column)
        elif all(np.count_nonzero(one.fresh != other) > few for other in [True, *kept.values()]):
            kept[f"measured({column})"] = one.fresh
    if with_treatment:
        warn(
            "measured_only_at_changes",
            f"After time 0, {listing(with_treatment)} gets a new value almost only when treatment changes. Those who "
            "changed are then compared with others whose value is out of date, which can bias the estimates. Add the "
            f"other subjects' measurements as rows, or adjust for baseline({with_treatment[0]}) instead.",
            columns=with_treatment,
        )
    return kept
