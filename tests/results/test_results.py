"""Diagnostics, reports and stored results."""

import json
import lzma
import pickle
import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import COHORT, DATA, estimates, numbers, tied_cohort

import causurv as cs

RISK = COHORT | {"horizon": 5}


def test_diagnostics_equal_their_definitions():
    data = tied_cohort(300)
    fit = cs.risk(data, **RISK, trim=0)
    checks, treated = fit.diagnostics(), data["a"] == 1
    chance = fit.models["treatment"].predict_proba(np.column_stack([data["x"], data["g"] == "v", data["g"] == "w"]))
    weights = 1 / chance[np.arange(300), data["a"]]
    spread = np.sqrt(data.groupby("a")["x"].var(ddof=0).mean())
    means = [
        [np.average(data["x"][rows], weights=w[rows]) for rows in (~treated, treated)] for w in (np.ones(300), weights)
    ]
    assert_allclose(checks.balance.iloc[0, 1:].astype(float), np.diff(means).ravel() / spread)
    assert checks["weights"]["effective_size"][1] == pytest.approx(
        weights[treated].sum() ** 2 / (weights[treated] ** 2).sum()
    )
    assert checks["at_risk"].set_index("time").loc[3, "treated"] == (data["time"][treated] >= 3).sum()
    assert checks["censoring"]["min"].min() == 1 < checks["censoring"]["max"].max()
    shifts = fit.influence[[2, 6]] / 300 / numbers(fit)[[2, 6], 1]
    assert checks["influential"]["subject"][0] == shifts.abs().max(axis=1).idxmax()
    row, inverse = checks["e_values"].iloc[0], 1 / estimates(fit, term="ratio")[0]
    assert inverse > 1 and row["e_value"] == pytest.approx(inverse + np.sqrt(inverse * (inverse - 1)))
    assert all(draw().has_data() for draw in (checks.plot_overlap, checks.plot_balance, checks.plot_weights))


def test_imbalance_and_a_dominant_subject_are_pointed_out():
    data = tied_cohort(300)
    assert "'x'" in cs.risk(data, **RISK, treatment_model="g").diagnostics().advice[0]
    known = np.where(data.index == data.query("a == 1 and event == 1 and time < 5").index[0], 0.001, 0.5)
    with pytest.warns(cs.FitWarning, match="One subject accounts for"):
        cs.risk(data, **RISK, treatment_model=known, trim=0)


class Tags(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_is_self_contained_anonymous_and_keeps_text_as_text(tmp_path):
    name, cause = "<script>alert(1)</script>", r"$\nope{$ & <b>"
    data = tied_cohort(200).rename(columns={"x": name}).assign(pid=[f"patient-{k}" for k in range(200)])
    data["event"] = data["event"].map({0: "none", 1: cause, 2: "_other"})
    fit = cs.risk(data, **RISK | {"covariates": [name], "horizon": [3, 5]}, censored="none", id="pid", random_state=77)
    page = Tags(fit.report(tmp_path / "report.html").read_text())
    assert not ({"script", "b", "link"} & (page.tags | Tags(fit._repr_html_()).tags))
    assert len(page.links) == 8 and all(link.startswith("data:image/") for link in page.links)
    for wanted in (name, cause, fit.finding(), "Ziersen", "random_state=77", f"numpy {np.__version__}", "E-values"):
        assert wanted in page.text
    assert "patient-" not in page.text and "patient-" in str(fit.diagnostics())


def test_the_recorded_call_repeats_the_analysis():
    data = tied_cohort(200)
    fit = cs.time_lost(data, **RISK, folds=3, random_state=None, outcome_model={1: "x"})
    assert_allclose(numbers(eval(json.loads(fit.to_json())["call"], {"cs": cs, "data": data})), numbers(fit))


def test_output_never_replaces_the_input_or_leaves_half_a_file(tmp_path, monkeypatch):
    tied_cohort().to_csv(source := tmp_path / "cohort.csv")
    (link := tmp_path / "link.html").symlink_to(source)
    fit, before = cs.risk(cs.read(source), **RISK), source.read_bytes()
    for write, target in ((fit.report, source), (fit.report, link), (fit.to_json, source)):
        with pytest.raises(cs.InputError, match="already uses that file"):
            write(target)
    (old := tmp_path / "old.json").write_text("kept")

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(cs.InputError, match="No space left"):
        fit.to_json(old)
    assert (source.read_bytes(), old.read_text(), len(list(tmp_path.iterdir()))) == (before, "kept", 3)


@pytest.mark.parametrize("horizon", [5, [2, 4, 6]])
@pytest.mark.parametrize("term", ["arms", "difference", "ratio"])
def test_plots_have_labels_with_units(term, horizon):
    ax = cs.time_lost(tied_cohort(), **RISK | {"horizon": horizon}, time_unit="months").plot(
        term=term, band=True, cause=2
    )
    assert re.search("months", ax.get_xlabel()) and "ime lost to cause 2" in ax.get_xlabel() + ax.get_ylabel()


def test_a_result_from_a_newer_format_is_refused(monkeypatch):
    fit = cs.risk(tied_cohort(), **RISK)
    with monkeypatch.context() as patch:
        patch.setattr("causurv.storage.records.FORMAT_VERSION", 5)
        stored = pickle.dumps(fit)
    with pytest.raises(cs.InputError, match="newer causurv"):
        pickle.loads(stored)


@pytest.mark.skipif(pd.__version__ < "3", reason="pandas 2 cannot open what pandas 3 pickled")
def test_stored_results_of_version_1_open(tmp_path):
    stored = pickle.loads(lzma.decompress((DATA / "stored" / "results-1.pickle.xz").read_bytes()))
    for fit, values in stored:
        assert_allclose(estimates(fit), values)
        assert fit.influence.shape[1] == len(values) and fit.report(tmp_path / "report.html").stat().st_size
    incidence, hazards, counts, timing = (fit for fit, _ in stored)
    assert all(map(len, [incidence.importance(), hazards.constancy(), counts.test(), timing.effect(1)]))


def test_stored_features_of_version_1_open():
    features = cs.Features.load(DATA / "stored" / "features-1.npz")
    assert (features.names, features.subjects, features.id) == (("E11", "I10"), ["1", "2", "3"], "pid")
    assert features.matrix.toarray().tolist() == [[1, 1], [0, 1], [0, 0]]
