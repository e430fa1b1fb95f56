import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
import worlds
from hypothesis import given
from hypothesis import strategies as st

import zoib_jax as zj

CLEAN = "arm,âge,score\nControl,31,0.25\nTreat,,1.5\nTreat,1200,-3\n"
EXPECTED = {"arm": ["Control", "Treat", "Treat"], "âge": [31, None, 1200], "score": [0.25, 1.5, -3]}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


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
    assert study.mediator.designs["mu"].columns[2:] == ["x[T.south]", "x[T.east]"]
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
