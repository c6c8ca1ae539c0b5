import inspect
import io
import json
import math
import os
import sys
from pathlib import Path

import joblib
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import COHORT, estimates, tied_cohort
from test_cli import RISK

import causurv as cs
from causurv.cli import main, options
from causurv.display.workbook import as_workbook
from causurv.runtime.tasks import run_tasks
from causurv.runtime.threads import budget

posix = pytest.mark.skipif(os.name != "posix", reason="needs /dev")
READERS = {
    "csv": pd.read_csv,
    "TSV": lambda name: pd.read_csv(name, sep="\t"),
    "xlsx": lambda name: pd.read_excel(name, engine="openpyxl"),
}


@pytest.mark.parametrize("suffix", READERS)
def test_the_name_says_the_format(run, suffix):
    name, read = f"out.{suffix}", READERS[suffix]
    assert run("risk", "cohort.csv", *RISK, "-o", name)[:2] == (0, "")
    assert_allclose(read(name)["estimate"], estimates(cs.risk(tied_cohort(), **COHORT, horizon=5)))
    assert run("simulate", "rava-3", "--n=20", "-o", name)[0] == 0
    assert_allclose(read(name), cs.simulation.simulate("rava-3", 20))
    assert run("study", "rava-1", "--replications=2", "--n=100", "--n-jobs=1", "-o", name)[0] == 0
    assert "coverage" in read(name)


def test_other_names(run):
    assert run("simulate", "rava-3", "--n=20", "-o", "data.json")[0] == 0
    assert_allclose(pd.DataFrame(json.loads(Path("data.json").read_text())), cs.simulation.simulate("rava-3", 20))
    assert run("risk", "cohort.csv", *RISK, "--format=csv", "-o", "out.txt")[0] == 0
    assert Path("out.txt").read_text() == run("risk", "cohort.csv", *RISK, "--format=csv", "-o", "-")[1]
    assert run("risk", "cohort.csv", *RISK, "-o", "run.2")[0] == 0 and "80 subjects" in Path("run.2").read_text()


def test_a_workbook_has_a_sheet_for_each_table_and_the_warnings(run):
    assert run("risk", "cohort.csv", *RISK, "--trim=0.4", "--diagnostics", "-o", "out.xlsx")[0] == 0
    sheets = pd.read_excel("out.xlsx", sheet_name=None, engine="openpyxl")
    assert {"estimates", "balance"} < set(sheets)
    assert sheets["notes"].query("kind == 'warning'")["text"].str.contains("clipped").any()


def test_text_stays_text_in_a_workbook():
    texts = ["=1+1", "{=A1}", "007", "1-2", "#N/A", "mailto:a", "<r>&</r>", "≥20 mg"]
    table = pd.DataFrame({"=x": [*texts, 10**17 + 1, math.inf, 0.25]}, dtype=object)
    cells = openpyxl.load_workbook(io.BytesIO(as_workbook({"one": table})))["one"]["A"]
    assert [cell.value for cell in cells] == ["=x", *texts, "100000000000000001", "inf", 0.25]
    assert {cell.data_type for cell in cells[:-1]} == {"s"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["risk", "absent.csv", *RISK, "-o", "out.parquet"], "is not .parquet"),
        (["risk", "absent.csv", *RISK, "-o", "out.csv.gz"], "is not .gz"),
        (["risk", "absent.csv", *RISK, "-o", "out.json", "--format=csv"], "contradicts"),
        (["risk", "absent.csv", *RISK, "--format=xlsx"], "--output FILE.xlsx"),
        (["risk", "absent.csv", *RISK, "--report=out.pdf"], "End the name in .html or .docx"),
        (["risk", "absent.csv", *RISK, "--plot=out"], "End the name in .png"),
        (["risk", "absent.csv", *RISK, "-o", "x" * 300], "Cannot write"),
        (["risk", "absent.csv", *RISK, "--features=cohort.csv", "-o", "./cohort.csv"], "already uses"),
        (["codes", "absent.csv", "--id=id", "--code=c", "-o", "out.csv"], "End the name in .npz"),
        (["codes", "absent.csv", "--id=id", "--code=c", "--subjects=cohort.csv", "-o", "cohort.csv"], "already uses"),
        (["simulate", "absent", "-o", "out.dta"], "is not .dta"),
        (["simulate", "absent", "--features=out.xlsx"], "End the name in .npz"),
        (["study", "absent", "-o", "out.html"], "is not .html"),
        (["study", "absent", "--checkpoint=out", "-o", "out"], "already uses"),
    ],
)
def test_outputs_are_refused_before_any_work(run, arguments, message, tmp_path):
    code, _, err = run(*arguments)
    assert code == 2 and message in err
    assert [path.name for path in tmp_path.iterdir()] == ["cohort.csv"]


def test_a_result_refuses_a_name_of_another_format(tmp_path):
    fit = cs.risk(tied_cohort(), **COHORT, horizon=5)
    for write in (fit.report, fit.to_json):
        with pytest.raises(cs.InputError, match="is not .xlsx"):
            write(tmp_path / "out.xlsx")


@posix
def test_an_open_stream_is_written_to_and_an_input_behind_it_is_not(run):
    Path("log").write_text("earlier\n")
    with Path("log").open("a") as log, Path("cohort.csv").open("a") as cohort:
        Path("link").symlink_to(f"/dev/fd/{log.fileno()}")
        assert run("risk", "cohort.csv", *RISK, "-o", "link", "--format=csv")[0] == 0
        assert run("risk", "cohort.csv", *RISK, "-o", f"/dev/fd/{cohort.fileno()}")[0] == 2
    assert Path("log").read_text().startswith("earlier\nmethod,") and len(pd.read_csv("cohort.csv")) == 80


@posix
def test_a_named_pipe_stays_a_pipe(run):
    os.mkfifo("pipe")
    with os.fdopen(os.open("pipe", os.O_RDONLY | os.O_NONBLOCK)) as reader:
        assert run("simulate", "rava-3", "--n=5", "-o", "pipe")[0] == 0
        assert len(pd.read_csv(reader)) == 5 and Path("pipe").is_fifo()


def run_into(stream, monkeypatch, *arguments):
    with monkeypatch.context() as patch, pytest.raises(SystemExit) as stopped:
        patch.setattr(sys, "stdout", stream)
        main(list(arguments))
    return stopped.value.code


def test_a_closed_pipe_ends_quietly_and_files_are_still_written(run, monkeypatch):
    read, write = os.pipe()
    os.close(read)
    with os.fdopen(write, "w") as pipe:
        assert run_into(pipe, monkeypatch, "risk", "cohort.csv", *RISK, "--plot=plot.svg") == 0
    assert Path("plot.svg").exists()


@pytest.mark.parametrize(("form", "expected"), [("table", rb"\u226520"), ("csv", "≥20".encode())])
def test_a_windows_code_page(run, monkeypatch, form, expected):
    data = tied_cohort()
    data.assign(event=data["event"].map({0: "0", 1: "≥20", 2: "low"})).to_csv("data.csv", index=False)
    stream = io.TextIOWrapper(io.BytesIO(), "cp1252", "surrogateescape")
    assert run_into(stream, monkeypatch, "risk", "data.csv", *RISK, "--format", form) == 0
    assert expected in stream.buffer.getvalue()


def test_the_values_of_censored():
    labels = [0, 1, "alive, well"]
    assert [options.censored(text, labels) for text in ("0", "alive, well", "None")] == [0, "alive, well", None]
    assert options.censored('0, "alive, well",NAN', labels) == ["0", "alive, well", math.nan]
    assert math.isnan(options.censored("nan", labels))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cs.risk(None, covariate=[]), r"^risk\(\) .* 'covariate'. Did you mean 'covariates'"),
        (lambda: cs.mean_count(None, seed=1), r"^mean_count\(\) .* Its keywords are .*random_state"),
        (lambda: cs.HazardForest(randomstate=1), r"^HazardForest\(\) .* 'random_state'"),
        (lambda: cs.Features.load(pth="x"), r"^Features.load\(\) .* 'path'"),
        (lambda: cs.risk(tied_cohort(), **COHORT, horizon=5).plot(couse=1), r"^IncidenceResult.plot\(\) .* 'cause'"),
    ],
)
def test_a_misspelt_keyword(call, message):
    with pytest.raises(TypeError, match=message):
        call()


def test_every_public_function_suggests_its_keywords():
    public = [getattr(module, name) for module in (cs, cs.simulation) for name in module.__all__]
    for function in filter(inspect.isfunction, public):
        for keyword in inspect.signature(function).parameters:
            with pytest.raises(TypeError, match=rf"^{function.__name__}\(\) .* Did you mean '{keyword}'"):
                function(**{keyword.upper(): None})


class AllAtOnce(joblib.parallel.ThreadingBackend):
    supports_return_generator = False


@pytest.mark.parametrize("backend", ["multiprocessing", "sequential", AllAtOnce(nesting_level=0)])
def test_tasks_run_under_any_backend(backend):
    with joblib.parallel_config(backend=backend), budget(1):
        assert list(run_tasks(lambda item: 2 * item, range(3), "Doubling")) == [0, 2, 4]
