"""Files as people save them give the clean file's result, or an error that says what is in doubt."""

import bz2
import gzip
import io
import lzma
import sys
import zipfile

import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose
from support import COHORT, DATA, EVENTS, VISITS, numbers, tied_cohort, tied_events, visits

import causurv as cs


def labelled(data):
    data = data.round(6).assign(site=["Zürich", "Genève", "Besançon"] * (len(data) // 3) + ["Zürich"] * (len(data) % 3))
    return data.assign(g=data["g"].map({"u": "élevé", "v": "bas", "w": "moyen"})) if "g" in data else data


SHAPES = {
    "subject": (cs.risk, labelled(tied_cohort(60)), COHORT | {"horizon": 5}),
    "event": (cs.mean_count, labelled(tied_events(40)), EVENTS | {"horizon": 5}),
    "visit": (cs.treatment_timing, labelled(visits(60)), VISITS),
}


def csv(data, **options):
    return data.to_csv(**{"index": False, "lineterminator": "\n"} | options)


def zipped(content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("export.csv", content)
    return buffer.getvalue()


def untidy_labels(data):
    text = [name for name in ("g", "site") if name in data]
    return data.assign(**{name: data[name].mask(data.index % 5 == 0, data[name].str.upper() + "  ") for name in text})


def blank_rows(data, filler):
    lines = csv(data).splitlines()
    return "\n".join([filler, lines[0], filler, *lines[1:9], filler, "   ", *lines[9:], filler, filler])


TEXT = {
    "clean": csv,
    "bom": lambda d: csv(d).encode("utf-8-sig"),
    "utf-16": lambda d: csv(d, sep="\t", lineterminator="\r\n").encode("utf-16"),
    "utf-16 without a mark": lambda d: csv(d).encode("utf-16-be"),
    "cp1252": lambda d: csv(d).encode("cp1252"),
    "old mac": lambda d: csv(d, lineterminator="\r"),
    "semicolons": lambda d: csv(d, sep=";", decimal=","),
    "semicolons with points": lambda d: csv(d, sep=";"),
    "quoted decimal commas": lambda d: csv(d, decimal=","),
    "bars": lambda d: csv(d, sep="|"),
    "sep line": lambda d: "sep=;\n" + csv(d, sep=";", decimal=","),
    "titles": lambda d: "Registry export, final\nMade 2024-01-31\n\n" + csv(d),
    "padded titles": lambda d: "Registry export" + ";" * (d.shape[1] - 1) + "\n" + csv(d, sep=";", decimal=","),
    "blank rows": lambda d: blank_rows(d, ""),
    "rows of commas": lambda d: blank_rows(d, "," * (d.shape[1] - 1)),
    "write.csv": lambda d: csv(d.set_axis(d.index + 1), index=True, quoting=2, na_rep="NA"),
    "write.table": lambda d: csv(d.set_axis(d.index + 1), index=True, index_label=False, sep="\t"),
    "spaces": lambda d: csv(d).replace(",", " , "),
    "spaces before quotes": lambda d: csv(d, quoting=1).replace(",", ", "),
    "trailing commas": lambda d: csv(d).replace("\n", ",\n"),
    "upper-case header": lambda d: csv(d.rename(columns=str.upper)),
    "untidy labels": lambda d: csv(untidy_labels(d)),
    "dots for missing": lambda d: csv(d, na_rep="."),
    "gzip": lambda d: gzip.compress(csv(d).encode()),
    "bzip2": lambda d: bz2.compress(csv(d).encode()),
    "xz": lambda d: lzma.compress(csv(d).encode()),
    "zip": lambda d: zipped(csv(d)),
}
STORED = {
    "parquet": lambda d, path: d.to_parquet(path),
    "xlsx": lambda d, path: d.to_excel(path, index=False),
    "titled.xlsx": lambda d, path: pd.concat([d.columns.to_frame().T, untidy_labels(d)]).to_excel(
        path, index=False, header=False, startrow=2, startcol=1
    ),
    "dta": lambda d, path: pyreadstat.write_dta(d, str(path)),
    "sav": lambda d, path: pyreadstat.write_sav(d, str(path)),
    "xpt": lambda d, path: pyreadstat.write_xport(d, str(path)),
}


def written(folder, content, name="data.csv"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


@pytest.mark.parametrize("form", [*TEXT, *STORED])
@pytest.mark.parametrize("shape", SHAPES)
def test_every_form_gives_the_clean_result(shape, form, tmp_path):
    function, data, options = SHAPES[shape]
    if form in TEXT:
        path = written(tmp_path, TEXT[form](data))
    else:
        STORED[form](data, path := tmp_path / f"data.{form}")
    assert_allclose(numbers(function(path, **options)), numbers(function(data, **options)), rtol=1e-8)
    assert cs.read(path).rename(columns=str.lower)["site"].tolist() == data["site"].tolist()


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_value_labels_replace_codes(kind, tmp_path):
    labels = {"a": {0: "placebo", 1: "drug"}, "event": {0: "alive", 1: "relapse", 2: "death"}}
    getattr(pyreadstat, f"write_{kind}")(
        tied_cohort(), str(path := tmp_path / f"data.{kind}"), variable_value_labels=labels
    )
    fit = cs.risk(path, **COHORT, horizon=5, censored="alive", treated="drug")
    assert fit.to_frame()["cause"].unique().tolist() == ["death", "relapse"]
    assert_allclose(numbers(fit)[4:], numbers(cs.risk(tied_cohort(), **COHORT, horizon=5))[:4])


def test_a_sas_data_set_takes_its_labels_from_the_catalogue_beside_it(tmp_path):
    zipfile.ZipFile(DATA / "sas.zip").extractall(tmp_path)
    table = cs.read(tmp_path / "labelled.sas7bdat").fillna({"a": "-", "time": -1})
    assert table.to_dict("list") == {"a": ["placebo", "drug", "-", "drug"], "time": [0.5, 1.5, 2.5, -1]}
    (tmp_path / "formats.sas7bcat").unlink()
    assert cs.read(tmp_path / "labelled.sas7bdat")["a"].dropna().tolist() == [0, 1, 1]


def test_a_missing_reader_says_what_to_install(tmp_path, monkeypatch):
    tied_cohort().to_stata(tmp_path / "data.dta")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(cs.InputError, match="pip install pyreadstat"):
        cs.read(tmp_path / "data.dta")


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("n;x\n1.234;0,5\n12.345.678;1", {}, {"n": [1234, 12345678], "x": [0.5, 1]}),
        ('n,x\n"1,234",0.5\n7,1e-3', {}, {"n": [1234, 7], "x": [0.5, 0.001]}),
        ("n;x\n1,234;1\n2;2", {"decimal": ","}, {"n": [1.234, 2], "x": [1, 2]}),
        ("n;x\n1 234,5;\u22122,5\n3;+4", {}, {"n": [1234.5, 3], "x": [-2.5, 4]}),
        ("id,x\n007,01\n7,02", {}, {"id": ["007", "7"], "x": [1, 2]}),
        (
            "id,x\n12345678901234567890,1\n12345678901234567891,2",
            {},
            {"id": ["12345678901234567890", "12345678901234567891"], "x": [1, 2]},
        ),
        ("day;x\n01.02.2020;1,5\n13.02.2020;2", {}, {"day": ["01.02.2020", "13.02.2020"], "x": [1.5, 2]}),
        ('note,x\n"two\nlines, ""quoted""",1\nNone,2', {}, {"note": ['two\nlines, "quoted"', "None"], "x": [1, 2]}),
        ("g,x\nAa,1\naa,1\nAa,1\naa,1", {"text": ["g"]}, {"g": ["Aa", "aa", "Aa", "aa"], "x": [1, 1, 1, 1]}),
        ("made,by,me\n1,2\n3,4", {"skip": 1}, {"1": [3], "2": [4]}),
        ("город,x\nМосква,1\nКазань,2".encode("cp1251"), {}, {"город": ["Москва", "Казань"], "x": [1, 2]}),
    ],
)
def test_cells_are_read_as_meant(content, options, expected, tmp_path):
    assert cs.read(written(tmp_path, content), **options).to_dict("list") == expected


def test_further_missing_values(tmp_path):
    table = cs.read(written(tmp_path, "x,y\n-99,?\n1,NA\n2,.\n3,4"), na=["-99", "?"])
    assert table.isna().sum().tolist() == [1, 3] and table.sum().tolist() == [6, 4]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("n;x\n1,234;1\n2;2", "'1,234' in column 'n' is ambiguous.*--decimal"),
        ("n;x\n1.234;1\n2;2", "'1.234' in column 'n' is ambiguous.*--decimal"),
        ("n;x\n1,5;0.25\n2;2", "both decimal marks"),
        ("a,b,c\n1,2,3\n1,2\n1,2,3", "line 3 has 2 cells"),
        ("a,b\n1,5,2\n2,5,3\n7,1,3", "line 2 has 3 cells"),
        ('a,b\n1,"open\n2,x\n3,y\n', "quote"),
        ("1,2,3\n4,5,6", "should name the columns"),
        ("a b c\n1 2 3", "--sep"),
        ("a,b\né,é\né,".encode() + b"\xe9", "stray bytes, first on line 3"),
        ("a,b\n", "no rows"),
        ("", "empty"),
        (bytes(range(256)) * 4, "not a text file"),
        (gzip.compress(b"a,b\n1,2\n" * 99, mtime=0)[:-9], "damaged"),
        (b"PAR1 and no more", "damaged"),
        (b"\xd0\xcf\x11\xe0 and no more", "damaged"),
        (b"<stata_dta> and no more", "damaged"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_a_doubtful_file_names_the_cause(content, message, tmp_path):
    with pytest.raises(cs.InputError, match=message):
        cs.read(written(tmp_path, content))


def test_a_workbook_with_two_sheets_needs_a_choice(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as writer:
        for name, rows in (("old", 5), ("new", 9)):
            tied_cohort(rows).to_excel(writer, sheet_name=name, index=False)
    with pytest.raises(cs.InputError, match="'old', 'new'.*--sheet"):
        cs.read(path)
    assert len(cs.read(path, sheet="new")) == len(cs.read(path, sheet=2)) == 9


def test_a_stray_word_matters_only_in_a_column_in_use(tmp_path):
    data = tied_cohort().astype({"x": object})
    data.loc[3, "x"] = "<0.1"
    path = written(tmp_path, csv(data))
    assert len(cs.risk(path, **COHORT | {"covariates": ["g"]}, horizon=5).to_frame()) == 8
    with pytest.raises(cs.InputError, match=r"'x' .* mostly numbers.*'<0.1'"):
        cs.risk(path, **COHORT, horizon=5)
