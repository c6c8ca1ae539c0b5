"""The estimators of risks under strategies, against literal sums and counting."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special
from sklearn.linear_model import LogisticRegression
from sklearn.tree import DecisionTreeRegressor

from causurv import Logistic
from causurv.data.shapes.panel.decisions import read_panel
from causurv.effects.strategy_risk.estimator import METHODS, assemble
from causurv.effects.strategy_risk.strategies import FREE, Rule
from causurv.errors import InputError
from causurv.options import Adjustment, Columns, Models
from causurv.remarks import collect
from causurv.runtime.threads import budget


def draw(n, steps, seed=0, leave=-2.5, events=-2.3, binary=False, arms=2):
    """Treatment that lowers a level which prompts it, with two causes and both kinds of dropout."""
    rng = np.random.default_rng(seed)
    who, age, a, parts = np.arange(n), rng.normal(size=n), np.zeros(n), []
    level = 0.5 * age + rng.normal(size=n)

    def happens(logit):
        return rng.random(len(who)) < special.expit(logit)

    for k in range(steps):
        level = 1.0 * (level > 0.3) if binary else level
        a = happens(0.7 * level + 1.6 * (a > 0) - 0.8) * rng.integers(1, arms, len(who))
        within, after = happens(leave + 0.4 * level), happens(leave + 0.5 * level)
        event = np.where(happens(events + 0.7 * level - 0.4 * a), 1, 2 * happens(events + 0.3 * age)) * ~within
        columns = {"id": who, "start": k, "stop": k + 1 - within / 2, "age": age, "level": level, "a": a}
        parts.append(pd.DataFrame(columns).assign(event=event))
        level = 0.8 * level - 0.35 * a + 0.1 + rng.normal(0, 0.5, len(who))
        stays = (event == 0) & ~within & ~after
        who, age, a, level = who[stays], age[stays], a[stays], level[stays]
    return pd.concat(parts, ignore_index=True)


def four_rules(panel, grace=3):
    high = (panel.frame["level"].to_numpy() > 0.5) | (panel.previous == 1)
    must = (panel.frame["start"].to_numpy() >= grace) | (panel.previous == 1)
    assigned = np.ones_like(panel.arm), np.zeros_like(panel.arm), np.where(must, 1, FREE), high.astype(int)
    return [Rule(name, one) for name, one in zip(("always", "never", "start_by", "start_when"), assigned)]


def build(table, horizons, rules=four_rules, covariates=("age", "level"), methods=METHODS, columns=None, **models):
    formulas = {key: one for key, one in models.items() if key.endswith("_model") and isinstance(one, str)}
    reference = 0 if table["a"].nunique() > 2 else None
    adjustment = Adjustment(treatment="a", reference=reference, covariates=list(covariates), formulas=formulas)
    named = Columns(id="id", start="start", time="stop", event="event", **(columns or {}))
    panel = read_panel(table, named, adjustment, 1, horizons)
    return assemble(panel, rules(panel), np.array(horizons, dtype=float), Models(**models), methods)


def solve(estimator, weights=None, methods=METHODS):
    return estimator.solve(estimator.panel.sample.weights if weights is None else weights, methods, 0, True)[0]


def errors(scores):
    return np.sqrt((scores.deviations**2).sum(axis=0))


def regress(rows, terms, y):
    """A fractional logistic regression, as the function that gives other rows' logits."""
    x, coef = np.column_stack([np.ones(len(rows)), rows[terms]]), np.zeros(len(terms) + 1)
    for _ in range(25):
        mean = special.expit(x @ coef)
        coef += np.linalg.pinv((x.T * mean * (1 - mean)) @ x) @ x.T @ (np.asarray(y, dtype=float) - mean)
    return lambda other: coef[0] + other[terms].astype(float) @ coef[1:]


def literal(table, assigned, cause, horizon, targeted):
    """The risk and its influence values, with one regression at a time."""
    t = table.assign(
        assigned=assigned, previous=table.groupby("id")["a"].shift(fill_value=0), within=table["stop"] % 1 > 0
    )
    t["survives"] = ~t["within"] & (t["event"] == 0)
    t["after"] = t["survives"] & ~t["id"].duplicated(keep="last")
    treated = special.expit(regress(t, ["previous", "level"], t["a"])(t))
    g = np.where(t["assigned"] == FREE, 1, np.where(t["a"] == 1, treated, 1 - treated))
    c = special.expit(-regress(t, ["level", "a"], t["within"])(t))
    may_leave = t[t["survives"] & (t["start"] < t["start"].max())]
    t["d"] = special.expit(-regress(may_leave, ["level", "a"], may_leave["after"])(t))
    follows = ((t["assigned"] == FREE) | (t["assigned"] == t["a"])) & ~t["within"]
    t["w"] = (follows / (g * c * t.groupby("id")["d"].shift(fill_value=1))).groupby(t["id"]).cumprod()
    influence, q = pd.Series(0.0, index=t["id"].unique()), None

    def mean(known, y, w, wanted):
        logit = regress(known, ["a", "previous", "level"], y)(wanted)
        if targeted:
            logit += optimize.brentq(lambda e: w @ (y - special.expit(logit[y.index] + e)), -9, 9, xtol=1e-13)
        influence[y.index] += w * (y - special.expit(logit[y.index]))
        return special.expit(logit)

    for k in reversed(range(horizon)):
        now = t[t["start"] == k].set_index("id")
        y = (now["event"] == cause).astype(float)
        if q is not None:
            stay = now.loc[q.index]
            y[now["survives"]] = mean(stay, q, stay["w"] / stay["d"], now[now["survives"]])
        seen = now[~now["within"]]
        q = mean(seen, y[seen.index], seen["w"], now.assign(a=now["assigned"].where(now["assigned"] != FREE, now["a"])))
    return q.mean(), (influence + q - q.mean()).to_numpy() / len(q)


def test_literal_sums_with_both_kinds_of_dropout():
    table = draw(900, 3)
    formulas = {"treatment_model": "previous + level", "censoring_model": "level + a"}
    estimator = build(table, [1, 3], lambda p: four_rules(p, 1), trim=0, outcome_model="a+previous+level", **formulas)
    found = solve(estimator)
    for place, rule in enumerate(estimator.rules):
        for cause, at, horizon in [(0, 1, 3), (1, 1, 3), (1, 0, 1)]:
            value, deviations = literal(table, rule.assigned, cause + 1, horizon, True)
            assert found["tmle"].values[cause, at, place] == pytest.approx(value, abs=1e-8)
            assert found["tmle"].deviations[:, cause, at, place] == pytest.approx(deviations, abs=1e-8)
        value, _ = literal(table, rule.assigned, 1, 3, False)
        assert found["g_formula"].values[0, 1, place] == pytest.approx(value, abs=1e-8)


def test_saturated_models_give_the_g_formula_by_counting():
    table = draw(1500, 2, seed=1, leave=-30, events=-1.8, binary=True)
    table["first"] = table.groupby("id")["level"].transform("first")
    history = "start * previous * level * first"
    found = solve(
        build(table, [2], lambda p: four_rules(p)[:2], trim=0, treatment_model=history, outcome_model=f"a * {history}")
    )
    first, second = table[table["start"] == 0], table[table["start"] == 1]
    for place, arm in enumerate((1, 0)):
        for cause in (1, 2):
            risk = 0
            for level, share in first["level"].value_counts(normalize=True).items():
                cell = first[(first["level"] == level) & (first["a"] == arm)]
                later = second[second["id"].isin(cell["id"])]
                hazard = (later["event"] == cause)[later["a"] == arm].groupby(later["level"]).mean()
                risk += share * ((cell["event"] == cause).sum() + hazard @ later["level"].value_counts()) / len(cell)
            for method in ("tmle", "g_formula", "ipw"):
                assert found[method].values[cause - 1, 0, place] == pytest.approx(risk, abs=1e-7)


def test_counting_methods_deviations_are_derivatives_in_the_weights():
    estimator = build(draw(200, 4), [2, 4])
    weights, direction = np.random.default_rng(0).uniform(0.5, 2, (2, 200))
    scores, fits = estimator.solve(weights, ["ipw", "unadjusted"], 0, True)
    for method, found in scores.items():
        moved = estimator.score(method, fits, weights * (1 + 1e-6 * direction), estimator.horizons, False)
        assert (moved.values - found.values) / 1e-6 == pytest.approx(found.deviations.T.dot(direction).T, abs=1e-6)


def test_whole_weights_are_repeated_subjects_and_their_scale_is_idle():
    table, copies = draw(1200, 3), np.random.default_rng(0).integers(0, 3, 1200)
    repeated = pd.concat([table[copies[table["id"]] > n].assign(id=lambda t, n=n: t["id"] + 2000 * n) for n in (0, 1)])
    weighted, plain = solve(build(table, [3], trim=0), copies / 7), solve(build(repeated, [3], trim=0))
    for method in METHODS:
        assert weighted[method].values == pytest.approx(plain[method].values, abs=1e-7)


def test_row_order_threads_and_covariate_units_change_nothing():
    table = draw(500, 4)
    with budget(1):
        found = solve(build(table, [2, 4]))
    with budget(2):
        other = solve(build(table.sample(frac=1, random_state=0).assign(age=lambda t: 1e4 + 50 * t["age"]), [2, 4]))
    for method in METHODS:
        assert found[method].values == pytest.approx(other[method].values, abs=1e-8)


def test_a_large_curve_agrees_with_its_single_horizons():
    estimator = build(draw(12_000, 8, leave=-4, events=-3.5), [8], lambda p: four_rules(p)[:2])
    weights = estimator.panel.sample.weights
    scores, fits = estimator.solve(weights, ["tmle"], 0, True)
    curve = estimator.score("tmle", fits, weights, np.arange(1.0, 9), True)
    assert (np.abs(curve.values[:, -1:] - scores["tmle"].values) < 1e-3 * errors(scores["tmle"])).all()
    assert errors(curve)[:, -1:] == pytest.approx(errors(scores["tmle"]), rel=1e-3)


def test_sparse_steps_are_quiet_and_keep_their_errors():
    table = draw(150, 8, seed=3, leave=-4, events=-4)
    noise = [f"x{place}" for place in range(8)]
    table[noise] = np.random.default_rng(0).normal(size=(len(table), 8))
    observed = [Rule("observed", np.full(len(table), FREE))]
    estimator = build(table, list(range(1, 9)), lambda p: observed, ["age", "level", *noise])
    with collect() as messages:
        found = solve(estimator)
    assert not messages
    assert found["tmle"].values == pytest.approx(found["unadjusted"].values, abs=0.015)
    assert errors(found["tmle"]) == pytest.approx(errors(found["unadjusted"]), rel=0.2)


def test_steps_without_events_add_no_risk():
    table = draw(400, 4, leave=-30)
    table.loc[table["start"].isin([0, 3]), "event"] = 0
    for scores in solve(build(table, [1, 3, 4])).values():
        assert scores.values[:, 0] == pytest.approx(0, abs=1e-12)
        assert scores.values[:, 1] == pytest.approx(scores.values[:, 2], abs=1e-9)


def test_the_default_bound_spares_a_treatment_that_is_merely_rare():
    table = draw(4000, 2)
    table["a"] = 1 * (table["id"] % 200 == 0)
    fits = build(table, [2], lambda p: four_rules(p)[:1]).fit(np.ones(4000), ["ipw"], 0)
    assert fits.bounded == 0
    assert fits.by_rule[0].max() > 150
    fits = build(table, [2], lambda p: four_rules(p)[:1], trim=0.02).fit(np.ones(4000), ["ipw"], 0)
    assert fits.bounded == np.count_nonzero(fits.by_rule[0])
    assert fits.by_rule[0].max() == pytest.approx(50)


@pytest.mark.parametrize("formulas", [{}, {"treatment_model": "previous + level", "outcome_model": "a * level"}])
def test_three_treatments_are_ranked_by_their_effect(formulas):
    def rules(panel):
        return [Rule(str(arm), np.full(len(panel.arm), arm)) for arm in range(3)]

    found = solve(build(draw(5000, 2, arms=3), [2], rules, **formulas))
    assert (np.diff(found["tmle"].values[0, 0]) < 0).all()
    assert (np.abs(found["tmle"].values - found["ipw"].values) < errors(found["tmle"])).all()


@pytest.mark.parametrize(
    "models",
    [
        {},
        {"learners": "lasso"},
        {"learners": "forest"},
        {"treatment_model": LogisticRegression(), "outcome_model": LogisticRegression()},
        {"outcome_model": DecisionTreeRegressor(min_samples_leaf=40)},
    ],
)
def test_cross_fitted_learners_agree_with_the_parametric_models(models):
    table = draw(1000, 2).assign(site=lambda t: t["id"] // 5)
    plain = solve(build(table, [2], lambda p: four_rules(p)[:1]))["tmle"]
    estimator = build(table, [2], lambda p: four_rules(p)[:1], columns={"cluster": "site"}, folds=2, **models)
    scores, fits = pickle.loads(pickle.dumps(estimator)).solve(np.ones(1000), ["tmle"], 0, True)
    assert (pd.Series(fits.split.fold).groupby(estimator.panel.sample.cluster).nunique() == 1).all()
    assert (np.abs(scores["tmle"].values - plain.values) < errors(plain)).all()
    # Noisier weights make the errors larger. Only overfitting could make them much smaller.
    assert (errors(scores["tmle"]) > 0.85 * errors(plain)).all()
    assert (errors(scores["tmle"]) < 2 * errors(plain)).all()


def test_a_rare_third_treatment_is_quiet_and_changes_little():
    table = draw(2000, 3)
    plain = solve(build(table, [3], lambda p: four_rules(p)[:2]))["tmle"]
    table.loc[table.index % 700 == 0, "a"] = 2
    with collect() as messages:
        found = solve(build(table, [3], lambda p: four_rules(p)[:2]))["tmle"]
    assert not messages
    assert (np.abs(found.values - plain.values) < 0.3 * errors(plain)).all()


def test_one_switcher_does_not_decide_the_effect_of_switching():
    table = draw(1500, 3, leave=-30)
    table["a"] = table.groupby("id")["a"].transform("first")
    plain = solve(build(table, [3], lambda p: four_rules(p)[:2]))["g_formula"]
    table.loc[table.query("start == 2 and event == 1 and a == 0").index[0], "a"] = 1
    found = solve(build(table, [3], lambda p: four_rules(p)[:2]))["g_formula"]
    assert found.values == pytest.approx(plain.values, abs=0.01)


def test_a_pooled_model_has_the_coefficients_and_errors_of_logistic():
    table = draw(600, 3)
    fits = build(table, [3], treatment_model="level + age").fit(np.ones(600), ["ipw"], 0)
    wanted = Logistic().fit(table[["level", "age"]], table["a"]).coefficients().drop(columns="model_std_error")
    pd.testing.assert_frame_equal(fits.for_users()["treatment"].coefficients(), wanted, atol=1e-7)


@pytest.mark.parametrize(
    ("models", "said"),
    [({"outcome_model": "level"}, "does not use the treatment"), ({"treatment_model": 0.5}, "formula")],
)
def test_models_that_cannot_serve_are_refused(models, said):
    with pytest.raises(InputError, match=said):
        build(draw(100, 2), [2], **models)
