"""Run an estimator's subcommand."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import pandas as pd

import causurv as cs
from causurv.cli import options, writing
from causurv.cli.writing import Format
from causurv.data.columns import coding
from causurv.data.files import read
from causurv.data.table import Table
from causurv.display import terminal, text
from causurv.display.disclosure import Rule
from causurv.display.labels import Labels
from causurv.display.plots import image
from causurv.errors import InputError
from causurv.imputation.given import unstacked
from causurv.input_types import Label
from causurv.results.curves.result import CurveResult
from causurv.results.report import assembly
from causurv.runtime.output import encoded, named_format
from causurv.runtime.progress import showing
from causurv.runtime.tasks import on_cluster


def analyse(function: Callable[..., cs.Result], extras: Mapping[str, options.Extra], flags: options.Flags) -> None:
    """Read the file, call the function, and write what the flags ask for."""
    file, reading = flags.pop("file"), options.reading(flags)
    form, output, report, plot, named = map(flags.pop, ("format", "output", "report", "plot", "labels"))
    rule = Rule.of(flags.pop("suppress"), flags.pop("round_counts"))
    cause, medians = flags.pop("cause", None), options.items(flags.pop("medians"))
    diagnostics, scheduler = flags.pop("diagnostics"), flags.pop("scheduler")
    for code in options.items(flags.pop("ignore_warnings")):
        warnings.simplefilter("ignore", cs.FitWarning.of(code))
    asked = {name: value for name in extras if (value := flags.pop(name))}
    writing.check_outputs([output, report, plot], [file, named, flags.get("features"), flags.get("treatment_features")])
    form = writing.chosen_format(form, output)
    image_kind = None if plot is None else writing.plot_format(plot)
    report_kind = None if report is None else named_format(report, assembly.FORMATS)
    labels = Labels.of(options.labels(named))
    if rule.applies and report is None and plot is None:
        raise InputError(
            "--suppress and --round-counts apply to --report and --plot only. Give one of those, or leave them out."
        )
    if medians and report is None and "baseline" not in asked:
        raise InputError("--medians is for Table 1. Give --baseline or --report, or leave it out.")
    if cause is not None and form is not Format.table and report is None and plot is None:
        raise InputError(f"--cause orders the printed table, --report and --plot, but not {form}. Leave it out.")
    with on_cluster(scheduler):
        with showing(False if file == writing.STANDARD else flags.get("progress"), "Reading the file"):
            data = read(file, **reading)
        numbering = flags.pop("imputation_column", None)
        keywords = _keywords(flags, Table.of(data))
        fit = function(data if numbering is None else unstacked(data, numbering), **keywords)
        values = asked | ({"baseline": medians} if "baseline" in asked else {})
        tables = {name.replace("_", " "): extras[name].table(fit, value) for name, value in values.items()}
    shown = tables | (dict(fit.diagnostics()) if diagnostics else {})
    if form is Format.table:
        writing.emit(_printed(fit, shown, cause, medians, with_warnings=output != writing.STANDARD), output)
    else:
        writing.emit(_written(fit, shown, form), output)
    labels = fit._names.checked(labels)
    if report is not None:
        added = {
            title.capitalize(): reported(fit, asked[name], table)
            for name, (title, table) in zip(asked, tables.items())
            if (reported := extras[name].reported) is not None
        }
        contents = assembly.Contents(cause=cause, medians=medians, extras=added, subgroups=asked.get("subgroups"))
        writing.emit(encoded(assembly.written(fit, report_kind, contents, labels, **rule.keywords)), report)
    if image_kind is not None:
        draw = fit.plot_curve if "curve" in asked and isinstance(fit, CurveResult) else fit.plot
        keywords = rule.keywords | {"labels": labels} | ({} if cause is None else {"cause": cause})
        writing.emit(image([partial(draw, **keywords)], image_kind, wide=True), plot)
    if rule.applies and output != writing.STANDARD:
        writing.say(f"{output} has every count and estimate. Only the report and the plot hide small counts.")


def _keywords(flags: options.Flags, table: Table) -> options.Flags:
    """Turn the flags that are not plain text or numbers into the function's arguments."""
    keywords = flags | {
        "method": options.items(flags["method"]),
        "covariates": options.covariates(flags["covariates"], table),
    }
    if flags["horizon"] is not None:
        keywords["horizon"] = options.numbers(flags["horizon"], "--horizon")
    if flags.get("strategies") is not None:
        keywords["strategies"] = options.strategies(flags["strategies"])
    if "max_times" in flags:
        most = flags["max_times"].strip().lower()
        keywords["max_times"] = None if most == "none" else int(most) if most.isdigit() else most
    takes_only_formulas = "timing_model" in flags
    if (flags.get("censoring_model") or "").lower() == "true" and not takes_only_formulas:
        keywords["censoring_model"] = True
    if "censored" in flags:
        labels: list[Label] = [0]
        if table.find(flags["event"]) is None and "," in flags["event"]:
            keywords["event"] = options.items(flags["event"])
        else:
            labels = coding.levels(table.frame[table.resolve(flags["event"], "event")])[1]
        keywords["censored"] = None if keywords.pop("no_censoring") else options.censored(flags["censored"], labels)
    for role in ("features", "treatment_features"):
        if flags.get(role) is not None:
            keywords[role] = stored = cs.Features.load(flags[role])
            if stored.subjects is not None and flags["id"] is None and table.find(stored.id) is None:
                raise InputError(
                    f"{flags[role]!r} matches subjects by {stored.id!r}. Name the data's id column with --id."
                )
    return keywords


def _printed(
    fit: cs.Result, tables: dict[str, pd.DataFrame], cause: Label, medians: list[str], *, with_warnings: bool
) -> str:
    overview = fit._overview(None, cause)
    parts = [terminal.view(overview if with_warnings else replace(overview, warnings=()))]
    for name, table in tables.items():
        drawn = map(terminal.table, fit._table_one(medians).tables()) if name == "baseline" else [terminal.frame(table)]
        parts.append(name.replace("_", " ").capitalize() + "\n" + "\n\n".join(drawn))
    return "\n\n".join(parts)


def _written(fit: cs.Result, tables: dict[str, pd.DataFrame], form: Format) -> str | bytes:
    if form is Format.json:
        return text.as_json(
            fit._summary() | {name.replace(" ", "_"): text.records(table) for name, table in tables.items()}
        )
    sheets = {"estimates": fit.to_frame()} | tables
    if form is Format.xlsx:
        sheets["notes"] = writing.remarks(
            finding=[fit.finding()], warning=fit.warnings, note=fit.notes, call=[fit._record.call]
        )
    return writing.spreadsheet(sheets, form)
