"""`baseline()` and `summary()`."""

import pickle

import numpy as np
import pandas as pd
import pytest

import causurv as cs
from causurv.results.balance import hidden_cells
from causurv.results.summary import with_interval

pytestmark = pytest.mark.filterwarnings("ignore::causurv.FitWarning")
CALL = {"time": "t", "event": "e", "censored": 0, "treatment": "a", "horizon": 1.0, "n_jobs": 1}


def cohort(arms=2, n=300):
    rng = np.random.default_rng(1)
    columns = {"age": rng.normal(60, 10, n), "sex": rng.integers(0, 2, n), "size": rng.choice(list("SML"), n)}
    return pd.DataFrame(columns).assign(a=np.arange(n) % arms, t=rng.exponential(1, n), e=rng.integers(0, 3, n))


def test_baseline_has_the_users_covariates_and_the_diagnostics_differences():
    data = cohort()
    fit = cs.risk(data, covariates="age + I(age**2) + sex + size", **CALL)
    table, own = fit.baseline(labels={"sex": "Male"}).set_index("Characteristic"), data[data.a == 1]
    assert table.loc["age, mean (SD)", "a = 1"] == f"{own.age.mean():.1f} ({own.age.std():.1f})"
    assert table.loc["Male, n (%)", "a = 1"] == f"{own.sex.sum()} ({100 * own.sex.mean():.1f})"
    balance = fit.diagnostics()["balance"].set_index("covariate")
    found = table.loc["size: S, n (%)", ["Std. diff.", "Std. diff., weighted"]].tolist()
    assert found == pytest.approx(balance.loc["size[T.S]"].tolist(), abs=5e-4)
    ticks = {tick.get_text() for tick in fit.diagnostics().plot_balance().get_yticklabels()}
    assert ticks == {"age", "sex", "size: S", "size: M", "size: L"}
    row, risk = fit.summary().iloc[0], fit.to_frame().iloc[0]
    assert row["Events, a = 1"] == str(((own.e == 1) & (own.t <= 1)).sum())
    assert row["a = 0: Risk, % (95% CI)"] == with_interval(*100 * risk[["estimate", "conf_low", "conf_high"]])
    assert max(map(len, str(fit).splitlines())) <= 100
    assert "Risk ratio" in fit._repr_html_()


@pytest.mark.parametrize("missing", ["impute", "drop"])
def test_missing_values_are_counted(missing):
    data = cohort()
    data["sex"] = data.sex.mask(data.index < 21)
    fit = cs.risk(
        data, covariates=["age", "sex"], missing=missing, **CALL, **({"imputations": 2} if missing == "impute" else {})
    )
    table, seen = pickle.loads(pickle.dumps(fit)).baseline().set_index("Characteristic"), data.sex[data.a == 0]
    assert table.loc["sex, n (%)", "a = 0"] == f"{seen.sum():.0f} ({100 * seen.mean():.1f})"
    if missing == "impute":
        assert table.loc["sex: missing, n", ["a = 0", "a = 1"]].tolist() == ["11", "10"]
    else:
        assert "Dropped for missing sex: 21" in table.index


def test_a_small_count_cannot_be_worked_out():
    data = cohort()
    data.loc[(data.a == 0) & (data["size"] == "L") & (data.index > 0), "size"] = "M"
    data.loc[[0, 2], "size"] = "L"
    table = cs.risk(data, covariates=["size"], **CALL).baseline(suppress=5).set_index("Characteristic")
    assert table.loc[["size: L, n (%)", "size: S, n (%)"], "a = 0"].tolist() == ["<5", "hidden"]
    assert table.loc["size: L, n (%)", "a = 0, weighted"] == "hidden"
    assert table.loc["size: L, n (%)"].filter(like="Std.").isna().all()
    assert hidden_cells(np.array([1, 5, 40, 90, 0]), 5).tolist() == [True, True, True, False, False]


def test_hazard_differences_of_three_arms_weight_the_reference_for_each_pair():
    data = cohort(3)
    fit = cs.hazard_difference(data, covariates=["age", "size"], reference=0, **CALL)
    table = fit.baseline()
    assert table.loc[0, ["a = 0", "a = 1", "a = 2"]].tolist() == ["100"] * 3
    balance = fit.diagnostics()["balance"].query("covariate == 'age' and arm == 2")
    assert table.loc[1, "Std. diff., a = 2 vs a = 0, weighted"] == pytest.approx(balance["after"].item(), abs=5e-4)
    events = data[(data.e == 1) & (data.t <= 1)].groupby("a").size()
    assert fit.summary()["Events, this arm"][:2].tolist() == [str(events[1]), str(events[2])]


def test_digits_follow_the_width():
    assert with_interval(-185.3, -262.3, -108.2) == "-185 (-262 to -108)"
    assert with_interval(-0.01, -2.04, 2.02) == "0.0 (-2.0 to 2.0)"
    assert with_interval(0.8545, 0.4539, 1.609, is_ratio=True) == "0.85 (0.45 to 1.61)"
    assert with_interval(12.345, np.nan, np.nan) == "12.3"


def test_the_flag_adds_table_1(run):
    cohort().to_csv("cohort.csv", index=False)
    flags = "--time t --event e --censored 0 --treatment a --horizon 1 --covariates age,size --baseline"
    status, output, _ = run("risk", "cohort.csv", *flags.split())
    assert status == 0 and "size: L, n (%)" in output
