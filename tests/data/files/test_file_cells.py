"""Missing values, decimal marks, ids and labels mean the same in every format."""

import datetime
import decimal
import gzip
import tracemalloc
import unicodedata
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pyreadstat
import pytest

import causurv as cs
from causurv.data import limits
from causurv.data.files import sources

WRITERS = {
    "csv": lambda d, path: d.to_csv(path, index=False),
    "commas.csv": lambda d, path: d.to_csv(path, index=False, sep=";", decimal=","),
    "parquet": lambda d, path: d.to_parquet(path),
    "feather": lambda d, path: d.to_feather(path),
    "xlsx": lambda d, path: d.to_excel(path, index=False, engine="openpyxl"),
    "dta": lambda d, path: d.to_stata(path, write_index=False, version=118),
    "sav": lambda d, path: pyreadstat.write_sav(d, str(path)),
    "xpt": lambda d, path: pyreadstat.write_xport(d, str(path)),
}


@pytest.fixture
def file(tmp_path):
    return tmp_path / "data"


def cells(column):
    return [None if pd.isna(cell) else cell for cell in column]


def from_text(file, content, **options):
    file.write_text(content, "utf-8")
    return {name: cells(column) for name, column in cs.read(file, **options).items()}


@pytest.mark.parametrize("form", WRITERS)
def test_na_matches_the_value_however_it_is_stored(form, file):
    data = pd.DataFrame(
        {
            "full": [261.5, -99, -99.5, -0.25],
            "single": np.float32([1.5, 99.9, 99.75, 2]),
            "word": ["a", "Unknown", "-99.0", "b"],
            "day": [datetime.date(year, 1, 1) for year in (2020, 1950, 2021, 2022)],
        }
    )
    WRITERS[form](data.astype({"day": "datetime64[ns]"}) if form == "dta" else data, file)
    table = cs.read(file, na=["-99", 99.9, "unknown", "1950-01-01"])
    assert cells(table["full"]) == [261.5, None, -99.5, -0.25]
    assert cells(table["single"]) == [1.5, None, 99.75, 2]
    assert cells(table["word"]) == ["a", None, None, "b"]
    assert table["day"].isna().tolist() == [False, True, False, False]


def test_na_in_arrow_types(file):
    columns = {
        "decimal": pa.array([decimal.Decimal("1.50"), decimal.Decimal("-99.00")]),
        "category": pa.array([3, -99]).dictionary_encode(),
        "bytes": pa.array([b"a", b"-99"]),
        "single": pa.array([1, 99999999.0], pa.float32()),
        "id": pa.array([100000000, 99999999]),
    }
    pyarrow.parquet.write_table(pa.table(columns), file)
    assert cs.read(file, na=[-99, 99999999]).isna().to_numpy().tolist() == [[False] * 5, [True] * 5]


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("n;x\n1;-99.0\n2;1,5", {"na": -99}, {"n": [1, 2], "x": [None, 1.5]}),
        ('n,x\n"99,000",0.5\n99,99.000', {"na": [99]}, {"n": [99000, None], "x": [0.5, None]}),
        ("n;x\n1;-9,90\n2;1,5", {"na": ["-9,9"]}, {"n": [1, 2], "x": [None, 1.5]}),
        ("x;icd\n1,5;250.0\n8;401.9", {}, {"x": [1.5, 8], "icd": ["250.0", "401.9"]}),
        ('x,drugs\n1.5,"1,2"\n8,3', {}, {"x": [1.5, 8], "drugs": ["1,2", "3"]}),
        ("n;kg\n1,234;70,5\n8;81", {}, {"n": [1.234, 8], "kg": [70.5, 81]}),
        ("n\tx\n1.234\t1\n8\t2", {}, {"n": [1.234, 8], "x": [1, 2]}),
        ("n\tx\n1.234\t0,5\n8\t2", {}, {"n": [1234, 8], "x": [0.5, 2]}),
        ("id,dose\n1.1,1.5\n1.10,1.50\n2,2", {}, {"id": ["1.1", "1.10", "2"], "dose": [1.5, 1.5, 2]}),
        ("who,id\n1.1,1\n1.9,1.0\n1.10,2", {}, {"who": ["1.1", "1.9", "1.10"], "id": [1, 1, 2]}),
        ("n;x\n１．０;Inf\n２;1.5", {}, {"n": [1, 2], "x": [np.inf, 1.5]}),
        ("n;x\n1;inf\n2;1,5", {}, {"n": [1, 2], "x": [np.inf, 1.5]}),
        ("id,x\n1E2,1\n10E1,2", {}, {"id": ["1E2", "10E1"], "x": [1, 2]}),
    ],
)
def test_text_is_typed_as_meant(content, options, expected, file):
    assert from_text(file, content, **options) == expected


@pytest.mark.parametrize(
    "content",
    [
        "n;icd\n1,234;250.0\n8;401.9",
        "n;icd\n1.234;250.0\n8;401.9",
        "n\tdrugs\n1.234\t1,2\n8\t3",
        'n,l\n"1,234","1,2"\n8,3',
    ],
)
def test_codes_and_lists_do_not_settle_a_decimal_mark(content, file):
    with pytest.raises(cs.InputError, match="column 'n' is ambiguous.*--decimal"):
        from_text(file, content)


def test_numbers_that_may_be_ids_are_not_merged_silently(file):
    with pytest.warns(cs.FitWarning, match="'x'.*final zeros.*--text"):
        assert from_text(file, "x,y\n1.5,1\n1.50,2")["x"] == [1.5, 1.5]


@pytest.mark.parametrize("form", [*WRITERS, "categories"])
def test_labels_are_tidied_alike(form, file):
    site = pd.Series(["Zürich", unicodedata.normalize("NFD", "Zürich"), "ZÜRICH ", "Bern", "NA"] * 3)
    data = pd.DataFrame({"n": range(15), "site": site})
    if form == "categories":
        data["site"] = pd.Categorical(site, site.unique(), ordered=True)
    WRITERS.get(form, WRITERS["parquet"])(data, file)
    found = cs.read(file)["site"]
    assert cells(found) == ["Zürich", "Zürich", "Zürich", "Bern", None] * 3
    if form == "categories":
        assert found.cat.ordered and found.cat.categories.tolist() == ["Zürich", "Bern"]


@pytest.mark.parametrize("kind", ["dta", "sav"])
@pytest.mark.parametrize("na", [-9, "refused"])
def test_value_labels(kind, na, file):
    data = pd.DataFrame({"age": [50, 61, 70, -9], "arm": [0, 1, -9, 1]}, dtype="int32")
    labels = {"age": {70: "70 or older", -9: "Refused"}, "arm": {0: "placebo ", 1: "drug", -9: "Refused"}}
    getattr(pyreadstat, f"write_{kind}")(data, str(file), variable_value_labels=labels)
    table = cs.read(file, na=[na])
    assert cells(table["age"]) == [50, 61, 70, None] and cells(table["arm"]) == ["placebo", "drug", None, "drug"]
    assert table.attrs["causurv_labels"] == labels | {"arm": {0: "placebo", 1: "drug", -9: "Refused"}}
    with pytest.warns(cs.FitWarning, match="'age', -9 is labelled 'Refused'"):
        assert cs.read(file)["age"].tolist() == [50, 61, 70, -9]


def test_text_must_name_a_column(file):
    with pytest.raises(cs.InputError, match="no column 'idc'.*Did you mean 'icd'"):
        from_text(file, "n,icd\n1,250.0", text=["idc"])


def workbook(file, rows, hidden=()):
    book = openpyxl.Workbook()
    for sheet, content in ((book.create_sheet("lists", 0), hidden), (book["Sheet"], rows)):
        for row in content:
            sheet.append(row)
    book["lists"].sheet_state, book.active = "hidden", 1
    book.save(file)
    return file


def test_a_hidden_sheet_is_read_only_on_request(file):
    workbook(file, [["x"], [1]], hidden=[["x"], [2]])
    assert cs.read(file)["x"].tolist() == [1] and cs.read(file, sheet="lists")["x"].tolist() == [2]


def test_a_sheet_of_notes_needs_no_choice(file):
    with pd.ExcelWriter(file, engine="openpyxl") as writer:
        pd.DataFrame({"Read me": ["Exported in May"]}).to_excel(writer, sheet_name="notes", index=False)
        pd.DataFrame({"x": [1], "y": [2]}).to_excel(writer, sheet_name="data", index=False)
    assert cs.read(file).to_dict("list") == {"x": [1], "y": [2]}


def test_failed_formulas_are_not_empty_cells(file):
    workbook(file, [["n", "x"], [1, "#VALUE!"], [2, "=A3"], [3, None], [4, 1.234], [5, "#N/A"]])
    with pytest.warns(cs.FitWarning, match="'x' has formulas with no result in 2 rows"):
        assert cells(cs.read(file)["x"]) == ["#VALUE!", "#UNCALCULATED!", None, "1.234", None]
    assert cells(cs.read(file, na=["#VALUE!", "#UNCALCULATED!"])["x"]) == [None, None, None, 1.234, None]


def test_failed_formulas_in_open_document(file):
    def text(word):
        return f'<table:table-cell office:value-type="string"><text:p>{word}</text:p></table:table-cell>'

    error = (
        '<table:table-cell table:formula="of:=1/0" office:value-type="string" office:string-value="" '
        'calcext:value-type="error"><text:p>#DIV/0!</text:p></table:table-cell>'
    )
    last = [text("x"), error, '<table:table-cell table:formula="of:=1"/>', "<table:table-cell/>"]
    rows = "".join(f"<table:table-row>{text('n')}{cell}</table:table-row>" for cell in last)
    spaces = " ".join(f'xmlns:{name}="urn:{name}"' for name in ("office", "table", "text", "calcext"))
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:document-content {spaces}><table:table table:name="s">{rows}</table:table>'
            "</office:document-content>",
        )
    assert cells(cs.read(file)["x"]) == ["#DIV/0!", "#UNCALCULATED!", None]


def test_stored_numbers_are_never_thousands(file):
    workbook(file, [["x", "y"], [1.234, "0,5"], ["NA", "1,5"]])
    assert cells(cs.read(file)["x"]) == [1.234, None]


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_with_two_tables(version, file):
    parts = []
    for name, values in (("DM", [1.0, 2]), ("AE", [3.0, 4, 5])):
        pyreadstat.write_xport(pd.DataFrame({"x": values}), str(file), table_name=name, file_format_version=version)
        parts.append(file.read_bytes())
    file.write_bytes(parts[0] + parts[1][240:])
    with pytest.raises(cs.InputError, match="'DM', 'AE'.*--sheet"):
        cs.read(file)
    assert cs.read(file, sheet=1)["x"].tolist() == [1, 2] and cs.read(file, sheet="ae")["x"].tolist() == [3, 4, 5]


@pytest.mark.parametrize("form", ["xpt", "sav", "dta"])
@pytest.mark.parametrize(("word", "page"), [("Zürich", "cp1252"), ("Москва", "cp1251")])
def test_a_legacy_encoding(form, word, page, file):
    WRITERS[form](pd.DataFrame({"site": ["XXXXXX"]}), file)
    file.write_bytes(file.read_bytes().replace(b"XXXXXX", word.encode(page)))
    assert cs.read(file, encoding=page)["site"].tolist() == [word]
    if page == "cp1252":
        with pytest.warns(cs.FitWarning, match="read as cp1252"):
            assert cs.read(file)["site"].tolist() == [word]


def test_unpacked_size_is_measured_without_keeping_the_bytes(file, monkeypatch):
    monkeypatch.setattr(sources, "_KEPT_UNMEASURED", 4)
    file.write_bytes(gzip.compress(b"x,y\n1,2\n"))
    assert cs.read(file).to_dict("list") == {"x": [1], "y": [2]}
    monkeypatch.setattr(limits, "FILE_BYTES", 2**27)
    file.write_bytes(gzip.compress(bytes(2**20), 1) * 130)
    tracemalloc.start()
    try:
        with pytest.raises(cs.InputError, match="unpacks to more than"):
            cs.read(file)
        assert tracemalloc.get_traced_memory()[1] < 2**26
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("form", WRITERS)
def test_the_limit_on_columns(form, file, monkeypatch):
    WRITERS[form](pd.DataFrame({"a": [1], "b": [2], "c": [3]}), file)
    monkeypatch.setattr(limits, "FILE_COLUMNS", 2)
    with pytest.raises(cs.InputError, match="3 columns; the limit is 2"):
        cs.read(file)
