"""A subcommand for each estimator, with the function's own keywords as its flags."""

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated

import typer

import causurv as cs
from causurv.cli import options, writing
from causurv.cli.declarations import Keyword, declaration
from causurv.cli.options import Extra, option
from causurv.runtime.process import importing

if TYPE_CHECKING:
    import pandas as pd

_TYPES = {"int": int, "float": float, "bool": bool}
_BY_CAUSE = ("risk", "time_lost", "hazard_ratio", "hazard_difference", "strategy_risk")
_PARSED_LATER = ("horizon", "max_times")
_HELP = {"censored": "The value, or values, of the event column that mean no event. NaN stands for an empty cell."}
_IMPUTATION_COLUMN = (
    "The column that numbers the completed tables of a long file, with 0 for the original. Default: that of "
    "mice, Stata, SAS or SPSS, if there is one."
)

_CONTRAST: dict[str, Extra] = {
    "contrast": Extra(
        option(str | None, "Add the difference and ratio of these two arms.", metavar="ARM,AGAINST"),
        lambda fit, arms: fit.contrast(*options.pair(arms, "--contrast")),
        lambda fit, arms, table: _with_arms(fit, table, options.pair(arms, "--contrast")),
    )
}
_HETEROGENEITY: dict[str, Extra] = {
    "importance": Extra(
        option(bool | None, "Add which covariates modify the effect.", "--importance"),
        lambda fit, _: fit.importance(),
    ),
    "subgroups": Extra(
        option(str | None, "Add the effects within the groups of this covariate."),
        lambda fit, by: fit.subgroups(by),
        reported=None,
    ),
}
_BASELINE: dict[str, Extra] = {
    "baseline": Extra(
        option(bool | None, "Add Table 1: the covariates by arm, before and after weighting.", "--baseline"),
        lambda fit, medians: fit.baseline(medians=medians),
        reported=None,
    )
}
_TEST: dict[str, Extra] = {
    "test": Extra(option(bool | None, "Add the tests of no effect.", "--test"), lambda fit, _: fit.test())
}
_CURVE: dict[str, Extra] = {
    "curve": Extra(
        option(bool | None, "Add the whole curves, with their bands.", "--curve"),
        lambda fit, _: fit.curve(),
        reported=None,
    ),
    "at_risk": Extra(
        option(bool | None, "Add the numbers at risk, and the events so far.", "--at-risk"),
        lambda fit, _: fit.at_risk(),
        reported=None,
    ),
}
_QUANTILE: dict[str, Extra] = {
    "quantile": Extra(
        option(str | None, "Add the time by which this share has had an event: 0.5 for the median.", metavar="P"),
        lambda fit, share: fit.quantile(_share(share)),
        lambda fit, _, table: _with_arms(fit, table),
    )
}
_NUMBER_NEEDED: dict[str, Extra] = {
    "number_needed": Extra(
        option(bool | None, "Add the number needed to treat or harm.", "--number-needed"),
        lambda fit, _: fit.number_needed(),
        lambda fit, _, table: table.filter(["method", "cause", "time", "arm"]).assign(number_needed=table["text"]),
    )
}
_INCIDENCE = _CONTRAST | _HETEROGENEITY | _CURVE | _TEST | _QUANTILE
_OVER_TIME: dict[str, Extra] = {
    "over_time": Extra(
        option(bool | None, "Add the ratio in each period of follow-up.", "--over-time"),
        lambda fit, _: fit.over_time(),
        reported=None,
    )
}
_TIMING: dict[str, Extra] = {
    "effect_at": Extra(
        option(str | None, "Add the effect of starting at these times."),
        lambda fit, times: fit.effect(options.numbers(times, "--effect-at")),
    ),
    "sensitivity": Extra(
        option(str | None, "Add a sensitivity analysis over this range of confounding.", metavar="LOW,HIGH"),
        lambda fit, span: fit.sensitivity(tuple(options.numbers(span, "--sensitivity"))),
    ),
}
_EXTRAS: dict[str, dict[str, Extra]] = {
    "risk": _INCIDENCE | _NUMBER_NEEDED,
    "time-lost": _INCIDENCE,
    "restricted-mean": _INCIDENCE,
    "hazard-ratio": _CONTRAST | _OVER_TIME,
    "hazard-difference": _TEST,
    "mean-count": _CONTRAST | _CURVE | _TEST,
    "strategy-risk": _CONTRAST | _CURVE | _TEST | _QUANTILE | _NUMBER_NEEDED,
    "treatment-timing": _TIMING,
}
NAMES = tuple(_EXTRAS)


def subcommand(name: str) -> Callable[..., None]:
    """The subcommand with one of the `NAMES`."""
    return _command(name.replace("-", "_"), _EXTRAS[name] | _BASELINE)


def keyword_flag(name: str, annotation: object, default: object = None) -> inspect.Parameter:
    """A parameter that Typer turns into a flag."""
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, annotation=annotation, default=default)


def _with_arms(fit: "cs.Result", table: "pd.DataFrame", pair: list[str] | None = None) -> "pd.DataFrame":
    """A table that says whose each row is, also with two arms; of a `pair`, against whom."""
    from causurv.results.table import arm_pair, arm_places

    arms = fit._arms
    if pair is None:
        named = {"arm": [arms.labels[place] for place in arm_places(table, arms)]}
    else:
        named = {
            name: [arms.labels[place]] * len(table) for name, place in zip(("arm", "against"), arm_pair(arms, *pair))
        }
    keys = [name for name in table.columns[: table.columns.get_loc("term")] if name != "arm"]
    return table.assign(**named)[[*keys, *named, *table.columns[table.columns.get_loc("term") :]]]


def _share(text: str) -> float:
    shares = options.numbers(text, "--quantile")
    if len(shares) != 1:
        raise cs.InputError(f"--quantile {text!r} must be one share, such as 0.5, with '.' as the decimal mark.")
    return shares[0]


def _flag(keyword: Keyword) -> inspect.Parameter:
    kind = str if keyword.name in _PARSED_LATER else _TYPES.get(keyword.annotation.removesuffix(" | None"), str)
    default = keyword.default
    if default is not None and default is not inspect.Parameter.empty:
        default = kind(default)
    return keyword_flag(keyword.name, option(kind | None, _HELP.get(keyword.name, keyword.description)), default)


def _command(function: str, extras: dict[str, Extra]) -> Callable[..., None]:
    def command(**flags: object) -> None:
        with importing():
            from causurv.cli.analysing import analyse

            estimator = getattr(cs, function)
        analyse(estimator, extras, flags)

    summary, keywords = declaration(function)
    file = Annotated[str, typer.Argument(metavar="FILE", help="The data file, or - for standard input.")]
    parameters = [keyword_flag("file", file, inspect.Parameter.empty)]
    for keyword in keywords:
        parameters.append(_flag(keyword))
        if keyword.name == "censored":
            parameters.append(
                keyword_flag("no_censoring", option(bool | None, "Nobody is censored.", "--no-censoring"))
            )
        if keyword.name == "imputations":
            parameters.append(keyword_flag("imputation_column", option(str | None, _IMPUTATION_COLUMN)))
    if function in _BY_CAUSE:
        parameters.append(
            keyword_flag(
                "cause", option(str | None, "The outcome of interest: it comes first, and --plot draws it alone.")
            )
        )
    others = {name: extra.annotation for name, extra in extras.items()} | options.OUTPUT | options.READING
    parameters += [
        keyword_flag(name, kind, writing.STANDARD if name == "output" else None) for name, kind in others.items()
    ]
    vars(command)["__signature__"] = inspect.Signature(parameters)
    command.__doc__ = summary.replace("`", "") + "\nLists are separated by commas."
    return command
