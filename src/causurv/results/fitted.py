"""What a fit holds, and how its methods, causes, models and units are looked up."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from causurv.data.columns import coding
from causurv.data.columns.coding import Arms
from causurv.data.shapes.sample import Baseline, Sample
from causurv.display.labels import in_use
from causurv.errors import InputError, choose, listing
from causurv.inference.estimate import Estimate
from causurv.input_types import Label
from causurv.results.naming import Names, levels_of
from causurv.results.record import Record
from causurv.results.summary import Measure, cohort_events


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fitted:
    """The private half of `Result`, which adds what a user can ask."""

    _record: Record
    _sample: Sample
    _table: pd.DataFrame
    _estimates: Mapping[str, Estimate]
    _models: Mapping[str, object]

    @property
    def _level(self) -> float:
        return self._record.level

    @property
    def _main(self) -> str:
        """The method that the finding quotes: the first that adjusts."""
        return next((method for method in self._estimates if method != "unadjusted"), "unadjusted")

    @property
    def _horizons(self) -> np.ndarray:
        return np.asarray(self._table["time"].unique())

    @property
    def _inputs(self) -> list[Path]:
        return [file for file in (self._sample.source, *self._sample.feature_files) if file is not None]

    @property
    def _unit(self) -> str:
        return self._sample.time_unit or "time units"

    @property
    def _time_label(self) -> str:
        unit = self._sample.time_unit
        return f"Time ({unit or f'unit of column {in_use().column(self._sample.time_name)}'})"

    def _method(self, method: str | None) -> str:
        return self._main if method is None else choose("method", method, self._estimates)

    def _cause(self, cause: Label) -> Label:
        """The label that the user means, or the first."""
        labels = self._table["cause"].unique().tolist()
        place = 0 if cause is None else coding.match(cause, labels)
        if place is None:
            raise InputError(f"cause={cause!r} is not known. Choose from {listing(labels)}.")
        return labels[place]

    @property
    def _compared(self) -> Arms | None:
        """The arms of the table, or None if its terms are no comparisons of arms."""
        arms: Arms | None = getattr(self, "_arms", None)
        return arms

    @property
    def _measure(self) -> Measure:
        """The headings and the scale of `summary()`."""
        return Measure()

    def _events(self, cause: Label, time: float) -> np.ndarray | None:
        """Each arm's events for `summary()`: by default those of the estimator's cohort, if it has one."""
        cohort = getattr(getattr(self, "_estimator", None), "cohort", None)
        return None if cohort is None else cohort_events(cohort, cause, time)

    def _names_of(self, baseline: Baseline, arms: Arms, causes: Iterable[Label] = ()) -> Names:
        """The names of a comparison of arms with these covariates."""
        every = dict.fromkeys([*causes, *self._table["cause"].dropna().unique().tolist()])
        event = self._record.arguments.get("event", "").strip("'\"")
        features = dict.fromkeys(() if baseline.features is None else baseline.features.names, ())
        time = {self._sample.time_name: ()}
        return Names(
            time | features | levels_of(baseline.frame) | {arms.column: arms.labels}, tuple(every), event, arms
        )

    def _each_model(self) -> Iterator[tuple[str, int | None, object]]:
        """Each fitted model with its name and its fold."""

        def walk(name: str, node: object) -> Iterator[tuple[str, int | None, object]]:
            if isinstance(node, Mapping):
                for key, child in node.items():
                    yield from walk(f"{name}, {key}" if name else key, child)
            elif isinstance(node, list):
                yield from ((name, fold + 1, model) for fold, model in enumerate(node))
            else:
                yield name, None, node

        return walk("", self._models)
