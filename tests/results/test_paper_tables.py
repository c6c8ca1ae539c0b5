"""Table 1, `summary()`, the printed table and the finding."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest

import causurv as cs
from causurv.display import text
from causurv.display.labels import in_reading_order
from causurv.results.estimates import decimals, ratio_decimals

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
    assert row["a = 0: Risk, % (95% CI)"] == "{:.1f} ({:.1f} to {:.1f})".format(
        *100 * risk[["estimate", "conf_low", "conf_high"]]
    )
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


def test_hazard_differences_of_three_arms_weight_the_reference_for_each_pair():
    data = cohort(3)
    fit = cs.hazard_difference(data, covariates=["age", "size"], reference=0, **CALL)
    table = fit.baseline()
    assert table.loc[0, ["a = 0", "a = 1", "a = 2"]].tolist() == ["100"] * 3
    balance = fit.diagnostics()["balance"].query("covariate == 'age' and arm == 2")
    assert table.loc[1, "Std. diff., a = 2 vs a = 0, weighted"] == pytest.approx(balance["after"].item(), abs=5e-4)
    events = data[(data.e == 1) & (data.t <= 1)].groupby("a").size()
    assert fit.summary()["Events, this arm"][:2].tolist() == [str(events[1]), str(events[2])]


@pytest.mark.parametrize(
    ("rows", "digits"),
    [
        ([(-185.3, -262.3, -108.2)], 0),
        ([(-0.01, -2.04, 2.02)], 1),
        ([(12.345, np.nan, np.nan)], 1),
        ([(53.9, 51.1, 56.8), (46.5, 41.2, 52.0), (0.3, np.nan, np.nan)], 1),
        ([(53.9, 51.1, 56.8), (46.5, 41.2, 52.0), (0.021, 0.008, 0.055)], 2),
    ],
)
def test_a_column_has_the_decimals_that_its_intervals_need(rows, digits):
    assert decimals(np.array(rows)) == digits


def test_a_ratio_has_two_decimals_and_never_reads_as_zero():
    assert ratio_decimals(np.array([(0.8545, 0.4539, 1.609)])) == 2
    assert ratio_decimals(np.array([(0.85, 0.45, 1.6), (0.003, 0.0001, 0.4)])) == 3


@pytest.fixture(scope="module")
def strategies():
    columns = {"id": "id", "start": "start", "time": "stop", "event": "event", "treatment": "a"}
    rules = ["never", "always", "start_when(level > 0.5)"]
    data = cs.simulation.simulate("strategies", 800)
    return cs.strategy_risk(
        data, **columns, covariates=["level"], step=1, horizon=6, time_unit="months", strategies=rules
    )


@pytest.mark.parametrize("width", [100, 80, 70])
def test_the_finding_is_followed_by_one_table_that_fits(strategies, width, monkeypatch):
    monkeypatch.setenv("COLUMNS", str(width))
    printed = str(strategies)
    _, finding, table, *_ = printed.split("\n\n")
    assert " ".join(finding.split()) == strategies.finding() and max(map(len, printed.splitlines())) <= width
    assert printed.count("Events") == 1 and "strategy =" not in printed
    causes = strategies.to_frame()["cause"].nunique()
    assert [len(re.findall(rf"^  {name}", table, re.MULTILINE)) for name in ("never", "always", "start_when")] == [
        causes
    ] * 3


def test_the_finding_has_the_table_s_numbers_and_plain_words(strategies):
    finding, summary = strategies.finding(), strategies.summary()
    assert (
        finding.startswith("In the doubly robust (tmle) analysis, by six months the risk")
        and "% under never" in finding
    )
    cells = " ".join(summary.filter(regex="Risk, %|Difference").to_numpy().ravel())
    assert {len(own) for own in re.findall(r"\.(\d+)", cells)} == {1}
    said = re.findall(r"-?\d+\.\d+", finding.replace("level > 0.5", ""))
    assert len(said) > 8 and set(said) <= set(re.findall(r"-?\d+\.\d+", cells))


def test_summary_and_baseline_keep_their_columns(strategies):
    assert list(strategies.summary()) == [
        *("Cause", "Time (months)", "Arm", "Events, strategy = never", "Events, this arm"),
        *("strategy = never: Risk, % (95% CI)", "This arm: Risk, % (95% CI)", "Difference, % points (95% CI)"),
        "Risk ratio (95% CI)",
    ]
    assert list(strategies.baseline())[:3] == ["Characteristic", "strategy = never", "strategy = always"]
    assert list(cs.hazard_ratio(cohort(), covariates=[], **CALL).summary())[-1] == "Ratio (95% CI)"


def test_wide_characters_keep_the_columns_in_line():
    data = cohort().assign(a=np.resize(["对照组", "drug"], 300))
    rows = [line for line in str(cs.risk(data, covariates=[], treated="drug", **CALL)).splitlines() if "  a = " in line]
    assert (
        len(rows) == 4 and len({text.width(line[: line.index(")")]) for line in rows}) == 1 and text.width("对a") == 3
    )


def test_of_many_horizons_some_are_printed_and_the_last_among_them():
    fit = cs.risk(cohort(), covariates=["age"], **CALL | {"horizon": np.arange(1, 21) / 10})
    assert "by time 2," in str(fit) and "5 of the 20 horizons" in str(fit) and len(fit.summary()) == 40


@pytest.mark.parametrize(
    ("time", "unit", "words"),
    [
        *((days, "days", "five years") for days in (1825, 1826, 1826.25, 1827)),
        (365, "days", "one year"),
        (360, "days", "360 days"),
        (1500, "days", "1,500 days"),
        (24, "months", "two years"),
        (18, "months", "18 months"),
        (2.5, "years", "2.5 years"),
        (5, None, "time 5"),
    ],
)
def test_a_time_in_words(time, unit, words):
    assert text.span(time, unit) == words


@pytest.mark.parametrize(
    "ordered",
    [
        ["<=20", "20-50", ">50"],
        ["<18", "18-64", "65+", "unknown"],
        ["under 5", "5 to 9", "10 to 14", "over 14"],
        ["(-inf, 9]", "(9,100]", "(100,1e+03]", "(1e+03, inf]"],
        ["-10 to -5", "-5 to 0", "0 to 5"],
        ["≤500", "501-1,000", "1,001-10,000", "≥10,001"],
        ["age <9", "age 9-20", "age >20"],
        ["C18", "C50", "I10", "stage 2", "stage 10"],
        ["large", "medium", "small"],
    ],
)
def test_ranges_are_ordered_by_their_numbers(ordered):
    assert in_reading_order(sorted(ordered)) == ordered


def test_a_category_s_own_order_is_kept():
    data = cohort().replace({"size": {"S": "<=20", "M": "20-50", "L": ">50"}})

    def order(levels):
        fit = cs.risk(data.assign(size=levels), covariates=["size"], **CALL)
        return [title[6:-7] for title in fit.baseline()["Characteristic"][1:]]

    assert order(data["size"]) == order(data["size"].astype("category")) == ["<=20", "20-50", ">50"]
    assert order(pd.Categorical(data["size"], [">50", "<=20", "20-50"])) == [">50", "<=20", "20-50"]


def test_skewed_and_named_covariates_get_their_quartiles():
    rng = np.random.default_rng(2)
    data = cohort().assign(cost=rng.lognormal(7, 1, 300).round() * 2, w=rng.integers(1, 4, 300))
    fit = cs.risk(data, covariates=["age", "cost", "sex"], weights="w", **CALL)
    table, own = fit.baseline().set_index("Characteristic"), data[data.a == 1]
    low, median, high = np.quantile(own.cost.repeat(own.w), [0.25, 0.5, 0.75], method="averaged_inverted_cdf")
    assert table.loc["cost, median (quartiles)", "a = 1"] == f"{median:.0f} ({low:.0f} to {high:.0f})"

    def medians(given):
        return [title.split(",")[0] for title in fit.baseline(medians=given)["Characteristic"] if "median" in title]

    assert [medians(given) for given in ((), "age", ["age"], False)] == [["cost"], ["age", "cost"], ["age", "cost"], []]
    printed = [row.cells[0] for row in fit._table_one(()).tables()[0].rows]
    assert "cost, mean (SD)" in table.index and printed[1:3] == ["age, mean (SD)", "cost, median (quartiles)"]
    with pytest.raises(cs.InputError, match="medians names 'sex'.*'age', 'cost'"):
        fit.baseline(medians="sex")


def test_the_flag_adds_table_1(run):
    cohort().to_csv("cohort.csv", index=False)
    flags = "--time t --event e --censored 0 --treatment a --horizon 1 --covariates age,size --baseline"
    status, output, _ = run("risk", "cohort.csv", *flags.split())
    assert status == 0 and re.search(r"^size, n \(%\)\n  L +\d+ \(", output, re.MULTILINE)
