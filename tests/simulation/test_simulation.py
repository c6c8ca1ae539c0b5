import shutil
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import DATA

import causurv as cs
from causurv.simulation import Design, study


def mean_of(data, seed):
    if data[0] > 1:
        raise ValueError("too large")
    error = 1 / np.sqrt(len(data))
    return pd.DataFrame(
        {
            "estimate": [data.mean()],
            "std_error": error,
            "conf_low": data.mean() - error,
            "conf_high": data.mean() + error,
        }
    )


OWN = Design(
    name="own",
    generate=lambda n, rng: rng.normal(size=n),
    analyses={"mean": mean_of},
    truth={"mu": {"value": 0.01}},
    n=100,
)


def test_a_users_own_design_with_failures():
    found = study(OWN, replications=200, n_jobs=1)
    row, values = found.to_frame().iloc[0], found.estimates["estimate"]
    assert 15 < row["failed"] == len(found.failures) == 200 - row["runs"] < 50
    assert_allclose(
        [row["bias"], row["sd"], row["bias_mcse"], row["mean_se"]],
        [values.mean() - 0.01, values.std(), values.sem(), 0.1],
    )
    assert row["coverage"] == ((values - 0.01).abs() <= 0.1).mean()
    assert f"mean failed {row['failed']} times: ValueError: too large" in str(found)
    pd.testing.assert_frame_equal(study(OWN, replications=200, n_jobs=2).estimates, found.estimates)


@pytest.mark.parametrize("name", [name for name in cs.simulation.designs() if not name.endswith("1500")])
def test_every_design_runs(name):
    design = cs.simulation.designs()[name]
    found = study(
        name,
        replications=1,
        n=min(design.n, 200 if name.startswith("hou") else 5000 if "rare" in name else 500),
        analyses=next(iter(design.analyses)),
        n_jobs=1,
    )
    assert found.failures.empty and set(found.estimates["target"]) == set(design.truth)
    assert {key[0] for key in design.published} <= set(design.analyses) and {key[2] for key in design.published} <= set(
        design.truth
    )


def test_ziersens_true_values_by_quadrature():
    nodes, weights = np.polynomial.legendre.leggauss(30)
    x1, x2, x3, t = np.meshgrid(nodes, nodes, nodes, 15 * (nodes + 1), indexing="ij", sparse=True)

    def lost(a):
        first = 0.0025 * np.exp(-x1 - x2 - 0.2 * x3 + a * (0.5 * x1 - 0.3 * x2 - 2))
        both = first + 0.00025 * np.exp(-x1 - x2 - 0.2 * x3 + a)
        return (first / both * -np.expm1(-both * t**2)) @ weights * 15

    effect = (lost(1) - lost(0)) * np.einsum("i,j,k->ijk", weights, weights, weights) / 8
    expected = [effect.sum(), *(3 * (effect * x[..., 0]).sum() for x in (x1, x2, x3)), 0]
    assert_allclose(
        [target["value"] for target in cs.simulation.designs()["ziersen"].truth.values()], expected, atol=1e-3
    )


def test_hous_designs_have_the_papers_margins():
    data = pd.concat([cs.simulation.simulate("hou-6-3", seed=seed).iloc[:, :3] for seed in range(30)])
    at_end = (data["time"] == data["time"].max()) & (data["a"] == 1)
    assert_allclose([data["a"].mean(), 1 - data["event"].mean(), at_end.mean()], [0.5, 0.3, 0.1], atol=0.015)


def test_a_killed_study_resumes_to_the_same_result(tmp_path):
    path, options = tmp_path / "study.jsonl", {"replications": 150, "n": 200, "n_jobs": 1}
    flags = ["--replications=150", "--n=200", "--n-jobs=1", f"--checkpoint={path}"]
    with subprocess.Popen([sys.executable, "-m", "causurv", "study", "rava-1", *flags]) as process:
        while process.poll() is None and not (path.exists() and path.read_bytes().count(b"\n") > 5):
            time.sleep(0.01)
        process.kill()
    saved = path.read_bytes()
    assert 5 < saved.count(b"\n") < 151
    path.write_bytes(saved + b'{"replication": 149, "ro')
    resumed = study("rava-1", **options, checkpoint=path)
    pd.testing.assert_frame_equal(resumed.to_frame(), study("rava-1", **options).to_frame(), check_exact=True)
    assert path.read_bytes().startswith(saved) and path.read_bytes().count(b"\n") == 151


def test_other_settings_and_other_files_are_refused_untouched(tmp_path):
    study(OWN, replications=3, n_jobs=1, checkpoint=(path := tmp_path / "study.jsonl"))
    saved = path.read_bytes()
    for design, options, changed in [
        (OWN, {"n": 50}, "n"),
        (OWN, {"seed": 1}, "seed"),
        (replace(OWN, generate=lambda n, rng: rng.random(n)), {}, "code"),
    ]:
        with pytest.raises(cs.InputError, match=f"different settings: '{changed}'"):
            study(design, replications=3, **options, checkpoint=path)
    (other := tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(cs.InputError, match="not a study's checkpoint"):
        study(OWN, replications=3, checkpoint=other)
    assert (path.read_bytes(), other.read_text()) == (saved, "mine")


def test_a_checkpoint_of_version_1_resumes(tmp_path):
    path = shutil.copy(DATA / "stored" / "study-1.jsonl", tmp_path)
    resumed, fresh = (study("rava-1", replications=3, n=100, n_jobs=1, checkpoint=where) for where in (path, None))
    pd.testing.assert_frame_equal(resumed.estimates, fresh.estimates)
