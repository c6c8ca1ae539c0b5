"""Other people's software on the same data, timed without its start-up or its reading of the data."""

import importlib.util
import shutil
import subprocess
from pathlib import Path

import numpy as np
from scipy import io

COVARIATES = ["x1", "x2", "x3", "x4"]


def scikit_survival(data):
    from sksurv.ensemble import RandomSurvivalForest
    from sksurv.util import Surv

    X = data[COVARIATES].to_numpy()
    model = RandomSurvivalForest(100, min_samples_leaf=15, n_jobs=-1, random_state=0)
    model.fit(X, Surv.from_arrays(data["event"] == 1, data["time"]))
    return model.predict_cumulative_hazard_function(np.resize(X, (1000, 4)), return_array=True)


def comprisk(data):
    from comprisk import CompetingRiskForest

    X = data[COVARIATES].to_numpy()
    model = CompetingRiskForest(n_estimators=100, min_samples_leaf=15, n_jobs=-1, random_state=0)
    model.fit(X, time=data["time"].to_numpy(), event=data["event"].to_numpy())
    return model.predict_chf(np.resize(X, (1000, 4)))


def seq_target(data):
    """The per-protocol risks of one trial that starts at time 0, without the bootstrap that its intervals need."""
    import polars as pl
    from pySEQTarget import SEQopts, SEQuential

    table = pl.from_pandas(data.assign(event=(data["event"] == 1) * 1, eligible=(data["start"] == 0) * 1))
    model = SEQuential(
        table,
        id_col="id",
        time_col="start",
        eligible_col="eligible",
        treatment_col="a",
        outcome_col="event",
        time_varying_cols=["level"],
        fixed_cols=["age"],
        method="censoring",
        parameters=SEQopts(km_curves=True, weighted=True, trial_include=False),
    )
    model.expand()
    model.fit()
    model.survival()


def cross_product(data):
    """One X'X of the covariates, as a yardstick. Only the first call, which is not the median, makes X."""
    if "X" not in data.attrs:
        data.attrs["X"] = data.iloc[:, 3:].to_numpy(dtype=float)
    return data.attrs["X"].T @ data.attrs["X"]


PYTHON = {"numpy": cross_product, "scikit-survival": scikit_survival, "comprisk": comprisk, "pySEQTarget": seq_target}


def is_installed(peer):
    if peer in PYTHON:
        return importlib.util.find_spec({"scikit-survival": "sksurv"}.get(peer, peer)) is not None
    if shutil.which("Rscript") is None:
        return False
    return subprocess.run(["Rscript", "-e", f"library({peer})"], capture_output=True).returncode == 0


def in_r(peer, data, folder):
    """Seconds and peak gigabytes of an R package."""
    if isinstance(data, tuple):
        data, features = data
        io.mmwrite(folder / "features.mtx", features.matrix)
    data.to_csv(folder / "data.csv", index=False)
    command = ["Rscript", str(Path(__file__).with_name("peers.R")), peer, str(folder)]
    return map(float, subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()[-2:])
