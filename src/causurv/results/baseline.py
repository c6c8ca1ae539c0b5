"""Table 1: the covariates by arm, as `baseline()` returns it and as it is printed."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from causurv.counts import Count, Derived, Words
from causurv.display import text
from causurv.display.disclosure import Disclosure, Key
from causurv.display.labels import in_use
from causurv.display.suppression import LAST_RESORT, Ledger
from causurv.display.tables import Row, Table
from causurv.errors import InputError, listing
from causurv.input_types import Column
from causurv.results.balance import Covariate, Description, Moments
from causurv.results.census import Basis, FollowUp
from causurv.results.imputed import Imputations
from causurv.results.summary import arm_names

Medians = Sequence[Column] | Column

_DIFFERENCE = "Std. diff."


class _Difference(NamedTuple):
    value: float
    basis: Basis


@dataclass(frozen=True)
class _Line:
    """A row. `before` has a cell for each arm, and `after` one for each of `Characteristics.weighted`.

    A level is printed as `short` under a `heading`. A row that is not `printed` is only in `baseline()`.
    """

    title: Words
    before: Sequence[Words] = ()
    after: Sequence[Words] = ()
    differences: Sequence[_Difference] = ()
    remaining: Sequence[_Difference] = ()
    heading: str | None = None
    short: str | None = None
    printed: bool = True


@dataclass(frozen=True)
class TableOne:
    """`dropped` counts the subjects left out for each column. `quartiles` has those of the covariates given by them.

    They are before and after weighting, each as weightings by the three quartiles.
    """

    described: Description
    imputations: Imputations | None = None
    dropped: Mapping[Column, Count] = field(default_factory=dict)
    quartiles: Mapping[Column, Sequence[np.ndarray]] = field(default_factory=dict)

    def enter(self, ledger: Ledger, follow_up: FollowUp) -> None:
        """Record the counts: in each arm, a covariate's levels and its missing values add up to the arm."""
        for arm, size in enumerate(self._sizes):
            ledger.enter(size, LAST_RESORT)
            if follow_up.overlap is not None:  # Those who neither depart nor drop out are the ones described.
                outcomes = [follow_up.outcome(arm, what) for what in follow_up.outcomes[arm]]
                ledger.rest(follow_up.subjects(arm), [size, *outcomes])
            for one in self.described.covariates:
                counts = [_level(one, arm, place) for place, _ in one.shown if one.levels is not None]
                if counts := [*counts, *[_missing(one, arm)] * bool(one.missing.any())]:
                    ledger.rest(size, map(ledger.enter, counts))

    def frame(self, disclosure: Disclosure) -> pd.DataFrame:
        """`baseline()`, in which each row's title is enough to find it. The footnotes are in `attrs["notes"]`."""
        lines, names = list(self._lines()), arm_names(self.described.arms, in_use())

        def cells(part: str, place: int) -> list[str]:
            return [disclosure.shown(own[place]) if (own := getattr(line, part)) else "" for line in lines]

        def differences(part: str, other: int) -> list[float]:
            found = [own[other] if (own := getattr(line, part)) else None for line in lines]
            return [np.nan if one is None or one.basis.is_hidden(disclosure) else one.value for one in found]

        versus = [""] if len(names) == 2 else [f", {name} vs {names[0]}" for name in names[1:]]
        columns: dict[str, Sequence[object]] = {"Characteristic": [disclosure.shown(line.title) for line in lines]}
        columns |= {name: cells("before", arm) for arm, name in enumerate(names)}
        columns |= {f"{_DIFFERENCE}{pair}": differences("differences", other) for other, pair in enumerate(versus)}
        if self._is_weighted:
            columns |= {name: cells("after", place) for name, place in self._weighted_columns(names).items()}
            columns |= {f"{_DIFFERENCE}{pair}, weighted": differences("remaining", o) for o, pair in enumerate(versus)}
        table = pd.DataFrame(columns)
        table.attrs = {"keys": 1, "notes": [*self._notes(), *filter(None, [disclosure.rule.in_words()])]}
        return table

    def tables(self) -> list[Table]:
        """Table 1 as it is printed. With three or more arms, the weighted columns are a second table."""
        arms, lines = self.described.arms, [line for line in self._lines() if line.printed]
        names = [arms.describe(arm) for arm in range(arms.count)]
        difference = _DIFFERENCE if arms.count == 2 else f"Largest {_DIFFERENCE.lower()}"

        def cells(part: str, place: int) -> list[Words]:
            return [own[place] if (own := getattr(line, part)) else "" for line in lines]

        plain = {name: cells("before", arm) for arm, name in enumerate(names)}
        plain[difference] = [_largest(line.differences) for line in lines]
        caption = "The covariates by arm, with standardised differences."
        if not self._is_weighted:
            return [_nested(lines, plain, caption, self._notes())]
        weighted = {name: cells("after", place) for name, place in self._weighted_columns(names).items()}
        remaining = {f"{difference}, weighted": [_largest(line.remaining) for line in lines]}
        if arms.count == 2:
            return [_nested(lines, plain | weighted | remaining, caption, self._notes())]
        return [
            _nested(lines, plain | remaining, caption, self._notes(with_weighted=False)),
            _nested(lines, weighted, "The covariates by arm, after weighting.", self._notes()),
        ]

    @property
    def _is_weighted(self) -> bool:
        return len(self.described.effective) > 0

    @property
    def _sizes(self) -> list[Count]:
        return [Count(size, key=Key(arm, self.described.whom)) for arm, size in enumerate(self.described.sizes)]

    @property
    def _owners(self) -> list[int]:
        """The arm of each of `Characteristics.weighted`."""
        return [arm for other in range(1, self.described.arms.count) for arm in (0, other)] * self._is_weighted

    def _weighted_columns(self, names: Sequence[str]) -> dict[str, int]:
        """Each weighted column's place among `Characteristics.weighted`."""
        places: dict[str, int] = {}
        for other, name in enumerate(names[1:]):
            against = f" against {name}" if self.described.reweights_reference else ""
            places |= {f"{names[0]}, weighted{against}": 2 * other, f"{name}, weighted": 2 * other + 1}
        return places

    def _lines(self) -> Iterator[_Line]:
        sizes, labels = self._sizes, in_use()
        effective = zip(self.described.effective, self._owners)
        yield _Line("Subjects", sizes, [Derived(Count(size, key="effective"), (sizes[a],)) for size, a in effective])
        for one in self.described.covariates:
            name = labels.column(one.name)
            yield from self._numbers(one, name) if one.levels is None else self._levels(one, name)
            if one.missing.any():
                counts = [Basis(groups=(size,)).guarding(_missing(one, arm)) for arm, size in enumerate(sizes)]
                yield _Line(f"{name}: missing, n", counts, short="Missing, n")
        for column, count in self.dropped.items():
            yield _Line(f"Dropped for missing {labels.column(column)}: " + count)

    def _numbers(self, one: Covariate, name: str) -> Iterator[_Line]:
        """The mean, and in its place when printed the median, if the covariate has quartiles."""
        bases = [Basis(groups=(size, Count(observed))) for size, observed in zip(self._sizes, one.counts[:, 0])]
        quartiles, digits = self.quartiles.get(one.name), _digits(one.before.deviation)

        def line(title: str, before: Sequence[str], after: Sequence[str], printed: bool) -> _Line:
            guarded = [basis.guarding(cell) for basis, cell in zip(bases, before)]
            return self._line(one, 0, bases, f"{name}, {title}", guarded, after, printed=printed)

        yield line("mean (SD)", _means(one.before, digits), _means(one.after, digits), quartiles is None)
        if quartiles is not None:
            every = np.nan_to_num(np.concatenate(quartiles))
            most = _digits(every[:, 2] - every[:, 0])  # But no more decimals than the data have.
            digits = next((own for own in range(most) if np.allclose(every, every.round(own), 1e-9, 0)), most)
            yield line("median (quartiles)", _medians(quartiles[0], digits), _medians(quartiles[1], digits), True)

    def _levels(self, one: Covariate, name: str) -> Iterator[_Line]:
        for place, level in one.shown:
            cells, bases = [], []
            for arm, (size, share) in enumerate(zip(self._sizes, one.before.mean[:, place])):
                # A percentage gives away its denominator too, and so what is missing.
                counts = (_level(one, arm, place), size, _missing(one, arm))
                anew = None if self.described.has_sampling_weights else _percentage
                percentage = "" if np.isnan(share) else Derived(f" ({100 * share:.1f})", counts, "", anew)
                cells.append(Basis(groups=(size,)).guarding(counts[0] + percentage))
                bases.append(Basis(counts))
            after = [] if one.after is None else [f"{share:.1%}" for share in one.after.mean[:, place]]
            if level is None:
                yield self._line(one, place, bases, f"{name}, n (%)", cells, after)
            else:
                short = in_use().level(one.name, level)
                yield self._line(one, place, bases, f"{name}: {short}, n (%)", cells, after, f"{name}, n (%)", short)

    def _line(
        self,
        one: Covariate,
        place: int,
        bases: Sequence[Basis],
        title: str,
        before: Sequence[Words],
        after: Sequence[str],
        heading: str | None = None,
        short: str | None = None,
        printed: bool = True,
    ) -> _Line:
        """A row whose weighted cells and standardised differences are hidden with their arms' `bases`."""
        differences, remaining = (
            [_Difference(value, bases[0] + basis) for value, basis in zip(own[:, place].round(3) + 0.0, bases[1:])]
            for own in (one.difference_before, one.difference_after)
        )
        weighted = [bases[arm].guarding(cell) for cell, arm in zip(after, self._owners)]
        return _Line(title, before, weighted, differences, remaining, heading, short, printed)

    def _notes(self, *, with_weighted: bool = True) -> list[str]:
        described, imputed, with_weighted = self.described, self.imputations, with_weighted and self._is_weighted
        notes = [*described.notes, "Standardised differences are from the reference, in pooled SDs before weighting."]
        if self.quartiles:
            notes.append("They compare means, also where medians are given.")
        if described.has_sampling_weights:
            notes.append("Counts are of subjects; all means, medians and percentages use the sampling weights.")
        if with_weighted:
            notes.append("The weighted numbers of subjects are effective sample sizes.")
        if imputed and imputed.gaps is not None:
            notes.append("Before weighting, values are the observed ones, and percentages leave out the missing.")
            if self._is_weighted:
                notes.append(f"Weighted figures are averages over the {imputed.count} imputations.")
        elif imputed:
            notes.append(f"All columns are means over {imputed.count} completed tables; what was missing is unknown.")
        if self.dropped:
            notes.append("Dropped subjects are in no column, and one may lack several values.")
        return notes


def given_by_medians(covariates: Sequence[Covariate], medians: Medians) -> list[Column]:
    """The skewed covariates and those that `medians` names: all numbers if it is True, and none if it is False."""
    numbers = {one.name: one for one in covariates if one.levels is None}
    if isinstance(medians, bool):
        return list(numbers) if medians else []
    named = list(medians) if isinstance(medians, Iterable) and not isinstance(medians, str) else [medians]
    if unknown := [name for name in named if name not in numbers and name is not None]:
        known = f"Choose from {listing(numbers, 12)}." if numbers else "This fit has none, so leave it out."
        raise InputError(f"medians names {listing(unknown)}, but only numeric covariates have a median. {known}")
    return [name for name, one in numbers.items() if one.is_skewed or name in named]


def _level(one: Covariate, arm: int, place: int) -> Count:
    return Count(one.counts[arm, place], key=Key(arm, ("level", one.name, place)))


def _missing(one: Covariate, arm: int) -> Count:
    return Count(one.missing[arm], key=Key(arm, ("missing", one.name)))


def _percentage(count: float, size: float, missing: float) -> str:
    return f" ({100 * count / (size - missing):.1f})" if count <= size - missing > 0 else ""


def _digits(spreads: np.ndarray) -> int:
    """The decimals that give the largest spread two or three figures."""
    largest = np.nan_to_num(spreads).max()
    return max(1 - math.floor(math.log10(largest / 5)), 0) if largest > 0 else 1


def _means(moments: Moments | None, digits: int) -> list[str]:
    pairs = () if moments is None else zip(moments.mean[:, 0], moments.deviation[:, 0])
    return [
        "" if np.isnan(mean) else text.fixed(mean, digits) + ("" if np.isnan(sd) else f" ({text.fixed(sd, digits)})")
        for mean, sd in pairs
    ]


def _medians(quartiles: np.ndarray, digits: int) -> list[str]:
    written = [[text.fixed(value, digits) for value in own] for own in quartiles]
    return ["" if np.isnan(own[1]) else "{1} ({0} to {2})".format(*said) for own, said in zip(quartiles, written)]


def _largest(differences: Collection[_Difference]) -> Words:
    """The standardised difference that is furthest from zero."""
    known = [one for one in differences if not math.isnan(one.value)]
    if not known:
        return ""
    largest = max((one.value for one in known), key=abs)
    return sum((one.basis for one in known), Basis()).guarding(text.fixed(largest, 3))


def _nested(lines: Sequence[_Line], columns: Mapping[str, Sequence[Words]], caption: str, notes: list[str]) -> Table:
    """The levels of a category, and the missing values of any covariate, are indented below it."""
    rows, heading = [], None
    for line, *cells in zip(lines, *columns.values()):
        if line.heading not in (None, heading):
            rows.append(Row([line.heading or ""], "heading"))
        heading = line.heading
        rows.append(Row([line.title, *cells]) if line.short is None else Row([line.short, *cells], "nested"))
    return Table(["Characteristic", *columns], rows, caption=caption, notes=notes)
