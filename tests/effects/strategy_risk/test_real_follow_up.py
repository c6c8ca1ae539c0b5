"""The default models on ordinary follow-up, and the checks that speak where no default can be right."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import estimates, load

import causurv as cs
from causurv.simulation.designs.real_follow_up import RISKS, monthly

LONG = {"id": "id", "start": "start", "time": "stop", "event": "event", "treatment": "a", "step": 1, "horizon": 12}
LONG |= {"covariates": ["age", "lab"], "n_jobs": 1}
RULES = {
    "never": lambda now, natural: 0 * natural,
    "always": lambda now, natural: 0 * natural + 1,
    "start_at(3)": lambda now, natural: 0 * natural + (now.month >= 3),
    "start_by(3)": lambda now, natural: np.maximum(natural, (now.month >= 3) | now.a),
    "start_when(lab > 0)": lambda now, natural: (now.lab > 0) | now.a,
}


def simulate(name, n=None, seed=0):
    return cs.simulation.simulate(f"strategies-{name}", n, seed=seed)


def analyse(name, analysis="default", n=None):
    return cs.simulation.designs()[f"strategies-{name}"].analyses[analysis](simulate(name, n), 0)


def said(fit, pattern):
    return [one for one in fit.warnings if re.search(pattern, one)]


def assert_near_truth(fit, clinic):
    rows = fit.to_frame().query("term in ['control', 'treated']")
    assert (np.abs(rows["estimate"] - rows["arm"].map(RISKS[clinic])) < 2.5 * rows["std_error"]).all()


@pytest.mark.parametrize("clinic", RISKS)
def test_the_true_risks_are_those_of_subjects_who_are_made_to_follow(clinic):
    for name, risk in RISKS[clinic].items():
        forced = monthly(25_000, np.random.default_rng(1), clinic=clinic, rule=RULES[name])
        assert abs(forced["event"].sum() / 25_000 - risk) < 3 * np.sqrt(risk * (1 - risk) / 25_000)


def test_a_table_of_visits_as_it_is_shipped():
    """Aalen-Johansen by day 1825 on the 312 patients, as R's survfit has it: transplant, then death."""
    call = {"id": "id", "start": "day", "time": "futime", "event": "status", "treatment": "trt", "horizon": 1825}
    for step in (73, 365, 1825):
        fit = cs.strategy_risk(
            load("pbcseq.csv"),
            **call,
            covariates=["age", "bili"],
            step=step,
            strategies="observed",
            method="unadjusted",
        )
        assert_allclose(estimates(fit), [0.048253, 0.282774], atol=5e-7)


@pytest.mark.parametrize("clinic", ["refills", "visits", "late-starts", "schedule"])
def test_the_default_weights_are_right(clinic):
    """`ipw` has no outcome model to make up for them."""
    fit = cs.strategy_risk(simulate(clinic, 40_000), **LONG, strategies=list(RISKS[clinic]), method="ipw")
    assert_near_truth(fit, clinic)
    assert not said(fit, "add up|balance|no chance")


def test_refills_pooled_with_first_starts_do_not_add_up():
    call = LONG | {"strategies": "start_at(3)"}
    data, model = simulate("refills"), "(I(start == 0) + previous) * lab"
    assert said(cs.strategy_risk(data, **call, treatment_model=model), "do not add up.*ever_treated")
    assert not said(cs.strategy_risk(data, **call, treatment_model=f"{model} + ever_treated * lab"), "add up")


def test_a_measurement_shows_in_blanks_in_carried_values_and_in_rows():
    blanks = simulate("visits", 1500)
    carried = blanks.assign(lab=blanks.groupby("id")["lab"].ffill())
    visits = blanks.assign(**blanks.groupby("id")[["stop", "event"]].transform("last")).dropna()
    first, *others = (cs.strategy_risk(table, **LONG) for table in (blanks, carried, visits))
    assert any("'measured(lab)'" in note for note in first.notes)
    for other in others:
        assert_allclose(estimates(other), estimates(first), rtol=1e-6)


def test_a_formula_that_forgets_the_visits_is_out_of_balance():
    call, data = LONG | {"strategies": "never"}, simulate("visits")
    assert said(cs.strategy_risk(data, **call, treatment_model="I(start == 0) + age + lab"), r"in 'measured\(lab\)'")
    assert not cs.strategy_risk(data, **call, treatment_model="age + lab + measured(lab)").warnings


def test_a_value_that_is_renewed_only_at_a_start_is_no_measurement():
    data = simulate("early-starts", 1000)
    data["lab"] = data["lab"].where((data["start"] == 0) | (data["a"] > data.groupby("id")["a"].shift()))
    fit = cs.strategy_risk(data, **LONG)
    assert said(fit, "'lab' gets a new value almost only when treatment changes")
    assert not any("measured(" in note for note in fit.notes)


def test_starts_that_need_a_visit_cannot_be_due_at_a_set_time():
    fit = cs.strategy_risk(simulate("visits", 3000), **LONG, strategies="start_by(3)")
    assert said(fit, r"no chance of following 'start_by\(3\)'.*start_when\(measured\(lab\)\)")
    assert not said(
        cs.strategy_risk(simulate("visits", 3000), **LONG, strategies="start_when(measured(lab))"), "chance"
    )


def test_subjects_who_could_never_start():
    assert said(
        analyse("guideline", n=4000), r"'always' do not add up: in the step from time 0 .* 7\d% .* 'lab'.*positivity"
    )
    remedied = analyse("guideline", "feasible", n=4000)
    assert not said(remedied, "add up|balance|no chance")
    assert_near_truth(remedied, "guideline")


def test_a_group_that_is_never_treated():
    data = simulate("u-shape", 1000).assign(frail=lambda t: 1.0 * (t["id"] % 5 == 0))
    data.loc[data["frail"] == 1, "a"] = 0
    fit = cs.strategy_risk(data, **LONG | {"covariates": ["frail"]})
    [warning] = said(fit, "chance|add up")
    assert "20% of subjects had no chance of following 'always'" in warning


def test_followers_who_differ_in_spread():
    assert len(said(analyse("u-shape"), r"the spread of 'lab' differs.*bs\(lab, df=4\)")) == 2
    assert not analyse("u-shape", "splines").warnings


def test_dropout_that_its_model_misses():
    data = simulate("schedule")
    leaves = (data["lab"] ** 2 > 2) & (data["start"] == 1) & (data["id"] % 3 > 0)
    data = data[~leaves.groupby(data["id"]).shift(fill_value=False).groupby(data["id"]).cummax()]
    assert said(cs.strategy_risk(data, **LONG), "those who stay in follow-up further out of balance in 'lab'")


def test_weights_that_dropout_spoils_are_blamed_on_dropout():
    [warning] = analyse("leaving", "censoring-wrong", n=100_000).warnings
    assert re.search("'always' do not add up.*the dropout model is wrong", warning)


def test_late_entrants_who_cannot_reach_the_horizon():
    data = simulate("closing-date").assign(late=lambda t: t.index % 2)
    cut = (data["late"] == 1) & (data["stop"] > 20)
    data.loc[cut, ["stop", "event"]] = 20, 0
    call = {"time": "stop", "event": "event", "treatment_time": "began", "covariates": ["x", "late"], "step": 6}
    assert said(cs.strategy_risk(data, **call, horizon=36), "late >= 1 is followed beyond 20")
    assert not cs.strategy_risk(data, **call, horizon=18).warnings


def test_a_protection_that_is_given_between_decisions():
    assert said(analyse("vaccine", "step-6"), r"of the follow-up of 'never' .* smaller step than 6, such as [01]")
    assert not analyse("vaccine", "step-0.5").warnings


def test_a_course_that_no_decision_sees():
    assert said(analyse("vaccine", "one-day-course", n=1000), r"\d+ followers of 'never' had a course .* lasting")


def test_a_lab_that_is_drawn_again_between_a_start_and_the_decision():
    assert said(analyse("rechecks", "step-2"), "their 'lab' moves before the next one.*smaller step than 2")
    assert not said(analyse("rechecks"), "step")


def test_a_few_starters_who_stand_for_many_and_have_no_events():
    data = simulate("early-starts")
    began = data["start"].where(data["a"] == 1).groupby(data["id"]).transform("min")
    fit = cs.strategy_risk(data.assign(event=data["event"] * (began != 3)), **LONG, strategies=["never", "start_by(3)"])
    arm, difference, ratio = (fit.to_frame().iloc[place] for place in (1, 2, 3))
    assert arm["conf_high"] > arm["estimate"] + 4 * arm["std_error"]
    assert difference["conf_high"] > difference["estimate"] + 3 * difference["std_error"]
    assert (ratio["conf_high"] > 1) == (ratio["p_value"] > 0.05)
    assert any("a few starters stand for many" in note for note in fit.notes)
    at_horizon = fit.curve().query("time == 12")
    assert_allclose(at_horizon["conf_high"], fit.to_frame()["conf_high"], rtol=0.02)


def test_a_large_panel_is_sampled_for_the_starters_expected_events(monkeypatch):
    data, call = simulate("early-starts"), LONG | {"strategies": "start_by(3)"}
    whole = cs.strategy_risk(data, **call).to_frame()
    monkeypatch.setattr("causurv.effects.strategy_risk.followers._ENOUGH_ROWS", 3000)
    sampled = cs.strategy_risk(data, **call).to_frame()
    assert sampled["conf_high"][0] == pytest.approx(whole["conf_high"][0], rel=0.01)
    assert sampled["conf_high"][0] != whole["conf_high"][0]


def test_three_drugs_that_are_started_only_at_visits_are_quiet():
    data = simulate("visits", 1500)
    data["a"] = np.where(data["a"] == 0, "none", np.where(data["id"] % 2, "x", "y"))
    assert not cs.strategy_risk(data, **LONG, reference="none", strategies=["never", "always(x)"]).warnings


def test_a_thin_grace_period_is_not_told_to_become_one():
    fit = cs.strategy_risk(simulate("early-starts", 600, seed=1), **LONG, strategies=["start_by(3)", "start_at(3)"])
    assert said(fit, r"'start_by\(3\)' rests on .* a shorter grace period")
    assert said(fit, r"'start_at\(3\)' rests on .* such as a grace period")


def test_a_strategy_that_has_run_out_of_followers_has_no_interval(tmp_path):
    data = load("sustained_1500.csv")
    data["a"] = data["a"].where(data["start"] < 4, 1)
    call = LONG | {"covariates": ["level"], "horizon": [4, 6], "strategies": ["always", "never", "start_by(3)"]}
    fit = cs.strategy_risk(data, **call)
    for table in (fit.to_frame(), fit.bands(), fit.curve(), fit.curve(event_free=True)):
        blank = table.filter(regex="std_error|conf|band").isna()
        assert (blank.all(axis=1) == ((table["arm"] == "never") & (table["time"] > 4))).all()
        assert (blank.any(axis=1) == blank.all(axis=1)).all() and table["p_value"][blank.any(axis=1)].isna().all()
    for table in (fit.contrast("start_by(3)", "never"), fit.number_needed().query("arm == 'never'")):
        assert (table["conf_low"].isna() == (table["time"] == 6)).all()
    assert not said(cs.strategy_risk(data, **call | {"strategies": ["always", "never"]}), "interval is unreliable")
    assert fit.test()["p_value"].isna().all() and "no interval" in fit.finding()
    assert fit.quantile(0.2).query("arm == 'never' and term == 'treated'")["conf_high"].item() == np.inf
    assert not re.search(r"\bnan\b", fit.report(tmp_path / "report.html").read_text())
