"""What large cohorts rely on: the recursion's leaps, the memory check and progress."""

import pickle
import time

import numpy as np
import pandas as pd
import pytest
from support import COHORT, tied_cohort

import causurv as cs
from causurv.data.design.matrix import Design
from causurv.data.ordering import reached, sorting
from causurv.effects.risk.estimator import RiskEstimator
from causurv.effects.risk.recursion import Hazards, TimeAxis, uncentred_values
from causurv.nuisance import balance
from causurv.nuisance.censoring_checks import review_closure
from causurv.runtime import memory, progress
from causurv.simulation.designs import ziersen


@pytest.mark.parametrize("causes", [1, 2, 3])
@pytest.mark.parametrize("integrated", [False, True])
@pytest.mark.parametrize("rows", [0, 5, 256, 700])
def test_leaps_equal_single_steps(causes, integrated, rows):
    rng, times = np.random.default_rng(0), 90
    table, scale = rng.random((causes + 1, times, 1)) / 40, rng.lognormal(size=(causes + 1, rows))
    table[:, 50] = 0.4  # Chances that sum to more than 1.
    axis = TimeAxis(np.arange(1.0, times + 1), np.array([0.5, 21.0, 90.0]), np.array([0, 21, 90]), integrated)
    exit = np.sort(rng.choice([0, 33, 34, 77, 90], rows, p=[0.02, 0.2, 0.2, 0.3, 0.28]))
    subjects = rng.random(rows), 1 + rng.random(rows), exit, rng.integers(-1, causes, rows), 0.05
    whole = table * scale[:, None]
    factored = uncentred_values(Hazards(table[1:], scale[1:]), Hazards(table[:1], scale[:1]), axis, *subjects)
    stepwise = uncentred_values(Hazards(whole[1:], scale[1:]), Hazards(whole[:1], scale[:1]), axis, *subjects)
    for found, expected in zip(factored, stepwise):
        np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-10)


def test_closure_is_found_in_a_large_cohort():
    rng = np.random.default_rng(0)
    data = ziersen.generate(60_000, rng)[["x1"]].assign(entry=rng.random(60_000))
    event, end = rng.exponential(10, 60_000), 10 - 9 * data["entry"].to_numpy()
    with pytest.warns(cs.FitWarning, match="entry >="):
        review_closure(data, np.minimum(event, end), event < end, 8)


def test_work_that_cannot_fit_is_refused_with_a_remedy(monkeypatch):
    monkeypatch.setattr(memory, "free_bytes", lambda: 1e8)
    data = ziersen.generate(150_000, np.random.default_rng(0))
    call = {"time": "time", "event": "event", "treatment": "a", "covariates": ziersen.COVARIATES}
    with pytest.raises(cs.InputError, match=r"0\.10 GB is free\. Use learners='parametric'"):
        cs.risk(data, **call, horizon=30, learners="forest")
    with pytest.raises(cs.InputError, match="fewer horizons"):
        cs.risk(data, **call, horizon=np.arange(1, 31))


def test_free_memory_is_the_tightest_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_PROC", tmp_path)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.free_bytes() == np.inf
    steps = [
        ({"meminfo": "MemAvailable:  1000 kB\nSwapFree: 0 kB\n"}, 1_024_000),
        ({"self/cgroup": "0::/job/step\n", "job/step/memory.max": "max\n", "job/memory.max": "9000\n"}, 9000),
        ({"job/memory.current": "5000\n", "job/memory.stat": "anon 4000\nfile_mapped 7\nfile 1000\n"}, 5000),
        ({"self/limits": "Max address space   4096   unlimited  bytes\n", "self/status": "VmSize:\t 1 kB\n"}, 3072),
    ]
    for files, expected in steps:
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
        assert memory.free_bytes() == expected


def test_a_stage_is_named_only_if_it_is_long(monkeypatch, capsys):
    with progress.showing(True, "Call"), progress.stage("Short"):
        pass
    monkeypatch.setattr(progress, "_PATIENCE_SECONDS", 0)
    with progress.showing(True, "Call"), progress.stage("Long"):
        time.sleep(0.3)
    said = capsys.readouterr().err
    assert "Long" in said and "Short" not in said


def test_someone_watching_sees_the_call_between_its_steps(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_is_watched", lambda: True)
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    with progress.showing(True, "Whole [call]"):
        display = progress._shared.get()
        with progress.stage("Step"):
            assert [task.description for task in display.tasks] == ["Whole [call]", "Step"]
        assert list(progress.track(range(3), "Counted", 3)) == [0, 1, 2]
        assert [task.description for task in display.tasks] == ["Whole [call]"]
    assert "Whole [call]" in capsys.readouterr().err and progress._shared.get() is None
    with progress.showing(None, "Short"):
        pass
    with progress.silenced(), progress.showing(True, "Inside a task"):
        pass
    assert not capsys.readouterr().err


@pytest.mark.parametrize("shape", [np.positive, lambda x: x / 3, lambda x: np.exp(x / 1000), lambda x: x // 7])
def test_a_search_among_many_times_finds_the_same_places(shape):
    times, keys = shape(np.arange(40_000.0)), shape(np.random.default_rng(0).integers(-5, 80_010, 50_000) / 2)
    keys = np.concatenate([keys, np.nextafter(keys, -np.inf), [-np.inf, np.inf, np.nan]])
    np.testing.assert_array_equal(reached(times, keys), np.searchsorted(times, keys, "right"))


def test_times_that_differ_only_in_their_last_bits_are_sorted():
    rng = np.random.default_rng(0)
    times = rng.permutation(np.concatenate([1 + rng.integers(50, size=3000) * 2.0**-52, rng.random(3000), [0.0, -0.0]]))
    order, ordered = sorting(times)
    np.testing.assert_array_equal(np.sort(order), np.arange(len(times)))
    np.testing.assert_array_equal([ordered, times[order]], [np.sort(times)] * 2)


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (cs.risk, {"method": ["aipw", "g_formula", "ipw", "unadjusted"]}),
        (cs.restricted_mean, {"population": "overlap", "weights": "w", "cluster": "site"}),
        (cs.time_lost, {"treatment": "three", "reference": 0, "variance": "sandwich"}),
        (cs.risk, {"variance": "bootstrap", "resamples": 5}),
        (cs.risk, {"folds": 2, "repeats": 2}),
        (cs.risk, {"covariates": ["x", "gappy"], "missing": "impute", "imputations": 2}),
    ],
)
def test_a_result_that_holds_less_for_each_subject_answers_the_same(monkeypatch, function, options):
    data, row = tied_cohort(400), np.arange(400)
    data = data.assign(w=1 + row % 3, site=row % 40, three=data["a"] * (1 + row % 2), gappy=np.cos(row))
    data.loc[::9, "gappy"] = np.nan

    def answers(fit):
        tables = fit.bands(), fit.influence, fit.subgroups("x"), fit.importance(), fit.diagnostics()["influential"]
        return [*tables, fit.curve(), fit.contrast(0, 1)]

    call = COHORT | {"horizon": [0, 3, 6]} | options
    whole = answers(function(data, **call))
    monkeypatch.setattr(RiskEstimator, "is_large", True)
    lean = pickle.loads(pickle.dumps(function(data, **call)))
    assert (lean._fits.doubly_robust is None) == (call.get("variance") != "sandwich")
    for found, expected in zip(answers(lean), whole):
        pd.testing.assert_frame_equal(found, expected, rtol=1e-7, atol=1e-10)


def test_imbalance_is_found_in_a_thinned_cohort(monkeypatch):
    monkeypatch.setattr(balance, "_ENOUGH_IN_ARM", 1000)
    rng, arm = np.random.default_rng(0), np.arange(8000) % 2
    columns = np.column_stack([rng.random(8000) < 0.3, rng.random(8000) < 0.3 + 0.2 * arm]).astype(float)
    with pytest.warns(cs.FitWarning, match="leaves 'uneven' further"):
        balance.review_balance(Design(columns, ("even", "uneven")), arm, np.full((8000, 2), 0.5), np.ones(8000), None)


def test_a_frame_that_shares_the_design_is_the_same_frame():
    data = ziersen.generate(500, np.random.default_rng(0))
    call = {"time": "time", "event": "event", "treatment": "a", "covariates": ziersen.COVARIATES, "horizon": 30}
    apart = cs.risk(data, **call | {"covariates": " + ".join(ziersen.COVARIATES)})._estimator.cohort.baseline
    shared = cs.risk(data, **call)._estimator.cohort.baseline
    assert shared.frame.equals(apart.frame)
    assert np.shares_memory(shared.frame["x1"].to_numpy(), shared.covariates.matrix)
