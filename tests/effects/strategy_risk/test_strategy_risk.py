"""The public function: its strategies, its three forms of data, and what its result can be asked."""

import io
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import load

import causurv as cs
from causurv.cli import options

pytestmark = pytest.mark.filterwarnings("ignore::causurv.FitWarning")

COMMON = {"id": "id", "event": "event", "covariates": ["age", "level"], "step": 1, "horizon": 6, "n_jobs": 1}
LONG = COMMON | {"start": "start", "time": "stop", "treatment": "a"}
FOUR = ["always", "never", "start_by(3)", "start_when(level > 0.5)"]
METHODS = ["tmle", "g_formula", "ipw", "unadjusted"]
VALUES = ["estimate", "std_error"]
MODELS = {
    "treatment_model": "I(start == 0) + previous * level + age",
    "censoring_model": "level + a + age",
    "outcome_model": "a + previous + age + level",
}


@pytest.fixture(scope="module")
def months():
    return load("sustained_1500.csv")


@pytest.fixture(scope="module")
def fit(months):
    return cs.strategy_risk(months, **LONG | {"horizon": [3, 6]}, strategies=FOUR)


def risks(fit, method=None):
    rows = fit.to_frame().query("cause == 1 and term in ['control', 'treated']")
    return rows[(rows["time"] == rows["time"].max()) & (rows["method"] == (method or rows["method"].iloc[0]))]


def assert_same(first, second, columns=VALUES):
    assert_allclose(first.to_frame()[columns], second.to_frame()[columns], rtol=1e-5, atol=1e-8)


def test_the_literal_sums(months):
    """The values come from a script apart from this package, which fits one regression at a time and sums by subject.

    They are not those of outside software: see the next test for that.
    """
    fit = cs.strategy_risk(months, **LONG, **MODELS, strategies=FOUR, trim=0, method=METHODS[:3], resamples=2)
    assert risks(fit)["arm"].tolist() == FOUR
    assert_allclose(risks(fit)["estimate"], [0.072823, 0.165579, 0.100333, 0.118678], atol=1e-6)
    assert_allclose(risks(fit)["std_error"], [0.011639, 0.040285, 0.017027, 0.016772], atol=1e-6)
    assert_allclose(risks(fit, "g_formula")["estimate"], [0.073369, 0.185130, 0.100531, 0.103797], atol=1e-6)
    assert_allclose(risks(fit, "ipw")["estimate"], [0.077315, 0.187941, 0.099250, 0.118535], atol=1e-6)


def test_it_is_close_to_ltmle(months):
    """R's ltmle 1.3 on the same file, with both causes as one event and given the same weights.

    The estimates must agree to a hundredth of a standard error, and the errors to half a percent. The script of the
    last test has 0.12558 (0.01501) and 0.21562 (0.04400).
    """
    either = months.assign(event=(months["event"] > 0).astype(int))
    found = risks(cs.strategy_risk(either, **LONG, **MODELS, strategies=["always", "never"], trim=0))
    estimates, errors = np.array([0.12550, 0.21582]), np.array([0.01501, 0.04383])
    assert (np.abs(found["estimate"] - estimates) < 0.01 * errors).all()
    assert_allclose(found["std_error"], errors, rtol=0.005)
    assert_allclose(found[VALUES], [[0.12558, 0.01501], [0.21562, 0.04400]], atol=6e-6)


def test_the_three_forms_of_data_agree():
    rng, n = np.random.default_rng(1), 600
    age = rng.normal(size=n)
    exit, started = np.minimum(rng.geometric(0.15, n), 5), rng.geometric(1 / (1 + np.exp(1 - age))) - 1.0
    wide = pd.DataFrame({"id": range(n), "age": age, "stop": exit, "event": rng.choice(3, n) * (exit < 5)})
    wide["started"] = np.where(started < exit, started, np.nan)
    periods = wide.loc[wide.index.repeat(exit)]
    periods = periods.assign(start=periods.groupby("id").cumcount())
    periods = periods.assign(
        a=(periods["start"] >= periods["started"]).astype(int),
        event=periods["event"].where(periods["start"] + 1 == periods["stop"], 0),
        stop=periods["start"] + 1,
    )
    spells = periods.groupby(["id", "a"], as_index=False).agg(
        {"age": "first", "start": "min", "stop": "max", "event": "max"}
    )
    call = COMMON | {"covariates": ["age"], "horizon": 4, "strategies": ["never", "start_at(1)", "start_by(2)"]}
    first = cs.strategy_risk(spells, **call, start="start", time="stop", treatment="a")
    assert_same(first, cs.strategy_risk(periods, **call, start="start", treatment="a"))
    assert_same(first, cs.strategy_risk(wide, **call, time="stop", treatment_time="started"))


def test_row_order_time_unit_and_covariate_origin_do_not_matter(months):
    moved = months.sample(frac=1, random_state=0)
    moved = moved.assign(start=moved["start"] * 0.1, stop=moved["stop"] * 0.1, age=50 + 10 * moved["age"])
    first = cs.strategy_risk(months, **LONG, strategies=["never", "start_by(3)"])
    second = cs.strategy_risk(moved, **LONG | {"step": 0.1, "horizon": 0.6}, strategies=["never", "start_by(0.3)"])
    assert_same(first, second)
    assert_allclose(first.curve()["estimate"], second.curve()["estimate"], rtol=1e-5, atol=1e-8)


def test_whole_weights_equal_repeated_subjects(months):
    repeated = pd.concat([months, months[months["id"] % 3 == 0].assign(id=lambda rows: -1 - rows["id"])])
    weighted = cs.strategy_risk(months.assign(w=1 + (months["id"] % 3 == 0)), **LONG, weights="w", trim=0)
    assert_same(weighted, cs.strategy_risk(repeated, **LONG, trim=0), ["estimate"])


def test_functions_equal_the_strategies_that_they_spell_out(months, fit):
    strategies = {
        "always": lambda row: 1,
        "never": "always(0)",
        "by row": lambda row: 1 if row.previous or row["start"] >= 3 else None,
        "by table": lambda rows: (rows["level"] > 0.5) | (rows["previous"] == 1),
    }
    own = cs.strategy_risk(months, **LONG | {"horizon": [3, 6]}, strategies=strategies)
    assert_same(own, fit)
    restored = pickle.loads(pickle.dumps(own))
    pd.testing.assert_frame_equal(restored.curve(), own.curve())
    assert "0x" not in own.to_json()


def test_a_label_is_never_code(months, fit):
    label = "1 / 0), (x"
    named = months.assign(a=np.where(months["a"] == 1, label, "none"))
    call = LONG | {"horizon": [3, 6], "treated": label}
    found = cs.strategy_risk(named, **call, strategies=[f"always({label})", "always('none')"])
    assert_allclose(risks(found)[VALUES], risks(fit)[VALUES][:2])


def test_three_treatments_need_their_labels(months):
    drugs = months.assign(a=np.where(months["a"] == 0, "none", np.where(months["id"] % 2, "x", "y")))
    with pytest.raises(cs.InputError, match=r"must name one of .* always\(x\)"):
        cs.strategy_risk(drugs, **LONG, reference="none")
    strategies = ["never", "always(x)", "start_by(0, y)"]
    found = cs.strategy_risk(drugs, **LONG, reference="none", strategies=strategies, method="unadjusted")
    first = drugs.query("start == 0")["a"].value_counts()
    assert found.diagnostics().followers.query("time == 0")["subjects"].tolist() == first[["none", "x", "y"]].tolist()


@pytest.mark.parametrize(
    ("strategies", "message"),
    [
        (["never", "alway"], "Did you mean always"),
        ([], "must be a list"),
        (["never", "never"], "repeats itself"),
        ([lambda row: 0, lambda row: 1], "Give a dict"),
        ("always(2)", "not a level of column 'a'"),
        ("start_at(soon)", "needs a time"),
        ("start_at(1.5)", "Use the time 1 or 2"),
        ("start_when()", "needs a condition"),
        ("start_when(level)", "not true or false"),
        ("start_when(event > 0)", "event column"),
        (lambda row: 7, "returned 7"),
        (lambda row: row["a"], "KeyError"),
    ],
)
def test_a_strategy_that_cannot_be_used_is_refused(months, strategies, message):
    with pytest.raises(cs.InputError, match=message):
        cs.strategy_risk(months, **LONG, strategies=strategies)


def test_a_strategy_without_followers(months):
    late = months.assign(a=months["a"].where(months["start"] > 0, 0))
    with pytest.raises(cs.InputError, match="Nobody follows the strategy 'always'"):
        cs.strategy_risk(late, **LONG)
    forced = months.assign(a=months["a"].where(months["start"] < 4, 1))
    with pytest.warns(cs.FitWarning, match="'never' runs out of followers.*last usable horizon is 4;"):
        assert "Nobody is seen under never after time 4," in cs.strategy_risk(forced, **LONG).finding()
    assert not any("runs out" in said for said in cs.strategy_risk(forced, **LONG | {"horizon": 4}).warnings)


def test_one_strategy_alone(months, fit, tmp_path):
    alone = cs.strategy_risk(months, **LONG, strategies="always")
    columns = [*VALUES, "conf_low", "conf_high"]
    assert_allclose(risks(alone)[columns], risks(fit)[columns][:1])
    assert len(alone.summary()) == 2 and "under always" in str(alone)
    assert set(alone.curve()["term"]) == set(alone.quantile(0.05)["term"]) == {"control"}
    assert alone.report(tmp_path / "alone.html").exists()
    with pytest.raises(cs.InputError, match="Add another"):
        alone.test()


def test_the_curves_and_contrasts_agree_with_the_table(fit):
    curve, table = fit.curve(), fit.to_frame()
    assert curve["time"].unique().tolist() == list(range(7))
    assert_allclose(curve[curve["time"].isin([3, 6])][VALUES], table[VALUES], rtol=1e-6)
    difference = fit.contrast("start_by(3)", "never").query("cause == 1 and time == 6 and term == 'difference'")
    assert difference["estimate"].item() == pytest.approx(np.diff(risks(fit)["estimate"])[1])
    assert fit.test()["p_value"].between(0, 1).all()
    assert (fit.bands()["band_low"] <= table["conf_low"] + 1e-12).all()
    assert fit.number_needed()["arm"].unique().tolist() == FOUR[1:]


def test_the_diagnostics_count_the_followers(months, fit):
    found, untreated = fit.diagnostics(), months[months.groupby("id")["a"].cummax() == 0]
    never = found.followers.query("arm == 'never'")
    assert never["subjects"].tolist() == untreated.groupby("start").size().tolist()
    assert never["events"].sum() == (untreated["event"] > 0).sum()
    assert fit.baseline().loc[0, "strategy = never"] == str(len(untreated.query("event > 0 or stop == 6")))
    level = found.balance.query("arm == 'never' and covariate == 'level'").iloc[0]
    assert abs(level["after"]) < abs(level["before"]) / 3
    assert_allclose(found.observed["estimate"], found.observed["data"], atol=0.005)


def test_the_report_has_the_protocol_and_keeps_names_as_text(months, tmp_path):
    fit = cs.strategy_risk(months, **LONG, strategies={"<b>wait</b>": "never", "grace": "start_by(3)"})
    labels = {"a": "Statin", "grace": "Grace period"}
    page = fit.report(tmp_path / "trial.html", labels=labels, suppress=5).read_text()
    assert "Strategy: Grace period" in page and "Statin = 1 by time 3" in page and "<b>wait" not in page
    with zipfile.ZipFile(fit.report(tmp_path / "trial.docx")) as document:
        assert b"Causal contrast" in document.read("word/document.xml")


def test_the_command(run, months, fit):
    assert options.strategies("never, start_when(pmax(x, y) > 1),always(it's),always(')')") == [
        "never",
        "start_when(pmax(x, y) > 1)",
        "always(it's)",
        "always(')')",
    ]
    months.to_csv("months.csv", index=False)
    flags = "--id id --start start --time stop --event event --treatment a --covariates age,level --step 1 --horizon 6"
    flags += " --censoring-model true"  # As in Python, this is the default model and no formula.
    strategies = "always,start_when(pmax(level, 0) > 0.5)"
    status, output, _ = run("strategy-risk", "months.csv", *flags.split(), "--strategies", strategies, "--format=csv")
    rows = pd.read_csv(io.StringIO(output)).query("cause == 1 and term in ['control', 'treated']")
    assert status == 0
    assert_allclose(rows["estimate"], risks(fit)["estimate"].iloc[[0, 3]])
