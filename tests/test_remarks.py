"""Warnings and notes are strings with stable codes, and nothing depends on their words."""

import ast
import copy
import dataclasses
import json
import pickle
import re
import sys
import warnings
from typing import get_args

import numpy as np
import pytest
from support import COHORT, EVENTS, ROOT, VISITS, load, tied_cohort, tied_events

import causurv as cs
from causurv import remarks
from causurv.counts import Count, Derived, Describing, Sensitive, joined
from causurv.effects.frame import _merged
from causurv.nuisance.bounds import report_trimming
from causurv.remark_codes import NoteCode, WarningCode
from causurv.remarks import Remark

RISK = COHORT | {"horizon": 5, "n_jobs": 1}
GAPS = "x = x.mask(index < 3)"


@pytest.fixture(autouse=True)
def no_category_asked_for(monkeypatch):
    monkeypatch.setattr(remarks, "_categories", {})


def dropping():
    return cs.risk(tied_cohort().eval(GAPS), **RISK, missing="drop")


def test_a_warning_is_a_string_with_a_code_and_fields():
    with pytest.warns(cs.FitWarning) as caught:
        fit = dropping()
    said = fit.warnings[0]
    assert isinstance(said, str) and said.startswith("Dropped 3 subjects") and said in {str(said)}
    assert (said.code, said.fields) == ("subjects_dropped", {"columns": ("x",), "subjects": 3})
    assert type(said.fields["subjects"]) is int
    raised = caught[0].message
    assert (type(raised), str(raised), raised.code, raised.fields) == (cs.FitWarning, said, said.code, said.fields)
    assert "[subjects_dropped]" in str(fit)
    assert cs.FitWarning("Someone else's.").code == "uncoded"


def test_codes_survive_json_and_pickles():
    fit = dropping()
    written = json.loads(fit.to_json())
    assert written["warning_codes"] == [said.code for said in fit.warnings] and written["warnings"] == [*fit.warnings]
    assert written["note_codes"] == [said.code for said in fit.notes] != []
    for restored in (pickle.loads(pickle.dumps(fit)).warnings, pickle.loads(pickle.dumps(fit.warnings))):
        assert [(said, vars(said)) for said in restored] == [(said, vars(said)) for said in fit.warnings]
    assert copy.deepcopy(fit).warnings[0].code == "subjects_dropped"
    assert pickle.loads(pickle.dumps(cs.FitWarning.of("subjects_dropped")(fit.warnings[0]))).code == "subjects_dropped"


def every_piece():
    few = Count(3, "subject", of=400)
    share, age = Derived(" (0.8%)", (few,), ""), Describing(", aged 61", few, "")
    return "Lost " + few + share + age + Sensitive(" by 7.25", " early") + "."


COPIES = [copy.copy, copy.deepcopy, *(lambda one, p=p: pickle.loads(pickle.dumps(one, p)) for p in (2, 5))]


@pytest.mark.parametrize("copied", COPIES)
def test_pieces_survive_copies_alone_in_a_warning_and_in_a_result(copied):
    said = Remark(every_piece(), "subjects_dropped", {"subjects": 3})
    assert said == "Lost 3 subjects (0.8%), aged 61 by 7.25." and said._words == every_piece()
    fit = dataclasses.replace(dropping(), warnings=(said,))
    for one in (copied(said), copied(cs.FitWarning(said))._remark, copied(fit).warnings[0]):
        assert (one, vars(one)) == (said, vars(said))


def test_a_stored_remark_holds_no_code_and_no_class_of_piece():
    said = Remark(Derived("1%", (Count(np.int64(3)),), anew=lambda n: "2%"))
    assert not re.search(b"counts|numpy", pickle.dumps(said))
    assert pickle.loads(pickle.dumps(said))._words == Derived("1%", (Count(3),))


def test_framing_and_merging_keep_the_pieces():
    with remarks.collect() as said:
        for model in ("The first model", "The second model"):
            with remarks.about_model(model):
                remarks.warn("few_events", every_piece())
    (merged,) = _merged(said)
    assert merged._words.parts == ("The first model, the second model: Lost ", *every_piece().parts[1:])
    assert merged._framed("", " Twice.")._words.parts[1:] == (*every_piece().parts[1:-1], ". Twice.")


def test_unknown_counts_stay_unknown():
    old = pickle.loads(
        b"ccopy_reg\n_reconstructor\n(ccausurv.remarks\nRemark\nc__builtin__\nunicode\nVA: 3 left.\ntR"
        b"(dVcode\nVfew_events\nsVfields\n(dsb."
    )
    assert (old, old.code) == ("A: 3 left.", "few_events")
    for one in (
        old._framed("B: "),
        old._reworded("3 gone."),
        old._without("A: "),
        Remark(old),
        *(f(old) for f in COPIES),
    ):
        assert one._words is None


def test_a_filter_acts_on_one_code_and_leaves_the_result_whole():
    data = tied_cohort().eval(GAPS).assign(one="same")
    with warnings.catch_warnings(record=True, action="always") as caught:
        warnings.simplefilter("ignore", cs.FitWarning.of("subjects_dropped"))
        fit = cs.risk(data, **RISK | {"covariates": ["x", "one"]}, missing="drop")
    raised = {one.message.code for one in caught}
    assert "constant_covariates" in raised and {said.code for said in fit.warnings} - raised == {"subjects_dropped"}
    stopping = warnings.catch_warnings(action="error", category=cs.FitWarning.of("subjects_dropped"))
    with stopping, pytest.raises(cs.FitWarning, match="Dropped 3"):
        dropping()
    with pytest.raises(cs.InputError, match="Did you mean 'subjects_dropped'"):
        cs.FitWarning.of("subject_dropped")
    with pytest.raises(cs.InputError, match="code of a note"):
        cs.FitWarning.of("trimmed")


def test_the_command_line_prints_codes_and_filters_by_them(run):
    tied_cohort().eval(GAPS).to_csv("gaps.csv", index=False)
    line = "risk gaps.csv --time time --event event --treatment a --covariates x --horizon 5 --missing drop -o out.json"
    assert "[subjects_dropped]" in run(*line.split())[2]
    status, _, printed = run(*line.split(), "--ignore-warnings", "imbalance, subjects_dropped")
    assert status == 0 and "Dropped" not in printed
    with open("out.json") as file:  # noqa: PTH123
        assert "subjects_dropped" in json.load(file)["warning_codes"]
    status, _, printed = run(*line.split(), "--ignore-warnings", "nonsense")
    assert status == 2 and "not the code of a warning" in printed


def test_what_several_models_say_is_said_once_with_all_their_names():
    data = tied_cohort().eval("twice = 2 * x").replace({"event": {1: "grade 3.5"}}).astype({"event": str})
    fit = cs.risk(data, **RISK | {"covariates": ["x", "twice"]}, censored="0")
    (said,) = [one for one in fit.warnings if one.code == "collinear_columns"]
    assert said.fields["columns"] == ("twice",) and len(said.fields["models"]) == 4
    assert all(name[1:] in said for name in said.fields["models"])


def unusual_fits():
    """Calls in which warnings are merged over models or imputations, or withdrawn."""
    rng, data = np.random.default_rng(0), tied_cohort(300).eval("twice = 2 * x")
    late = data.assign(late=rng.random(300) < 0.3)
    late.loc[late["late"], "event"] *= late["time"] < 2
    late.loc[late["late"], "time"] = late["time"].clip(upper=2)
    exact = data.assign(time=data["time"] - rng.random(300))
    return [
        cs.risk(data, **RISK | {"covariates": ["x", "twice"]}),
        cs.risk([data, data.assign(x=-data["x"])], **RISK | {"covariates": ["x", "twice"]}),
        cs.risk(late, **RISK | {"covariates": ["x", "late"]}),
        cs.risk(exact, **RISK, outcome_model="a + x + strata(g)"),
        cs.hazard_difference(
            data.eval("a = a * (1 + index % 2)"), **COHORT | {"covariates": ["x", "twice"]}, reference=0
        ),
    ]


def test_rewording_every_message_changes_nothing_else(monkeypatch):
    def said():
        return [[(one.code, one.fields) for one in fit.warnings + fit.notes] for fit in unusual_fits()]

    before, make = said(), Remark.__new__

    def backwards(cls, text, *more):
        is_new = sys._getframe(1).f_code.co_name in ("warn", "note")
        return make(cls, str(text)[::-1] if is_new else text, *more)

    monkeypatch.setattr(Remark, "__new__", backwards)
    assert said() == before and "snmuloc raenilloc" in " ".join(unusual_fits()[0].warnings)


PEOPLE = r"(subject|row|event|death|visit|measurement|follower|starter|weight|propensity score)s?\b"


def untyped_counts(node):
    """The lines under a node that write a number of people as plain text, other than for an error."""
    called = ast.unparse(node.func) if isinstance(node, ast.Call) else ""
    if isinstance(node, ast.Raise) or called.endswith("refuse") or called in ("Derived", "Sensitive"):
        return
    if called == "count" and re.search(PEOPLE, ast.unparse(node.args[1])):
        yield node.lineno
    if isinstance(node, ast.JoinedStr):
        shape = "".join(part.value if isinstance(part, ast.Constant) else "#" for part in node.values)
        if re.search(rf"# {PEOPLE}(?<=s)|(count as|worth|worth about) #(?! of equal size)", shape):
            yield node.lineno
    for child in ast.iter_child_nodes(node):
        yield from untyped_counts(child)


def test_no_function_that_remarks_writes_a_count_of_people_as_plain_text():
    for plain in ("count(n, 'missing measurement')", "f'{n:,} subjects'", "f'worth about {n}'"):
        assert list(untyped_counts(ast.parse(f"warn('few', {plain})"))) == [1]
    found = [
        f"{path.relative_to(ROOT)}:{line}"
        for path in (ROOT / "src" / "causurv").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.FunctionDef)
        and any(isinstance(one, ast.Name) and one.id in ("warn", "note", "Remark") for one in ast.walk(node))
        for line in untyped_counts(node)
    ]
    assert found == [], "Use Count from causurv.counts, so that a report can hide it."


def unkind_fits():
    """Calls with tiny groups, gaps and odd cells. Every id and row label starts with PID."""

    def named(data):
        data = data.assign(id="PID" + data["id"].astype(str))
        return data.set_axis([f"PID{row}" for row in range(len(data))])

    data = named(tied_cohort(300).assign(id=range(300), row=range(300)))
    tiny, uneven = data.eval("a = 1 * (row < 3)"), data.eval("w = 1 + 500 * (row < 4)")
    long = named(load("sustained_1500.csv").query("id < 60").eval("level = level.mask(index % 50 == 7 and start > 0)"))
    steps = {"id": "id", "start": "start", "time": "stop", "event": "event", "treatment": "a", "covariates": ["level"]}
    rules = {
        "none": "start_when(level > 1000)",
        "all": "always",
        "by id": lambda row: (row["record"] < "PID3") | (row["record"] == "nobody"),
    }
    events = named(tied_events()).query("a == 0 or time < 8")
    return [
        cs.risk(data.eval("x = x.mask(row >= 12)"), **RISK, missing="impute", imputations=2),
        cs.risk(data.eval("event = 1 * (row < 2)"), **RISK | {"horizon": 8}),
        cs.risk(data, **RISK, treatment_model=np.where(data["row"] < 3, 0.001, 0.5), trim=0),
        cs.risk(data.eval("x = x.mask(row < 3).mask(row == 5, -999)"), **RISK, missing="drop"),
        cs.risk(data.eval("site = row % 3"), **RISK, cluster="site", trim=0.3),
        cs.risk(tiny, **RISK | {"horizon": 1}, trim=0.05),
        cs.risk(data.eval("a = a.mask(row < 3, 2)"), **RISK | {"horizon": 1}, reference=0),
        cs.hazard_ratio(data.iloc[:40], **RISK),
        cs.hazard_difference(uneven, **COHORT, weights="w"),
        cs.hazard_difference(tiny, **COHORT),
        cs.mean_count(events, **EVENTS, horizon=9, n_jobs=1),
        cs.strategy_risk(long.assign(record=long["id"]), **steps, step=1, horizon=4, strategies=rules, n_jobs=1),
        cs.treatment_timing(named(load("visits_1000.csv").query("id < 50")), **VISITS, n_jobs=1),
    ]


# What a figure in plain text may be: a name, an arm, a keyword, a time, a rule of thumb, or a statistic of a whole fit.
NOT_A_COUNT = re.compile(
    r"'[^' ]*'|condition '.*?'"
    r"|\b(a =|\w+=|cause|event|model of|which is|time|horizon is|fewer than|p =|capped at) ?[\d.e-]+"
    r"|events: [\d, ]+|clipped to \[.*?\]|[\d.]+ standard (errors|deviations)|of 0 or 1"
    r"|needs \d+|(\d+ of )?\d+ (ratio|term|coefficient|imputation)|information (of|is at most) [\d.]+|by over 5%"
    r"|\d+ clusters, worth [\d.]+|accounts for \d+% of the variance"
)


def test_every_figure_in_plain_text_is_accounted_for_and_no_id_is_said():
    ours = [said for fit in unkind_fits() for said in fit.warnings + fit.notes]
    for said in ours:
        plain = "|".join(part for part in joined([said._words]).parts if isinstance(part, str))
        assert not re.search(r"\d", NOT_A_COUNT.sub("", plain)) and "PID" not in said, said
    assert len({said.code for said in ours if not isinstance(said._words, str)}) >= 10


def test_a_verb_that_betrays_a_count_goes_with_it():
    with remarks.noting() as said:
        report_trimming(None, np.arange(400) < 1, "weight", "capped", "")
    one = Count(1, "weight", of=400)
    assert said == ["1 weight of 400 was capped by the default trim."]
    assert {one, Derived("was", (one,), "were")} <= set(said[0]._words.parts)


def test_the_manual_lists_every_code_and_the_source_uses_every_code():
    page = (ROOT / "docs" / "warnings.md").read_text().partition("\n## Warnings\n")[2]
    listed = [re.findall(r"^\| `(\w+)` \|", part, re.MULTILINE) for part in page.split("\n## Notes\n")]
    assert list(map(sorted, listed)) == [sorted(get_args(WarningCode)), sorted(get_args(NoteCode))]
    used = set()
    for path in (ROOT / "src" / "causurv").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("warn", "note", "Remark"):
                used |= {one.value for one in node.args[:2] if isinstance(one, ast.Constant)}
    assert {*listed[0], *listed[1]} <= used
