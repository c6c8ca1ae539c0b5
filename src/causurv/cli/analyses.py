"""A subcommand for each estimator, with the function's own keywords as its flags."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any

import pandas as pd
import typer

import causurv as cs
from causurv.cli import options
from causurv.cli.options import Format, option
from causurv.data import coding
from causurv.data.table import Table
from causurv.effects.keywords import KEYWORDS
from causurv.errors import InputError
from causurv.results import text
from causurv.results.plots import image
from causurv.runtime.output import write_atomically
from causurv.runtime.tasks import on_cluster

_TYPES: dict[str, Any] = {
    **dict.fromkeys(["folds", "repeats", "resamples", "steps", "random_state", "n_jobs"], int),
    **dict.fromkeys(["trim", "level"], float),
    **dict.fromkeys(["per_arm", "progress"], bool),
}
_OUTPUT = {
    "format": options.FormatFlag,
    "output": options.OutputFlag,
    "report": option(str | None, "Also write a self-contained HTML report.", metavar="FILE.html"),
    "plot": option(str | None, "Also write the main plot, as PNG, PDF or SVG.", metavar="FILE"),
    "diagnostics": option(bool | None, "Add the diagnostic tables.", "--diagnostics"),
    "scheduler": options.SchedulerFlag,
}

Extra = tuple[Any, Callable[[Any, Any], pd.DataFrame]]
_HETEROGENEITY: dict[str, Extra] = {
    "importance": (
        option(bool | None, "Add which covariates modify the effect.", "--importance"),
        lambda fit, _: fit.importance(),
    ),
    "subgroups": (
        option(str | None, "Add the effects within the groups of this covariate."),
        lambda fit, by: fit.subgroups(by),
    ),
}
_TEST: dict[str, Extra] = {
    "test": (option(bool | None, "Add the tests of no effect.", "--test"), lambda fit, _: fit.test())
}
_TIMING: dict[str, Extra] = {
    "effect_at": (
        option(str | None, "Add the effect of starting at these times."),
        lambda fit, times: fit.effect(options.numbers(times, "--effect-at")),
    ),
    "sensitivity": (
        option(str | None, "Add a sensitivity analysis over this range of confounding.", metavar="LOW,HIGH"),
        lambda fit, span: fit.sensitivity(tuple(options.numbers(span, "--sensitivity"))),
    ),
}


def commands() -> dict[str, Callable[..., None]]:
    """The subcommands by name."""
    extras: dict[Callable[..., Any], dict[str, Extra]] = {
        cs.risk: _HETEROGENEITY,
        cs.time_lost: _HETEROGENEITY,
        cs.restricted_mean: _HETEROGENEITY,
        cs.hazard_difference: _TEST,
        cs.mean_count: _TEST,
        cs.treatment_timing: _TIMING,
    }
    return {function.__name__.replace("_", "-"): _command(function, own) for function, own in extras.items()}


def keyword_flag(name: str, annotation: Any, default: Any = None) -> inspect.Parameter:
    """A parameter that Typer turns into a flag."""
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, annotation=annotation, default=default)


def _command(function: Callable[..., Any], extras: dict[str, Extra]) -> Callable[..., None]:
    def command(**flags: Any) -> None:
        _run(function, extras, flags)

    file = Annotated[str, typer.Argument(metavar="FILE", help="The data file, or - for standard input.")]
    parameters = [keyword_flag("file", file, inspect.Parameter.empty)]
    for name, parameter in list(inspect.signature(function).parameters.items())[1:]:
        kind, default = _TYPES.get(name, str), parameter.default
        shown = default if default is parameter.empty or default is None else kind(default)
        parameters.append(keyword_flag(name, option(kind | None, KEYWORDS[name]), shown))
        if name == "censored":
            parameters.append(
                keyword_flag("no_censoring", option(bool | None, "Nobody is censored.", "--no-censoring"))
            )
    others = {name: annotation for name, (annotation, _) in extras.items()} | _OUTPUT | options.READING
    vars(command)["__signature__"] = inspect.Signature([*parameters, *(keyword_flag(*pair) for pair in others.items())])
    command.__doc__ = (function.__doc__ or "").partition("\nParameters\n")[0].replace(
        "`", ""
    ) + "\nLists are separated by commas."
    return command


def _run(function: Callable[..., Any], extras: dict[str, Extra], flags: dict[str, Any]) -> None:
    file, reading = flags.pop("file"), options.reading(flags)
    form, output, report, plot, diagnostics, scheduler = (flags.pop(name) for name in _OUTPUT)
    asked = {name: flags.pop(name) for name in extras}
    options.check_outputs([output, report, plot], [file, flags.get("features"), flags.get("treatment_features")])
    with on_cluster(scheduler):
        data = cs.read(file, **reading)
        fit = function(data, **_keywords(flags, Table.of(data)))
        tables = {name.replace("_", " "): extras[name][1](fit, value) for name, value in asked.items() if value}
    shown = tables | (dict(fit.diagnostics()) if diagnostics else {})
    options.emit(_written(fit, shown, options.chosen_format(form, output), to_file=output is not None), output)
    if report is not None:
        from causurv.results.report import page

        options.say_written(write_atomically(report, page(fit, tables)))
    if plot is not None:
        options.say_written(write_atomically(plot, image([fit.plot], plot.rpartition(".")[2].lower())))


def _keywords(flags: dict[str, Any], table: Table) -> dict[str, Any]:
    """Turn the flags that are not plain text or numbers into the function's arguments."""
    keywords = flags | {
        "method": options.items(flags["method"]),
        "covariates": options.covariates(flags["covariates"], table),
    }
    if flags["horizon"] is not None:
        keywords["horizon"] = options.numbers(flags["horizon"], "--horizon")
    if "max_times" in flags:
        most = flags["max_times"].strip().lower()
        keywords["max_times"] = None if most == "none" else int(most) if most.isdigit() else most
    if (flags.get("censoring_model") or "").lower() == "true" and "treatment_time" not in flags:
        keywords["censoring_model"] = True
    if "censored" in flags:
        labels = coding.levels(table.frame[table.resolve(flags["event"], "event")])[1]
        place = coding.match(flags["censored"], labels)
        nobody = keywords.pop("no_censoring") or (place is None and flags["censored"].lower() == "none")
        keywords["censored"] = None if nobody else flags["censored"] if place is None else labels[place]
    for role in ("features", "treatment_features"):
        if flags.get(role) is not None:
            keywords[role] = stored = cs.Features.load(flags[role])
            if stored.subjects is not None and flags["id"] is None and table.find(stored.id) is None:
                raise InputError(
                    f"{flags[role]!r} matches subjects by {stored.id!r}. Name the data's id column with --id."
                )
    return keywords


def _written(fit: cs.Result, tables: dict[str, pd.DataFrame], form: Format, *, to_file: bool) -> str:
    if form is Format.json:
        return text.as_json(
            fit._summary() | {name.replace(" ", "_"): text.records(table) for name, table in tables.items()}
        )
    if form is Format.table:
        further = [
            f"{name.replace('_', ' ').capitalize()}\n{text.plain_table(table)}" for name, table in tables.items()
        ]
        return "\n\n".join([fit._text(None, with_warnings=to_file), *further])
    if not tables:
        return text.as_csv(fit.to_frame())
    stacked = [
        table.astype(object).assign(table=name) for name, table in ({"estimates": fit.to_frame()} | tables).items()
    ]
    return text.as_csv(pd.concat(stacked, ignore_index=True))
