"""Results that compare two arms at one or more horizons."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from causurv.errors import InputError, choose, count, listing
from causurv.inference.estimate import band_multiplier, largest_z
from causurv.results import plots
from causurv.results.diagnostics import Diagnostics, penalty_tables
from causurv.results.result import Figure, Result
from causurv.results.table import limits
from causurv.results.weighting import Weighting


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CurveResult(Result):
    """Both arms, their difference and their ratio, at each horizon."""

    _weighting: Weighting

    def bands(self) -> pd.DataFrame:
        """`to_frame()` with `band_low` and `band_high`, which cover a term at all horizons at once."""
        return pd.concat([self._banded(rows) for _, rows in self._curves(self._table)]).sort_index()

    def plot(
        self, ax: Any = None, *, term: str = "arms", cause: Any = None, method: str | None = None, band: bool = False
    ) -> Any:
        """Draw curves over the horizons, or points if there is one, and return the axes.

        `term` is "arms", "difference" or "ratio". All causes and methods are drawn unless one is named.
        The main method is shaded with its intervals, or with its simultaneous band if `band` is true.
        """
        terms = ["control", "treated"] if choose("term", term, ["arms", "difference", "ratio"]) == "arms" else [term]
        rows = self._table[self._table["term"].isin(terms)]
        if cause is not None:
            rows = rows[rows["cause"] == self._cause(cause)]
        if method is not None:
            rows = rows[rows["method"] == self._method(method)]
        causes, methods = rows["cause"].unique().tolist(), rows["method"].unique().tolist()
        methods.sort(key=lambda name: name != self._main)
        quantity = self._quantity(causes[0] if len(causes) == 1 else None, with_unit=term != "ratio")
        label = quantity if term == "arms" else f"{term.capitalize()}: {quantity[0].lower()}{quantity[1:]}"

        def name(row: Any) -> str:
            arm = self._weighting.baseline.arms.describe(terms.index(row.term)) if term == "arms" else None
            parts = [row.cause if len(causes) > 1 else None, arm, row.method if len(methods) > 1 else None]
            return ", ".join(str(part) for part in parts if part is not None) or row.method

        def colour(row: Any) -> int:
            return len(terms) * causes.index(row.cause) + terms.index(row.term)

        if len(self._horizons) == 1:
            points = list(rows.itertuples())
            at = f"{label}, at {self._horizons[0]:g}" + (f" {self._unit}" if self._sample.time_unit else "")
            ax = plots.whiskers(ax, rows, [name(row) for row in points], [colour(row) for row in points], at)
        else:
            ax = plots.axes(ax, self._time_label, label)
            for _, curve in self._curves(rows):
                first = next(curve.itertuples())
                dash = methods.index(first.method)
                if band and dash == 0:
                    banded = self._banded(curve)
                    curve = curve.assign(conf_low=banded["band_low"], conf_high=banded["band_high"])
                plots.curve(ax, curve["time"], curve, name(first), colour(first), dash, shaded=dash == 0)
            plots.legend(ax)
        if term != "arms":
            axis = "x" if len(self._horizons) == 1 else "y"
            plots.reference(ax, **{axis: float(term == "ratio")})
            if term == "ratio":
                plots.log_scale(ax, axis)
        return ax

    def _quantity(self, cause: Any, *, with_unit: bool = True) -> str:
        """What an arm's estimate is, for an axis."""
        raise NotImplementedError

    @property
    def _horizons(self) -> np.ndarray:
        return np.asarray(self._table["time"].unique())

    def _horizon(self, horizon: float | None) -> int:
        """The position of one of the horizons, by default the last."""
        horizons = self._horizons.tolist()
        if horizon is not None and horizon not in horizons:
            raise InputError(f"horizon={horizon!r} was not fitted. Choose from {listing(horizons)}.")
        return len(horizons) - 1 if horizon is None else int(horizons.index(horizon))

    def _latest(self) -> list[tuple[Any, dict[str, Any]]]:
        """For each cause, the main method's rows at the last horizon, by term."""
        table = self._table
        rows = table[(table["method"] == self._main) & (table["time"] == self._horizons[-1])]
        by_cause: dict[Any, dict[str, Any]] = {}
        for row in rows.itertuples():
            by_cause.setdefault(row.cause, {})[row.term] = row
        return list(by_cause.items())

    def _opening(self) -> str:
        """How a finding starts: by when, and whether it is adjusted."""
        when = f"{self._horizons[-1]:g} {self._unit}" if self._sample.time_unit else f"time {self._horizons[-1]:g}"
        return (
            f"{'Without adjustment' if self._main == 'unadjusted' else f'After adjustment ({self._main})'}, by {when}"
        )

    def _diagnostics(self) -> Diagnostics:
        return self._weighting.diagnostics(self._sample, self._horizons).plus(**penalty_tables(self._each_model()))

    def _figures(self) -> list[Figure]:
        several = len(self._horizons) > 1
        captions = {
            "arms": "Each arm, with pointwise intervals." if several else "Each arm, with its interval.",
            "difference": f"Treated minus control, with {'a simultaneous band' if several else 'its interval'}.",
        }
        return [
            (caption, partial(self.plot, term=term, cause=cause, band=term != "arms"))
            for cause, _ in self._latest()[:6]
            for term, caption in captions.items()
        ]

    @staticmethod
    def _curves(rows: pd.DataFrame) -> Any:
        return rows.groupby(["method", "cause", "term"], sort=False, dropna=False)

    def _banded(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Add the band to the rows of one curve."""
        method = rows["method"].iloc[0]
        columns = rows.index.to_numpy() - (self._table["method"] == method).idxmax()
        draws = largest_z(self._estimates[method].covariance(columns), self._record.seed)
        multiplier = band_multiplier(draws if len(rows) > 1 else np.zeros(1), self._record.level)
        values, error, is_ratio = rows["estimate"], rows["std_error"], rows["term"] == "ratio"
        low, high = limits(values.to_numpy(), error.to_numpy(), is_ratio.to_numpy(), multiplier)
        return rows.assign(band_low=low, band_high=high)


def note_ratios(notes: list[str], table: pd.DataFrame) -> None:
    """Say so if `tabulate` has left out ratios."""
    if absent := int((table["term"] == "difference").sum() - (table["term"] == "ratio").sum()):
        notes.append(f"Left out {count(absent, 'ratio')}, where an arm has no events or no positive estimate.")
