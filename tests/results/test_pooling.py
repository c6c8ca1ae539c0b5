"""Pooling over completed tables."""

import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import COHORT, EVENTS, tied_cohort, tied_events

import causurv as cs
from causurv.display.disclosure import Disclosure
from causurv.inference.estimate import Estimate
from causurv.inference.pooling import pooled_chi_squared, rubin
from causurv.remarks import Remark
from causurv.results.imputed import coefficients, said_once
from causurv.results.report.assembly import Contents, composed

pytestmark = pytest.mark.filterwarnings("ignore::causurv.FitWarning")
RISK = COHORT | {"horizon": [3, 6], "n_jobs": 1}


def completed(count=4, noise=1.0):
    data, rng = tied_cohort(400).assign(site=np.arange(400) % 12), np.random.default_rng(1)
    return [data.assign(x=data["x"] + noise * rng.normal(size=400) * (data.index % 3 == 0)) for _ in range(count)]


def by_formula(values, errors):
    """Rubin's estimate, standard error and share of the variance between imputations."""
    between = (1 + 1 / len(values)) * np.var(values, axis=0, ddof=1)
    total = np.mean(np.square(errors), axis=0) + between
    return np.mean(values, axis=0), np.sqrt(total), between / total


def same(left, right):
    pd.testing.assert_frame_equal(pd.DataFrame(left), pd.DataFrame(right), check_dtype=False, rtol=1e-6, atol=1e-9)


@pytest.fixture(scope="module")
def fits():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cs.FitWarning)
        return cs.risk(completed(), **RISK), [cs.risk(table, **RISK) for table in completed()]


@pytest.mark.parametrize("term", ["difference", "ratio"])
def test_contrasts_follow_rubins_formulas(fits, term):
    table, *parts = (one.to_frame().query(f"term == '{term}' and time == 6") for one in (fits[0], *fits[1]))
    values, errors = (np.array([part[name] for part in parts]) for name in ("estimate", "std_error"))
    back = np.exp if term == "ratio" else np.asarray
    mean, error, share = by_formula(np.log(values), errors / values) if term == "ratio" else by_formula(values, errors)
    df = 3 / share**2
    np.testing.assert_allclose(table["estimate"], back(mean))
    np.testing.assert_allclose(table["conf_high"], back(mean + stats.t.ppf(0.975, df) * error))
    np.testing.assert_allclose(table["p_value"], 2 * stats.t.sf(abs(mean) / error, df))
    fraction = fits[0].diagnostics().missing_information["fraction"][table.index]
    np.testing.assert_allclose(fraction, share + (1 - share) * 2 / (df + 3))


def test_few_clusters_get_barnard_and_rubins_degrees_of_freedom():
    values, errors = [1.0, 1.4, 0.7], [0.5, 0.6, 0.4]
    found = rubin([Estimate(np.array([v]), np.array([[e]]), None, "", 12.0) for v, e in zip(values, errors)])
    share = by_formula(values, errors)[2]
    np.testing.assert_allclose(found.df, 1 / (share**2 / 2 + 1 / (12 / 14 * 11 * (1 - share))))


def test_pooling_keeps_small_units_and_an_unknown_error_spoils_no_other():
    deviations = np.random.default_rng(0).normal(size=(5, 4)) * [1e-9, np.nan, 1e9, 0]
    part = Estimate(np.ones(4), deviations, None, "influence")
    np.testing.assert_allclose(rubin([part, part]).std_error, np.linalg.norm(deviations, axis=0), rtol=1e-12)


def test_joint_tests_follow_d2():
    statistics = np.array([5.0, 8.0, 6.5, 9.0])
    r = 1.25 * np.sqrt(statistics).var(ddof=1)
    d2 = (statistics.mean() / 2 - 5 / 3 * r) / (1 + r)
    expected = stats.f.sf(d2, 2, 2**-0.75 * 3 * (1 + 1 / r) ** 2)
    assert pooled_chi_squared(stats.chi2.sf(statistics, 2), 2)[1] == pytest.approx(expected)


def test_values_by_subject_are_means_in_the_users_order(fits):
    whole, parts = fits
    same(whole.cate(), sum(part.cate() for part in parts) / 4)
    plain = whole.to_frame().query("term != 'ratio'").index
    same(whole.influence[plain], sum(part.influence[plain] for part in parts) / 4)


@pytest.mark.parametrize(
    ("question", "keys"),
    [
        (lambda fit: fit.subgroups("g"), ["group", "cause", "time", "term"]),
        (lambda fit: fit.importance().query("covariate == 'x'"), ["cause"]),
        (lambda fit: fit.coefficients(), ["model", "term"]),
    ],
)
def test_follow_ups_follow_rubins_formulas(fits, question, keys):
    table, *parts = (question(fit).sort_values(keys) for fit in (fits[0], *fits[1]))
    mean, error, _ = by_formula(*([part[name] for part in parts] for name in ("estimate", "std_error")))
    np.testing.assert_allclose(table[["estimate", "std_error"]].T, [mean, error])


def test_an_imputed_number_is_cut_at_the_same_points_in_every_table(fits):
    sizes = fits[0].subgroups("x").groupby("group")["subjects"].first()
    assert len(sizes) == 4
    assert sizes.sum() == pytest.approx(400)


@pytest.mark.parametrize(
    ("function", "data", "keywords", "questions"),
    [
        (cs.risk, completed()[0], RISK, ["bands", "cate", "importance", "coefficients"]),
        (cs.restricted_mean, completed()[0], RISK | {"cluster": "site", "folds": 2}, ["bands", "importance"]),
        (cs.hazard_difference, completed()[0], COHORT | {"cluster": "site"}, ["test", "covariance", "constancy"]),
        (cs.mean_count, tied_events(), EVENTS | {"terminal": "death", "method": "dr_rate"}, ["test", "residuals"]),
    ],
)
def test_identical_tables_give_the_single_fit(function, data, keywords, questions):
    single, whole = function(data, **keywords), function([data] * 3, **keywords)
    for name in ["to_frame", *questions]:
        same(getattr(whole, name)(), getattr(single, name)())
    for name, table in single.diagnostics().items():
        same(whole.diagnostics()[name], table)
    assert whole.warnings == single.warnings


def test_the_limit_for_an_arm_without_events_uses_every_table():
    tables = [one.assign(event=one["event"].mask((one["event"] == 2) & (one["a"] == 1), 0)) for one in completed(2, 3)]
    forward, backward = (cs.hazard_difference(order, **COHORT, n_jobs=1) for order in (tables, tables[::-1]))
    assert any("Nobody with" in said for said in forward.warnings)
    same(forward.to_frame(), backward.to_frame())
    same(forward.contrast(0, 1), backward.contrast(0, 1))


def test_threads_and_pickling_change_nothing(fits):
    same(cs.risk(completed(), **RISK | {"n_jobs": 2}).to_frame(), fits[0].to_frame())
    same(pickle.loads(pickle.dumps(fits[0])).subgroups("g"), fits[0].subgroups("g"))


def test_the_result_says_how_it_was_made(fits):
    whole = fits[0]
    assert "pooled over 4 imputations" in " ".join(str(whole).split())
    assert json.loads(whole.to_json())["imputations"]["count"] == 4
    assert len(whole.models["treatment"]) == 4
    report = composed(whole, Contents(), Disclosure())
    assert "Rubin's rules" in str(report.approach)
    assert report.assumptions[-1].startswith("Missing at random")


def test_too_few_imputations_are_warned_of():
    data = completed()[0]
    tables = [data, data.assign(x=data["x"] + 2 * (data["a"] + (data["event"] == 1)))]
    with pytest.warns(cs.FitWarning, match="2 imputations are few"):
        cs.risk(tables, **RISK)


def test_a_coefficient_that_separates_in_one_imputation_is_not_pooled():
    def table(**estimates):
        return pd.DataFrame({"model": "m", "term": list(estimates), "estimate": estimates.values(), "std_error": 0.1})

    pooled = coefficients(None, [table(x=1.0, flag=np.nan), table(x=2.0, flag=2.0, rare=4.0)])
    assert pooled.set_index("term")["estimate"].fillna(-1).to_dict() == {"x": 1.5, "flag": -1, "rare": 2.0}


def test_messages_that_differ_in_figures_are_said_once():
    def clipped(number, column="x1"):
        return Remark(f"Clipped {number} value of {column!r}.", "trimmed", {"column": column, "trimmed": number})

    few = Remark("Few.", "few_events")
    assert len(said_once([[clipped(1)], [clipped(1, "x2")]])) == 2
    said = said_once([[clipped(1), few], [clipped(12), few], [few]])
    assert [one.code for one in said] == ["trimmed", "few_events"] and said[0].fields["trimmed"] == 1
    assert said == ["Clipped 1 value of 'x1'. (In 2 of 3 imputations; the figures are from the first.)", "Few."]


@pytest.mark.parametrize(("function", "keywords"), [(cs.risk, RISK), (cs.hazard_difference, COHORT)])
def test_a_contrast_of_two_of_three_arms_follows_rubins_formulas(function, keywords):
    tables = [table.assign(a=table["a"] * (1 + table.index % 2)) for table in completed(3)]
    whole, *parts = (function(data, **keywords, reference=0) for data in (tables, *tables))
    found, *each = (fit.contrast(2, 1).query("term == 'difference'") for fit in (whole, *parts))
    mean, error, share = by_formula(*([one[name] for one in each] for name in ("estimate", "std_error")))
    np.testing.assert_allclose(found[["estimate", "std_error"]].T, [mean, error])
    np.testing.assert_allclose(found["conf_high"].iloc[-1], (mean + stats.t.ppf(0.975, 2 / share**2) * error)[-1])
    assert "missing_information" in whole.diagnostics()


def test_imputation_combines_with_weights_a_population_and_the_bootstrap(tmp_path):
    data = completed()[0].assign(w=1 + np.arange(400) % 3)
    data.loc[::4, "x"] = np.nan
    keywords = {"weights": "w", "population": "treated", "variance": "bootstrap", "resamples": 5}
    fit = cs.risk(data, **RISK, **keywords, missing="impute", imputations=3)
    assert fit.diagnostics().missing["missing"].tolist() == [100]
    assert (fit.to_frame()["std_error"] > 0).all()
    assert "chained equations" in fit.report(tmp_path / "report.html").read_text(encoding="utf-8")
