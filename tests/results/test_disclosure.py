"""Rare levels, arms, causes and ids are planted in every estimator, and every format is searched for them."""

import html
import io
import pickle
import re
import zipfile
from functools import cache
from itertools import pairwise

import docx
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from support import load

import causurv as cs
from causurv.display import word

# The planted counts are below the threshold, and are numbers that a report has no other use for.
LEAST, LEVEL, ARM, CAUSE, MISSING = 20, 13, 17, 19, 11
COHORT = {"time": "t", "event": "e", "censored": "none", "treatment": "a", "id": "pid", "horizon": 4, "n_jobs": 1}
COVARIATES = {"covariates": ["x", "g", "flag"], "missing": "drop"}
ESTIMATORS = [name for name, home in cs._HOMES.items() if ".effects." in home and name.islower()]
ESTIMATORS.remove("pseudo_observations")


def subjects(rng, n, rare_arm):
    """Covariates with a rare level, a rare 0 and a few missing values, and a name that no call uses."""
    table = pd.DataFrame({"pid": [f"PID{k:05}" for k in range(n)], "x": rng.normal(size=n), "flag": 1.0})
    table = table.assign(g=rng.choice(["common", "usual"], n), a=rng.choice(["A", "B"], n), name="private name")
    level, zeros, missing, arm = np.split(rng.permutation(n), np.cumsum([LEVEL, LEVEL, MISSING, ARM]))[:4]
    table.loc[level, ["g", "a"]], table.loc[zeros, ["flag", "a"]] = ["rare", "A"], [0.0, "B"]
    table.loc[missing, "x"] = np.nan
    table.loc[arm, "a"] = "C" if rare_arm else "A"
    return table


def cohort(seed, rare_arm):
    rng = np.random.default_rng(seed)
    data = subjects(rng, int(rng.integers(600, 900)), rare_arm)
    event, dropout = rng.exponential(4, len(data)), rng.exponential(rng.choice([10, 100]), len(data))
    data = data.assign(t=np.minimum(event, dropout), e=np.where(event < dropout, "death", "none"))
    data.loc[data.index[data.a == "C"][:9], ["t", "e"]] = 5.0, "none"
    early = data.index[(data.a == "A") & (data.t < 3) & (data.e == "death") & data.x.notna()]
    data.loc[rng.choice(early, CAUSE, replace=False), "e"] = "grade 3 adverse event"
    return data


def with_planted(rows, seed):
    """A long table's subjects get the planted covariates."""
    ids = rows["id"].unique()
    planted = subjects(np.random.default_rng(seed), len(ids), False).drop(columns="a").assign(id=ids)
    return rows.merge(planted, on="id")


@cache
def planted(name, seed):
    rare_arm = seed % 2 == 1
    data, arms = cohort(seed, rare_arm), {"reference": "A"}
    if name == "mean_count":
        again = data[data.e == "death"].assign(t=lambda rows: rows.t / 2)
        rows = pd.concat([data, again]).assign(e=lambda rows: 1 * (rows.e == "death"))
        columns = {key: value for key, value in COHORT.items() if key != "censored"}
        return cs.mean_count(rows, **columns, **COVARIATES, **arms, variance="influence")
    if name == "strategy_risk":
        rows = with_planted(cs.simulation.simulate("strategies", 900, seed=seed), seed)
        first = rows.drop_duplicates("id").dropna()
        few = first.loc[first.a == 1, "id"][:ARM]
        rows["marked"] = 1 * rows["id"].isin(few)
        rules = ["never", "always", *["start_when(marked == 1)"] * rare_arm]
        columns = {"id": "pid", "start": "start", "time": "stop", "event": "event", "treatment": "a", "n_jobs": 1}
        return cs.strategy_risk(rows, **columns, **COVARIATES, step=1, horizon=4, strategies=rules)
    if name == "treatment_timing":
        rows = with_planted(load("visits_1000.csv").query("id < 600"), seed)
        columns = {"id": "pid", "time": "time", "treatment_time": "started", "outcome": "y", "end": "end", "n_jobs": 1}
        return cs.treatment_timing(rows, **columns, **COVARIATES, horizon=2, variance="influence")
    if name == "hazard_difference":  # It refuses a cause that one arm alone has.
        data["e"] = data["e"].mask(
            data.index.isin(data.index[(data.a == "B") & (data.e == "death")][:30]), "grade 3 adverse event"
        )
    horizons = {"horizon": [2, 2.05, 4]} if name == "risk" else {}
    return getattr(cs, name)(data, **COHORT | horizons, **COVARIATES, **arms)


@pytest.fixture
def figures(monkeypatch):
    """The figures that are drawn. None is rendered."""
    drawn = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: drawn.append(figure))
    monkeypatch.setattr(word, "_add_figures", lambda *_: None)
    return drawn


def page_text(path):
    page = re.sub(r'<style>.*?</style>|src="data:[^"]*"', "", path.read_text(encoding="utf-8"), flags=re.DOTALL)
    return html.unescape(re.sub(r"<[^>]+>", " | ", page))


def word_tables(path):
    return [[[cell.text for cell in row.cells] for row in table.rows] for table in docx.Document(path).tables]


def figure_text(figure):
    """All that is written, but the numbers on the axes' scales."""
    scales = {tick for ax in figure.axes for tick in (*ax.get_xticklabels(), *ax.get_yticklabels())}
    texts = (one for one in figure.findobj(Text) if one not in scales or re.search("[a-z]", one.get_text()))
    return " | ".join(one.get_text() for one in texts if one.get_visible())


def whole_numbers(text):
    return {int(found.replace(",", "")) for found in re.findall(r"(?<![\w.,<-])\d+(?:,\d{3})*(?![\w%]|\.\d)", text)}


def number(cell):
    """The count that a cell starts with, or NaN if it is hidden."""
    found = re.match(r"[\d,]+(?![\d.])", cell)
    return float(found[0].replace(",", "")) if found else np.nan


def subtractions(tables, analysed):
    """What a reader gets by taking the counts that are shown from their totals, and from their neighbours in time."""
    sizes = {}
    for header, *rows in tables:
        if header[0] == "Characteristic" and not header[1].endswith("weighted"):
            cells = {row[0]: row for row in rows}
            for place, arm in enumerate(header):
                if place and "diff." not in arm and "weighted" not in arm:
                    sizes[arm] = size = number(cells["Subjects"][place])
                    yield size - number(cells["flag, n (%)"][place])
                    yield size - np.nansum([number(cells[level][place]) for level in ("common", "rare", "usual")])
        elif header[0] in ("Arm", "Strategy", "Group") and header[1] == "Subjects":
            exits = [place for place, name in enumerate(header) if re.match("Events:|Censored|Departed|Dropped", name)]
            yield from (number(row[1]) - np.nansum([number(row[place]) for place in exits]) for row in rows)
            yield from (analysed - number(row[1]) for row in rows)
            if header[0] != "Strategy":
                yield analysed - np.nansum([number(row[1]) for row in rows])
        elif len(rows) > 1 and rows[1][0] == "At risk":
            for row in rows:
                shown = [n for n in map(number, row[1:]) if not np.isnan(n)] if row[0] != row[1] else []
                yield from (abs(after - before) for before, after in pairwise(shown))


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize("seed", [0, 1])
def test_no_format_gives_a_planted_count_or_an_id_away(name, seed, figures, tmp_path):
    fit, rule = planted(name, seed), {"suppress": LEAST}
    page, file = fit.report(tmp_path / "report.html", **rule), fit.report(tmp_path / "report.docx", **rule)
    tables = word_tables(file)
    frames = [fit.summary(**rule), fit.baseline(**rule), *([fit.at_risk(**rule)] if hasattr(fit, "at_risk") else [])]
    released = {
        "page": page_text(page),
        "word": " | ".join([*(one.text for one in docx.Document(file).paragraphs), str(tables)]),
        "figures": " | ".join(map(figure_text, figures)),
        "frames": " | ".join(frame.to_csv(index=False, sep="|") for frame in frames),
    }
    for form, text in released.items():
        assert not whole_numbers(text) & {LEVEL, ARM, CAUSE, MISSING}, form
        assert "grade <" not in text and "PID" not in text
    assert "rare" not in released["figures"] and "flag" not in released["figures"] and "<20" in released["page"]
    assert len(left := list(subtractions(tables, len(fit._sample)))) > 5 and not [n for n in left if 0 < n < LEAST]

    # The search would have found them.
    assert {LEVEL, MISSING} & whole_numbers(fit.baseline().to_csv(sep="|"))
    assert "PID" not in fit.to_json() + str(fit) + fit._repr_html_() and b"private name" not in pickle.dumps(fit)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_count_of_a_rounded_report_is_a_multiple(name, figures, tmp_path):
    fit = planted(name, 0)
    file = fit.report(tmp_path / "report.docx", round_counts=LEAST)
    cells = [
        cell
        for header, *rows in word_tables(file)
        for row in rows
        for name, cell in zip(header[1:], row[1:])
        if re.fullmatch(r"[\d,]+( \([\d.]+\))?", cell) and not re.match("time|start|cause|Follow-up|.*median|.*%", name)
    ]
    sentences = " ".join(one.text for one in docx.Document(file).paragraphs)
    cells += re.findall(r"(?<![<\d,])(\d[\d,]*) (?:subject|row|event|visit)s\b(?! per)", sentences)
    assert len(cells) > 15 and not [cell for cell in cells if number(cell) % LEAST]
    assert "rounded to multiples of 20" in sentences


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("keyword", ["suppress", "round_counts"])
def test_every_step_of_a_curve_holds_enough_events(seed, keyword):
    data, least = cohort(seed, False), [5, 10, 20][seed % 3]
    data["t"] = np.ceil(data["t"] * 4) / 4 if seed > 3 else data["t"]
    fit = cs.risk(data, **COHORT | {"horizon": [1.3, 4]}, covariates=["g"], treated="B")
    for cause in ("death", "grade 3 adverse event", None):
        which = {"cause": cause, "event_free": cause is None, keyword: least}
        ax, table = fit.plot_curve(Figure().subplots(), **which), fit.curve(**which)
        solid = {line.get_label(): line for line in ax.lines}
        for arm, term in (("A", "control"), ("B", "treated")):
            events = np.sort(data.t[(data.a == arm) & ((data.e == cause) if cause else (data.e != "none"))])
            rows = table[table.term == term]
            times, values = rows[["time", "estimate"]].to_numpy(dtype=float).T
            steps = times[np.diff(values, prepend=float(cause is None)) != 0]
            assert (np.diff(np.searchsorted(events, steps, "right"), prepend=0) >= least).all()
            assert not len(rows) or np.array_equal(solid[f"a = {arm}"].get_xydata(), np.column_stack([times, values]))
            if cause == "death" and arm == "B":
                whole = fit.curve(cause).query("term == 'treated'")
                assert len(steps) > 4 and values[-1] == pytest.approx(whole["estimate"].iloc[-1], abs=0.01)
                assert seed > 3 or not np.isin(steps, events).any()


def test_the_curves_of_counts_and_of_strategies_are_coarsened():
    for fit in (planted("mean_count", 0), planted("strategy_risk", 0)):
        table = fit.curve(suppress=LEAST).query("term == 'control'")
        for cause, rows in table.groupby("cause", dropna=False):
            steps = rows["time"][np.diff(rows["estimate"], prepend=0) != 0]
            if len(steps):
                counted = fit.at_risk(steps).query("arm == arm.iloc[0]")
                events = counted["events"][counted["cause"].isna() | (counted["cause"] == cause)]
                assert (np.diff(events, prepend=0) >= LEAST).all()
        assert table["estimate"].nunique() > 2


def test_an_estimate_is_hidden_with_its_events_in_every_part():
    fit = planted("risk", 0)
    summary = fit.summary(suppress=LEAST).set_index(["Cause", "Time (unit of column t)"])
    assert (summary.loc["grade 3 adverse event"].filter(regex="a = A: |Difference") == "hidden").all(axis=None)
    # Too few die between the first two horizons for both to be shown.
    assert (summary.loc["death", "Difference, % points (95% CI)"] == "hidden").tolist().count(False) <= 2
    ax = fit.plot(Figure().subplots(), cause="grade 3 adverse event", term="difference", suppress=LEAST)
    assert not len(ax.lines[0].get_xdata())


def test_an_arm_of_three_hides_the_other_arm_s_size_everywhere(figures, tmp_path):
    data = cohort(0, False).dropna()[:400].assign(a=0)
    data.loc[data["t"].nlargest(3).index, "a"] = 1
    fit = cs.risk(data, **COHORT, covariates=["x"])
    said = page_text(fit.report(tmp_path / "report.html", suppress=5)) + " ".join(map(figure_text, figures))
    assert fit.baseline(suppress=5).iloc[0, 1:3].tolist() == ["hidden", "<5"] and 397 not in whole_numbers(said)
    assert "is not shown, since it would give away a small count" in said


def test_love_plots_leave_out_rare_features():
    rng, data = np.random.default_rng(0), cohort(0, False)
    codes = pd.DataFrame({"often": rng.integers(0, 2, len(data)), "seldom": 1 * (data.index < 3)})
    fit = cs.risk(data.drop(columns="pid"), **COHORT | {"id": None}, treated="B", covariates=[], features=codes)
    assert [tick.get_text() for tick in fit.diagnostics().plot_balance(suppress=5).get_yticklabels()] == ["often"]


def test_a_small_subgroup_is_hidden_with_one_more():
    data = cohort(0, False).replace({"e": {"grade 3 adverse event": "death"}})
    data.loc[data.index[data.a == "B"][:30], "g"] = "rare"
    fit = cs.risk(data, **COHORT, covariates=["g"], treated="B")
    cells = [one.get_text() for one in fit.plot_subgroups("g", suppress=LEAST).texts]
    assert cells.count("hidden") >= 4 and "Subjects" not in cells


def test_the_command_hides_counts_in_all_that_its_flags_add(run, figures, tmp_path):
    cohort(1, True).to_csv("planted.csv", index=False)
    flags = "--time t --event e --censored none --treatment a --reference A --id pid --covariates x,g,flag --horizon 4"
    added = "--baseline --curve --at-risk --test --quantile 0.25 --number-needed --subgroups g --contrast C,B"
    outputs = "--missing drop --cause death --suppress 20 --report report.html --plot plot.svg -o all.xlsx"
    status, _, errors = run("risk", "planted.csv", *flags.split(), *added.split(), *outputs.split())
    assert status == 0 and "all.xlsx has every count" in errors
    page = page_text(tmp_path / "report.html")
    assert not whole_numbers(page + " | ".join(map(figure_text, figures))) & {LEVEL, ARM, CAUSE, MISSING}
    assert (
        page.count("Table 1. ") == 1 and "Baseline" not in page and "Number needed" in page and "subgroups of g" in page
    )
    contrast = page[page.index("Contrast.") :].split("Table")[0]
    assert "hidden" in contrast and not re.search(r"\d\.\d", contrast)
    with zipfile.ZipFile(io.BytesIO((tmp_path / "all.xlsx").read_bytes())) as book:
        assert b"PID" not in book.read("xl/sharedStrings.xml")


def recurrent(rng, sizes, events):
    """Subjects who are all followed to time 36. In each arm, so many subjects have so many events each."""
    rows = []
    for arm, (size, (subjects, each)) in enumerate(zip(sizes, events)):
        for place in range(size):
            times = [*np.sort(rng.uniform(1, 30, each * (place < subjects))), 36.0]
            rows += [(f"{arm}-{place}", arm, time, int(time < 36)) for time in times]
    data = pd.DataFrame(rows, columns=["pid", "a", "t", "e"])
    columns = {"id": "pid", "time": "t", "event": "e", "treatment": "a", "reference": 0}
    return cs.mean_count(data, **columns, covariates=[], horizon=36, method="unadjusted")


def test_rows_and_person_time_do_not_give_a_count_away(figures, tmp_path):
    fit = recurrent(np.random.default_rng(0), [183, 214, 3], [(50, 1), (3, 1), (1, 1)])
    said = whole_numbers(page_text(fit.report(tmp_path / "report.html", suppress=5)))
    assert 400 in said and not said & {400 + 54, 183, 183 * 36}


def test_many_events_of_few_subjects_are_hidden():
    summary = recurrent(np.random.default_rng(0), [180, 200], [(50, 1), (2, 8)]).summary(suppress=5).iloc[0]
    assert summary["Events, a = 0"] == "50" and set(summary.filter(regex="a = 1|Difference")) == {"hidden"}


def uncensored(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"t": rng.exponential(45, 640), "e": rng.choice(["relapse", "death"], 640, p=[0.7, 0.3])})
    return data.assign(a=np.arange(640) % 2, pid=np.arange(640))


UNCENSORED = COHORT | {"censored": None, "horizon": 24, "covariates": [], "method": "unadjusted"}


@pytest.mark.parametrize("seed", range(4))
def test_events_at_the_very_time_of_a_tick_cannot_be_counted(seed):
    data = uncensored(seed).assign(t=lambda rows: np.ceil(rows.t))
    table = cs.risk(data, **UNCENSORED).at_risk(suppress=5).assign(events=lambda rows: rows.events.map(number))
    tied = [
        rows.events.sum(skipna=False) + number(rows.at_risk.iloc[0]) - 320 for _, rows in table.groupby(["arm", "time"])
    ]
    assert not [n for n in tied if 0 < n < 5] and any(0 < ((data.t == t) & (data.a == 0)).sum() < 5 for t in table.time)


@pytest.mark.parametrize("seed", range(4))
def test_a_cause_s_curve_and_the_event_free_one_leave_no_small_rest(seed):
    fit = cs.risk(uncensored(seed), **UNCENSORED)
    free, own = (
        fit.curve(**which, suppress=5).query("term == 'control'")
        for which in ({"event_free": True}, {"cause": "relapse"})
    )
    both = free.merge(own, on="time")
    deaths = (320 * (1 - both["estimate_x"] - both["estimate_y"])).round()
    assert len(both) and not [n for n in [*deaths, *np.diff(deaths)] if 0 < n < 5]


def test_no_period_or_point_is_at_a_subject_s_own_time():
    data = uncensored(0)
    call = UNCENSORED | {"method": "unadjusted"}
    for fit in (cs.hazard_ratio(data, **call), cs.hazard_difference(data, **call)):
        own, blurred = (
            np.concatenate([line.get_xdata() for line in fit.plot(Figure().subplots(), suppress=least).lines])
            for least in (None, 5)
        )
        assert np.isin(own, data.t).any() and len(blurred) > 10 and not np.isin(blurred, data.t).any()


def test_a_small_total_does_not_settle_its_parts(figures, tmp_path):
    data = uncensored(0).assign(a=np.arange(640) % 4, x=np.random.default_rng(0).normal(size=640))
    data.loc[:3, "x"] = np.nan
    fit = cs.risk(data, **UNCENSORED | {"covariates": ["x"]}, reference=0, missing="impute", imputations=2)
    rows = [row for table in word_tables(fit.report(tmp_path / "report.docx", suppress=5)) for row in table]
    assert ["Missing, n", *["<5"] * 4] in [row[:5] for row in rows] and ["x", "hidden"] in [row[:2] for row in rows]


def test_a_rare_cause_does_not_hide_a_mean_over_all_causes():
    data = uncensored(0).assign(e="relapse")
    data.loc[data.index[data.t < 20][:4], "e"] = "death"
    summary = cs.restricted_mean(
        data.assign(e=data.e.mask(data.index % 5 == 4, "none")), **UNCENSORED | {"censored": "none"}
    ).summary(suppress=5)
    assert "hidden" not in summary.to_numpy()


def test_clusters_are_no_subjects(figures, tmp_path):
    fit = cs.risk(uncensored(0).assign(site=np.arange(640) % 7), **UNCENSORED, cluster="site")
    assert "640 subjects in 7 clusters" in page_text(fit.report(tmp_path / "report.html", round_counts=5))
