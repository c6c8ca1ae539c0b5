"""Run the simulation studies, and write their tables into docs/validation-tables.md."""

import argparse
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed

import causurv as cs

PAGE = Path(__file__).parent.parent / "docs" / "validation-tables.md"


class Run(NamedTuple):
    """One study. Of its rows, the table shows `methods`, or all."""

    design: str
    analyses: str
    methods: str = ""
    replications: int = 500
    n: int | None = None


WRONG = "outcome-wrong,treatment-wrong"
BOOTSTRAP = "bootstrap,bootstrap-outcome-wrong,bootstrap-treatment-wrong"
SPARSITIES = ("2-1", "6-3", "15-1", "2-10", "30-1", "2-20", "E-1", "2-P", "2-D")

UNKIND = ("few-events", "few-events-time-lost", "few-events-restricted-mean", "small", "rare-covariate")
UNKIND += ("sampling-weights", "few-clusters", "treated-clusters", "closing-date", "closing-date-dropout")
RATES = ("rare-treatment", "rare-control", "closing-date", "small")
FOLLOW_UP = dict.fromkeys(("closing-date", "refills", "schedule", "visits", "late-starts", "early-starts"), "default")
FOLLOW_UP |= {"leaving": "default,censoring-wrong,outcome-wrong", "guideline": "default,feasible"}
FOLLOW_UP |= {"u-shape": "default,splines", "vaccine": "step-6,one-day-course,step-0.5", "rechecks": "step-2,default"}
ROUNDED_UP = ("hazard-ratio-mid-year-dropout", "registry-mid-year-dropout", "registry-mid-year-dropout-restricted-mean")
ROUNDED_UP += ("registry-count-whole-years", "registry-count-whole-years-heavy")
VISITS = ("missed-visits", "delayed-starts", "mixed-starts", "last-visit", "crossing-dropout")
CHECKS = {
    "Weights do not add up": {"weights_do_not_add_up", "strategy_not_possible"},
    "Out of balance": {"imbalance"},
    "Step too long": {"step_too_long", "course_between_decisions", "measured_after_start"},
}

TABLES = {
    "registry": [
        Run("registry-rare-treatment", "default,outcome-wrong", replications=200),
        Run("registry-rare-control", "default", replications=200),
        *(Run(f"registry-{name}", "default", replications=300) for name in UNKIND),
        Run("registry-coarse-times", "every-method", replications=200),
        Run("registry-few-events", "forest", replications=100),
        Run("registry-plain", "forest", replications=100, n=40_000),
    ],
    "registry-counts": [
        *(
            Run(f"registry-count-{name}", "default", replications=200)
            for name in ("dropout", "dropout-death", "late-entry", "gaps", "few-events", "rare-treatment")
        ),
    ],
    "registry-rates": [
        *(Run(f"registry-hazard-{name}", "default", replications=200) for name in RATES),
        Run("registry-hazard-coarse-times", "default,spread", replications=200),
        Run("registry-timing-visits", "default"),
    ],
    "arms": [
        Run("arms-risk", "default,outcome-wrong,weights-wrong", replications=300),
        *(
            Run(f"population-{name}", "default,outcome-wrong,weights-wrong", replications=300)
            for name in ("treated", "control")
        ),
        *(
            Run(name, "weights-wrong-sandwich", replications=300)
            for name in ("arms-risk", "population-treated", "population-control")
        ),
        Run("population-overlap", "default,outcome-wrong", replications=300),
        Run("missing-confounder", "impute,drop", replications=200),
        Run("arms-hazard", "default", "balanced", replications=300),
    ],
    "imputation": [
        Run("missing-lab-log", "log,spline", replications=200),
        Run("missing-lab-linear", "listed", replications=200),
        Run("strategies-missing", "impute,drop", replications=200),
    ],
    "curves": [Run(name, "default", replications=200) for name in ("curves", "curves-null", "curves-null-rare")],
    "strategies": [
        Run("strategies", "default", replications=300),
        Run("strategies", "outcome-wrong,weights-wrong", replications=100),
        Run("strategies-dropout", "default", replications=150),
        Run("strategies-continuous", "step-2,step-1,step-0.5,step-0.125", replications=60),
    ],
    "real-follow-up": [
        *(Run(f"strategies-{name}", analyses, replications=200) for name, analyses in FOLLOW_UP.items()),
        *(Run(f"strategies-{name}", "default", replications=300, n=400) for name in ("leaving", "visits", "schedule")),
    ],
    "strategy-checks": [
        Run("strategies", "default", replications=50),
        Run("strategies-dropout", "default", replications=50),
        *(Run(f"strategies-{name}", analyses, replications=50) for name, analyses in FOLLOW_UP.items()),
    ],
    "rounded-times": [
        Run("hazard-ratio-whole-years", "default,outcome-wrong,weights-wrong", replications=200),
        *(
            Run(f"hazard-ratio-{name}", "default", replications=200)
            for name in ("quarters", "whole-years-competing", "whole-years-subdistribution")
        ),
        *(Run(name, "default,spread", replications=200) for name in ROUNDED_UP),
    ],
    "timing-visits": [Run(f"registry-timing-{name}", "default", replications=400) for name in VISITS],
    "time-lost": [
        Run("ziersen", "correct,outcome-wrong,weights-wrong", "aipw", n=1000),
        Run("ziersen", "correct,correct-cf", "aipw"),
        Run("ziersen", "forest,deep-forest"),
        Run("ziersen", "forest-cf,deep-forest-cf"),
    ],
    "hazard-ratio": [Run("hazard-ratio", "default,outcome-wrong,weights-wrong", replications=250)],
    "hazard-difference": [
        *(Run(f"rava-{k}", "default") for k in (1, 2, 3)),
        Run("rava-4", "default,martingale"),
        *(Run(f"rava-{k}", "default,censoring", "balanced,risk_set") for k in (5, 6, 7, 8)),
        Run("rava-4", "forest,stack", replications=200),
        Run("rava-7", "forest-censoring"),
    ],
    "lasso": [
        *(Run(f"hou-{pair}", "one-shot,cross-fitted") for pair in SPARSITIES),
        Run("hou-2-1-1500", "one-shot,cross-fitted", replications=200),
    ],
    "printed": [
        *(Run(f"rava-{k}-printed", "default", "balanced") for k in (2, 7)),
        *(Run(f"hou-{pair}-printed", "one-shot", "balanced") for pair in ("2-1", "15-1", "2-D")),
    ],
    "mean-count": [
        Run("su-5", f"both-right,{WRONG},confounder-omitted"),
        Run("su-5", BOOTSTRAP),
        Run("su-5", "stack", replications=100),
        Run("su-terminal", f"both-right,{WRONG}", "unadjusted,dr_rate,dr_pseudo"),
    ],
    "count-tests": [
        *(Run(f"su-{name}-null", f"both-right,{WRONG}") for name in ("5", "5-poisson", "20", "20-poisson")),
        *(Run(f"su-{name}-null", "bootstrap") for name in ("5", "20")),
        Run("su-20-poisson-null", "both-right", n=3000),
    ],
    "timing": [
        Run("yang-1", "right,treatment-wrong"),
        Run("yang-2", "right,treatment-wrong,censoring-wrong,both-wrong", "preliminary,efficient"),
        *(Run(f"yang-{k}", "bootstrap") for k in (1, 2)),
        Run("yang-dropout", "default,censoring-wrong"),
        Run("yang-irregular", "default,treatment-wrong"),
        *(Run(f"yang-{name}", "default") for name in ("regular", "own-visits", "modifier")),
        Run("yang-confounded", "default,sensitivity"),
    ],
}


def cells(rows, *columns):
    """Each column's values for the targets, with strokes between them."""
    places = {column: 2 if column.endswith("coverage") else 3 for column in columns}
    return [" / ".join(f"{round(v, p) + 0:.{p}f}" for v in rows[name] if not np.isnan(v)) for name, p in places.items()]


def summary(run, folder):
    settings = {"replications": run.replications, "n": run.n, "analyses": run.analyses.split(",")}
    checkpoint = folder / f"{run.design}_{run.n}_{run.analyses}.jsonl"
    table = cs.simulation.study(run.design, **settings, checkpoint=checkpoint).to_frame()
    table = table[table["method"].isin(run.methods.split(","))] if run.methods else table
    return table.assign(design=f"`{run.design}`" + (f", n = {run.n}" if run.n else ""))


def runs(rows):
    return f"{rows['runs'].min()}" + (f" ({failed} failed)" if (failed := rows["failed"].max()) else "")


def estimates(table):
    """A row for each method, unless an earlier analysis gave it the very same numbers."""
    table = table.drop_duplicates(["method", "target", "bias", "mean_se"])
    omega = table["target"].where(table["target"].str.startswith("Omega"))
    table = table.assign(omega=omega, Method=omega.fillna(table["method"]))
    table = table.sort_values("omega", na_position="first", kind="stable")
    for (design, analysis, method), rows in table.groupby(["design", "analysis", "Method"], sort=False):
        own = dict(zip(["Bias", "SD", "Mean SE", "Coverage"], cells(rows, "bias", "sd", "mean_se", "coverage")))
        paper = "; ".join(filter(None, cells(rows, "paper_bias", "paper_sd", "paper_coverage")))
        yield {"Design": design, "Analysis": analysis, "Method": method, "Runs": runs(rows), **own, "Paper": paper}


def rejections(table):
    """A row for each analysis, with the share that each method rejects, and the paper's in brackets."""
    for (design, analysis), rows in table.groupby(["design", "analysis"], sort=False):
        shares = {}
        for row in rows.itertuples():
            paper = "" if np.isnan(row.paper_coverage) else f" ({1 - row.paper_coverage:.3f})"
            shares[row.method] = f"{1 - row.coverage:.3f}{paper}"
        yield {"Design": design, "Analysis": analysis, "Runs": runs(rows), **shares}


def coverages(table):
    """A row for each design, with the coverage of its bands and of its medians, and the size of its test."""
    for design, rows in table.groupby("design", sort=False):
        asked = rows["target"].str.split(",").str[0]
        bands, medians = (cells(rows[asked == name], "coverage")[0] for name in ("band", "median"))
        size = "".join(f"{1 - share:.3f}" for share in rows.loc[asked == "test", "coverage"])
        yield {"Design": design, "Runs": runs(rows), "Bands": bands, "Medians": medians, "Size of the test": size}


def checks(run):
    """A row for each analysis, with the share of data sets in which each check of the strategies warned."""
    design = cs.simulation.designs()[run.design]
    for name in run.analyses.split(","):
        said = Parallel(-1)(delayed(warning_codes)(design, name, seed) for seed in range(run.replications))
        shares = {check: np.mean([bool(codes & one) for one in said]) for check, codes in CHECKS.items()}
        cells = {check: f"{share:.2f}" for check, share in shares.items()}
        yield {"Design": f"`{run.design}`", "Analysis": name, "Runs": f"{run.replications}", **cells}


def warning_codes(design, analysis, seed):
    with warnings.catch_warnings(action="ignore", category=cs.FitWarning):
        fit = design.analyses[analysis](cs.simulation.simulate(design, seed=seed), seed)
    return {said.code for said in fit.warnings}


def markdown(rows):
    names = list(dict.fromkeys(name for row in rows for name, cell in row.items() if cell))
    lines = [names, ["---"] * len(names), *([row.get(name, "") for name in names] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def write(name, table):
    """Put a table between its marks on the page. The text around it stays."""
    block = re.compile(rf"<!-- {name} -->\n.*?<!-- end -->", re.DOTALL)
    page, found = block.subn(lambda _: f"<!-- {name} -->\n\n{table}\n\n<!-- end -->", PAGE.read_text())
    if found != 1:
        raise SystemExit(f"{PAGE.name} needs one pair of marks <!-- {name} --> and <!-- end -->.")
    PAGE.write_text(page)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.validation", description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"Default: all of {', '.join(TABLES)}.")
    parser.add_argument("--checkpoints", type=Path, required=True, help="A folder. Empty it when the code changes.")
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(TABLES):
        parser.error(f"unknown tables {sorted(unknown)}; choose from {list(TABLES)}")
    arguments.checkpoints.mkdir(parents=True, exist_ok=True)
    for name in arguments.tables or TABLES:
        form = {"count-tests": rejections, "curves": coverages}.get(name, estimates)
        if name == "strategy-checks":
            rows = [row for run in TABLES[name] for row in checks(run)]
        else:
            rows = [row for run in TABLES[name] for row in form(summary(run, arguments.checkpoints))]
        write(name, markdown(rows))
        print(f"Wrote the table {name}", flush=True)


if __name__ == "__main__":
    main()
