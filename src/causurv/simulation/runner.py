"""Run replications and summarise them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from causurv.display import terminal
from causurv.errors import InputError, choose, count
from causurv.remarks import collect
from causurv.runtime.output import PathLike
from causurv.runtime.progress import showing
from causurv.runtime.signatures import checked_keywords
from causurv.runtime.tasks import run_tasks
from causurv.runtime.threads import budget
from causurv.simulation.catalogue import designs, look_up, whole
from causurv.simulation.checkpoint import Checkpoint, Replication, fingerprint
from causurv.simulation.design import Design

_VALUES = ["estimate", "std_error", "conf_low", "conf_high"]
_PUBLISHED = ["paper_bias", "paper_sd", "paper_se", "paper_coverage"]
_SUMMARY = ["truth", "runs", "failed", "bias", "bias_mcse", "sd", "sd_mcse", "mean_se", "coverage", "coverage_mcse"]


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """A finished study.

    Attributes
    ----------
    estimates : DataFrame
        A row for each replication, analysis, method and target.
    failures : DataFrame
        A row for each replication and analysis that raised an error, with its message.
    """

    design: str
    n: int
    replications: int
    estimates: pd.DataFrame
    failures: pd.DataFrame
    _summary: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """Bias, SD, mean SE and coverage with their Monte Carlo errors (`_mcse`), beside the paper's figures."""
        return self._summary.copy()

    def __str__(self) -> str:
        table = self._summary
        shown = table[["analysis", "method", "target"]].assign(
            truth=table["truth"].map("{:.4g}".format), runs=table["runs"]
        )
        digits = [int(np.clip(2 - np.floor(np.log10(sd)), 0, 8)) if sd > 0 else 3 for sd in table["sd"]]

        def written(values: pd.Series, places: list[int]) -> list[str]:
            return ["-" if np.isnan(value) else f"{value:.{p}f}" for value, p in zip(values, places)]

        for name, places in (("bias", digits), ("sd", digits), ("mean_se", digits), ("coverage", [3] * len(table))):
            shown[name] = written(table[name], places)
            if f"{name}_mcse" in table:
                errors = written(table[f"{name}_mcse"], places)
                shown[name] = [
                    value if error == "-" else f"{value} ({error})" for value, error in zip(shown[name], errors)
                ]
        paper = table[_PUBLISHED].to_numpy(dtype=float)
        shown["paper"] = [
            None if np.isnan(row).all() else " ".join(f"{v:g}".replace("nan", "-") for v in row) for row in paper
        ]
        lines = [
            f"{self.design}: {count(self.replications, 'replication')} of {count(self.n, 'subject')}, "
            f"{len(self.failures)} failed",
            terminal.frame(shown),
            "Monte Carlo errors are in brackets."
            + " The paper's figures are bias, SD, mean SE and coverage." * bool(shown["paper"].notna().any()),
        ]
        reasons = self.failures.groupby(["analysis", "error"]).size().nlargest(5)
        lines += [
            terminal.paragraphs([f"{analysis} failed {count(times, 'time')}: {error}"])
            for (analysis, error), times in reasons.items()
        ]
        return "\n".join(lines)

    __repr__ = __str__


@checked_keywords
def study(
    design: str | Design,
    *,
    replications: int = 500,
    n: int | None = None,
    analyses: str | Sequence[str] | None = None,
    seed: int = 0,
    checkpoint: PathLike | None = None,
    n_jobs: int | None = -1,
    progress: bool | None = None,
) -> Study:
    """Repeat a design's analyses on fresh data, and compare them with the truth.

    Parameters
    ----------
    design : str or Design
        The name of one of `designs()`, or your own.
    replications : int
        How many data sets. Each depends only on `seed` and its number, so a study can be extended.
    n : int, optional
        Subjects in each. The paper's figures are shown only for the design's own `n`.
    analyses : list of str, optional
        Which of the design's analyses to run. Default: its usual ones.
    seed : int
    checkpoint : path, optional
        A file that takes each replication as it finishes. A study resumes from it, unless its settings differ.
    n_jobs : int
        Worker processes; -1 is all cores. Under `joblib.parallel_config(backend="dask")` the cluster is used.
    progress : bool, optional
        Default: on long work, at a terminal or in a notebook.

    Examples
    --------
    >>> cs.simulation.study("rava-1", replications=3, n_jobs=1).to_frame()["runs"].unique().tolist()
    [3]
    """
    chosen = look_up(design)
    wanted = [analyses] if isinstance(analyses, str) else analyses or chosen.usual or chosen.analyses
    names = list(dict.fromkeys(choose("analyses", name, chosen.analyses) for name in wanted))
    size, seed = whole("n", chosen.n if n is None else n, 2), whole("seed", seed, 0, 2**63)
    numbers = range(whole("replications", replications, 1, 10**6))
    if not isinstance(chosen.truth, Mapping) or not all(
        isinstance(t, Mapping) and "value" in t for t in chosen.truth.values()
    ):
        raise InputError(
            "truth must map each target's name to a dict with its 'value', as in {'effect': {'value': 0}}."
        )
    saved = None
    if checkpoint is not None:
        code, binds_library = (None, False) if designs().get(chosen.name) is chosen else fingerprint(chosen, names)
        settings = {"design": chosen.name, "n": size, "seed": seed, "analyses": names, "code": code}
        saved = Checkpoint(checkpoint, settings, binds_library=binds_library)
    done = {} if saved is None else dict(saved.done)
    with budget(n_jobs), showing(progress, "study"):
        task, left = (
            partial(_replicate, chosen, size, names, seed),
            [number for number in numbers if number not in done],
        )
        for replication in run_tasks(task, left, chosen.name, prefer="processes"):
            done[replication["replication"]] = replication
            if saved is not None:
                saved.add(replication)
    columns = ["replication", "analysis", "method", "target", *_VALUES]
    estimates = pd.DataFrame([[k, *row] for k in numbers for row in done[k]["rows"]], columns=columns)
    estimates = estimates.astype(dict.fromkeys(_VALUES, float))
    failures = pd.DataFrame(
        [[k, *row] for k in numbers for row in done[k]["failures"]], columns=["replication", "analysis", "error"]
    )
    return Study(chosen.name, size, len(numbers), estimates, failures, _summarise(chosen, size, estimates, failures))


def _replicate(design: Design, n: int, names: list[str], seed: int, number: int) -> Replication:
    rng = np.random.default_rng([seed, number])
    data, analysis_seed = design.generate(n, rng), int(rng.integers(2**32))
    rows: list[list[str | float | None]] = []
    failures = []
    for name in names:
        try:
            with collect():
                found = design.analyses[name](data, analysis_seed)
            rows += [
                [name, *row] for row in _targets(design, found if isinstance(found, pd.DataFrame) else found.to_frame())
            ]
        except Exception as error:  # One bad data set must not end the study; it is counted and shown.
            failures.append([name, f"{type(error).__name__}: {error}"])
    return {"replication": number, "rows": rows, "failures": failures}


def _targets(design: Design, table: pd.DataFrame) -> list[list[str | float | None]]:
    """The rows of an analysis that estimate a target."""
    rows: list[list[str | float | None]] = []
    for record in table.to_dict("records"):
        for target, where in design.truth.items():
            if all(record.get(column) == value for column, value in where.items() if column != "value"):
                values = [None if pd.isna(record.get(name)) else float(record[name]) for name in _VALUES]
                if values[0] is None:
                    raise InputError(f"The estimate of {target!r} is missing.")
                rows.append([str(record.get("method", "")), target, *values])
    if not rows or len({tuple(row[:2]) for row in rows}) < len(rows):
        raise InputError("Each target in truth must pick one row for each method. Check its columns and values.")
    return rows


def _summarise(design: Design, n: int, estimates: pd.DataFrame, failures: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for key, own in estimates.groupby(["analysis", "method", "target"], sort=False):
        truth, runs, sd = float(design.truth[key[2]]["value"]), len(own), own["estimate"].std()
        covered = ((own["conf_low"] <= truth) & (truth <= own["conf_high"]))[own["conf_low"].notna()].mean()
        bias = own["estimate"].mean() - truth, sd / np.sqrt(runs)
        spread = sd, sd / np.sqrt(2 * max(runs - 1, 1)), own["std_error"].mean()
        published = design.published.get(key, ()) if n == design.n else ()
        failed = int((failures["analysis"] == key[0]).sum())
        coverage = covered, np.sqrt(covered * (1 - covered) / runs)
        rows.append([*key, truth, runs, failed, *bias, *spread, *coverage, *(*published, None, None, None, None)[:4]])
    table = pd.DataFrame(rows, columns=["analysis", "method", "target", *_SUMMARY, *_PUBLISHED])
    return table.astype(dict.fromkeys(_PUBLISHED, float))
