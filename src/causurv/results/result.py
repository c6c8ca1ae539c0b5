"""What every estimator returns.

`Result` has three parts: what users can ask, what each question's subclass supplies, and the helpers that both use.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from causurv.counts import Count, Words
from causurv.data.columns import coding
from causurv.data.columns.coding import Arms
from causurv.data.shapes.sample import Baseline, Sample
from causurv.display import curves, html, terminal, text
from causurv.display.content import Figure, Overview
from causurv.display.disclosure import Disclosure, Rule
from causurv.display.labels import LabelsLike, in_use
from causurv.display.suppression import Ledger
from causurv.display.tables import Table
from causurv.errors import InputError, choose, listing
from causurv.inference.estimate import Estimate
from causurv.inference.support import events_by
from causurv.input_types import Column, Label
from causurv.nuisance.population import EVERYONE, Population
from causurv.remarks import Remark
from causurv.results import balance, census, imputed
from causurv.results.balance import Characteristics, Description
from causurv.results.baseline import Medians, TableOne, given_by_medians
from causurv.results.census import FollowUp, Group, Inclusion
from causurv.results.diagnostics import Diagnostics, e_values, influential, penalty_tables
from causurv.results.estimates import Block, Measure, blocks_of
from causurv.results.imputed import Imputations
from causurv.results.naming import Names, labelled, levels_of
from causurv.results.record import Record
from causurv.results.report import assembly, phrases
from causurv.results.report.assembly import Contents
from causurv.results.summary import Summary
from causurv.results.table import is_effect
from causurv.results.weighting import Weighting
from causurv.runtime.output import PathLike, check_destination, named_format, write_atomically
from causurv.storage import records

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMAT_VERSION = 1
_PRINTED_ROWS = 40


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

    def finding(self) -> str:
        """The main result in plain words: the first adjusted method's, at the last horizon."""
        return str(self._finding(self._latest(self._estimated)))

    @labelled
    def baseline(
        self,
        *,
        medians: Medians = (),
        labels: LabelsLike = None,
        suppress: int | None = None,
        round_counts: int | None = None,
    ) -> pd.DataFrame:
        """Table 1: each covariate by arm, with standardised differences, before and after weighting.

        Skewed covariates, and those that `medians` names, also get their median and quartiles; `medians=False` gives
        none. `labels`, `suppress` and `round_counts` are as in `report`. The footnotes are in `attrs["notes"]`.
        """
        return self._table_one(medians).frame(self._disclosure(suppress, round_counts))

    @labelled
    def summary(
        self, *, labels: LabelsLike = None, suppress: int | None = None, round_counts: int | None = None
    ) -> pd.DataFrame:
        """A row for each cause and horizon, with the events and each term as "estimate (low to high)".

        `labels`, `suppress` and `round_counts` are as in `report`.
        """
        return self._estimated.frame(self._time_label, self._disclosure(suppress, round_counts))

    def diagnostics(self) -> Diagnostics:
        """Tables and plots that show whether the adjustment worked."""
        found = self._pooled_diagnostics() if self._parts else self._diagnostics()
        if "balance" in found:
            each = [part._characteristics() for part in self._each]
            described = list(balance.covariates(each, None)) if self._parts else self._description.covariates
            found = replace(found, _plain_balance=balance.plain_balance(each[0], described, found["balance"]))
        effects = is_effect(self._table)
        own = (self._table["method"] == self._main).to_numpy()
        table = influential(self._sample, self._estimates[self._main], self._table[own], effects[own])
        found = found if table is None else found.plus(influential=table)
        return replace(found, _known=self._names, _ledger=self._ledger, _follow_up=self._follow_up)

    @abstractmethod
    def plot(
        self,
        ax: Axes | None = None,
        *,
        labels: LabelsLike = None,
        suppress: int | None = None,
        round_counts: int | None = None,
    ) -> Axes:
        """Draw the estimates on `ax`, or on a new figure, and return the axes. The keywords are as in `report`."""

    @labelled
    def plot_estimates(
        self,
        ax: Axes | None = None,
        *,
        term: str | None = None,
        cause: Label = None,
        method: str | None = None,
        horizon: float | None = None,
        labels: LabelsLike = None,
        suppress: int | None = None,
        round_counts: int | None = None,
    ) -> Axes:
        """Draw a forest plot, with a row for each arm and its numbers beside it, and return the axes.

        `term` is "arms", "difference" or "ratio", by default the first contrast that the fit has. All causes and
        methods are drawn unless one is named, at `horizon` or the last one. The other keywords are as in `report`.
        """
        summary = self._estimated.only(
            causes=None if cause is None else [self._cause(cause)],
            methods=None if method is None else [self._method(method)],
            times=[self._horizons[self._horizon(horizon)]],
        )
        return summary.plot(ax, term, self._disclosure(suppress, round_counts))

    def report(
        self,
        path: PathLike,
        *,
        cause: Label = None,
        medians: Medians = (),
        labels: LabelsLike = None,
        suppress: int | None = None,
        round_counts: int | None = None,
    ) -> Path:
        """Write the report, as a Word file if the name ends in .docx and otherwise as one HTML page. Returns its path.

        `cause` is the outcome of interest, which comes first. `medians` is as in `baseline`. `labels` renames
        columns, levels and causes, as in `{"hormon": "Therapy", "hormon=1": "Treated"}`.

        `suppress=5` shows counts from 1 to 4 as "<5", hides what would give them away, and coarsens the curves to
        steps of at least 5 events. `round_counts=5` does so too, but rounds the other counts to multiples of 5.
        The report has no subject-level rows.
        """
        kind = named_format(check_destination(path, self._inputs), assembly.FORMATS)
        content = assembly.written(self, kind, Contents(cause=cause, medians=medians), labels, suppress, round_counts)
        return write_atomically(path, content, self._inputs)

    def to_json(self, path: PathLike | None = None) -> str:
        """The estimates, finding, warnings, call and versions as JSON, also written to `path` if given."""
        content = text.as_json(self._summary())
        if path is not None:
            named_format(check_destination(path, self._inputs), ["json"])
            write_atomically(path, content + "\n", self._inputs)
        return content

    def __str__(self) -> str:
        return terminal.view(self._overview(_PRINTED_ROWS))

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return html.notebook_view(self._overview(_PRINTED_ROWS))

    def __reduce__(self) -> records.Reduced:
        return records.reduce(self)

    def __copy__(self) -> Result:
        return records.shallow_copy(self)

    def __setstate__(self, state: dict[str, object]) -> None:
        records.from_version_1(self, state)

    # What a question's subclass supplies, besides `plot`. One without `_weighting` also supplies
    # `_arms`, `_characteristics` and `_diagnostics`.

    _assumptions: ClassVar[tuple[str, ...]]
    _references: ClassVar[tuple[str, ...]]

    @property
    @abstractmethod
    def _title(self) -> str:
        """The heading of a printed result and of its report."""

    @abstractmethod
    def _approach(self) -> Words:
        """What was estimated and how, for the methods paragraph."""

    @abstractmethod
    def _finding(self, blocks: Sequence[Block]) -> Words:
        """These estimates in plain words: the main method's at the last horizon, with a block for each cause."""

    def _about(self, block: Block) -> str:
        """What a block of estimates is of, for its heading."""
        return self._measure.arm

    def _figures(self, causes: Sequence[Label], disclosure: Disclosure) -> list[Figure]:
        """The figures that a paper prints of these causes, beside the forest plot."""
        return []

    def _further_figures(self, causes: Sequence[Label], disclosure: Disclosure) -> list[Figure]:
        """The figures of a report's appendix."""
        return []

    def _further_tables(self, disclosure: Disclosure) -> list[Table]:
        """The question's own tables in a report's appendix."""
        return []

    def _subgroup_figures(self, by: Column, causes: Sequence[Label], disclosure: Disclosure) -> list[Figure]:
        """A report's forest plots of subgroups, if the question has any."""
        return []

    def _protocol(self) -> Table | None:
        """A table for a report's methods."""
        return None

    def _participants(self) -> dict[str, Group]:
        """What became of each arm."""
        return {}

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
        """The headings and the scale of the printed estimates."""
        return Measure()

    @property
    def _event_causes(self) -> Sequence[Label]:
        """The causes whose events are counted: the one cause None if events recur, and none if there are no events."""
        return ()

    def _events(self, cause: Label, times: np.ndarray) -> np.ndarray:
        """Each arm's events of one of `_event_causes` so far, as times by arms."""
        raise NotImplementedError

    def _at_risk(self, times: np.ndarray) -> np.ndarray:
        """The unweighted numbers of subjects at risk, as times by arms."""
        each = [one.followed for one in self._participants().values()]
        gone = [events_by(own, np.zeros(len(own), dtype=int), 1, times, before=True) for own in each]
        return np.asarray([len(own) for own in each] - np.hstack(gone))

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
    def _opening(self) -> str:
        """How a finding starts: by which method, and for whom."""
        whom = None if self._population.is_everyone else self._population.describe(self._arms)
        return phrases.opening(self._main, whom)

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
        if cause is not None and pd.isna(labels[0]):
            raise InputError(f"cause={cause!r} does not apply, since these estimates are not by cause. Leave it out.")
        place = 0 if cause is None else coding.match(cause, labels)
        if place is None:
            raise InputError(f"cause={cause!r} is not known. Choose from {listing(labels)}.")
        return labels[place]

    def _horizon(self, horizon: float | None) -> int:
        """The position of one of the horizons, by default the last."""
        horizons = self._horizons.tolist()
        if horizon is not None and horizon not in horizons:
            raise InputError(f"horizon={horizon!r} was not fitted. Choose from {listing(horizons)}.")
        return len(horizons) - 1 if horizon is None else int(horizons.index(horizon))

    def _span(self, time: float) -> str:
        """A time in words: in years if it is a whole number of them, unless another horizon would read the same."""
        unit = self._sample.time_unit
        alike = [one for one in self._horizons if text.span(one, unit) == text.span(time, unit)]
        return text.span(time, unit, exact=len(alike) > 1)

    def _stated_assumptions(self) -> list[str]:
        """`_assumptions`, as they stand for these arms and this population."""
        if self._weighting is None:
            return list(self._assumptions)
        return phrases.assumptions(self._assumptions, self._population, self._arms)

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

    # The counts, and what is hidden of them.

    @property
    def _clock(self) -> curves.Clock:
        return curves.clock(self._horizons[-1], self._sample.time_unit, in_use().column(self._sample.time_name))

    @cached_property
    def _follow_up(self) -> FollowUp:
        groups, causes = list(self._participants().values()), self._event_causes
        found = FollowUp.of(groups)
        if not causes:
            return found
        times = np.union1d(self._clock.ticks, self._horizons)
        just_before = np.nextafter(times, -np.inf)
        both = np.union1d(just_before, times)
        counted = np.array([self._pooled_events(cause, both) for cause in causes])
        events, earlier = (counted[:, np.searchsorted(both, own)] for own in (times, just_before))
        return replace(
            found,
            causes=causes,
            times=times,
            horizons=self._horizons,
            at_risk=self._at_risk(times),
            events=events,
            tied=(events - earlier).sum(axis=0),
            by_cause=bool(self._table["cause"].notna().any()),
        )

    def _pooled_events(self, cause: Label, times: np.ndarray) -> np.ndarray:
        return imputed.mean_counts(self, [part._events(cause, times) for part in self._each])

    @cached_property
    def _description(self) -> Description:
        return Description.of([part._characteristics() for part in self._each], self._gaps)

    @property
    def _gaps(self) -> balance.Gaps | None:
        return self._imputations.gaps if self._imputations else None

    @cached_property
    def _ledger(self) -> Ledger:
        ledger = census.ledger_of(Inclusion.of(self._sample), self._follow_up)
        if self._follow_up.sizes:
            TableOne(self._description).enter(ledger, self._follow_up)
        return ledger

    def _disclosure(self, suppress: int | None, round_counts: int | None) -> Disclosure:
        rule = Rule.of(suppress, round_counts)
        return Disclosure(rule, self._ledger) if rule.applies else Disclosure()

    # What is printed.

    def _table_one(self, medians: Medians) -> TableOne:
        names = given_by_medians(self._description.covariates, medians)
        each = [part._characteristics() for part in self._each] if names else []
        dropped = {name: Count(n, of=self._sample.dropped) for name, n in (self._sample.gaps or {}).items()}
        quartiles = {name: balance.quartiles(each, name, self._gaps) for name in names}
        return TableOne(self._description, self._imputations, dropped, quartiles)

    @property
    def _estimated(self) -> Summary:
        """Every estimate, as it is printed."""
        arms, measure, follow_up = self._compared, self._measure, self._follow_up
        blocks = blocks_of(self._table, arms, measure, lambda own, cause, time, _: follow_up.basis(own, cause, time))
        return Summary(blocks, arms, measure, self._level, follow_up, self._about)

    def _led_by(self, cause: Label) -> Summary:
        """The estimates with the main method first, and this cause if one is named."""
        return self._estimated.led_by(self._main, None if cause is None else self._cause(cause))

    def _latest(self, summary: Summary) -> Sequence[Block]:
        return summary.only(methods=[self._main], times=self._horizons[-1:]).blocks

    def _overview(self, most: int | None, cause: Label = None, methods: Sequence[str] | None = None) -> Overview:
        """With `cause` first, and a table of about `most` rows."""
        record, cluster = self._record, self._sample.cluster
        clusters = None if cluster is None else int(cluster.max()) + 1
        variances = [estimate.variance for estimate in self._estimates.values()]
        subtitle = phrases.subtitle(census.everyone(self._sample), clusters, variances, record.level, record.resamples)
        summary = self._led_by(cause)
        return Overview(
            title=self._title,
            subtitle=subtitle + f"; pooled over {len(self._parts)} imputations" if self._parts else subtitle,
            finding=self._finding(self._latest(summary)),
            estimates=summary.only(methods=methods).table(most),
            warnings=self.warnings,
            notes=self.notes,
        )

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
