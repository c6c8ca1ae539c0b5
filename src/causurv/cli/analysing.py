"""Run an estimator's subcommand."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial

import pandas as pd

import causurv as cs
from causurv.cli import options, writing
from causurv.cli.writing import Format
from causurv.data.columns import coding
from causurv.data.table import Table
from causurv.display import disclosure, text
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
    form, output, report, plot, named, suppress, diagnostics, ignored, scheduler = map(flags.pop, options.OUTPUT)
    for code in options.items(ignored):
        warnings.simplefilter("ignore", cs.FitWarning.of(code))
    asked = {name: flags.pop(name) for name in extras}
    writing.check_outputs([output, report, plot], [file, named, flags.get("features"), flags.get("treatment_features")])
    form = writing.chosen_format(form, output)
    image_kind = None if plot is None else writing.plot_format(plot)
    report_kind = None if report is None else named_format(report, assembly.FORMATS)
    labels = Labels.of(options.labels(named))
    if disclosure.threshold(suppress) and report is None and plot is None:
        raise InputError("--suppress hides counts in --report and --plot only. Give one of them, or leave it out.")
    with on_cluster(scheduler):
        with showing(False if file == writing.STANDARD else flags.get("progress"), "Reading the file"):
            data = cs.read(file, **reading)
        numbering = flags.pop("imputation_column", None)
        keywords = _keywords(flags, Table.of(data))
        fit = function(data if numbering is None else unstacked(data, numbering), **keywords)
        tables = {name.replace("_", " "): extras[name].table(fit, value) for name, value in asked.items() if value}
    shown = tables | (dict(fit.diagnostics()) if diagnostics else {})
    writing.emit(_written(fit, shown, form, to_file=output != writing.STANDARD), output)
    labels = fit._names.checked(labels)
    if report is not None:
        writing.emit(encoded(assembly.written(fit, report_kind, tables, labels, suppress)), report)
    if image_kind is not None:
        draw = partial(fit.plot, labels=labels)
        if asked.get("curve") and isinstance(fit, CurveResult):
            draw = partial(fit.plot_curve, labels=labels, suppress=suppress)
        writing.emit(image([draw], image_kind, wide=bool(asked.get("curve"))), plot)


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


def _written(fit: cs.Result, tables: dict[str, pd.DataFrame], form: Format, *, to_file: bool) -> str | bytes:
    if form is Format.json:
        return text.as_json(
            fit._summary() | {name.replace(" ", "_"): text.records(table) for name, table in tables.items()}
        )
    if form is Format.table:
        further = [
            f"{name.replace('_', ' ').capitalize()}\n{text.plain_table(table)}" for name, table in tables.items()
        ]
        return "\n\n".join([fit._text(None, with_warnings=to_file), *further])
    sheets = {"estimates": fit.to_frame()} | tables
    if form is Format.xlsx:
        sheets["notes"] = writing.remarks(
            finding=[fit.finding()], warning=fit.warnings, note=fit.notes, call=[fit._record.call]
        )
    return writing.spreadsheet(sheets, form)
