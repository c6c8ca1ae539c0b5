"""The report: its order, its two formats, labels and hidden counts."""

import json
import re
from html import escape

import docx
import numpy as np
import pytest
from matplotlib.figure import Figure
from support import tied_cohort

import causurv as cs
from causurv.cli import options
from causurv.display import html, outline, word
from causurv.display.labels import Labels
from causurv.display.tables import Table
from causurv.results.report import assembly

MARKUP = "<b>$x^{$ & \x07size</b>"
LABELS = {"hormon": "Therapy", "hormon=1": "Given", "size": MARKUP, ("size", "<=20"): "Small", "recurrence": "relapse"}


@pytest.fixture(scope="module")
def data():
    table = cs.datasets.rotterdam().iloc[::3].reset_index(drop=True).assign(w=1.0).astype({"age": float})
    table.loc[:2, "age"], table.loc[3:9, "w"] = np.nan, 0.0
    return table


@pytest.fixture(scope="module")
def fit(data):
    columns = {"time": "days", "event": "event", "censored": "censored", "treatment": "hormon", "weights": "w"}
    return cs.risk(data, **columns, covariates=["age", "size"], horizon=1826, missing="drop", max_times=20)


def blocks(fit, monkeypatch, cause=None, **keywords):
    """The outline of the report, with nothing drawn."""
    monkeypatch.setattr(assembly, "_rendered", lambda report, kind: outline.outline(report))
    return assembly.written(fit, "html", assembly.Contents(cause=cause), **keywords)


def words(blocks):
    return " ".join(str(vars(block)) for block in blocks if not isinstance(block, outline.Gallery))


def test_the_order_and_who_was_included(fit, data, monkeypatch):
    found = blocks(fit, monkeypatch)
    headings = [block.text for block in found if isinstance(block, outline.Heading) and block.level == 2]
    assert headings == ["Methods", "Results", "References", "Appendix"]
    assert f"had {len(data)} rows. Dropped: 3 subjects for missing values, and 7 subjects for a weight" in words(found)
    assert fit.finding().count("percentage points") == 2 and ". The risk of" in fit.finding()
    characteristics, flow = [block for block in found if isinstance(block, Table)][:2]
    assert characteristics.caption.startswith("Table 1.")
    rows, treated = dict(zip(flow.header, flow.rows[1].cells)), data[10:].query("hormon == 1")
    assert rows["Subjects"] == str(len(treated))
    assert rows["Events: recurrence"] == str(len(treated.query("event == 'recurrence' and days <= 1826")))
    assert rows["Censored earlier"] == str(len(treated.query("event == 'censored' and days < 1826")))


def test_labels_reach_everything_but_the_call_and_leave_the_fit_alone(fit, monkeypatch):
    before = fit.finding()
    found = [
        one for one in blocks(fit, monkeypatch, labels=LABELS) if getattr(one, "style", "") not in ("code", "warning")
    ]
    assert not re.search(r"hormon|recurrence|\[T\.", words(found))
    assert "with Given and" in found[2].text and "Therapy = 0" in found[2].text and fit.finding() == before
    for draw in (fit.plot, fit.plot_curve, fit.diagnostics().plot_overlap, fit.diagnostics().plot_weights):
        ax = draw(Figure().subplots(), labels=LABELS)
        said = " ".join(one.get_text() for one in ax.figure.findobj(lambda one: hasattr(one, "get_text")))
        assert "Given" in said and "hormon" not in said
    ticks = fit.diagnostics().plot_balance(Figure().subplots(), labels={"size": {"<=20": "Small"}}).get_yticklabels()
    assert "size: Small" in [tick.get_text() for tick in ticks]


def test_bad_labels_and_thresholds(fit, tmp_path):
    with pytest.warns(cs.FitWarning, match="Ignored the labels of 'hormone'"):
        fit.summary(labels={"hormone": "Therapy"})
    for keywords, message in (
        ({"labels": {"hormon": {0: "A", 1: "A"}}}, "same name"),
        ({"labels": ["age"]}, "must be a dict"),
        ({"labels": {"age": 3}}, "must be text"),
        ({"suppress": 2.5}, "whole number"),
        ({"round_counts": True}, "round_counts=True must be a whole number"),
        ({"cause": "relapse"}, "Choose from 'death', 'recurrence'"),
    ):
        with pytest.raises(cs.InputError, match=message):
            fit.report(tmp_path / "report.docx", **keywords)
    assert not list(tmp_path.iterdir())
    names = type(fit._names)({"a": (0, 1)}, (1, 2), "status", type(fit._arms)("a", (0, 1)))
    with pytest.raises(cs.InputError, match="'a=1', 'cause=1'"):
        names.checked({1: "Relapse"})
    labels = names.checked({"status=1": "Relapse", 2: "Death"})
    assert (labels.cause(1), labels.cause(2), labels.arm("a", 1)) == ("Relapse", "Death", "a = 1")


def test_small_counts_are_hidden(fit, monkeypatch):
    said = words(blocks(fit, monkeypatch, suppress=5))
    assert "Dropped <5 subjects" in said and "(<5 rows)" in said and "values', '<5'" in said
    assert not re.search(r"\b[1-4] (subject|row)", said) and "The data had" not in said


def test_the_cause_of_interest_leads_and_the_other_curves_go_to_the_appendix(fit, monkeypatch):
    found = blocks(fit, monkeypatch, cause="recurrence")
    captions = [one.caption for block in found if isinstance(block, outline.Gallery) for one in block.figures]
    assert captions[0].startswith("Figure 1. Risk of recurrence") and captions[2].startswith("Figure A1. Risk of death")
    estimates = next(block for block in found if isinstance(block, Table) and block.caption.startswith("Table 3"))
    assert "recurrence" in estimates.rows[0].cells[0] and found[2].text.index("recurrence") < found[2].text.index(
        "death"
    )
    assert "five years (1,826 days)" in words(found)


@pytest.mark.parametrize("arms", [3, 12])
def test_word_splits_wide_tables_and_never_turns_a_page(arms, tmp_path, monkeypatch):
    monkeypatch.setattr(word, "_add_figures", lambda *_: None)
    names = [f"Heparin, weighted dose {place:02}" for place in range(arms)]
    data = tied_cohort(1200).assign(a=np.resize(names, 1200))
    fit = cs.risk(data, time="time", event="event", treatment="a", covariates=["x"], horizon=5, reference=names[0])
    file = docx.Document(fit.report(tmp_path / "report.docx"))
    widths = [[column.width.pt for column in table.columns] for table in file.tables]
    assert len(file.sections) == 1 and max(map(sum, widths)) < outline.PAGE_WIDTH + 1 and min(map(min, widths)) > 31
    headers = [
        cell.text for table in file.tables if table.cell(0, 0).text == "Characteristic" for cell in table.rows[0].cells
    ]
    assert all(headers.count(f"a = {name}{ending}") == 1 for name in names for ending in ("", ", weighted"))
    assert any(cell.text == f"{names[1]}: x" for cell in file.tables[-1].column_cells(1))


def test_the_forest_plot_has_the_table_s_numbers(fit):
    ax = fit.plot_estimates(Figure().subplots(), cause="recurrence", labels=LABELS)
    row = fit.summary().iloc[1]
    assert {row["Events, hormon = 1"], row["Difference, % points (95% CI)"]} <= {one.get_text() for one in ax.texts}
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["Doubly robust (aipw)", "Therapy = 0", "Given"]
    ticks = fit.plot_subgroups("size", Figure(figsize=(9, 4)).subplots(), cause="recurrence").get_yticklabels()
    assert [tick.get_text() for tick in ticks] == ["Everyone", "size <=20", "size 20-50", "size >50"]
    with pytest.raises(cs.InputError, match="term='odds' is not known"):
        fit.plot_estimates(term="odds")


def test_word_has_the_page_s_tables_and_keeps_text_as_text(fit, tmp_path, monkeypatch):
    file = docx.Document(fit.report(tmp_path / "report.docx", labels=LABELS))
    monkeypatch.setattr(html, "image", lambda *_, **__: b"")
    page = fit.report(tmp_path / "report.html", labels=LABELS).read_text(encoding="utf-8")
    tables = [one for one in file.tables if one.cell(0, 0).paragraphs[0].text]  # The others hold figures.
    assert len(tables) == page.count("<table>")
    assert len(file.inline_shapes) == page.count("<img") > 0
    cells = [cell.text for table in tables for row in table.rows for cell in row.cells]
    assert {f"{word._clean(MARKUP)}, n (%)", "Small"} <= set(cells) and "<b>" not in page
    assert all(
        escape(cell.replace("\xa0", " "), quote=False) in page.replace("\x07", " ") for cell in cells if "'" not in cell
    )
    assert all(table.rows[0]._tr.xpath("w:trPr/w:tblHeader") for table in tables)


def test_the_flag_takes_pairs_or_a_file(tmp_path):
    (file := tmp_path / "labels.json").write_text(json.dumps({"a": {"1": "Drug"}}))
    for given in (str(file), 'a=1=Drug,"x=Age, years"'):
        assert Labels.of(options.labels(given)).arm("a", 1.0) == "Drug"
    for given in ("a=Drug,x", str(tmp_path / "absent.json")):
        with pytest.raises(cs.InputError, match="--labels"):
            options.labels(given)
