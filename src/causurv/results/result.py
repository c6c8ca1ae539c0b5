"""What every estimator returns.

`Result` has three parts: what users can ask, what each question's subclass supplies, and the helpers that both use.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from causurv.data.columns import coding
from causurv.data.columns.coding import Arms
from causurv.data.shapes.sample import Baseline, Sample
from causurv.display import html, text
from causurv.display.content import Figure, Overview, Report
from causurv.display.labels import Labels, LabelsLike, in_use
from causurv.errors import InputError, choose, listing
from causurv.inference.estimate import Estimate
from causurv.input_types import Label
from causurv.nuisance.population import EVERYONE, Population
from causurv.remarks import Remark
from causurv.results import imputed
from causurv.results.balance import Characteristics, baseline_table, plain_balance
from causurv.results.diagnostics import Diagnostics, e_values, influential, penalty_tables
from causurv.results.imputed import Imputations
from causurv.results.naming import Names, labelled, levels_of
from causurv.results.record import Record
from causurv.results.report import assembly, participants, phrases
from causurv.results.summary import Measure, summary_table
from causurv.results.table import is_effect
from causurv.results.weighting import Weighting
from causurv.runtime.output import PathLike, check_destination, named_format, write_atomically
from causurv.storage import records

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(ABC):
    """Estimates with their uncertainty, the models behind them and what to beware of. Immutable.

    Attributes
    ----------
    warnings : tuple of str
        Every `FitWarning` of the fit. Each string, and each note, also has a stable `code` and its `fields`.
    notes : tuple of str
        Facts about the fit that are no cause for alarm, such as how much was trimmed.
    """

    warnings: tuple[Remark, ...] = ()
    notes: tuple[Remark, ...] = ()
    _record: Record
    _sample: Sample
    _table: pd.DataFrame
    _estimates: Mapping[str, Estimate]
    _models: Mapping[str, object]
    # The weights of the subjects, where each is in one arm from baseline.
    _weighting: Weighting | None = None
    # A pooled result has a part for each imputation. Its fits, and its order of subjects, are the first part's.
    _parts: tuple[Self, ...] = ()
    _imputations: Imputations | None = None

    def to_frame(self) -> pd.DataFrame:
        """A row for each method, cause, time and term. A ratio's interval is made on the log scale."""
        return self._table.copy()

    @property
    def models(self) -> dict[str, Any]:
        """The fitted nuisance models by role: a dict where there is one per cause or arm, a list per fold.

        After multiple imputation each role has a list, with such an entry for each imputation.
        """
        if self._parts:
            return {role: [_copied(part._models.get(role)) for part in self._parts] for role in self._models}
        return {role: _copied(node) for role, node in self._models.items()}

    @imputed.pooled(imputed.coefficients)
    def coefficients(self) -> pd.DataFrame:
        """The coefficient tables of all nuisance models that have one, in one table."""
        tables = [
            model.coefficients().assign(model=name, fold=fold)
            for name, fold, model in self._each_model()
            if hasattr(model, "coefficients")
        ]
        table = pd.concat(
            [one for one in tables if len(one)] or [pd.DataFrame(columns=["model", "fold", "term", "estimate"])]
        )
        return table[["model", "fold", *table.columns.drop(["model", "fold"])]].reset_index(drop=True)

    @property
    def influence(self) -> pd.DataFrame | None:
        """Centred influence values: a row per subject in the data's order, a column per row of `to_frame()`.

        Without clusters, an influence-function standard error is the root of the column's sum of squares
        over n. Methods without an influence function have no columns. Under the martingale variance and Lin and
        Ying's sandwich they are those variances' terms, which are not centred. After multiple imputation they are
        means over the imputations, and leave out the variance between them.
        """
        known = {m: one.influence() for m, one in self._estimates.items() if one.by_subject is not None}
        if not known:
            return None
        columns = self._table.index[self._table["method"].isin(known)]
        return self._sample.in_user_order(np.hstack(list(known.values())) * len(self._sample), columns)

    @abstractmethod
    def finding(self) -> str:
        """The main result in plain words."""

    @labelled
    def baseline(self, *, labels: LabelsLike = None, suppress: int | None = None) -> pd.DataFrame:
        """Table 1: each covariate by arm, with standardised differences, before and after weighting.

        `labels` renames columns and levels. `suppress` hides the counts below it, and whatever would give them
        away. The footnotes are in `attrs["notes"]`.
        """
        each = [part._characteristics() for part in self._each]
        return baseline_table(each, self._imputations, self._sample.gaps or {}, Labels.of(labels), suppress)

    @labelled
    def summary(self, *, labels: LabelsLike = None, suppress: int | None = None) -> pd.DataFrame:
        """A row for each cause and horizon, with the events and each term as "estimate (low to high)".

        `labels` renames columns and levels. `suppress` hides the numbers of events below it.
        """

        def events(cause: Label, time: float) -> np.ndarray | None:
            each = [counts for part in self._each if (counts := part._events(cause, time)) is not None]
            return np.mean(each, axis=0).round() if each else None

        arms, names = self._compared, Labels.of(labels)
        return summary_table(self._table, arms, events, self._measure, self._level, self._time_label, names, suppress)

    def diagnostics(self) -> Diagnostics:
        """Tables and plots that show whether the adjustment worked."""
        found = self._pooled_diagnostics() if self._parts else self._diagnostics()
        if "balance" in found and (each := [part._characteristics() for part in self._each])[0].encoded:
            found = replace(found, _plain_balance=plain_balance(each, found["balance"]))
        effects = is_effect(self._table)
        own = (self._table["method"] == self._main).to_numpy()
        table = influential(self._sample, self._estimates[self._main], self._table[own], effects[own])
        return replace(found if table is None else found.plus(influential=table), _known=self._names)

    @abstractmethod
    def plot(self, ax: Axes | None = None, *, labels: LabelsLike = None) -> Axes:
        """Draw the estimates on `ax`, or on a new figure, and return the axes. `labels` are as in `report`."""

    def report(self, path: PathLike, *, labels: LabelsLike = None, suppress: int | None = None) -> Path:
        """Write the report, as a Word file if the name ends in .docx and otherwise as one HTML page. Returns its path.

        `labels` renames columns, levels and causes, as in `{"hormon": "Therapy", "hormon=1": "Treated"}`.
        `suppress=5` shows counts from 1 to 4 as "<5". The report has no subject-level rows.
        """
        kind = named_format(check_destination(path, self._inputs), assembly.FORMATS)
        return write_atomically(path, assembly.written(self, kind, {}, labels, suppress), self._inputs)

    def to_json(self, path: PathLike | None = None) -> str:
        """The estimates, finding, warnings, call and versions as JSON, also written to `path` if given."""
        content = text.as_json(self._summary())
        if path is not None:
            named_format(check_destination(path, self._inputs), ["json"])
            write_atomically(path, content + "\n", self._inputs)
        return content

    def __str__(self) -> str:
        return self._text(40)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return html.notebook_view(self._overview())

    def __reduce__(self) -> records.Reduced:
        return records.reduce(self)

    def __copy__(self) -> Result:
        return records.shallow_copy(self)

    def __setstate__(self, state: dict[str, object]) -> None:
        records.from_version_1(self, state)

    # What a question's subclass supplies, besides `finding` and `plot`. One without `_weighting` also supplies
    # `_arms`, `_characteristics` and `_diagnostics`.

    _assumptions: ClassVar[tuple[str, ...]]
    _references: ClassVar[tuple[str, ...]]

    @property
    @abstractmethod
    def _title(self) -> str:
        """The heading of a printed result and of its report."""

    @abstractmethod
    def _approach(self) -> str:
        """What was estimated and how, for the methods paragraph."""

    def _figures(self) -> list[Figure]:
        """The report's plots of the estimates."""
        return [Figure("The estimates with their intervals.", self.plot)]

    def _preface(self) -> dict[str, pd.DataFrame]:
        """Tables, by title, that a report shows straight after the finding."""
        return {}

    def _participants(self) -> dict[str, participants.Group]:
        """What happened to each arm."""
        return {}

    def _curve_figures(self, suppress: int | None) -> list[Figure]:
        """A report's whole curves."""
        return []

    @property
    @abstractmethod
    def _names(self) -> Names:
        """What labels can rename."""

    @property
    def _arms(self) -> Arms:
        if self._weighting is None:
            raise NotImplementedError
        return self._weighting.baseline.arms

    @property
    def _compared(self) -> Arms | None:
        """The arms of the table, or None if its terms are no comparisons of arms."""
        return self._arms

    @property
    def _measure(self) -> Measure:
        """The headings and the scale of `summary()`."""
        return Measure()

    def _events(self, cause: Label, time: float) -> np.ndarray | None:
        """Each arm's number of events for `summary()`, if the question has any."""
        return None

    def _characteristics(self) -> Characteristics:
        """The covariates and each arm's weights, for `baseline()`."""
        if self._weighting is None:
            raise NotImplementedError
        return self._weighting.characteristics(self._sample)

    def _diagnostics(self) -> Diagnostics:
        if self._weighting is None:
            raise NotImplementedError
        return self._weighting.diagnostics(self._sample, self._horizons).plus(**penalty_tables(self._each_model()))

    def _finish_pooling(self) -> Self:
        """Pool what a question holds besides its estimates."""
        return self

    # Helpers.

    @property
    def _each(self) -> tuple[Self, ...]:
        """The result of each imputation, or this one alone."""
        return self._parts or (self,)

    @property
    def _population(self) -> Population:
        """Whom the main method's estimates are for."""
        return EVERYONE if self._weighting is None or self._main == "unadjusted" else self._weighting.population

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

        def flatten(name: str, node: object) -> Iterator[tuple[str, int | None, object]]:
            if isinstance(node, Mapping):
                for key, child in node.items():
                    yield from flatten(f"{name}, {key}" if name else key, child)
            elif isinstance(node, list):
                yield from ((name, fold + 1, model) for fold, model in enumerate(node))
            else:
                yield name, None, node

        return flatten("", self._models)

    def _pooled_diagnostics(self) -> Diagnostics:
        """The means of the parts' tables. Plots of subjects, and curves of cross-validation, are the first part's."""
        assert self._imputations is not None
        each = imputed.ask(self._parts, lambda part: part._diagnostics())
        names = [name for name in each[0] if name != "cross_validation"]
        tables = {name: imputed.mean_table([one[name] for one in each if name in one]) for name in names}
        if "e_values" in tables:
            tables["e_values"] = e_values(self._table)
        return each[0].plus(**tables, **self._imputations.tables())

    def _overview(self) -> Overview:
        record, cluster = self._record, self._sample.cluster
        clusters = None if cluster is None else int(cluster.max()) + 1
        variances = [estimate.variance for estimate in self._estimates.values()]
        subtitle = phrases.subtitle(len(self._sample), clusters, variances, record.level, record.resamples)
        return Overview(
            title=self._title,
            subtitle=f"{subtitle}; pooled over {len(self._parts)} imputations" if self._parts else subtitle,
            finding=self.finding(),
            estimates=self._table,
            summary=self.summary(),
            warnings=self.warnings,
            notes=self.notes,
        )

    def _report(self, extras: Mapping[str, pd.DataFrame]) -> Report:
        """The part of a report that `report.assembly` starts from. `extras` are further tables of results, by title."""
        coefficients = self.coefficients()
        fitted_once = len(coefficients) > 0 and coefficients["fold"].isna().all()
        pooling, assumptions = self._imputations, list(self._assumptions)
        if self._weighting is not None:
            assumptions = phrases.assumptions(assumptions, self._population, self._arms)
        return Report(
            overview=self._overview(),
            figures=self._figures(),
            extras=extras,
            preface=self._preface(),
            coefficients=coefficients if fitted_once else None,
            assumptions=[*assumptions, imputed.ASSUMPTION] if pooling else assumptions,
            approach=f"{self._approach()} {pooling.approach()}" if pooling else self._approach(),
            references=self._references + (imputed.REFERENCES if pooling else ()),
            call=self._record.call,
            seed=self._record.seed,
            versions=self._record.versions,
        )

    def _text(self, most: int | None, *, with_warnings: bool = True) -> str:
        overview = self._overview()
        return text.terminal_view(overview if with_warnings else replace(overview, warnings=()), most)

    def _summary(self) -> dict[str, object]:
        record = self._record
        summary: dict[str, object] = {
            "format_version": FORMAT_VERSION,
            "function": record.function,
            "finding": self.finding(),
            "subjects": len(self._sample),
            "dropped": self._sample.dropped,
            "time_unit": self._sample.time_unit,
            "level": record.level,
            "variance": {method: one.variance for method, one in self._estimates.items()},
            "estimates": text.records(self._table),
            "warnings": self.warnings,
            "warning_codes": [said.code for said in self.warnings],
            "notes": self.notes,
            "note_codes": [said.code for said in self.notes],
            "call": record.call,
            "random_state": record.seed,
            "versions": dict(record.versions),
        }
        if pooling := self._imputations:
            tables = {name: text.records(table) for name, table in pooling.tables().items()}
            summary["imputations"] = {"count": pooling.count, "source": pooling.source, **tables}
        return summary


def _copied(node: object) -> object:
    if isinstance(node, Mapping):
        return {key: _copied(child) for key, child in node.items()}
    return list(node) if isinstance(node, list) else node
