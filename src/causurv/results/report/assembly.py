"""Put together what a result says for a report, with the user's labels and without small counts."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Protocol

import pandas as pd

from causurv.data.shapes.sample import Sample
from causurv.display import disclosure, html
from causurv.display.content import Figure, Report
from causurv.display.labels import Labels, LabelsLike, using
from causurv.remarks import collect
from causurv.results.diagnostics import Diagnostics
from causurv.results.naming import Names
from causurv.results.report import participants

FORMATS = ("html", "docx")


class Reportable(Protocol):
    """What a report needs of a result."""

    @property
    def _sample(self) -> Sample: ...
    @property
    def _names(self) -> Names: ...
    @property
    def _unit(self) -> str: ...
    def diagnostics(self) -> Diagnostics: ...
    def _report(self, extras: Mapping[str, pd.DataFrame]) -> Report: ...
    def _participants(self) -> dict[str, participants.Group]: ...
    def baseline(self, *, labels: LabelsLike = None, suppress: int | None = None) -> pd.DataFrame: ...
    def summary(self, *, labels: LabelsLike = None, suppress: int | None = None) -> pd.DataFrame: ...
    def _curve_figures(self, suppress: int | None) -> list[Figure]: ...


def written(
    fit: Reportable, kind: str | None, extras: Mapping[str, pd.DataFrame], labels: LabelsLike, suppress: int | None
) -> str | bytes:
    """The content of the file: Word if `kind` is "docx", and otherwise HTML."""
    suppress, checked = disclosure.threshold(suppress), fit._names.checked(labels)
    with using(Labels()):
        diagnostics = fit.diagnostics()._relabelled(checked)
    with using(checked):
        report = _assembled(fit, diagnostics, extras, checked, suppress)
        with collect() as raised:  # Drawing can work out the curves, whose warnings belong in the report too.
            content = _rendered(report, kind)
        if new := [one for one in raised if one not in report.overview.warnings]:
            content = _rendered(_with_warnings(report, new), kind)
    return content


def _rendered(report: Report, kind: str | None) -> str | bytes:
    if kind != "docx":
        return html.page(report)
    from causurv.display import word

    return word.document(report)


def _with_warnings(report: Report, raised: Sequence[str]) -> Report:
    said = [*report.overview.warnings, *(disclosure.in_remark(one, report.suppress) for one in raised)]
    return replace(report, overview=replace(report.overview, warnings=list(dict.fromkeys(said))))


def _assembled(
    fit: Reportable, diagnostics: Diagnostics, extras: Mapping[str, pd.DataFrame], labels: Labels, suppress: int | None
) -> Report:
    report, names, groups = fit._report(extras), fit._names, fit._participants()
    overview = replace(
        report.overview,
        estimates=names.table(report.overview.estimates, labels),
        warnings=[disclosure.in_remark(one, suppress) for one in report.overview.warnings],
        notes=[disclosure.in_remark(one, suppress) for one in report.overview.notes],
        subtitle=disclosure.in_remark(report.overview.subtitle, suppress),
    )
    return replace(
        report,
        overview=overview,
        inclusion=participants.inclusion(fit._sample, suppress),
        participants=participants.table(groups, fit._unit, suppress) if groups else None,
        baseline=fit.baseline(labels=labels, suppress=suppress),
        curves=fit._curve_figures(suppress),
        summary=fit.summary(labels=labels, suppress=suppress),
        extras={title: disclosure.in_table(names.table(rows, labels), suppress) for title, rows in extras.items()},
        advice=diagnostics.advice,
        checks=diagnostics._figures(suppress),
        diagnostics=diagnostics._reported(suppress),
        coefficients=None if report.coefficients is None else names.table(report.coefficients, labels),
        approach=disclosure.without_shares(report.approach, suppress),
        suppress=suppress,
    )
