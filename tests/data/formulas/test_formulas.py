"""Formulas mean what their writers meant, on the fitted rows and on others, and are refused when too large."""

import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import COLUMNS, estimates, numbers

import causurv as cs
from causurv.data.design.encoding import covariate_frame, encode
from causurv.data.formulas.terms import parse_terms
from causurv.data.table import Table

RISK = COLUMNS | {"horizon": 1, "n_jobs": 1}


def cohort(n=200):
    rng = np.random.default_rng(0)
    x, g, a = rng.uniform(1, 3, n), rng.choice(list("uvw"), n), rng.integers(0, 2, n)
    time = rng.weibull(np.where(g == "u", 0.6, 2)) * np.exp(1 - x / 2 + a / 3)
    data = pd.DataFrame({"time": time, "event": rng.binomial(1, 0.8, n), "a": a, "x": x, "g": g})
    data = data.assign(z=rng.normal(size=n), k=rng.integers(0, 3, n), ph_ecog=rng.normal(size=n))
    return data.assign(**{"ph.ecog": data["k"], "wt.loss": x, "class": g, "lambda": x, "in": x, "sqrt": x, "a b": x})


def encoded(formula, data):
    table = Table.of(data)
    terms = parse_terms(formula, table, "covariates")
    return encode(terms, covariate_frame(table, [terms]))


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("C(ph.ecog) + ph_ecog", "C(k) + ph_ecog"),
        ("bs(wt.loss, df=4) + I(wt.loss * wt.loss) + ph.ecog", "bs(x, df=4) + I(x * x) + k"),
        ("C(class) + np.log(lambda) + I(in + 1) + exp(`lambda`)", "g + np.log(x) + I(x + 1) + np.exp(x)"),
        ("I(wt.loss.clip(0, 2)) + wt.loss.round() + log(`a b`)", "I(x.clip(0, 2)) + np.round(x) + np.log(x)"),
        ("x + x**2 + z^3", "x + I(x * x) + I(z * z * z)"),
        ("I(2 * x^2 + 1) + log(x)^2 + `a b`^-1", "I(2 * x * x + 1) + I(np.log(x) * np.log(x)) + I(1 / x)"),
        ("(x - 1)^2 + (x - z)**2 + (x / 10)^.5", "I((x - 1) * (x - 1)) + I((x - z) * (x - z)) + np.sqrt(x / 10)"),
        ("(x + z + g)**2", "x + z + g + x:z + x:g + z:g"),
        ("(x + z^2)^2 - 1", "0 + x * I(z * z)"),
        ("g + x %in% g + z ^ 2", "g + g:x + I(z * z)"),
        ("g:x^2", "g:I(x * x)"),
        ("I((x > 2) ^ (z > 0))", "I((x > 2) != (z > 0))"),
        ("sqrt(sqrt) + sqrt + log(x, base = 2) + log (x)", "np.sqrt(x) + x + np.log2(x) + np.log(x)"),
        ("factor(k) + as.factor(g)", "C(k) + g"),
        ("factor(k, levels = c(2, 0, 1))", "C(k, contr.treatment(2))"),
        ("relevel(factor(g), ref = 'v')", "C(g, contr.treatment('v'))"),
        ("ifelse(g == 'u', pmin(x, 2), 0) + poly(z, 2, raw = TRUE)", "I((g == 'u') * x.clip(0, 2)) + z + I(z * z)"),
        ("I((x - mean(x)) / sd(x)) + {Q('a b') + 1}", "scale(x) + I(x + 1)"),
    ],
)
def test_spellings(typed, meant):
    assert_allclose(encoded(typed, cohort())[0].matrix, encoded(meant, cohort())[0].matrix, atol=1e-12)


def test_terms_keep_their_typed_names():
    design = encoded("factor(ph.ecog) + log(`a b`) + I(wt.loss - wt.loss.mean()) + z^2", cohort())[0]
    assert design.names[1:] == ("factor(ph.ecog)[T.2.0]", "log(`a b`)", "I(wt.loss - wt.loss.mean())", "I(z ** 2)")


@pytest.mark.parametrize(
    "formula",
    [
        "I(x - x.mean())",
        "I((wt.loss - np.mean(wt.loss)) / sd(wt.loss)):g",
        "C(x > x.median())",
        "(x - mean(x))^2",
        "I(x / x[g == 'u'].max())",
        "C(np.digitize(x, np.quantile(x, [0.3, 0.6])))",
        "bs(wt.loss, df=4) + scale(ph.ecog) + ph_ecog",
        "I(np.max([x, z], axis=0)) + C(g.isin(['u']))",
    ],
)
def test_new_rows_are_encoded_as_in_the_fit(formula):
    data = cohort()
    design, encoder = encoded(formula, data)
    high = (data["x"] > 2.2).to_numpy()
    assert_allclose(pickle.loads(pickle.dumps(encoder)).encode_new(Table.of(data[high])).matrix, design.matrix[high])


@pytest.mark.parametrize("formula", ["x.rank()", "I(x.rank(pct=True) > 0.9)", "I(x - x.groupby(k).transform('mean'))"])
def test_other_terms_of_the_whole_column_are_refused_for_new_rows(formula):
    fit = cs.risk(cohort(), **RISK, covariates=[], outcome_model=f"a * {formula}")
    with pytest.raises(cs.InputError, match="whole column"):
        fit.cate(cohort().head(20))


def test_a_stored_encoder_without_its_summaries_is_refused_only_if_it_needs_them():
    table = Table.of(cohort())
    design, encoder = encoded("bs(x, df=4) + g", cohort())
    assert_allclose(replace(encoder, factors=None).encode_new(table).matrix, design.matrix)
    with pytest.raises(cs.InputError, match="whole column"):
        replace(encoded("I(x - x.mean())", cohort())[1], factors=None).encode_new(table)


def test_an_expression_refuses_categories_that_it_has_not_seen():
    with pytest.raises(cs.InputError, match="has not seen"):
        encoded("C(np.round(x))", cohort())[1].encode_new(Table.of(cohort().assign(x=9.0)))


def test_terms_keep_their_meaning_under_the_other_arm():
    def fit(formula):
        return cs.risk(cohort(), **RISK, covariates=["x"], outcome_model=formula, method="g_formula")

    assert_allclose(numbers(fit("I(a - a.mean()) * x")), numbers(fit("a * x")), rtol=1e-6)
    with pytest.raises(cs.InputError, match="whole column"):
        fit("a.rank() + x")


@pytest.mark.parametrize("strata", ["strata(g)", "strata(g, k)", "strata(g) + strata(k)"])
def test_strata_have_their_own_baselines(strata):
    data = cohort()
    labels = data["g"] + (data["k"].astype(str) if "k" in strata else "")
    cox = cs.Cox().fit(data[["a", "x"]], (data["time"], data["event"]), strata=labels)
    fit = cs.risk(data, **RISK, covariates=f"x + {strata}", method="g_formula", resamples=2)
    assert_allclose(fit.models["outcome"][1].coefficients()["estimate"], cox.coef_, rtol=1e-6)
    times, risks = np.sort(data["time"][data["time"] <= 1]), np.zeros(2)
    for arm in (0, 1):
        for label, own in data.groupby(labels):
            increments = cox.hazard_increments(own[["a", "x"]].assign(a=arm), times, stratum=label)
            risks[arm] += (1 - np.prod(1 - np.minimum(increments, 1), axis=1)).sum() / len(data)
    assert_allclose(np.sort(estimates(fit)[:2]), np.sort(risks), rtol=1e-6)
    assert any("each stratum" in note for note in fit.notes) and "strata()" not in str(fit.warnings)


def test_strata_of_arm_alone_give_each_arm_its_own_curve():
    given = RISK | {"covariates": [], "censoring_model": cs.NelsonAalen()}
    expected = cs.risk(cohort(), **given, outcome_model=cs.NelsonAalen())
    assert_allclose(numbers(cs.risk(cohort(), **given, outcome_model="strata(a)")), numbers(expected))


@pytest.mark.parametrize(
    "analyse",
    [
        lambda d, terms: cs.hazard_difference(d, **COLUMNS, covariates=terms),
        lambda d, terms: cs.risk(d.assign(time=np.ceil(4 * d["time"]) / 4), **RISK, covariates=terms),
    ],
)
def test_models_that_cannot_be_stratified_say_what_they_fitted(analyse):
    fit = analyse(cohort(), "x + strata(g)")
    assert_allclose(numbers(fit), numbers(analyse(cohort(), "x + C(g)")))
    assert any("fitted as a categorical covariate" in message for message in fit.warnings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": "C(np.round(id))"}, "10,000 categories"),
        ({"covariates": "I(id.astype(str))"}, "10,000 categories"),
        ({"covariates": "strata(p, k)"}, "categories"),
        ({"covariates": ["p", "q", "r"]}, "2,997 columns are too many for an unpenalised"),
        ({"covariates": "p + q + r"}, "2,997 columns are too many for an unpenalised"),
        ({"covariates": [], "outcome_model": "p:g"}, "too many for an unpenalised"),
        ({"covariates": "C(id % 500):C(id % 499)", "learners": "lasso"}, "dense matrix"),
        ({"covariates": "bs(x, df=200):bs(z, df=200)", "learners": "lasso"}, "dense matrix"),
        ({"covariates": "I(2 * poly(x, 50000))", "learners": "lasso"}, "dense matrix"),
        ({"covariates": "(x + z + g + k + p + q + r)**12"}, "too many terms"),
    ],
)
def test_limits_refuse_before_the_matrix_is_built(options, message):
    data = cohort(10_000).assign(id=np.arange(10_000))
    data = data.assign(**{name: pd.Categorical(data["id"] * step % 1000) for name, step in zip("pqr", (1, 7, 13))})
    tracemalloc.start()
    try:
        with pytest.raises(cs.InputError, match=message):
            cs.risk(data, **RISK, **options)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_the_limit_on_unpenalised_columns_spares_the_lasso():
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 2001))).add_prefix("v")
    fit = cs.risk(cohort(60).join(wide), **RISK, covariates=list(wide), learners="lasso", folds=5)
    assert np.isfinite(numbers(fit)).all()
