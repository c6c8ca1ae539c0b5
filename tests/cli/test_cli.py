import io
import json
import subprocess
import sys

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import COHORT, EVENTS, VISITS, estimates, tied_cohort, tied_events, visits

import causurv as cs


def flags(options):
    return [
        f"--{name.replace('_', '-')}={','.join(map(str, v)) if isinstance(v, list) else v}"
        for name, v in options.items()
    ]


RISK = flags(COHORT | {"horizon": 5})


@pytest.mark.parametrize(
    ("function", "make", "options", "extras"),
    [
        (cs.risk, tied_cohort, COHORT | {"horizon": [3, 5], "method": ["aipw", "ipw"]}, ["--importance"]),
        (
            cs.time_lost,
            tied_cohort,
            COHORT | {"horizon": 5, "folds": 3, "random_state": 4, "max_times": None},
            ["--subgroups=g"],
        ),
        (
            cs.restricted_mean,
            tied_cohort,
            COHORT | {"horizon": 5, "covariates": "bs(x, df=3) + g", "trim": 0.2},
            ["--diagnostics"],
        ),
        (cs.hazard_difference, tied_cohort, COHORT | {"censoring_model": True, "covariates": []}, ["--test"]),
        (cs.mean_count, tied_events, EVENTS | {"terminal": "death"}, ["--test"]),
        (cs.treatment_timing, visits, VISITS, ["--effect-at=0,1", "--sensitivity=-1,1"]),
    ],
)
def test_each_subcommand_gives_its_functions_numbers(run, function, make, options, extras):
    make().to_csv("data.csv", index=False)
    command, expected = (
        [function.__name__.replace("_", "-"), "data.csv", *flags(options)],
        function(make(), **options),
    )
    code, out, _ = run(*command, "--format", "csv")
    table = pd.read_csv(io.StringIO(out))
    assert code == 0 and list(table) == list(expected.to_frame())
    assert_allclose(table["estimate"], estimates(expected))
    stored = json.loads(run(*command, *extras, "--format", "json")[1])
    assert len(stored) >= len(json.loads(expected.to_json())) + len(extras)
    assert pd.read_csv(io.StringIO(run(*command, *extras, "--format", "csv")[1]))["table"].nunique() > len(extras)
    code, out, err = run(*command, *extras, "--report", "report.html", "--plot", "plot.pdf")
    assert code == 0 and expected.finding() in " ".join(out.split()) and "Wrote report.html\nWrote plot.pdf" in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["cohort.csv", *RISK, "--covariates=x,gg"], "Did you mean 'g'"),
        (["cohort.csv", *RISK, "--horizon=soon"], "--horizon 'soon' must be numbers"),
        (["cohort.csv", *RISK, "--censored=9"], "--no-censoring"),
        (["cohort.csv", *RISK, "--output=cohort.csv"], "already uses that file"),
        (["cohort.csv", *RISK, "--output=a.html", "--report=a.html"], "already uses that file"),
        (["cohort.csv", *RISK, "--report=nowhere/report.html"], "folder does not exist"),
        (["cohort.csv", *RISK, "--features=cohort.csv"], "Cannot read features"),
        (["cohort.csv", *RISK, "--folds=many"], "--folds"),
        (["absent.csv", *RISK], "Cannot open 'absent.csv'"),
        (["cohort.csv"], "Missing option"),
    ],
)
def test_bad_input_exits_with_2(run, arguments, message, tmp_path):
    code, out, err = run("risk", *arguments)
    assert (code, out) == (2, "") and message in err
    assert [path.name for path in tmp_path.iterdir()] == ["cohort.csv"] and len(pd.read_csv("cohort.csv")) == 80


def test_a_label_that_looks_like_a_formula_stays_text_in_csv(run):
    data = tied_cohort()
    data.assign(event=data["event"].map({0: "0", 1: "=1+1", 2: "@x"})).to_csv("data.csv", index=False)
    assert run("risk", "data.csv", *RISK, "--output", "out.csv")[:2] == (0, "")
    table = pd.read_csv("out.csv")
    assert table["cause"].unique().tolist() == ["'=1+1", "'@x"] and table["estimate"].min() < 0


def test_warnings_go_to_standard_error(run):
    code, out, err = run("risk", "cohort.csv", *RISK, "--trim=0.4")
    assert code == 0 and "clipped" in err and "Warning" not in out


def test_odd_names_in_a_list_of_covariates(run):
    tied_cohort().rename(columns={"x": "weight (kg), dry", "g": "a+b"}).to_csv("data.csv", index=False)
    expected = run("risk", "cohort.csv", *RISK)[1]
    assert run("risk", "data.csv", *RISK, '--covariates="weight (kg), dry", a+b')[1] == expected
    assert run("risk", "cohort.csv", *RISK, "--covariates=g,I(2 * x)")[1] == expected


def test_codes_feed_the_lasso(run):
    cohort, features = cs.simulation.simulate("claims", 1500)
    rows, columns = features.matrix.nonzero()
    pd.DataFrame({"id": rows, "code": columns}).to_csv("long.csv", index=False)
    cohort[::-1].to_csv("data.csv", index=False)
    assert run("codes", "long.csv", "--id=id", "--code=code", "--subjects=data.csv", "--output=codes.npz")[0] == 0
    options = COHORT | {"covariates": [], "learners": "lasso", "folds": 1}
    out = run("hazard-difference", "data.csv", *flags(options), "--features=codes.npz", "--format=csv")[1]
    common = features.matrix[:, features.matrix.sum(axis=0) >= 10]
    assert_allclose(
        pd.read_csv(io.StringIO(out))["estimate"],
        estimates(cs.hazard_difference(cohort, **options, features=common)),
        rtol=1e-4,
    )


def test_simulate_and_study(run):
    assert "yang-irregular" in run("simulate")[1]
    table = pd.read_csv(io.StringIO(run("simulate", "rava-3", "--n=50", "--seed=2")[1]))
    assert_allclose(table, cs.simulation.simulate("rava-3", 50, seed=2))
    code, out, _ = run("study", "rava-1", "--replications=3", "--n-jobs=1")
    assert code == 0 and "3 replications" in out and "-0.012 0.156 0.146 0.93" in out
    assert run("study", "rava-9")[0] == run("simulate", "claims", "--n=20")[0] == 2


def test_the_demo(run, tmp_path):
    code, out, _ = run("demo")
    assert code == 0 and "unadjusted" in out and "-12.3 percentage points" in " ".join(out.split())
    assert sorted(path.name for path in (tmp_path / "causurv-demo").iterdir()) == [
        "curves.png",
        "report.docx",
        "report.html",
    ]


def test_standard_input_and_progress_in_a_real_process():
    command = [
        sys.executable,
        "-m",
        "causurv",
        "risk",
        "-",
        *RISK,
        "--variance=bootstrap",
        "--resamples=20",
        "--progress",
        "--format=json",
    ]
    done = subprocess.run(
        command, input=tied_cohort().to_csv(sep=";", decimal=",").encode("utf-16"), capture_output=True
    )
    assert done.returncode == 0 and b"Bootstrap" in done.stderr
    assert_allclose(
        [row["estimate"] for row in json.loads(done.stdout)["estimates"]],
        estimates(cs.risk(tied_cohort(), **COHORT, horizon=5)),
    )
