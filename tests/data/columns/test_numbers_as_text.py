"""Numbers in another spelling never become a category each, and true categories stay."""

import numpy as np
import pandas as pd
import pytest
from support import COHORT, tied_cohort

import causurv as cs
from causurv.data.columns import coding
from causurv.remarks import collect

VALUES = np.random.default_rng(0).uniform(0, 9, 400)


def column(cells):
    return pd.Series(list(cells) * 3, name="x")


@pytest.mark.parametrize(
    ("form", "remedy"),
    [
        ("<5", "beyond a limit"),
        ("> 1000", "beyond a limit"),
        ("≤{:.2f}", "beyond a limit"),
        ("＜5", "plain numbers"),
        ("({:.2f})", "plain minus"),
        ("{:.2f}-", "plain minus"),
        ("−{:.2f}", "plain minus"),
        ("{:.1f}%", "one unit"),
        ("{:.1f} %", "one unit"),
        ("{:.2f} mg", "one unit"),
        ("{:.2f}mL/min/1.73m²", "one unit"),
        ("{:.1f}°C", "plain numbers"),
        ("{:.2f} (H)", "plain numbers"),
        ("${:.2f}", "plain numbers"),
        ("1 23{:.2f}", "plain numbers"),
        ("{:.2f}*", "plain numbers"),
    ],
)
@pytest.mark.parametrize("dtype", [object, "category"])
def test_numbers_in_another_spelling_are_refused_at_any_share(form, remedy, dtype):
    for below in (1, 6, 9) if "{" in form else (1, 6):
        cells = column(form.format(one) if one < below else f"{one:.2f}" for one in VALUES).astype(dtype)
        with pytest.raises(cs.InputError, match=rf"'x' \(covariate\) .* rows of it hold .*({remedy}).*C\(x\)"):
            coding.covariate(cells)
    assert len(coding.covariate(cells, categorical=True).categories) == cells.nunique()


def test_grouped_thousands_and_a_common_word():
    with pytest.raises(cs.InputError, match="stored as text"):
        coding.covariate(column(f"{1000 * one:,.0f}" for one in VALUES))
    undetected = column("negative" if one < 6 else f"{one:.2f}" for one in VALUES)
    with pytest.raises(cs.InputError, match="different numbers, but .* 'negative'"):
        coding.covariate(undetected)
    with collect() as warnings:
        coding.covariate(undetected.astype("category"))
    assert "If it is a measurement" in warnings[0]


@pytest.mark.parametrize(
    "labels",
    [
        ["<=20", "20-50", ">50"],
        ["0", "1", "2", "3+"],
        ["10 mg", "20 mg", "40 mg", "80 mg"],
        ["<1", *(f"{age}-{age + 3} years" for age in range(1, 100, 4)), "101+"],
        [f"({low}.5,{low + 1}.5]" for low in range(30)],
        [f"[{low},{low + 1})" for low in range(30)],
        [f"I{code}.{code % 9}" for code in range(10, 70)],
        [*(f"{code}.0" for code in range(250, 280)), *(f"V{code}.1" for code in range(10, 50))],
        [f"{8000 + code}/3" for code in range(40)],
        [f"{ward}{wing}" for ward in range(1, 16) for wing in "AB"],
        [f"{year}F{plot}" for year in (1988, 1989, 1990) for plot in range(9)],
        [f"Site {site}" for site in range(40)],
        [f"{code} {chr(65 + code % 26)}{'ab'[code // 26]}ton" for code in range(40)],
    ],
    ids=lambda labels: labels[1],
)
@pytest.mark.parametrize("dtype", [object, "category"])
def test_true_categories_stay(labels, dtype):
    with collect() as warnings:
        assert set(coding.covariate(column(labels).astype(dtype)).categories) == set(labels)
    assert not warnings and len(coding.groups(column(labels))[1]) == len(labels)


def test_numeric_codes_that_are_declared_categories_stay():
    with collect() as warnings:
        for labels in (range(40), [f"{code}.01" for code in range(250, 290)]):
            assert len(coding.covariate(column(labels).astype("category")).categories) == 40
    assert not warnings


def test_a_file_is_refused_by_the_estimators(tmp_path):
    data = tied_cohort(200)
    spelt = [f"({one:.2f})" if one < 6 else f"{one:.2f}" for one in VALUES[:200]]
    data.assign(x=spelt).to_csv(path := tmp_path / "cohort.csv", index=False)
    for keywords in ({}, {"covariates": "x + g"}, {"missing": "impute"}):
        with pytest.raises(cs.InputError, match="plain minus"):
            cs.risk(path, **COHORT | keywords, horizon=5)
    with pytest.raises(cs.InputError, match="plain minus"):
        cs.strategy_risk(path, **COHORT, step=1, horizon=5)
    with pytest.raises(cs.InputError, match="subgroups .* plain minus"):
        cs.risk(data, **COHORT, horizon=5).subgroups(spelt)
