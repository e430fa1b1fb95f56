"""Text keeps its letters, whatever its encoding."""

import warnings

import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

import zoib_jax as zj
from zoib_jax._readers.encodings import decode

WESTERN = (
    "âge|Hélène|sœur|Nîmes|à domicile|naïve|Größe|Straße|España|año|¿Cuál?|Nº|1ª|você|mãe|però|"
    "Tromsø|Bøe|Signý|Ísafjörður|€|5 €|£|°C|µg/m³|m²|½|don’t|“good”|18–24"
).split("|")


def table(words):
    return "id,group,score\n" + "".join(f"{k},{word},{k}.5\n" for k, word in enumerate(words))


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        *(("cp1252", [word]) for word in WESTERN),
        ("cp1250", ["Łódź"]),
        ("cp1250", ["Kraków", "Gdańsk", "Poznań"]),
        ("cp1250", ["kobieta", "mężczyzna"]),
        ("iso8859-2", ["wyższe", "średnie", "miesiąc"]),
        ("cp1250", ["vzdělání", "příjem", "léčba", "střední"]),
        ("cp1251", ["лечение", "контроль"]),
        ("cp1253", ["θεραπεία", "έλεγχος"]),
        ("cp932", ["治療群", "対照群", "スコア"]),
        ("gbk", ["治疗组", "对照组", "年龄"]),
    ],
)
def test_a_code_page_is_found_and_named(tmp_path, encoding, words):
    (tmp_path / "data.csv").write_bytes(table(words).encode(encoding))
    with pytest.warns(zj.AnalysisWarning, match="is read as .*encoding="):
        assert list(zj.read_table(tmp_path / "data.csv").group) == words


@given(st.lists(st.sampled_from(WESTERN), min_size=1, max_size=12))
def test_western_words_are_never_taken_for_others(words):
    with warnings.catch_warnings(action="ignore"):
        assert decode(table(words).encode("cp1252"), None) == table(words)


@given(st.text(st.characters(codec="utf-8", min_codepoint=1)))
def test_utf_8_is_never_taken_for_anything_else(text):
    assert decode(text.encode(), None) == text


def test_an_accent_late_in_a_long_file_counts():
    text = table(["plain"] * 30_000 + ["Łódź"])
    assert decode(text.encode(), None) == text
    with pytest.warns(zj.AnalysisWarning, match="Windows-1250, which gives 'Łódź'"):
        assert decode(text.encode("cp1250"), None) == text


def test_a_stated_encoding_stands():
    assert decode("Łódź".encode("cp1250"), "cp1252") == "£ódŸ"
    with pytest.raises(zj.InputError, match="Line 2 is not UTF-8"):
        decode("a\nŁódź".encode("cp1250"), "utf-8")


def test_a_file_that_is_marked_as_utf_8_is_never_read_as_another():
    with pytest.raises(zj.InputError, match="Line 2 is not UTF-8"):
        decode("a\n".encode("utf-8-sig") + "élève".encode("cp1252"), None)


def test_the_code_page_of_a_sas_file_is_found(tmp_path):
    file = tmp_path / "data.xpt"
    pyreadstat.write_xport(pd.DataFrame({"city": ["QQQQ", "Radom"]}), file)
    file.write_bytes(file.read_bytes().replace(b"QQQQ", "Łódź".encode("cp1250")))
    with pytest.warns(zj.AnalysisWarning, match="Windows-1250"):
        assert list(zj.read_table(file).city) == ["Łódź", "Radom"]
