import csv
import datetime
import gzip
import pathlib
import struct
import sys
import zipfile
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import rdata
import worlds
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st

import zoib_jax as zj
from zoib_jax._data.columns import tidy

CLEAN = "arm,âge,score\nControl,31,0.25\nTreat,,1.5\nTreat,1200,-3\n"
EXPECTED = {"arm": ["Control", "Treat", "Treat"], "âge": [31, None, 1200], "score": [0.25, 1.5, -3]}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
ODD_BYTES = [
    b"",
    b"\xff",
    b"\0",
    *(text.encode() for text in [*'",;\t\n\r%-.e é\\', "1e999", "NA", "9" * 400]),
]


def as_lists(frame):
    return {name: [None if pd.isna(v) else v for v in column] for name, column in frame.items()}


@pytest.fixture
def read(tmp_path):
    def read(content, name="data.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return as_lists(zj.read_table(tmp_path / name, **options))

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        *(CLEAN.replace("\n", ending) for ending in ("\r\n", "\r", "\n\n", ",\n")),
        *(CLEAN.replace(",", separator) for separator in ("\t", "|", ";", " , ")),
        EUROPEAN,
        CLEAN.replace("1.5", "１．５"),
        EUROPEAN.replace("1200", "1.200"),
        "sep=;\n" + EUROPEAN,
        CLEAN.replace("1200", '"1,200"').replace("-", "\u2212"),
        "My study\n\n" + CLEAN + ",,\n",
        "My study,,\nExported today, by hand\n" + CLEAN,
        CLEAN.replace("Treat,1200", "arm,âge,score\nTreat,1200"),
        *(CLEAN.replace(",,", f",{word},") for word in ("NA", "n/a", "#N/A", "NaN", "null", " ")),
    ],
)
def test_text_as_people_save_it(read, content):
    assert read(content) == EXPECTED


def test_windows_code_pages(read):
    with pytest.warns(zj.AnalysisWarning, match="Windows-1252.*'âge'.*encoding="):
        assert read(CLEAN.encode("cp1252")) == EXPECTED
    assert read("a,b\nŁódź,1\n".encode("cp1250"), encoding="cp1250")["a"] == ["Łódź"]


def test_rows_of_units_and_totals_are_no_cases(read):
    with pytest.warns(zj.AnalysisWarning, match="Line 2 holds units"):
        assert read(CLEAN.replace("Control", ",years,points\nControl")) == EXPECTED
    with pytest.warns(zj.AnalysisWarning, match="Line 5.*'Total'"):
        assert read(CLEAN + "Total,1231,-1.25\n") == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a;b\n1.234;2\n5.678;3\n", "'1.234' could be.*decimal="),
        ("a\tb\n1,234\t2\n", "'1,234' could be"),
        (CLEAN + "Treat,1,2,3\n", "Line 5 has 4 values"),
        (CLEAN + "Treat,1", "Line 5 has 2 values"),
        ("1,2,3\n4,5,6\n", "where the column names should be"),
        ('a,b\n1,"x\n2,y\n3,z\n4,w\n', "quotation mark on line 2"),
        ("", "no rows"),
        (CLEAN.encode() + b"Tr\xe9at,1,2\n", "Line 5 is not UTF-8"),
        (CLEAN + "Tr\0eat,1,2\n", "Line 5 holds a NUL"),
        ("a,b\n", "no rows"),
        (b"PK\x03\x04\x00\x00" + bytes(range(256)), "not .*text"),
    ],
)
def test_ambiguous_or_broken_text_names_the_cause(read, content, message):
    with pytest.raises(zj.InputError, match=message):
        read(content)


def test_options_settle_what_is_ambiguous(read):
    assert read("a;b\n1.234;2\n", decimal=",") == {"a": [1234], "b": [2]}
    assert read("a,b\n.,2\n-9.0,3\n1,None\n", na_values=[".", -9]) == {
        "a": [None, None, 1],
        "b": [2, 3, None],
    }
    assert read("a,b\nNone,1\nSome,2\n")["a"] == ["None", "Some"]


@given(
    st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=8),
    st.sampled_from([(",", "."), (";", ","), ("\t", ",")]),
)
def test_numbers_survive_any_locale(tmp_path_factory, values, dialect):
    file, frame = (
        tmp_path_factory.mktemp("locale") / "data.csv",
        pd.DataFrame({"x": values, "half": 0.5}),
    )
    frame.to_csv(file, sep=dialect[0], decimal=dialect[1], index=False)
    assert as_lists(zj.read_table(file)) == as_lists(frame)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("d.xlsx", lambda d, file: d.to_excel(file, index=False, startrow=2, startcol=1)),
        ("d.parquet", lambda d, file: d.to_parquet(file)),
        ("d.dta", pyreadstat.write_dta),
        ("d.SAV", pyreadstat.write_sav),
        ("d.xpt", pyreadstat.write_xport),
        ("d.rds", lambda d, file: rdata.write_rds(file, d)),
        ("d.RData", lambda d, file: rdata.write_rda(file, {"d": d, "other": 1.0})),
    ],
)
def test_every_format(tmp_path, data, name, write):
    write(data, str(tmp_path / name))
    pd.testing.assert_frame_equal(
        zj.read_table(tmp_path / name).reset_index(drop=True).astype(float), data.astype(float)
    )
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:200])
    with pytest.raises(zj.InputError, match=name):
        zj.read_table(tmp_path / name)


def test_value_labels_and_declared_missing_codes(tmp_path, data):
    coded = data.assign(
        x=np.resize([1, 2, 3], 600), m=1 + (4 * data.m).round(), y=data.y.mask(data.index == 0, 99)
    )
    names = {
        "a": {0: "Booklet", 1: "Seminar"},
        "x": {1: "north", 2: "south", 3: "east"},
        "m": dict(enumerate(["never", "rarely", "at times", "often", "always"], 1)),
        "y": {0: "none at all", 1: "extreme", 99: "refused"},
    }
    pyreadstat.write_sav(
        coded, str(tmp_path / "d.sav"), variable_value_labels=names, missing_ranges={"y": [99]}
    )
    with pytest.warns(zj.AnalysisWarning, match="'y': 1"):
        study = worlds.study(zj.read_table(tmp_path / "d.sav"), mediator=zj.Tobit("m", (1, 5)))
    assert study.specification.control == "Booklet"
    assert study.variables[0].regression.predictors["mu"].design.columns[2:] == [
        "x[T.south]",
        "x[T.east]",
    ]
    np.testing.assert_array_equal(study.frame.m, coded.m[1:])
    np.testing.assert_allclose(study.outcome.y, data.y[1:])


def test_one_of_several_sheets_must_be_chosen(tmp_path):
    with pd.ExcelWriter(tmp_path / "d.xlsx") as book:
        for name in ("wave 1", "wave 2"):
            pd.DataFrame({"x": [1.234], "wave": [name]}).to_excel(
                book, sheet_name=name, index=False
            )
    with pytest.raises(zj.InputError, match="'wave 1', 'wave 2'.*table="):
        zj.read_table(tmp_path / "d.xlsx")
    assert as_lists(zj.read_table(tmp_path / "d.xlsx", table="wave 2")) == {
        "x": [1.234],
        "wave": ["wave 2"],
    }


def test_a_missing_reader_names_its_extra(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(ImportError, match="'readstat' extra"):
        read(b"", "d.sav")


def write_xls(frame, file):
    book = xlwt.Workbook()
    sheet, day = book.add_sheet("data"), xlwt.easyxf(num_format_str="yyyy-mm-dd")
    for row, values in enumerate([list(frame), *frame.astype(object).to_numpy().tolist()]):
        for column, value in enumerate(values):
            sheet.write(row, column, value, *[day] * isinstance(value, datetime.date))
    book.save(file)


WRITERS = {
    "d.csv": lambda d, file: d.to_csv(file, index=False),
    "d.csv.gz": lambda d, file: d.to_csv(file, index=False),
    "d.csv.zip": lambda d, file: d.to_csv(file, index=False),
    "d.xlsx": lambda d, file: d.to_excel(file, index=False),
    "d.ods": lambda d, file: d.to_excel(file, index=False),
    "d.xls": write_xls,
    "d.parquet": lambda d, file: d.to_parquet(file),
    "d.dta": pyreadstat.write_dta,
    "d.sav": pyreadstat.write_sav,
    "d.xpt": pyreadstat.write_xport,
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("name", WRITERS)
def test_missing_codes_dates_and_accents_are_alike_in_every_format(tmp_path, name):
    days = [datetime.date(2020, 1, k) for k in (1, 2, 3)]
    towns = ["Orl\u00e9ans", "Orle\u0301ans", "refused"]
    frame = pd.DataFrame({"n": [1.5, -9, 9], "k": [9.0, 2, 3], "town": towns, "day": days})
    WRITERS[name](frame, str(tmp_path / name))
    table = zj.read_table(tmp_path / name, na_values={None: [-9, "refused"], "k": 9})
    assert table["day"].dtype == "datetime64[us]"
    assert table["day"].dt.date.tolist() == days
    assert as_lists(table[["n", "k"]]) == {"n": [1.5, None, 9], "k": [None, 2, 3]}
    assert tidy(table["town"]).cat.codes.tolist() == [0, 0, -1]


def test_dates_are_levels_or_refused_whatever_their_type(data):
    for days in (3, 600):
        dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(data.index % days, "D")
        for column in (dates, dates.date, dates.strftime("%Y-%m-%d"), dates.strftime("%d.%m.%Y")):
            expected = (
                pytest.warns(zj.AnalysisWarning) if days == 3 else pytest.raises(zj.InputError)
            )
            with expected as caught:
                worlds.study(data.assign(x=column))
            assert "such as days since" in str(caught[0].message if days == 3 else caught.value)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1234567890123456789", "1234567890123456788"], None),
        (["007", "7", "8"], None),
        (["1.1", "1.10", "1.2"], None),
        (["1", "2", "1,3"], None),
        (["0", "None", "2"], None),
        (["1.62", "1,45", "2.5"], None),
        (["45%", "0.45"], None),
        (["2.5", "2.50", "2.05"], [2.5, 2.5, 2.05]),
        (["1", "1.0", "2"], [1, 1, 2]),
        (["1.5", "None", "2"], [1.5, None, 2]),
        (["950.5", "1,450", "700"], [950.5, 1450, 700]),
        (["4.5 %", "0", ""], [4.5, 0, None]),
    ],
)
def test_text_that_looks_like_a_number(read, cells, expected):
    content = "x,half\n" + "".join(f'"{cell}",0.5\n' for cell in cells)
    assert read(content)["x"] == (expected or cells)


def test_decimal_commas_in_a_workbook_s_text_cells(tmp_path):
    columns = {"some": [1.5, "1,450", 2.25], "few": [1.5, "1,45", 2], "all": ["1,5", "2,25", "3"]}
    pd.DataFrame(columns).to_excel(tmp_path / "d.xlsx", index=False)
    table = as_lists(zj.read_table(tmp_path / "d.xlsx"))
    assert table == {"some": [1.5, 1.45, 2.25], "few": ["1.5", "1,45", "2"], "all": [1.5, 2.25, 3]}
    assert as_lists(zj.read_table(tmp_path / "d.xlsx", decimal=","))["few"] == [1.5, 1.45, 2]
    pd.DataFrame(columns)[["some"]].to_excel(tmp_path / "d.xlsx", index=False)
    assert as_lists(zj.read_table(tmp_path / "d.xlsx"))["some"] == ["1.5", "1,450", "2.25"]


def test_long_identifiers_stay_apart_as_clusters(data):
    ids = 1234567890123456789 + data.index % 30
    for table in (
        data.assign(site=ids),
        pl.from_pandas(data).with_columns(site=pl.Series([None, *ids[1:]])),
    ):
        with worlds.unwarned():
            assert worlds.study(table, cluster="site").frame.site.nunique() == 30


def test_a_long_answer_and_a_swallowed_row(read):
    answer = "word, " * 40_000 + "\n\nthe end"
    assert read(f'a,b\n1,"{answer}"\n2,x\n')["b"][0] == answer
    assert csv.field_size_limit() == 131072
    with pytest.raises(zj.InputError, match="quotation mark on line 2"):
        read('a,b,c\n1,"x,5\n2,y,6\n3,z",7\n4,w,8\n')


def test_archives(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "d.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name in ("../one.csv", "two.csv", "__MACOSX/._two.csv", "README"):
            archive.writestr(name, CLEAN)
    with pytest.raises(zj.InputError, match="2 files.*table="):
        zj.read_table(tmp_path / "d.zip")
    assert as_lists(zj.read_table(tmp_path / "d.zip", table="../one.csv")) == EXPECTED
    monkeypatch.setattr("zoib_jax._base.limits.FILE_BYTES", 10)
    with pytest.raises(zj.InputError, match="Too many bytes once unpacked"):
        zj.read_table(tmp_path / "d.zip", table="two.csv")


@pytest.mark.parametrize("kind", ["polars", "arrow"])
def test_odd_columns_and_ordered_levels_of_other_tables(data, kind):
    words = ["never", "sometimes", "always"]
    y = pd.Categorical.from_codes(np.digitize(data.y, [0.25, 0.55]), words, ordered=True)
    table = pa.Table.from_pandas(data.assign(y=y, lists=[[1, 2]] * 600, records=[{"k": 1}] * 600))
    table = table.append_column("far", pa.array([2**31 - 1] * 600, pa.date32()))
    if kind == "polars":
        table = pl.from_arrow(table).with_columns(pl.col("y").cast(pl.String).cast(pl.Enum(words)))
    assert worlds.study(table, outcome=zj.Ordinal("y")).outcome.family.levels == tuple(words)
    for name in ("lists", "records", "far"):
        with pytest.raises(zj.InputError, match=f"'{name}' holds"):
            worlds.study(table, outcome=zj.Ordinal("y"), covariates=[name])


@settings(max_examples=300)
@given(
    st.lists(
        st.tuples(st.integers(0, 400), st.integers(0, 3), st.sampled_from(ODD_BYTES)), max_size=4
    )
)
def test_altered_text_is_read_or_refused(tmp_path_factory, data, edits):
    content = bytearray(data[:40].round(2).to_csv(index=False).encode())
    for position, length, new in edits:
        content[position : position + length] = new
    file = tmp_path_factory.getbasetemp() / "altered.csv"
    file.write_bytes(content)
    with worlds.unwarned():
        try:
            rows = len(worlds.study(zj.read_table(file)).frame)
        except zj.InputError as error:
            assert error.__cause__ is None  # noqa: PT017 - the fault was foreseen
        else:
            assert 40 - 3 * len(edits) <= rows <= 40


def rds(words, declared):
    """A data frame with one column of unflagged strings, as R 3.5 and later write it."""

    def integers(*values):
        return struct.pack(f">{len(values)}i", *values)

    def strings(*texts):
        return integers(16, len(texts)) + b"".join(integers(9, len(x)) + x for x in texts)

    def attribute(name, value):
        return integers(0x402, 1, 9 | 64 << 12, len(name)) + name + value

    header = b"X\n" + integers(3, 0x40103, 0x30500, len(declared)) + declared.encode()
    names = attribute(b"names", strings(b"arm")) + attribute(b"class", strings(b"data.frame"))
    rows = attribute(b"row.names", integers(13, 2, -(2**31), -len(words)))
    return header + integers(19 | 0x300, 1) + strings(*words) + names + rows + integers(254)


@pytest.mark.parametrize(
    ("declared", "actual", "word"),
    [
        ("CP1251", "cp1251", "Лечение"),
        ("CP1250", "cp1250", "Łódź"),
        ("CP936", "gbk", "治疗"),
        ("ANSI_X3.4-1968", "utf-8", "Łódź"),
    ],
)
def test_r_s_declared_encoding_is_honoured(read, declared, actual, word):
    assert read(rds([word.encode(actual)], declared), "data.rds") == {"arm": [word]}


def test_r_text_that_belies_its_encoding_draws_a_warning(read):
    content = rds(["Łódź".encode("cp1250")], "UTF-8")
    with pytest.warns(zj.AnalysisWarning, match="read as Windows-1250, which gives 'Łódź'"):
        assert read(content, "data.rds") == {"arm": ["Łódź"]}
    assert read(content, "data.rds", encoding="cp1250") == {"arm": ["Łódź"]}


def test_text_columns_have_the_type_that_pandas_gives(tmp_path):
    (tmp_path / "data.csv").write_text("arm,y\ncontrol,1\n,2\nseminar,3\n")
    (tmp_path / "data.rds").write_bytes(rds([b"control", b"seminar"], "UTF-8"))
    ours, theirs = (read(tmp_path / "data.csv").arm for read in (zj.read_table, pd.read_csv))
    pd.testing.assert_series_equal(ours, theirs)
    assert ((ours == "seminar") * 1).tolist() == [0, 0, 1]
    assert zj.read_table(tmp_path / "data.rds").arm.dtype == theirs.dtype


@pytest.mark.parametrize(
    ("packing", "catalogue"),
    [
        ("", "FORMATS.SAS7BCAT"),
        (".gz", "formats.sas7bcat"),
        (".zip", "formats.sas7bcat"),
        (".zip", "study.sas7bcat"),
        (".zip", "library/codes.sas7bcat"),
    ],
)
def test_a_sas_catalogue_travels_with_its_data(tmp_path, monkeypatch, packing, catalogue):
    """No library writes catalogues, so stand-ins for ReadStat show which file it is given."""

    def read_data(_):
        meta = SimpleNamespace(
            variable_value_labels={}, variable_to_label={"a": "ARM"}, column_names_to_labels={}
        )
        return pd.DataFrame({"a": [0.0, 1.0]}), meta

    def read_catalogue(path):
        labels = dict(enumerate(pathlib.Path(path).read_text().split()))
        return None, SimpleNamespace(value_labels={"ARM": labels})

    monkeypatch.setattr(pyreadstat, "read_sas7bdat", read_data)
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", read_catalogue)
    file = tmp_path / f"study.sas7bdat{packing}"
    if packing == ".zip":
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr("study.sas7bdat", "")
            archive.writestr(catalogue, "control seminar")
    else:
        file.write_bytes(gzip.compress(b""))
        (tmp_path / catalogue).write_text("control seminar")
    assert zj.read_table(file).a.tolist() == ["control", "seminar"]


@pytest.mark.parametrize("kind", ["Int8", "Int16", "Int32"])
def test_stata_s_integers_with_gaps_are_numbers(tmp_path, kind):
    frame = pd.DataFrame({"visits": [3, None, 0, 7], "nothing": [None] * 4}).astype(kind)
    frame.to_stata(tmp_path / "data.dta", write_index=False)
    expected = pd.read_stata(tmp_path / "data.dta").astype(float)
    pd.testing.assert_frame_equal(zj.read_table(tmp_path / "data.dta"), expected)


def test_commas_in_names_and_numbers_do_not_hide_the_semicolons(read):
    content = "height, cm;weight, kg\n172,5;65,25\n180,1;72,75\n165,9;53,4\n"
    assert list(read(content)) == ["height, cm", "weight, kg"]
