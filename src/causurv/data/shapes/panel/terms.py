"""Formulas and conditions over a subject's history: `lag(x)`, `baseline(x)`, `measured(x)` and the like."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from causurv.data.formulas.conditions import as_term
from causurv.data.formulas.spelling import QUOTED
from causurv.data.formulas.terms import Terms, parse_terms
from causurv.data.shapes.panel.rows import Form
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
_ALIKE = 0.01
_MOSTLY = 0.9
_SPANS = ((1, 1), (2, 3), (4, 7))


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

    `clocks` are the names of the decision's time. `outcomes` are the columns that know the future, by role.
    `indicators` has the column of each `measured()` term.
    """

    def __init__(self, table: Table, form: Form, adjustment: Adjustment, conditions: Sequence[str]) -> None:
        self.treatment, self.clocks = form.treatment_name, ["start"] if form.start is None else ["start", form.start]
        self.supplied = [self.treatment, "previous", *self.clocks]
        if table.find(EVER_TREATED) is None:  # A column of that name is the user's own.
            self.supplied.append(EVER_TREATED)
        self.outcomes = {role: name for role, name in form.outcomes.items() if name not in self.supplied}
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
    def used(self) -> list[Column]:
        """Every name in any of the terms."""
        return list(dict.fromkeys(name for terms in self.terms.values() for name in terms.columns))

    @property
    def sources(self) -> list[Column]:
        """The names whose present or earlier values are in use."""
        return list(dict.fromkeys(map(self._source, self.used)))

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
            spelt = self._spelt(given, role)
            terms = parse_terms(spelt, self._header(), role)
            if terms.formula is not None:
                terms = replace(terms, formula=given.strip().removeprefix("~").strip())
        else:
            if isinstance(given, Iterable) and not isinstance(given, str) and not hasattr(given, "columns"):
                given = [self._listed(name, role) for name in given]
            terms = parse_terms(given, self._header(), role)
        self._check(terms, role)
        return terms

    def _listed(self, name: Column, role: str) -> Column:
        if isinstance(name, str) and name not in self._columns and _CALL.match(name.strip()):
            return self._spelt(name.strip(), role).strip("`")
        return name

    def _spelt(self, text: str, role: str) -> str:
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
                self.indicators[measured_name(column)] = column
                return f"`{measured_name(column)}`"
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
        term = as_term(self._spelt(text, role), lambda name: self._header().find(name) is not None)
        terms = parse_terms(term, self._header(), role)
        self._check(terms, role)
        return replace(terms, formula=text)


@dataclass(frozen=True)
class Measurement:
    """`fresh` marks the rows of a panel whose value is new since the decision before, and all of the first decision.

    It is `telling` if it shows when the subject was seen, and not merely how the table was cut into rows.
    """

    fresh: np.ndarray
    telling: bool

    @classmethod
    def of(
        cls, values: np.ndarray | pd.Categorical, source: np.ndarray, before: np.ndarray, blank_share: float
    ) -> "Measurement":
        """From a column at each decision, and the row of the table that each value came from.

        A table with few blanks may have carried its values forward itself, so there a measurement shows as a change
        in a number of many values. One that never falls, like an age, tells nothing.
        """
        is_first, by_rows = before == np.arange(len(before)), blank_share >= _OFTEN_BLANK
        numbers = values.codes if isinstance(values, pd.Categorical) else values
        earlier = numbers[before]
        if not by_rows and len(np.unique(numbers[:10_000])) > _MANY_VALUES:
            return cls(is_first | (numbers != earlier), bool((numbers < earlier).any()))
        return cls(is_first | (source != source[before]), by_rows and bool((numbers != earlier).any()))


def measured_name(column: Column) -> str:
    """The term that says whether a column was measured."""
    return f"measured({column})"


def recent(name: str, fresh: np.ndarray, before: np.ndarray) -> dict[str, np.ndarray]:
    """Whether there was a measurement in each of a few spans of earlier decisions. A start can lag behind its visit."""
    found, lagged, is_later = {}, fresh, before != np.arange(len(before))
    for first, last in _SPANS:
        held = np.zeros(len(fresh), dtype=bool)
        for _ in range(first, last + 1):
            lagged = lagged[before] & is_later
            held |= lagged
        found[f"lag({name}, {first})" if first == last else f"lag({name}, {first} to {last})"] = held
    return found


def confounding(measurements: Mapping[Column, Measurement], changed: np.ndarray, first: int) -> dict[str, np.ndarray]:
    """The indicators that are worth adjusting for, by name. Of labs that are drawn together, one speaks for all.

    `changed` marks the rows at which treatment changed, and `first` is the number of rows of the first decision.
    """
    kept: dict[str, np.ndarray] = {}
    with_treatment, few = [], _ALIKE * (len(changed) - first)
    for column, one in measurements.items():
        later = one.fresh[first:]
        if not one.telling or not later.any():
            continue
        if later.sum() >= _MANY_VALUES and changed[first:][later].mean() > _MOSTLY:
            with_treatment.append(column)
        elif all(np.count_nonzero(one.fresh != other) > few for other in [True, *kept.values()]):
            kept[measured_name(column)] = one.fresh
    if with_treatment:
        warn(
            "measured_only_at_changes",
            f"After time 0, {listing(with_treatment)} gets a new value almost only when treatment changes. Those who "
            "changed are then compared with others whose value is out of date, which can bias the estimates. Add the "
            f"other subjects' measurements as rows, or adjust for baseline({with_treatment[0]}) instead.",
            columns=with_treatment,
        )
    return kept
