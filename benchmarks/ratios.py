"""Calls that are one step from the plain one, with their time and memory as multiples of its."""

import argparse
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

import causurv as cs
from benchmarks.cases import COLUMNS, many_covariates
from benchmarks.measuring import hand_over, in_child, measure

COVARIATES = ["x1", "x2", "x3", "x4", *(f"c{k}" for k in range(100))]
OTHERS = " + ".join(COVARIATES[1:])
MEMORY_TARGET, GROWTH_TARGET = 1.5, 12


@dataclass(frozen=True)
class Call:
    """`function` with these `options`, on the plain cohort with the columns that `change` gives it."""

    options: dict = field(default_factory=dict)
    change: Callable = lambda data, rng: {}
    function: Callable = cs.risk
    target: float | None = None

    def make(self, n, seed=1):
        rng = np.random.default_rng(seed)
        data = many_covariates(n, rng)
        return data.assign(**self.change(data, rng))

    def __call__(self, data):
        return self.function(data, **COLUMNS | {"covariates": COVARIATES, "horizon": 30} | self.options)


def with_report(data, **options):
    fit = cs.risk(data, **options)
    with tempfile.TemporaryDirectory() as folder:
        fit.report(Path(folder) / "report.html")
    return fit


def whole_months(data, rng):
    return {"time": np.ceil(data["time"])}


def third_arm(data, rng):
    return {"a": data["a"] * (1 + (rng.random(len(data)) < 0.5 + 0.3 * data["x3"]))}


def sites(count):
    """A category with `count` levels, or fewer if a level would have under 30 subjects."""
    return lambda data, rng: {
        "site": np.char.add("s", rng.integers(min(count, len(data) // 30), size=len(data)).astype(str))
    }


def one_event(data, rng):
    """Cause 1 as the event that is counted, and cause 2 as death."""
    return {"id": np.arange(len(data)), "event": (data["event"] == 1) * 1, "death": (data["event"] == 2) * 1}


def hazard_difference(data, horizon, **options):
    return cs.hazard_difference(data, **options)


CALLS = {
    "plain": Call(),
    "whole-months": Call(change=whole_months, target=2),
    "spline": Call({"covariates": f"bs(x1, df=5) + {OTHERS}"}, target=1.5),
    "sandwich": Call({"variance": "sandwich"}, target=2.5),
    "ipw": Call({"method": "ipw"}, target=2),
    "g-formula": Call({"method": "g_formula"}, target=2),
    "report": Call(function=with_report, target=4),
    "lasso": Call({"learners": "lasso"}, target=20),
    "three-arms": Call({"reference": 0}, third_arm),
    "per-arm": Call({"per_arm": True}),
    "interactions": Call({"outcome_model": f"a * (x1 + x2) + {OTHERS}"}),
    "strata": Call({"covariates": f"x1 + {OTHERS} + strata(site)"}, sites(10)),
    "clusters": Call({"cluster": "site"}, sites(5000)),
    "weights": Call({"weights": "w"}, lambda data, rng: {"w": rng.uniform(0.5, 2, len(data))}),
    "900-levels": Call({"covariates": [*COVARIATES, "site"]}, sites(900)),
    "efron": Call({"outcome_model": cs.Cox(ties="efron")}),
    "months-sandwich": Call({"variance": "sandwich"}, whole_months),
    "time-lost": Call(function=cs.time_lost),
    "restricted-mean": Call(function=cs.restricted_mean),
    "hazard-ratio": Call(function=cs.hazard_ratio),
    "hazard-difference": Call(function=hazard_difference),
    "mean-count": Call({"id": "id", "terminal": "death", "variance": "influence"}, one_event, cs.mean_count),
}


def measured(names, sizes, rounds):
    """The least seconds and the most gigabytes of each call at each size. A round goes through them all."""
    found = {(name, rows): [] for name in names for rows in sizes}
    with tempfile.TemporaryDirectory() as parent:
        folders = {key: Path(tempfile.mkdtemp(dir=parent)) for key in found}
        for (name, rows), folder in folders.items():
            hand_over(folder, CALLS[name].make(rows), CALLS[name].make(3000, seed=2))
        for number in range(1, rounds + 1):
            print(f"Round {number} of {rounds}", file=sys.stderr)
            for key, folder in folders.items():
                found[key].append(in_child("benchmarks.ratios", key[0], folder)[:2])
    return {key: (min(one[0] for one in own), max(one[1] for one in own)) for key, own in found.items()}


def against(ratio, target):
    """A ratio, with its target if it has one, in bold if it misses."""
    shown = f"{ratio:.2f}" + (f" ({target:g})" if target else "")
    return f"**{shown}**" if target and ratio > target else shown


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.ratios", description=__doc__)
    parser.add_argument("calls", nargs="*", help=f"Default: all of {', '.join(CALLS)}.")
    parser.add_argument("--rows", type=int, default=300_000, help="Each call is also run on a tenth of these.")
    parser.add_argument("--rounds", type=int, default=3, help="A call's time is that of its fastest round.")
    parser.add_argument("--child", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.calls) - set(CALLS):
        parser.error(f"unknown calls {sorted(unknown)}; choose from {list(CALLS)}")
    if arguments.child:
        measure(CALLS[arguments.calls[0]], arguments.child, patience=2)
        return
    names, rows = dict.fromkeys(["plain", *(arguments.calls or CALLS)]), arguments.rows
    found = measured(names, (rows, rows // 10), arguments.rounds)
    print("| call | seconds | times plain (target) | peak GB | times plain (target) | times a tenth (target) |")
    print("| --- | --: | --: | --: | --: | --: |")
    for name in names:
        (seconds, memory), plain = found[name, rows], found["plain", rows]
        target = CALLS[name].target
        cells = (
            f"{seconds:.3g}",
            against(seconds / plain[0], target),
            f"{memory:.2f}",
            against(memory / plain[1], target and MEMORY_TARGET),
            against(seconds / found[name, rows // 10][0], GROWTH_TARGET),
        )
        print(f"| `{name}` | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
