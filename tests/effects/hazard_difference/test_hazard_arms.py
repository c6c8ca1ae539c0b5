"""`hazard_difference` with three arms."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import causurv as cs
from causurv.results.combining import combine
from causurv.simulation.designs.arms_rates import generate

METHODS = ["balanced", "risk_set", "orthogonal", "regression", "ipw", "unadjusted"]
VALUES = ["estimate", "std_error", "conf_low", "conf_high", "p_value"]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(1)
    table = generate(450, rng).assign(w=rng.integers(1, 4, 450), site=rng.integers(150, size=450))
    return table.assign(
        kind=np.where((table["a"] == "high") & (table["z1"] < 0.2), "k0", rng.choice(["k1", "k2"], 450))
    )


def fit(data, **options):
    usual = {
        "time": "time",
        "event": "event",
        "treatment": "a",
        "reference": "usual",
        "covariates": ["z1", "z2"],
        "n_jobs": 1,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cs.FitWarning)
        return cs.hazard_difference(data, **usual | options)


def of_arm(table, arm):
    return table[table["arm"] == arm].drop(columns="arm").reset_index(drop=True)


@pytest.mark.parametrize(
    "options",
    [
        {"weights": "w", "cluster": "site", "covariates": "bs(z1, df=4) + z2 + kind"},
        {"censoring_model": True, "outcome_model": "a + z1", "horizon": 1.5},
        {"folds": 3, "repeats": 2, "variance": "martingale"},
    ],
)
def test_each_arm_has_its_two_arm_fit(data, options):
    whole = fit(data, method=METHODS, **options)
    assert list(whole.to_frame())[:5] == ["method", "cause", "time", "arm", "term"]
    for arm in ("low", "high"):
        pair = fit(data[data["a"].isin(["usual", arm])], method=METHODS, **options)
        assert_allclose(of_arm(whole.to_frame(), arm)[VALUES[:2]], pair.to_frame()[VALUES[:2]], rtol=1e-7)
    pd.testing.assert_frame_equal(of_arm(whole.constancy(), arm), pair.constancy())
    balance = whole.diagnostics()["balance"]
    assert of_arm(balance, "low")["covariate"].tolist() == of_arm(balance, "high")["covariate"].tolist()
    pd.testing.assert_frame_equal(of_arm(balance.dropna(), arm), pair.diagnostics()["balance"])


def test_features_follow_their_subjects(data):
    as_features = fit(data, covariates=["z1"], features=data[["z2"]].to_numpy())
    assert_allclose(as_features.to_frame()[VALUES], fit(data).to_frame()[VALUES], rtol=1e-6)


def test_known_probabilities_are_conditioned_on_the_pair(data):
    known = pd.DataFrame({"usual": 0.5 - data["z1"] / 5, "high": 0.2 + data["z1"] / 5, "low": 0.3})
    rows = data["a"] != "high"
    pair = fit(data[rows], treatment_model=(0.3 / (0.3 + known["usual"]))[rows])
    assert_allclose(of_arm(fit(data, treatment_model=known).to_frame(), "low")[VALUES], pair.to_frame()[VALUES])


def test_influence_is_the_derivative_in_a_subjects_weight(data):
    plain = fit(data, method="unadjusted", cluster="site")  # With clusters it has the robust sandwich.
    for subject in data.groupby("a").head(1).index:
        moved = fit(data.assign(w=1 + 1e-5 * (data.index == subject)), method="unadjusted", weights="w")
        slope = (moved.to_frame()["estimate"] - plain.to_frame()["estimate"]) / 1e-5
        assert_allclose(plain.influence.loc[subject] / len(data), slope, rtol=1e-3, atol=1e-8)


def test_the_joint_covariance_agrees_with_the_bootstrap(data):
    def correlation(result, method):
        return result.covariance(method).loc[(1, "low"), (1, "high")] / np.prod(
            np.sqrt(np.diag(result.covariance(method))[:2])
        )

    methods = ["balanced", "regression"]
    resampled = fit(data, method=methods, variance="bootstrap", resamples=150)
    for variance in ("influence", "martingale"):
        for method in methods:
            found = correlation(fit(data, method=methods, variance=variance), method)
            assert found > 0.2
            assert found == pytest.approx(correlation(resampled, method), abs=0.2)  # Three Monte Carlo errors.


def test_contrasts(data):
    whole = fit(data, cluster="site")
    table, found, signs = whole.to_frame(), whole.contrast("high", "low"), np.kron(np.eye(2), [1, -1])
    assert_allclose(found["estimate"], signs @ table["estimate"])
    assert_allclose(found["std_error"] ** 2, np.diag(signs @ whole.covariance().to_numpy() @ signs.T))
    pd.testing.assert_frame_equal(of_arm(whole.contrast("low", "usual"), "low"), of_arm(table, "low"))
    two = fit(data[data["a"] != "high"])
    pd.testing.assert_frame_equal(two.contrast("low", "usual"), two.to_frame())
    assert_allclose(two.contrast("usual", "low")["conf_low"], -two.to_frame()["conf_high"])
    with pytest.raises(cs.InputError, match="against='none' is not a level"):
        whole.contrast("low", "none")
    with pytest.raises(cs.InputError, match="Name two different arms"):
        whole.contrast("low", "low")


def test_row_order_time_unit_and_repeated_rows(data):
    weighted = fit(data, weights="w").to_frame()
    changed = fit(data.sample(frac=1, random_state=0).assign(time=lambda d: d["time"] * 10), weights="w").to_frame()
    assert_allclose(changed[VALUES[:4]] * 10, weighted[VALUES[:4]], rtol=1e-6)
    repeated = fit(data.loc[data.index.repeat(data["w"])].reset_index(drop=True)).to_frame()
    assert_allclose(repeated["estimate"], weighted["estimate"], rtol=1e-6)


def test_an_arm_without_events_is_named_and_widens_its_side(data):
    whole = fit(data.assign(event=data["event"].mask((data["a"] == "low") & (data["event"] == 2), 0)))
    assert any(one.startswith("For a = low against a = usual: Nobody with a = low") for one in whole.warnings)
    pd.testing.assert_frame_equal(of_arm(whole.contrast("low", "usual"), "low"), of_arm(whole.to_frame(), "low"))
    row = whole.contrast("high", "low").iloc[1]
    assert row["estimate"] - row["conf_low"] > row["conf_high"] - row["estimate"] + 1e-4


def test_a_cause_that_a_pair_lacks_has_no_row(data):
    whole = fit(data.assign(event=data["event"].mask((data["a"] != "low") & (data["event"] == 2), 0)))
    assert list(whole.covariance().index) == [(1, "high"), (1, "low"), (2, "low")]
    assert any("a = high against a = usual: Left out the cause 2" in one for one in whole.warnings)
    with pytest.warns(cs.FitWarning, match="no estimate of the cause 2"):
        assert whole.contrast("high", "low")["cause"].tolist() == [1]
    assert len(whole.constancy().groupby(["cause", "arm"])) == 3


def test_a_pooled_contrast_follows_rubins_rules(data):
    unseen = data.assign(event=data["event"].mask((data["a"] == "low") & (data["event"] == 2), 0))
    parts = [fit(unseen.assign(z2=np.roll(unseen["z2"], shift))) for shift in range(3)]
    whole, each = combine(parts, "given", pd.DataFrame()), [part.contrast("high", "low") for part in parts]
    values, errors = (np.array([one[name] for one in each]) for name in VALUES[:2])
    variance = (errors**2).mean(axis=0) + 4 / 3 * values.var(axis=0, ddof=1)
    assert_allclose(whole.contrast("high", "low")[VALUES[:2]].T, [values.mean(axis=0), np.sqrt(variance)])
    pd.testing.assert_frame_equal(of_arm(whole.contrast("low", "usual"), "low"), of_arm(whole.to_frame(), "low"))


def test_errors_name_the_pair(data):
    with pytest.raises(cs.InputError, match="For a = high against a = usual: Both arms lie in one cluster"):
        fit(data.assign(site=data["site"].where(data["a"] == "low", 0)), cluster="site")


def test_a_stored_result_reports_every_arm(data, tmp_path):
    whole = pickle.loads(pickle.dumps(fit(data)))
    assert whole.test()["df"].tolist() == [4]
    assert list(whole.models["treatment"]) == list(whole.models["outcome"]) == ["high", "low"]
    assert all(words in whole.finding() for words in ("against a = usual", "with a = high", "with a = low"))
    assert whole.finding().count(" events per ") == 4  # Each has its unit, since any other may be hidden.
    labels = whole.plot_estimates(Figure().subplots()).get_yticklabels()
    named = ["Hazard of cause 1, doubly robust (balanced)", "a = usual", "a = high", "a = low"]
    assert [label.get_text() for label in labels[:4]] == named
    assert "Each arm was compared with a = usual" in whole.report(tmp_path / "arms.html").read_text()
