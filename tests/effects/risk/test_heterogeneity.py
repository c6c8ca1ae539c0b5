from functools import partial

import literal
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from support import COHORT, COLUMNS, estimates, tied_cohort

import causurv as cs
from causurv.simulation.designs.ziersen import CORRECT, COVARIATES

WEIBULL = COLUMNS | {"covariates": COVARIATES, "horizon": 30}


def test_cate_is_the_literal_conditional_effect_in_the_datas_order():
    data = tied_cohort().set_axis(np.arange(80)[::-1] * 3)
    fit = cs.time_lost(data, **COHORT, horizon=[4, 6])
    expected = literal.incidence(data, ["x", "g"], 2, 4, True, grouped=True)["g_formula"] @ [-1, 1]
    assert_allclose(fit.cate(horizon=4)[2], expected, atol=1e-7)
    assert fit.cate().index.equals(data.index)
    pd.testing.assert_frame_equal(fit.cate(data[["g", "x"]].iloc[5:9]), fit.cate().iloc[5:9])


@pytest.mark.parametrize(
    "options", [{"per_arm": True}, {"outcome_model": "a * (bs(x, df=3) + g)"}, {"learners": "forest"}]
)
def test_cate_averages_to_the_g_formula(options):
    data = tied_cohort(200)
    fit = cs.restricted_mean(data, **COHORT, **options, horizon=6, method="g_formula", resamples=2)
    assert fit.cate()["effect"].mean() == pytest.approx(estimates(fit, term="difference")[0])
    assert fit.cate(data)["effect"].corr(fit.cate()["effect"]) > 0.5


def test_cate_refuses_new_data_that_it_cannot_encode():
    fit = cs.risk(tied_cohort(), **COHORT, horizon=5)
    for new, message in [
        ({"x": [0], "g": ["z"]}, "has not seen: 'z'"),
        ({"x": [0]}, "no column 'g'"),
        ({"x": [None], "g": ["u"]}, "missing"),
    ]:
        with pytest.raises(cs.InputError, match=message):
            fit.cate(pd.DataFrame(new))


def test_subgroups_are_means_of_the_influence_values():
    data = tied_cohort(300)
    fit = cs.risk(data, **COHORT, horizon=5)
    phi = fit.influence[2] + estimates(fit)[2]
    rows = fit.subgroups("g").query("cause == 1 and term == 'difference'")
    assert_allclose(rows["estimate"], phi.groupby(data["g"]).mean())
    assert_allclose(rows["std_error"], phi.groupby(data["g"]).sem(ddof=0))
    for labels in (data["g"].to_numpy(), data["g"].sample(frac=1, random_state=0)):
        pd.testing.assert_frame_equal(fit.subgroups(labels), fit.subgroups("g"))
    assert fit.subgroups("x")["subjects"].unique().tolist() == [75]


@pytest.mark.parametrize(
    "options",
    [CORRECT, {"learners": "forest", "folds": 3}, {"learners": "lasso", "folds": 5}],
    ids=["parametric", "forest", "lasso"],
)
def test_importance_recovers_omega(options):
    table = cs.time_lost(cs.simulation.simulate("ziersen", 4000), **WEIBULL, **options).importance().query("cause == 1")
    assert table["p_value"].is_monotonic_increasing
    assert_allclose(table["p_holm"], np.minimum(np.maximum.accumulate(table["p_value"] * [4, 3, 2, 1]), 1))
    table = table.sort_values("covariate")
    assert (np.abs(table["estimate"] - [4.949, 3.137, 0.736, 0]) < 3 * table["std_error"]).all()


def test_importance_of_a_single_covariate_is_a_slope():
    data = tied_cohort(300)
    fit = cs.risk(data, **COLUMNS, covariates="np.exp(x)", horizon=5)
    row = fit.importance().iloc[0]
    assert (row["covariate"], row["term"]) == ("x", "np.exp(x)")
    assert row["estimate"] == pytest.approx(np.polyfit(np.exp(data["x"]), fit.influence[2], 1)[0])


def test_importance_takes_any_regressor():
    fit = cs.risk(tied_cohort(300), **COHORT, horizon=5)
    default, linear = (fit.importance(learner=one).query("covariate == 'x'") for one in (None, LinearRegression()))
    assert_allclose(linear["estimate"], default["estimate"], rtol=1e-6)


def test_a_categorical_covariate_gets_one_test_whatever_its_reference():
    data, analyse = tied_cohort(300), partial(cs.risk, **COHORT, horizon=5)
    first, second = (analyse(one).importance().query("covariate == 'g'") for one in (data, data.replace({"u": "z"})))
    assert first["df"].tolist() == [2, 2] and first["estimate"].isna().all()
    assert_allclose(first["p_value"], second["p_value"], rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"learners": "forest", "folds": 2}])
def test_a_covariate_that_the_others_determine_is_said_to_be(options):
    data = tied_cohort(300).assign(twice=lambda d: 2 * d["x"] + 1)
    with pytest.warns(cs.FitWarning, match="other covariates determine 'twice'"):
        table = cs.risk(data, **COLUMNS, covariates=["x", "g", "twice"], horizon=5, **options).importance()
    assert set(table[table["p_value"].isna()]["covariate"]) == {"x", "twice"}
    assert (table.query("covariate == 'x'")["note"] == "determined by the others").all()


def test_plots_draw_on_the_given_axes():
    import matplotlib.pyplot as plt

    fit = cs.time_lost(tied_cohort(300), **COHORT, horizon=5, time_unit="days")
    for draw in (fit.plot_cate, partial(fit.plot_subgroups, "g"), fit.plot_importance):
        ax = plt.subplots()[1]
        assert draw(ax=ax, cause=2) is ax and ax.has_data() and ax.get_xlabel()
