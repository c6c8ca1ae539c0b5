"""Results that compare arms at one or more horizons."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from causurv.display import charts
from causurv.display.content import Figure
from causurv.display.labels import LabelsLike, in_use
from causurv.display.text import Row, uncapitalised
from causurv.errors import InputError, choose, count, listing
from causurv.inference.estimate import band_multiplier, largest_z, t_multiplier
from causurv.inference.support import Support
from causurv.input_types import Label
from causurv.remarks import note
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
    ) -> Axes:
        """Draw curves over the horizons, or points if there is one, and return the axes.

        `term` is "arms", "difference" or "ratio". All causes and methods are drawn unless one is named.
        The main method is shaded with its intervals, or with its simultaneous band if `band` is true.
        """
        terms = ["control", "treated"] if choose("term", term, ["arms", "difference", "ratio"]) == "arms" else [term]
        if term != "arms":
            self._require_comparison(f"term={term!r}")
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
                first["method"] if len(methods) > 1 else None,
            ]
            name = ", ".join(str(part) for part in parts if part is not None) or first["method"]
            dash = methods.index(first["method"])
            if band and dash == 0 and len(self._horizons) > 1:
                banded = self._banded(curve)
                curve = curve.assign(conf_low=banded["band_low"], conf_high=banded["band_high"])
            colour = (self._arms.count - first_drawn) * causes.index(own_cause) + place - first_drawn
            lines.append(charts.Line(curve, name, colour, dash))
        if len(self._horizons) > 1:
            return charts.curves(ax, lines, "time", self._time_label, label, term)
        at = f"{label}, at {self._horizons[0]:g}" + (f" {self._unit}" if self._sample.time_unit else "")
        points = pd.concat([line.rows for line in lines])
        return charts.points(ax, points, [line.label for line in lines], [line.colour for line in lines], at, term)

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

    def _horizon(self, horizon: float | None) -> int:
        """The position of one of the horizons, by default the last."""
        horizons = self._horizons.tolist()
        if horizon is not None and horizon not in horizons:
            raise InputError(f"horizon={horizon!r} was not fitted. Choose from {listing(horizons)}.")
        return len(horizons) - 1 if horizon is None else int(horizons.index(horizon))

    def _latest(self) -> list[tuple[Label, phrases.Comparisons]]:
        """For each cause, the main method's comparisons at the last horizon."""
        table = self._table
        rows = table[(table["method"] == self._main) & (table["time"] == self._horizons[-1])]
        by_cause: dict[Label, list[dict[str, Row]]] = {}
        for row, arm in zip(rows.itertuples(), arm_places(rows, self._arms)):
            if arm == 0:
                by_cause[row.cause] = [{"control": row} for _ in range(1, self._arms.count)]
            else:
                by_cause[row.cause][arm - 1][row.term] = row
        return list(by_cause.items())

    def _opening(self) -> str:
        """How a finding starts: whether it is adjusted, for whom, and by when."""
        whom = None if self._population.is_everyone else self._population.describe(self._arms)
        return phrases.opening_by(self._main, self._horizons[-1], self._sample.time_unit, whom)

    def _figures(self) -> list[Figure]:
        several = len(self._horizons) > 1
        subtracted = "Treated minus control" if self._arms.count == 2 else f"Each arm minus {self._arms.describe(0)}"
        captions = {
            "arms": "Each arm, with pointwise intervals." if several else "Each arm, with its interval.",
            "difference": f"{subtracted}, with {'a simultaneous band' if several else 'its interval'}.",
        }
        if several and self._curves_show_arms:
            del captions["arms"]
        if self._arms.count == 1:
            del captions["difference"]
        return [
            Figure(caption, partial(self.plot, term=term, cause=cause, band=term != "arms"))
            for cause, _ in self._latest()[:6]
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
