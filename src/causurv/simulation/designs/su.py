"""Su, Platt and Plante: Poisson events with a gamma frailty, and a variant in which subjects die."""

import itertools
from functools import partial
from typing import TypedDict, Unpack

import numpy as np
import pandas as pd
from scipy.special import expit

from causurv.effects.mean_count import mean_count
from causurv.input_types import Label
from causurv.learners.linear.base import wald_table
from causurv.simulation.design import Analysis, Design
from causurv.simulation.designs.keywords import CountKeywords


class _Formulas(TypedDict, total=False):
    outcome_model: str
    terminal_model: str
    treatment_model: str


_HORIZONS = (0.4, 0.8)
_MODELS: dict[str, _Formulas] = {
    "both-right": {"outcome_model": "x1", "terminal_model": "x1"},
    "outcome-wrong": {"outcome_model": "x2", "terminal_model": "x2"},
    "treatment-wrong": {"outcome_model": "x1", "terminal_model": "x1", "treatment_model": "x1 + x2"},
}


def _rate(baseline: float, ratio: float, a: int | np.ndarray, x1: int | np.ndarray) -> np.ndarray:
    return np.asarray(baseline * ratio**a * 0.2**x1)


def _death_rate(a: int | np.ndarray, x1: int | np.ndarray) -> np.ndarray:
    return 0.8 * np.exp(0.7 * x1 - 0.5 * a)


def generate(
    n: int, rng: np.random.Generator, *, baseline: float, frailty: float, ratio: float, deaths: bool = False
) -> pd.DataFrame:
    """A row per event and one for the end of follow-up. `frailty` is a variance and `ratio` the rate ratio."""
    x1, x2, x3 = rng.binomial(1, 0.5, n), rng.uniform(size=n), rng.normal(size=n)
    a = rng.binomial(1, expit(0.2 + 0.4 * x1 + 0.6 * x2 + x3))
    dropout = rng.uniform(size=n)
    end = np.minimum(dropout, rng.exponential(1 / _death_rate(a, x1))) if deaths else dropout
    proneness = rng.gamma(1 / frailty, frailty, n) if frailty else 1
    subject = np.repeat(np.arange(n), 1 + rng.poisson(proneness * _rate(baseline, ratio, a, x1) * end))
    last = np.append(subject[1:] != subject[:-1], True)
    columns = {
        "id": subject,
        "time": end[subject] * np.where(last, 1, rng.uniform(size=len(subject))),
        "event": 1 - last,
    }
    columns |= {"death": (last & (end < dropout)[subject]).astype(int)} if deaths else {}
    columns |= {"a": a[subject], "x1": x1[subject], "x2": x2[subject], "x3": x3[subject]}
    return pd.DataFrame(columns).sort_values(["id", "time"], ignore_index=True)


def _analyse(
    data: pd.DataFrame,
    seed: int,
    *,
    test: bool,
    terminal_model: str,
    variance: str = "influence",
    **options: Unpack[CountKeywords],
) -> pd.DataFrame:
    has_deaths = "death" in data
    fit = mean_count(
        data,
        id="id",
        time="time",
        event="event",
        terminal="death" if has_deaths else None,
        terminal_model=terminal_model if has_deaths else None,
        treatment="a",
        covariates=["x1", "x2", "x3"],
        horizon=np.arange(1, 9) / 10,
        random_state=seed,
        variance=variance,
        **options,
    )
    if not test:
        return fit.to_frame()
    table = fit.test()
    if "unadjusted" in options["method"]:
        poisson = fit.test(variance="poisson").query("method == 'unadjusted'").assign(method="unadjusted, poisson")
        table = pd.concat([poisson, table])
    return wald_table(table.rename(columns={"statistic": "estimate"}), table["std_error"].to_numpy(), 0.95)


def _analyses(test: bool) -> dict[str, Analysis]:
    methods = ["unadjusted", *(() if test else ("ipw",)), "dr_rate", "dr_pseudo"]
    analyses: dict[str, Analysis] = {
        name: partial(_analyse, test=test, method=methods, **models) for name, models in _MODELS.items()
    }
    right = partial(_analyse, test=test, **_MODELS["both-right"])
    resampled = partial(_analyse, test=test, method=["dr_rate"], variance="bootstrap")
    return analyses | {
        # The paper's wrong treatment model leaves out x3, which does not confound. This one leaves out x1.
        "confounder-omitted": partial(right, method=methods, treatment_model="x2 + x3"),
        **{f"bootstrap-{name}": partial(resampled, **_MODELS[name]) for name in ("outcome-wrong", "treatment-wrong")},
        "bootstrap": partial(right, method=["dr_rate"], variance="bootstrap"),
        "stack": partial(right, method=["dr_stack"], outcome_model=None),
    }


def designs() -> list[Design]:
    """Baselines 5t and 20t, with and without frailty, under the effect, the null and the alternative."""
    found = []
    for baseline, frailty, (suffix, ratio) in itertools.product(
        (5, 20), (0.25, 0.0), {"": 0.8, "-null": 1.0, "-power": 1.5}.items()
    ):
        truth: dict[str, dict[str, Label]] = {"test": {"value": 0, "time": _HORIZONS[-1]}}
        if not suffix:
            truth = {f"t = {t}": {"value": -0.12 * baseline * t, "time": t, "term": "difference"} for t in _HORIZONS}
        what = "Tests, where coverage is the share not rejected" if suffix else "Mean counts"
        found.append(
            Design(
                name=f"su-{baseline}{'' if frailty else '-poisson'}{suffix}",
                description=f"{what}: baseline {baseline}t, frailty {frailty:g}, rate ratio {ratio:g}",
                generate=partial(generate, baseline=baseline, frailty=frailty, ratio=ratio),
                analyses=_analyses(test=bool(suffix)),
                truth=truth,
                n=300,
                usual=list(_MODELS),
            )
        )
    return [*found, _terminal()]


def _terminal() -> Design:
    def mean(a: int, t: float) -> float:
        return float(
            np.mean([_rate(5, 0.8, a, x1) * -np.expm1(-_death_rate(a, x1) * t) / _death_rate(a, x1) for x1 in (0, 1)])
        )

    return Design(
        name="su-terminal",
        description="Mean counts with death as a terminal event",
        generate=partial(generate, baseline=5, frailty=0.25, ratio=0.8, deaths=True),
        analyses=_analyses(test=False),
        truth={f"t = {t}": {"value": mean(1, t) - mean(0, t), "time": t, "term": "difference"} for t in _HORIZONS},
        usual=list(_MODELS),
    )
