"""Results that compare arms at one or more horizons."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from causurv.counts import Words, joined
from causurv.display import charts, plots
from causurv.display.content import Figure
from causurv.display.disclosure import Disclosure
from causurv.display.labels import LabelsLike, in_use
from causurv.display.text import uncapitalised
from causurv.errors import InputError, choose, count
from causurv.inference.estimate import band_multiplier, largest_z, t_multiplier
from causurv.inference.support import Support
from causurv.input_types import Label
from causurv.remarks import note
from causurv.results.estimates import Block
from causurv.results.naming import labelled
from causurv.results.report import phrases
from causurv.results.result import Result
from causurv.results.table import arm_pair, arm_places, contrast_table, limits, present

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HorizonResult(Result):
    """Each arm, with its difference from the reference and its ratio to it, at each horizon."""

    _supports: Mapping[str, Support] | None = None

    def bands(self) -> pd.DataFrame:
        """`to_frame()` with `band_low` and `band_high`, which cover a term at all horizons at once."""
        return pd.concat([self._banded(rows) for _, rows in self._by_term(self._table)]).sort_index()

    def contrast(self, arm: Label, against: Label) -> pd.DataFrame:
        """The difference and ratio of one arm against another, by their labels, in the columns of `to_frame()`.

        Both arms are averaged over the fit's one population. As in the table, a ratio is left out where an arm has
        no events or no positive estimate.
        """
        pair = arm_pair(self._arms, arm, against)
        parts = [(part._table, part._estimates) for part in self._each]
        return contrast_table(self._table, parts, self._supports, self._arms, pair, self._record.level)

    @labelled
    def plot(
        self,
        ax: Axes | None = None,
        *,
        term: str = "arms",
        cause: Label = None,
        method: str | None = None,
        band: bool = False,
        labels: LabelsLike = None,
        suppress: int | None = None,
        round_counts: int | None = None,
    ) -> Axes:
        """Draw curves over the horizons, or a forest plot if there is one, and return the axes.

        `term` is "arms", "difference" or "ratio". All causes and methods are drawn unless one is named.
        The main method is shaded with its intervals, or with its simultaneous band if `band` is true.
        The other keywords are as in `report`.
        """
        terms = ["control", "treated"] if choose("term", term, ["arms", "difference", "ratio"]) == "arms" else [term]
        if term != "arms":
            self._require_comparison(f"term={term!r}")
        if len(self._horizons) == 1:
            rule = {"suppress": suppress, "round_counts": round_counts}
            return self.plot_estimates(ax, term=term, cause=cause, method=method, labels=None, **rule)
        disclosure = self._disclosure(suppress, round_counts)
        rows = self._table[self._table["term"].isin(terms)]
        if cause is not None:
            rows = rows[rows["cause"] == self._cause(cause)]
        if method is not None:
            rows = rows[rows["method"] == self._method(method)]
        causes, methods = rows["cause"].unique().tolist(), rows["method"].unique().tolist()
        methods.sort(key=lambda name: name != self._main)
        quantity = self._quantity(causes[0] if len(causes) == 1 else None, with_unit=term != "ratio")
        label = quantity if term == "arms" else f"{term.capitalize()}: {uncapitalised(quantity)}"

        lines, first_drawn = [], 0 if term == "arms" else 1
        for _, curve in self._by_term(rows):
            first = curve.iloc[0]
            own_cause, place = curve["cause"].tolist()[0], int(arm_places(curve, self._arms)[0])
            parts = [
                in_use().cause(own_cause) if len(causes) > 1 else None,
                self._arms.describe(place) if term == "arms" else self._versus(place),
                phrases.method_name(first["method"]) if len(methods) > 1 else None,
            ]
            name = ", ".join(str(part) for part in parts if part is not None) or phrases.method_name(first["method"])
            dash = methods.index(first["method"])
            if band and dash == 0:
                banded = self._banded(curve)
                curve = curve.assign(conf_low=banded["band_low"], conf_high=banded["band_high"])
            about = [place] if term == "arms" else [0, place]
            hidden = [self._follow_up.basis(about, own_cause, time).is_hidden(disclosure) for time in curve["time"]]
            curve = curve[~np.array(hidden)]
            colour = (self._arms.count - first_drawn) * causes.index(own_cause) + place - first_drawn
            lines.append(charts.Line(curve, name, colour, dash))
        return charts.curves(ax, lines, "time", self._time_label, label, term)

    @abstractmethod
    def _quantity(self, cause: Label, *, with_unit: bool = True) -> str:
        """What an arm's estimate is, for an axis."""

    def _require_comparison(self, what: str) -> None:
        if self._arms.count == 1:
            raise InputError(f"{what} compares strategies, and this fit has one. Add another to strategies.")

    def _versus(self, arm: int) -> str | None:
        """A label for an arm's contrast with the reference, if there are several to tell apart."""
        arms = self._arms
        own, reference = (in_use().level(arms.column, arms.labels[place]) for place in (arm, 0))
        return f"{own} vs {reference}" if arms.count > 2 else None

    def _about(self, block: Block) -> str:
        assert block.time is not None
        return f"{self._quantity(block.cause, with_unit=False)} by {self._span(block.time)}"

    def _finding(self, blocks: Sequence[Block]) -> Words:
        """A sentence for each cause."""
        clauses = [
            f"{self._noun(block.cause)} is " + phrases.in_words(block, self._arms, self._measure, self._level)
            for block in blocks
        ]
        opening = f"{self._opening} by {self._span(self._horizons[-1])} the "
        return opening + joined(clauses, ". The ") + f".{self._caveat()}"

    def _noun(self, cause: Label) -> str:
        """What an arm's estimate is, for a sentence."""
        return uncapitalised(self._quantity(cause, with_unit=False))

    def _caveat(self) -> str:
        """The end of a finding."""
        return phrases.caveat(self._population)

    def _further_figures(self, causes: Sequence[Label], disclosure: Disclosure) -> list[Figure]:
        """The estimates over the horizons, if there are several."""
        arms, captions = self._arms.count, {}
        band = "" if plots.is_crowded(arms - 1) else ", with a simultaneous band"
        if len(self._horizons) > 1 and not self._curves_show_arms:
            captions["arms"] = (
                f"Each arm at each horizon{'' if plots.is_crowded(arms) else ', with pointwise intervals'}."
            )
        if len(self._horizons) > 1 and self._arms.count > 1:
            captions["difference"] = f"The difference from {self._arms.describe(0)}{band}."
        draw = partial(self.plot, **disclosure.rule.keywords)
        return [
            Figure(caption, partial(draw, term=term, cause=cause, band=term != "arms"))
            for cause in causes
            for term, caption in captions.items()
        ]

    @property
    def _curves_show_arms(self) -> bool:
        """Whether a report's whole curves show each arm's estimates, which then need no figure of their own."""
        return False

    @staticmethod
    def _by_term(rows: pd.DataFrame) -> pd.api.typing.DataFrameGroupBy:
        return rows.groupby(present(rows, "method", "cause", "arm", "term"), sort=False, dropna=False)

    def _banded(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Add the band to the rows of one curve."""
        method = rows["method"].iloc[0]
        own, estimate = self._table[self._table["method"] == method], self._estimates[method]
        columns = rows.index.to_numpy() - own.index[0]
        draws = largest_z(estimate.covariance(columns), self._record.seed) if len(rows) > 1 else np.zeros(1)
        multiplier = np.full(
            len(own), t_multiplier(band_multiplier(draws, self._record.level), estimate.clusters, estimate.df)
        )
        support = None if self._supports is None else self._supports[method]
        low, high = limits(own["term"].to_numpy(), estimate.values, own["std_error"].to_numpy(), multiplier, support)
        return rows.assign(band_low=low[columns], band_high=high[columns])


def note_ratios(table: pd.DataFrame) -> None:
    """Say so if `tabulate` has left out ratios."""
    if absent := int((table["term"] == "difference").sum() - (table["term"] == "ratio").sum()):
        note(
            "ratios_left_out",
            f"Left out {count(absent, 'ratio')}, where an arm has no events or no positive estimate.",
            ratios=absent,
        )
