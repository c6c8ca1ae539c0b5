"""Su, Platt and Plante: Poisson events with a gamma frailty, and a variant in which subjects die."""

import itertools
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from causurv.effects.counts import mean_count
from causurv.learners.linear import wald_table
from causurv.simulation.design import Analysis, Design, Published

_HORIZONS = (0.4, 0.8)
_MODELS = {
    "both-right": {"outcome_model": "x1", "terminal_model": "x1"},
    "outcome-wrong": {"outcome_model": "x2", "terminal_model": "x2"},
    "treatment-wrong": {"outcome_model": "x1", "terminal_model": "x1", "treatment_model": "x1 + x2"},
}
_METHODS = ("unadjusted", "ipw", "dr_rate", "dr_pseudo", "dr_stack")
# Table 2 at n = 300: for each horizon, the figures of the methods above.
_TABLE_2 = {
    "both-right": [
        [(-0.143, 0.214, 0.196, 0.874), (0.001, 0.209, 0.203, 0.946), (0.009, 0.198, 0.194, 0.950), (0.009, 0.198, 0.194, 0.948), (-0.005, 0.196, 0.190, 0.949)],
        [(-0.300, 0.421, 0.398, 0.870), (0.005, 0.425, 0.419, 0.936), (-0.001, 0.419, 0.411, 0.948), (-0.001, 0.420, 0.411, 0.948), (-0.007, 0.415, 0.406, 0.946)],
    ],
    "outcome-wrong": [
        [(-0.131, 0.204, 0.196, 0.888), (-0.007, 0.192, 0.209, 0.960), (-0.001, 0.188, 0.204, 0.956), (-0.001, 0.189, 0.204, 0.950)],
        [(-0.275, 0.389, 0.393, 0.896), (-0.004, 0.413, 0.420, 0.950), (0.007, 0.409, 0.413, 0.960), (0.007, 0.411, 0.412, 0.956)],
    ],
    "treatment-wrong": [
        [(-0.111, 0.208, 0.194, 0.908), (-0.012, 0.173, 0.169, 0.916), (-0.001, 0.162, 0.160, 0.950), (-0.001, 0.162, 0.160, 0.950)],
        [(-0.231, 0.417, 0.391, 0.886), (-0.015, 0.343, 0.344, 0.915), (-0.002, 0.331, 0.330, 0.950), (-0.002, 0.332, 0.331, 0.950)],
    ],
}  # fmt: skip
# Table 3 at n = 300, in per cent, by baseline and frailty: for each of the models, the tests below.
_TESTS = ("unadjusted, poisson", "unadjusted", "dr_rate", "dr_pseudo", "dr_stack")
_TABLE_3 = {
    (5, 0.0): [(28.2, 12.8, 4.8, 4.8, 5.1), (27.8, 13.4, 4.6, 4.6), (26.4, 11.8, 4.8, 5.8)],
    (20, 0.0): [(58.8, 18.6, 5.1, 4.9, 5.2), (56.2, 21.6, 5.4, 5.4), (59.6, 20.6, 5.5, 5.5)],
    (5, 0.25): [(30.2, 10.2, 5.3, 5.3, 5.3), (34.0, 10.6, 5.4, 5.2), (34.0, 11.6, 5.1, 5.2)],
    (20, 0.25): [(58.4, 13.2, 5.2, 5.3, 5.1), (61.0, 12.8, 5.4, 5.5), (60.8, 15.8, 5.3, 5.3)],
}


def _rate(baseline: float, ratio: float, a: Any, x1: Any) -> Any:
    return baseline * ratio**a * 0.2**x1


def _death_rate(a: Any, x1: Any) -> Any:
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
    data: pd.DataFrame, seed: int, *, test: bool, terminal_model: str, **options: Any
) -> pd.DataFrame:
    columns: dict[str, Any] = {
        "id": "id",
        "time": "time",
        "event": "event",
        "treatment": "a",
        "covariates": ["x1", "x2", "x3"],
    }
    columns |= {"terminal": "death", "terminal_model": terminal_model} if "death" in data else {}
    fit = mean_count(
        data,
        **columns,
        horizon=np.arange(1, 9) / 10,
        random_state=seed,
        **{"variance": "influence"} | options,
    )
    if not test:
        return fit.to_frame()
    table = fit.test()
    if "unadjusted" in options["method"]:
        poisson = fit.test(variance="poisson").query("method == 'unadjusted'").assign(method=_TESTS[0])
        table = pd.concat([poisson, table])
    return wald_table(table.rename(columns={"statistic": "estimate"}), table["std_error"].to_numpy(), 0.95)


def _analyses(test: bool) -> dict[str, Analysis]:
    methods = ["unadjusted", *(() if test else ("ipw",)), "dr_rate", "dr_pseudo"]
    analyses: dict[str, Analysis] = {
        name: partial(_analyse, test=test, method=methods, **models) for name, models in _MODELS.items()
    }
    right = partial(_analyse, test=test, **_MODELS["both-right"])
    return analyses | {
        "bootstrap": partial(right, method=["dr_rate"], variance="bootstrap"),
        "stack": partial(right, method=["dr_stack"], outcome_model=None),
    }


def _with_variants(published: dict[tuple[str, str, str], Any]) -> Published:
    """The bootstrap and the stack compare with the figures for both models right."""
    right = {key[1:]: figures for key, figures in published.items() if key[0] == "both-right"}
    return published | {
        (name, *key): figures for name in ("bootstrap", "stack") for key, figures in right.items()
    }


def designs() -> list[Design]:
    """Baselines 5t and 20t, with and without frailty, under the effect, the null and the alternative."""
    found = []
    for baseline, frailty, (suffix, ratio) in itertools.product(
        (5, 20), (0.25, 0.0), {"": 0.8, "-null": 1.0, "-power": 1.5}.items()
    ):
        truth: dict[str, dict[str, Any]] = {"test": {"value": 0, "time": _HORIZONS[-1]}}
        published: dict[tuple[str, str, str], Any] = {}
        if not suffix:
            truth = {
                f"t = {t}": {"value": -0.12 * baseline * t, "time": t, "term": "difference"}
                for t in _HORIZONS
            }
        if (baseline, frailty, ratio) == (5, 0.25, 0.8):
            published = {
                (name, method, target): figures
                for name, by_time in _TABLE_2.items()
                for target, row in zip(truth, by_time)
                for method, figures in zip(_METHODS, row)
            }
        elif ratio == 1:
            published = {
                (name, method, "test"): (None, None, None, round(1 - size / 100, 3))
                for name, row in zip(_MODELS, _TABLE_3[baseline, frailty])
                for method, size in zip(_TESTS, row)
            }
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
                published=_with_variants(published),
            )
        )
    return [*found, _terminal()]


def _terminal() -> Design:
    def mean(a: int, t: float) -> float:
        return float(
            np.mean(
                [
                    _rate(5, 0.8, a, x1) * -np.expm1(-_death_rate(a, x1) * t) / _death_rate(a, x1)
                    for x1 in (0, 1)
                ]
            )
        )

    return Design(
        name="su-terminal",
        description="Mean counts with death as a terminal event",
        generate=partial(generate, baseline=5, frailty=0.25, ratio=0.8, deaths=True),
        analyses=_analyses(test=False),
        truth={
            f"t = {t}": {"value": mean(1, t) - mean(0, t), "time": t, "term": "difference"} for t in _HORIZONS
        },
        usual=list(_MODELS),
    )
