import pytest
from hypothesis import given
from hypothesis import strategies as st

from cycleda import InputError, InputWarning
from cycleda.base.text import decode, neutralise_cell, restore_cell

TEXT = "station: Málaga\nunit: °C\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_unicode_is_recognised(encoding, mark, newline):
    assert decode((mark + TEXT.replace("\n", newline)).encode(encoding), "f") == TEXT


def test_split_accents_are_composed():
    assert decode("Ma\u0301laga".encode(), "f") == "M\u00e1laga"


def test_western_text_is_read_with_a_warning():
    with pytest.warns(InputWarning, match="f: line 1 .*Windows-1252"):
        assert decode(TEXT.encode("cp1252"), "f") == TEXT


@pytest.mark.parametrize(
    ("word", "encoding"), [("Москва", "cp1251"), ("北京", "gbk"), ("東京", "cp932"), ("Łódź", "cp1250")]
)
def test_other_code_pages_are_not_guessed(word, encoding):
    data = f"name\n{word}".encode(encoding)
    with pytest.raises(InputError, match=r"f: line 2 .*'encoding'"):
        decode(data, "f")
    assert decode(data, "f", encoding) == f"name\n{word}"


def test_utf8_with_a_stray_byte_is_refused():
    with pytest.raises(InputError, match="line 2"):
        decode("é\n".encode() + b"\xe9", "f")


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-A1", "@SUM(A1)", "\t=1", " =1", "'=1"])
def test_formulas_become_text(text):
    assert neutralise_cell(text) == "'" + text


def test_other_text_is_left_alone():
    assert neutralise_cell("'s-Hertogenbosch") == restore_cell("'s-Hertogenbosch") == "'s-Hertogenbosch"


@given(st.text("'=-@ \ta1"))
def test_neutralising_is_undone(text):
    assert restore_cell(neutralise_cell(text)) == text
