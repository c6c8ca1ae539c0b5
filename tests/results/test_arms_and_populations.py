"""What results say and show for three arms and for populations."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.linear_model import LinearRegression
from support import COHORT, COLUMNS, EVENTS, tied_cohort, tied_events

import causurv as cs
from causurv.cli import main

VALUES = ["estimate", "std_error", "conf_low", "conf_high", "p_value"]


def three_arms(n=450):
    data = tied_cohort(n)
    return data.assign(
        a=np.where(data["a"] == 0, "none", np.where(data.index % 2, "low", "high")), site=data.index % 12
    )


def risk(reference="none", n=450, **options):
    return cs.risk(three_arms(n), **COHORT, reference=reference, **{"horizon": [2, 5]} | options)


def axes():
    return Figure().subplots()


def legend(ax):
    return ax.get_legend_handles_labels()[1]


@pytest.fixture(scope="module")
def fit():
    return risk(method=["aipw", "unadjusted"])


@pytest.mark.parametrize("options", [{}, {"n": 90, "horizon": [1, 5]}, {"cluster": "site"}, {"population": "low"}])
def test_a_contrast_is_what_another_reference_gives(options):
    first, second = (risk(one, method=["aipw", "unadjusted"], trim=0, **options) for one in ("none", "low"))
    table = second.to_frame().query("term in ['difference', 'ratio']")
    for arm in ("high", "none"):
        expected = table[table["arm"] == arm].reset_index(drop=True)
        assert_frame_equal(first.contrast(arm, "low"), expected, rtol=1e-4, atol=1e-6)


def test_two_arms_are_contrasted_either_way_and_bad_labels_are_refused():
    one, other = (cs.restricted_mean(tied_cohort(200), **COHORT, horizon=5, treated=arm) for arm in (1, 0))
    assert_frame_equal(one.contrast(1, 0), one.to_frame()[2:].reset_index(drop=True))
    assert_frame_equal(one.contrast("0", 1), other.contrast(0, 1), rtol=1e-5)
    with pytest.raises(cs.InputError, match="against=2 is not a level of column 'a'"):
        one.contrast(1, 2)
    with pytest.raises(cs.InputError, match="two different arms"):
        one.contrast(1, "1")


def test_the_finding_bands_and_plots_have_every_arm(fit):
    rows = fit.to_frame().query("method == 'aipw' and cause == 1 and time == 5").set_index(["arm", "term"])["estimate"]
    for arm in ("high", "low"):
        assert f"{100 * rows[arm, 'treated']:.1f}% with a = {arm} (a difference of" in fit.finding()
    bands = fit.bands()
    assert_frame_equal(bands.iloc[:, :-2], fit.to_frame())
    assert (bands["band_low"] < bands["conf_low"]).all()
    assert_allclose(bands.query("term == 'difference'").eval("(band_high - estimate) / std_error"), 2.17, atol=0.1)
    assert legend(fit.plot(axes(), cause=1, method="aipw")) == ["a = none", "a = high", "a = low"]
    contrasts = ["high vs none", "low vs none"]
    assert legend(fit.plot(axes(), cause=1, method="aipw", term="ratio", band=True)) == contrasts
    assert legend(fit.plot_cate(axes())) == contrasts
    assert len(fit.plot_subgroups("g", axes()).get_yticks()) == (1 + 3) * (1 + 3)
    assert len(fit.plot_importance(axes()).get_yticks()) == 4


def test_diagnostics_set_each_arm_against_the_reference(fit, tmp_path):
    checks, data = fit.diagnostics(), three_arms()
    x = data.groupby("a")["x"]
    for arm in ("high", "low"):
        expected = (x.mean()[arm] - x.mean()["none"]) / np.sqrt(x.var(ddof=0)[[arm, "none"]].mean())
        assert checks["balance"].set_index(["arm", "covariate"])["before"][arm, "x"] == pytest.approx(expected)
    assert checks["at_risk"].iloc[0, 1:].to_dict() == {f"a = {arm}": size for arm, size in x.size().items()}
    assert len(checks["overlap"]) == 9 and len(checks["weights"]) == 3
    assert set(checks["e_values"]["arm"]) == {"high", "low"} >= set(checks["influential"]["arm"])
    assert checks.plot_overlap(axes(), arm="low").get_xlabel() == "Chance of a = low"
    assert len(legend(checks.plot_balance(axes()))) == 4
    page = fit.report(tmp_path / "report.html").read_text()
    assert "The difference from a = none" in page and "each treatment, and" in page and "either treatment" not in page


def test_heterogeneity_follows_the_arms(fit):
    table = risk(method="g_formula").to_frame().query("time == 5 and term == 'difference'")
    expected = table.set_index(["cause", "arm"])["estimate"]
    assert_allclose(fit.cate().mean()[expected.index], expected)
    assert_allclose(fit.cate(three_arms()), fit.cate())
    whole = fit.to_frame().query("method == 'aipw' and term != 'ratio'").reset_index(drop=True).iloc[:, 1:]
    assert_frame_equal(fit.subgroups(np.zeros(450)).iloc[:, 2:], whole)
    slopes = [one.importance().query("covariate == 'x'").set_index(["cause", "arm"]) for one in (fit, risk("low"))]
    assert slopes[0]["estimate"][2, "low"] == pytest.approx(-slopes[1]["estimate"][2, "none"], rel=1e-4)


def test_counts_test_each_arm_against_the_reference():
    data = tied_events(150)
    data["a"] *= 1 + data["id"] % 2
    call = partial(cs.mean_count, data, **EVENTS, horizon=[3, 6], method=["dr_rate", "unadjusted"], trim=0)
    first, second = call(reference=0), call(reference=2)
    one, other = first.test().query("arm == 2"), second.test().query("arm == 0")
    assert len(one) == 4
    assert_allclose(one[["statistic", "std_error"]] * [-1, 1], other[["statistic", "std_error"]], rtol=1e-4)
    assert_allclose(first.contrast(1, 2)[VALUES], second.contrast(1, 2)[VALUES], rtol=1e-4)
    assert len(first.plot_residuals(ax=axes()).get_xticks()) == 3 and "with a = 2 (a difference" in first.finding()


def test_the_words_say_whom_the_effect_is_for():
    call = partial(cs.risk, tied_cohort(200), **COHORT, horizon=5)
    treated = call(population="treated", method=["aipw", "unadjusted"])
    assert "among those who had a = 1" in treated.finding() and "for those who had a = 1" in str(treated._approach())
    assert any("unadjusted estimates ignore population" in note for note in treated.notes)
    assert "among" not in str(call(population="treated", method="unadjusted"))
    overlap = call(population="overlap", method="g_formula")
    assert "defined by the treatment model" in overlap.finding() and "Censoring was" not in str(overlap._approach())


def test_a_subgroup_outside_the_population_is_left_out():
    data = tied_cohort(300)
    data["a"] *= data["g"] != "w"
    fit = cs.risk(data, **COHORT, horizon=5, population="treated")
    with pytest.warns(cs.FitWarning, match="Subgroup 'w' has none of those who had a = 1"):
        table = fit.subgroups("g")
    assert set(table["group"]) == {"u", "v"} and table["estimate"].notna().all()
    assert fit.importance().query("covariate == 'g'")["df"].tolist() == [1, 1]


def test_importance_is_the_slope_in_the_population():
    """The effect on the risk is 0.3 x^2 - 0.2, and the treated lie mostly to the right."""
    rng, n = np.random.default_rng(1), 20_000
    x = rng.choice([-1.0, 0.0, 1.0], n)
    chance = 0.5 + 0.35 * x
    a = rng.binomial(1, chance)
    event = rng.binomial(1, 0.4 + a * (0.3 * x**2 - 0.2))
    data = pd.DataFrame({"time": 2 - event, "event": event, "a": a, "x": x})
    call = partial(cs.risk, data, **COLUMNS, covariates=["x"], horizon=1)
    for population, tilt in {"treated": chance, "control": 1 - chance, "overlap": chance * (1 - chance)}.items():
        row = call(population=population).importance().iloc[0]
        truth = LinearRegression().fit(x[:, None], 0.3 * x**2, sample_weight=tilt).coef_[0]
        assert abs(row["estimate"] - truth) < 3 * row["std_error"] < 0.05


def test_the_command_line_adds_a_contrast(fit, tmp_path, capsys):
    three_arms().to_csv(tmp_path / "cohort.csv", index=False)
    flags = "--time time --event event --treatment a --reference none --covariates x,g --horizon 5 --contrast"
    for arms, code in (("high,low", 0), ("high", 2)):
        with pytest.raises(SystemExit) as stopped:
            main(["risk", str(tmp_path / "cohort.csv"), *flags.split(), arms])
        assert stopped.value.code == code
    expected = fit.contrast("high", "low").query("method == 'aipw' and time == 5")["estimate"].iloc[-1]
    assert f"{expected:.3f}" in capsys.readouterr().out.split("Contrast")[1]


def test_rotterdam_contrast_agrees_with_risk_regression():
    columns = {"time": "days", "event": "event", "censored": "censored", "covariates": ["age", "meno", "nodes"]}
    fit = cs.risk(cs.datasets.rotterdam(), **columns, treatment="size", reference="<=20", horizon=1826, trim=0)
    row = fit.contrast(">50", "20-50").query("cause == 'recurrence'").iloc[0]
    assert_allclose(row[["estimate", "std_error"]].astype(float), [0.07847, 0.03679], atol=5e-4)
