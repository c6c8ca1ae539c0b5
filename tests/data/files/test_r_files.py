"""R's own files give the table that R shows. `tests/fixtures/r/write.R` has the values."""

import gzip
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import causurv as cs
from causurv.remarks import collect

FILES = Path(__file__).parents[2] / "fixtures" / "r"
CALL = {"time": "time", "event": "event", "treatment": "a", "covariates": ["x"], "horizon": 3}


def cells(table):
    return {name: [None if pd.isna(cell) else cell for cell in column] for name, column in table.items()}


def times(*texts, tz=None):
    return [text and pd.Timestamp(text, tz=tz) for text in texts]


TYPES = {
    "up": [1, 2, 3, 4],
    "down": [4, 3, 2, 1],
    "count": [1, None, -3, 4],
    "real": [1.5, None, None, np.inf],
    "flag": [True, False, None, True],
    "town": ["Zürich", "Genève", None, "007"],
    "digits": ["10", None, "7", "10"],
    "arm": ["placebo", "drug", None, "drug"],
    "grade": ["low", "high", "mid", "low"],
    "dose": ["10", "2.5", "10", None],
    "day": times("2020-02-29", None, "1931-12-31", "2024-01-01"),
    "moment": times("2020-01-01", "2020-07-01 12:30", None, "1969-01-01", tz="Europe/Berlin"),
    "wait": [pd.Timedelta(days=1), pd.Timedelta(days=2.5), None, pd.Timedelta(0)],
    "sorted": [1, 2, 3, 4],
}


@pytest.mark.parametrize(
    "name",
    [
        *(f"{stem}.rds" for stem in ("gzip", "bzip2", "xz", "plain", "version2", "ascii", "tibble", "data_table")),
        "one.RData",
    ],
)
def test_every_type_in_every_kind_of_file(name):
    with collect() as warnings:
        table = cs.read(FILES / name)
    assert cells(table) == TYPES and not warnings
    levels = {name: (list(table[name].cat.categories), table[name].cat.ordered) for name in ("arm", "grade", "dose")}
    assert levels["arm"] == (["placebo", "drug"], False) and levels["dose"] == (["2.5", "10"], False)
    assert levels["grade"] == (["low", "mid", "high"], True)
    assert str(table["moment"].dt.tz) == "Europe/Berlin"


def test_the_columns_of_other_packages():
    with collect() as warnings:
        table = cs.read(FILES / "special.rds")
    assert cells(table) == {
        "sex": ["male", "female", None],
        "smokes": ["Yes", "No", "Yes"],
        "score": [5, None, None],
        "key": [9007199254740993, 1, -2],
        "y.time": [5, 6, 7],
        "y.status": [1, 0, 1],
        "z": [-1, 0, 1],
        "began": times("2020-01-31", None, "2020-03-01"),
        "never": times("2020-01-01", None, "2020-01-01"),
        "weeks": [pd.Timedelta(weeks=weeks) for weeks in (1, 2, 3)],
        "noted": ["a", None, "b"],
        "row.names": ["ann", "bo", "cy"],
    }
    assert table.attrs["causurv_labels"]["sex"] == {1: "male", 2: "female"}
    assert "time_unit='weeks'" in warnings[0] and "Left out the columns 'codes'" in warnings[1]


def test_text_in_an_undeclared_code_page():
    for encoding, warned in ((None, 1), ("cp1252", 0)):
        with collect() as warnings:
            assert cs.read(FILES / "undeclared.rds", encoding=encoding)["town"].tolist() == ["Zürich", "Genève"]
        assert len(warnings) == warned


def test_further_missing_values():
    table = cs.read(FILES / "gzip.rds", na=[-3, "mid", "1931-12-31"])
    assert table.loc[2, ["count", "grade", "day"]].isna().all()


@pytest.mark.parametrize(
    ("name", "first", "second"), [("two.RData", "types", "other"), ("list.rds", "first", "second")]
)
def test_several_tables_need_a_choice(name, first, second):
    with pytest.raises(cs.InputError, match=f"'{first}', '{second}'.*--sheet"):
        cs.read(FILES / name)
    assert cells(cs.read(FILES / name, sheet=first)) == TYPES
    assert cells(cs.read(FILES / name, sheet=2)) == {"z": [1, 2]}


@pytest.mark.parametrize(
    ("name", "sheet", "message"),
    [
        ("none.RData", None, "'fit', 'shout', and no data frame"),
        ("one.RData", "fit", "the tables 'types'"),
        ("model.rds", None, "class 'lm', and no data frame"),
        ("matrix.rds", None, r"class 'matrix'.*as\.data\.frame"),
        ("mids.rds", None, r"complete\(imp, 'long'\)"),
    ],
)
def test_other_objects_are_refused_by_cause(name, sheet, message):
    with pytest.raises(cs.InputError, match=message):
        cs.read(FILES / name, sheet=sheet)


def test_a_file_cut_short_anywhere_is_refused(tmp_path):
    content = gzip.decompress((FILES / "gzip.rds").read_bytes())
    for length in range(6, len(content), 7):
        (path := tmp_path / "cut.rds").write_bytes(content[:length])
        with pytest.raises(cs.InputError, match="damaged"):
            cs.read(path)


def test_a_text_file_that_opens_like_one_of_r(tmp_path):
    (path := tmp_path / "one.csv").write_text("A\n3\n2\n1\n")
    assert cells(cs.read(path)) == {"A": [3, 2, 1]}


def test_the_long_output_of_mice_is_pooled(run):
    stack = pd.read_csv(FILES / "long.csv")
    expected = cs.risk([table for _, table in stack.groupby(".imp")], **CALL).to_frame()
    pd.testing.assert_frame_equal(cs.risk(FILES / "long.rds", **CALL).to_frame(), expected)
    flags = "--time time --event event --treatment a --covariates x --horizon 3 --format csv"
    found = pd.read_csv(io.StringIO(run("risk", FILES / "long.rds", *flags.split())[1]))
    np.testing.assert_allclose(found[["estimate", "std_error"]], expected[["estimate", "std_error"]], rtol=1e-12)
