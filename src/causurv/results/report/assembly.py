"""Put together what a result says for a report, and release it in one pass that hides its small counts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar, Protocol

import numpy as np
import pandas as pd

from causurv.counts import Words, joined
from causurv.data.shapes.sample import Sample
from causurv.display import html, text
from causurv.display.content import Figure, Overview, Report
from causurv.display.curves import Clock
from causurv.display.disclosure import Disclosure, Rule
from causurv.display.labels import Labels, LabelsLike, in_use, using
from causurv.display.tables import Table
from causurv.input_types import Column, Label
from causurv.remarks import collect, warn_again
from causurv.results import imputed
from causurv.results.baseline import Medians, TableOne
from causurv.results.census import Group, Inclusion
from causurv.results.diagnostics import TITLES, Diagnostics
from causurv.results.naming import Names
from causurv.results.record import Record
from causurv.results.report import participants
from causurv.results.summary import Summary, guarded_table

FORMATS = ("html", "docx")
_ABOUT_THE_FILE = "font_lacks_characters"
# The most causes that get figures, and the most rows of Table 1, of the estimates and of their forest plot.
_CAUSES, _COVARIATE_ROWS, _ESTIMATE_ROWS, _FOREST_ROWS = 6, 400, 60, 20


@dataclass(frozen=True, kw_only=True)
class Contents:
    """What a report is asked for. `cause` comes first, `medians` are as in `baseline()`, and the rest are additions.

    `extras` are further tables of estimates, by title, and `subgroups` is a covariate.
    """

    cause: Label = None
    medians: Medians = ()
    extras: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    subgroups: Column | None = None


class Reportable(Protocol):
    """What a report needs of a result. `Result` says what each is."""

    _references: ClassVar[tuple[str, ...]]

    @property
    def _record(self) -> Record: ...
    @property
    def _sample(self) -> Sample: ...
    @property
    def _table(self) -> pd.DataFrame: ...
    @property
    def _imputations(self) -> imputed.Imputations | None: ...
    @property
    def _names(self) -> Names: ...
    @property
    def _main(self) -> str: ...
    @property
    def _clock(self) -> Clock: ...
    @property
    def _unit(self) -> str: ...
    def diagnostics(self) -> Diagnostics: ...
    def coefficients(self) -> pd.DataFrame: ...
    def _disclosure(self, suppress: int | None, round_counts: int | None) -> Disclosure: ...
    def _overview(self, most: int | None, cause: Label, methods: Sequence[str]) -> Overview: ...
    def _led_by(self, cause: Label) -> Summary: ...
    def _span(self, time: float) -> str: ...
    def _approach(self) -> Words: ...
    def _protocol(self) -> Table | None: ...
    def _stated_assumptions(self) -> list[str]: ...
    def _table_one(self, medians: Medians) -> TableOne: ...
    def _participants(self) -> dict[str, Group]: ...
    def _figures(self, causes: Sequence[Label], disclosure: Disclosure) -> list[Figure]: ...
    def _subgroup_figures(self, by: Column, causes: Sequence[Label], disclosure: Disclosure) -> list[Figure]: ...
    def _further_figures(self, causes: Sequence[Label], disclosure: Disclosure) -> list[Figure]: ...
    def _further_tables(self, disclosure: Disclosure) -> list[Table]: ...


def written(
    fit: Reportable,
    kind: str | None,
    contents: Contents,
    labels: LabelsLike = None,
    suppress: int | None = None,
    round_counts: int | None = None,
) -> str | bytes:
    """The content of the file: Word if `kind` is "docx", and otherwise HTML."""
    checked, disclosure = fit._names.checked(labels), fit._disclosure(suppress, round_counts)
    # Drawing works out the curves and the subgroups, whose warnings belong in the report too.
    with using(checked), collect() as raised:
        report = composed(fit, contents, disclosure)
        content = _rendered(disclosure.released(report), kind)
        said = report.overview.warnings
        if new := [one for one in raised if one not in said and one.code != _ABOUT_THE_FILE]:
            report = replace(report, overview=replace(report.overview, warnings=[*said, *new]))
            content = _rendered(disclosure.released(report), kind)
    for remark in [one for one in raised if one.code == _ABOUT_THE_FILE][:1]:
        warn_again(remark)
    return content


def composed(fit: Reportable, contents: Contents, disclosure: Disclosure) -> Report:
    """The report with its counts still typed. Only figures, and what is left out whole, heed `disclosure` here."""
    rule, names, pooling, summary = disclosure.rule, fit._names, fit._imputations, fit._led_by(contents.cause)
    methods = list(dict.fromkeys([fit._main, "unadjusted"]))
    overview = fit._overview(_ESTIMATE_ROWS, contents.cause, methods)
    causes = list(dict.fromkeys(block.cause for block in summary.blocks))[:_CAUSES]
    leading = causes if contents.cause is None else causes[:1]
    table_one, *weighted = (table.head(_COVARIATE_ROWS) for table in fit._table_one(contents.medians).tables())
    with using(Labels()):
        diagnostics = fit.diagnostics()
    shown = diagnostics._shown(in_use(), rule)

    def estimates(frame: pd.DataFrame, caption: str) -> Table:
        return guarded_table(frame, names.table(frame, in_use()), f"{caption}.", summary.arms, summary.follow_up)

    def drawable(causes: Sequence[Label], terms: Sequence[str] = summary.terms) -> list[Label]:
        """Without the causes whose figures would be blank."""
        visible = summary.causes_shown(disclosure, terms)
        return [cause for cause in causes if cause in visible]

    figures = [*fit._figures(drawable(leading), disclosure), *_forest(fit, summary.only(methods=methods), disclosure)]
    if contents.subgroups is not None:
        figures += fit._subgroup_figures(contents.subgroups, drawable(leading), disclosure)
    further = [*weighted, *_at_risk(fit, summary), *fit._further_tables(disclosure)]
    further += [estimates(diagnostics["e_values"], TITLES["e_values"])] if "e_values" in diagnostics else []
    checks = shown._reported(rule, without=["e_values", *["at_risk"] * bool(summary.follow_up.causes)])
    # Under a rule there are no coefficients, since a rare level's would give its counts away.
    if not rule.applies and len(coefficients := fit.coefficients()) and coefficients["fold"].isna().all():
        checks.append(Table.of(names.table(coefficients, in_use()), "Nuisance models.", 100).in_words())
    tested = " The p-values are for the differences." * ({"difference", "ratio"} <= set(summary.terms))
    return Report(
        overview=replace(overview, estimates=replace(overview.estimates, caption=f"{overview.title}.{tested}")),
        approach=_methods(fit, overview, rule),
        protocol=fit._protocol(),
        inclusion=participants.inclusion(Inclusion.of(fit._sample), is_weighted=np.ptp(fit._sample.weights) > 0),
        subjects=[replace(table_one, notes=[*table_one.notes, rule.in_words()]), *_follow_up(fit, summary, causes[0])],
        figures=figures,
        extras=[estimates(rows, title) for title, rows in contents.extras.items()],
        references=fit._references + (imputed.REFERENCES if pooling else ()),
        assumptions=fit._stated_assumptions() + ([imputed.ASSUMPTION] if pooling else []),
        further_figures=[
            *fit._figures(drawable(causes[len(leading) :]), disclosure),
            *fit._further_figures(drawable(causes, summary.terms[1:] or summary.terms), disclosure),
        ],
        further_tables=[*further, estimates(fit._table, "Every estimate, by method")],
        advice=shown.advice,
        checks=shown._figures(),
        diagnostics=checks,
        call=fit._record.call,
        seed=fit._record.seed,
        versions=fit._record.versions,
    )


def _methods(fit: Reportable, overview: Overview, rule: Rule) -> Words:
    sentences = [
        fit._approach(),
        fit._imputations.approach() if fit._imputations else "",
        "The analysis had " + overview.subtitle + ".",
        rule.in_words(),
        f"It used causurv {fit._record.versions['causurv']}.",
    ]
    return joined(filter(None, sentences), " ")


def _forest(fit: Reportable, summary: Summary, disclosure: Disclosure) -> list[Figure]:
    """The estimates at the last horizon, without the unadjusted ones or the last causes if there are too many."""
    if summary.arms is None:
        return []
    most, summary = max(_FOREST_ROWS // (summary.arms.count + 1), 1), summary.only(times=[fit._clock.end])
    if len(summary.blocks) > most:
        summary = replace(summary, blocks=summary.only(methods=[fit._main]).blocks[:most])
    caption = f"The estimates, with {100 * summary.level:g}% confidence intervals."
    return [Figure(caption, partial(summary.plot, term=None, disclosure=disclosure), wide=True)]


def _follow_up(fit: Reportable, summary: Summary, leading: Label) -> list[Table]:
    if not (groups := fit._participants()):
        return []
    until, exact = fit._span(fit._clock.end), text.span(fit._clock.end, fit._sample.time_unit, exact=True)
    caption = f"Follow-up, up to {until}{'' if exact == until else f' ({exact})'}."
    return [participants.table(groups, summary.follow_up, leading, summary.row_title, fit._unit, caption)]


def _at_risk(fit: Reportable, summary: Summary) -> list[Table]:
    if summary.arms is None or not summary.follow_up.causes:
        return []
    return [participants.at_risk(summary.arms, summary.follow_up, fit._clock)]


def _rendered(report: Report, kind: str | None) -> str | bytes:
    if kind != "docx":
        return html.page(report)
    from causurv.display import word

    return word.document(report)
