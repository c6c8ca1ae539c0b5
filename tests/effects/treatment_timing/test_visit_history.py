"""What `treatment_timing` knows of earlier visits, and subjects whose first visit is late."""

from functools import partial

import literal
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import VISITS, assert_influence_is_derivative, estimates, numbers, visits

import causurv as cs
from causurv.simulation.designs.registry_rates import clinic_visits

CLINIC = VISITS | {"time": "month", "outcome": "cd4", "horizon": 24, "covariates": ["root_cd4", "viral_load"]}
HISTORY = "root_cd4 + since_visit + I(visits == 1) + I(visits == 2)"


def clinic(n, seed=0):
    return clinic_visits(n, np.random.default_rng(seed))


def monthly(data):
    """Visits and starts in whole months."""
    rounded = data.assign(month=np.floor(data["month"]), started=np.floor(data["started"]))
    return rounded.drop_duplicates(["id", "month"])


def literal_history_model(data, when, until):
    """Cox coefficients of HISTORY, from every subject's history at every event time."""
    times = np.unique(when[np.isfinite(when)])
    x, at_risk = np.zeros((len(when), len(times), 4)), np.zeros((len(when), len(times)))
    for i, rows in data.groupby("id"):
        seen, level = rows["month"].to_numpy(), rows["root_cd4"].to_numpy()
        for k, now in enumerate(times):
            if seen[0] <= now <= until[i]:
                earlier = seen[seen < now]
                x[i, k] = level[seen <= now][-1], now - earlier.max(initial=0), len(earlier) == 1, len(earlier) == 2
                at_risk[i, k] = 1
    return literal.cox(x - x[at_risk > 0].mean(axis=0), (when[:, None] == times).astype(float), at_risk)[0]


def test_both_cox_models_see_only_the_visits_before_the_present():
    data = clinic(200)
    last_visit = data["month"].where(data.groupby("id").cumcount() == data["id"] % 20)
    data["end"] = (
        last_visit.groupby(data["id"]).transform("max").fillna(data["end"]).where(data["id"] < 80, data["end"])
    )
    data["started"] = data["started"].where(data["started"] <= data["end"])
    fit = cs.treatment_timing(data, **CLINIC, treatment_model=HISTORY, censoring_model=HISTORY)
    started, end = data.groupby("id")[["started", "end"]].first().fillna(np.inf).to_numpy().T
    expected = {
        "treatment": literal_history_model(data, started, np.minimum(started, end)),
        "censoring": literal_history_model(data, np.where(end < 24, end, np.inf), end),
    }
    for model, coefficients in expected.items():
        assert_allclose(fit.models[model].coefficients()["estimate"], coefficients, rtol=1e-5)


def test_yangs_treatment_model_fits_a_study_like_hers():
    patient = "male + age + white + injdrug + viral_load"
    analyse = partial(cs.treatment_timing, clinic(1762), **CLINIC, method=["discrete", "efficient"])
    fit = analyse(treatment_model=f"{patient} + {HISTORY}")
    found = numbers(fit)
    assert (np.abs(found[:, 0] - [14, -1, 14, -1]) < 3 * found[:, 1]).all()
    assert (found[:, 1] < 2 * numbers(analyse())[:, 1]).all()
    gap = fit.models["treatment"].coefficients().set_index("term").loc["since_visit"]
    assert abs(gap["estimate"] + 0.03 * 30) < 3 * gap["std_error"]
    assert [warning for warning in fit.warnings if "method='discrete'" not in warning] == []


def test_a_curve_in_the_time_since_a_visit_is_finite_at_visits():
    fit = cs.treatment_timing(clinic(400), **CLINIC, treatment_model="root_cd4 + np.log(since_visit)")
    assert fit.models["treatment"].coefficients()["estimate"].abs().max() < 3


def test_influence_is_the_derivative_with_late_first_visits():
    analyse = partial(cs.treatment_timing, **CLINIC, treatment_model=HISTORY, method=["efficient", "discrete"])
    assert_influence_is_derivative(analyse, monthly(clinic(200)))


def test_delaying_everyone_changes_only_the_origin():
    data = visits(300)
    late = data.assign(**{name: data[name] + 1 for name in ("time", "started", "end")})
    options = VISITS | {"effect": "1 + start + level", "method": ["efficient", "discrete"]}
    fit, delayed = cs.treatment_timing(data, **options), cs.treatment_timing(late, **options | {"horizon": 3})
    columns = ["estimate", "std_error"]
    assert_allclose(delayed.effect([1, 1.7])[columns], fit.effect([0, 0.7])[columns], rtol=1e-6)
    assert np.isfinite(delayed.effect(0)["estimate"]).all()
    assert "starting treatment at time 1 rather" in delayed.finding()
    assert "after time 0 for 300 subjects" in str(delayed)
    assert delayed.diagnostics()["at_risk"]["untreated"][0] == 0


def test_a_modifier_is_averaged_over_those_who_have_been_seen():
    data = clinic(300)
    fit = cs.treatment_timing(data, **CLINIC, effect="1 + root_cd4")
    waiting = data[(data["month"] <= 1) & ~(data["started"] < 1) & (data["end"] >= 1)]
    mean = waiting.groupby("id")["root_cd4"].last().mean()
    assert_allclose(fit.effect(1)["estimate"], 23 * estimates(fit) @ [1, mean])


def test_on_a_short_schedule_only_those_seen_decide():
    data = monthly(clinic(300))
    data = data.assign(end=24, cd4=data["cd4"].fillna(500))
    fit = cs.treatment_timing(data, **CLINIC, method="discrete", treatment_model="1")
    deciding = data[~(data["started"] < data["month"])]
    odds = (deciding["started"] == deciding["month"]).groupby(deciding["month"]).mean().pipe(lambda p: p / (1 - p))
    found = fit.models["treatment"].coefficients().set_index("term")["estimate"]
    assert found["time 2"] == pytest.approx(np.log(odds[2] / odds[0]))


def test_steps_that_fall_on_the_visits_have_their_history():
    analyse = partial(cs.treatment_timing, visits(300, design="yang-regular"), **VISITS, method="discrete")
    assert_allclose(numbers(analyse(effect="visits", steps=4)), numbers(analyse(effect="I(2 * start)")), rtol=1e-6)


def test_a_binary_outcome_is_said_to_be_additive():
    data = visits()
    binary = data.assign(y=(data["y"] > 5).astype(float).where(data["y"].notna()))
    assert "modelled additively" in " ".join(str(cs.treatment_timing(binary, **VISITS)).split())
    assert "additively" not in str(cs.treatment_timing(data, **VISITS))
