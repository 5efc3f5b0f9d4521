"""Numbers on their way into a program's files and out of them."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcmmc.errors import InputError
from hpcmmc.models.answer import read_y
from hpcmmc.models.failure import RunFailed
from hpcmmc.models.template import Template, values_of
from hpcmmc.tables.numbers import parse_number

VALUES = values_of(("w", "c[0]", "c[1]"), np.array([0.25, 1.0, -1e-5])) | {"n": 64, "on": True}


@settings(derandomize=True)
@given(st.floats(allow_nan=False, allow_infinity=False))
def test_no_digit_is_lost_on_the_way_in_or_out(value):
    assert parse_number(Template("{w}", VALUES, "").fill({"w": value})) == value
    assert parse_number(f"{value:.17E}".replace("E", "D")) == value


@pytest.mark.parametrize(
    ("text", "filled"),
    [
        ("{w} {c[1]} {n} {on}", "0.25 -0.00001 64 true"),
        ("c = {c};", "c = 1.0 -0.00001;"),
        ("{w:10.3E}{n:4d}{c[0]:d}", " 2.500E-01  641"),
        ('{"a": {"w": {w}}}', '{"a": {"w": 0.25}}'),
        ("{{w}} {{print}} ${w} ${HOME} { w } {} {1,2}", "{w} {print} ${w} ${HOME} { w } {} {1,2}"),
        ("BEGIN{print {w}*2}", "BEGIN{print 0.25*2}"),
    ],
)
def test_placeholders_are_filled_and_other_braces_left(text, filled):
    assert Template(text, VALUES, "").fill(VALUES) == filled


def test_a_vector_alone_makes_an_argument_of_each_part():
    assert Template("{c}", VALUES, "").arguments(VALUES) == ["1.0", "-0.00001"]
    assert Template("--c={c}", VALUES, "").arguments(VALUES) == ["--c=1.0 -0.00001"]


@pytest.mark.parametrize("text", ["{W}", "{c[2]}", "{width:.3f}", "{w:d}"])
def test_a_wrong_placeholder_is_refused(text):
    with pytest.raises(InputError, match="deck: "):
        Template(text, VALUES, "deck")


@pytest.mark.parametrize(
    ("text", "number"),
    [("1.0D-3", 1e-3), (" -.5d+02 ", -50), ("7.", 7), ("0.25-100", 0.25e-100), ("1Q2", 100)],
)
def test_fortrans_numbers_are_read(text, number):
    assert parse_number(text) == number


@pytest.mark.parametrize("text", ["", "NaN", "*****", "1,5", "1 2", "1_000", "2024-100", "1.5 s"])
def test_nothing_else_is_guessed_at(text):
    assert parse_number(text) is None


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("lines", [0, 20_000])
def test_y_is_found_in_any_encoding_after_any_log(tmp_path, encoding, lines):
    path = tmp_path / "out"
    path.write_bytes(("y = 1\r\ny = 2\r\n" + "30 °C\r\n" * lines + " 3 \r\n\r\n").encode(encoding))
    assert read_y(path, None, "out") == 3
    assert read_y(path, re.compile(r"^y = (\S+)$", re.MULTILINE), "out") == 2


def test_an_earlier_iterate_never_stands_in_for_a_bad_last_one(tmp_path):
    path = tmp_path / "out"
    path.write_text("y = 1\ny = NaN\n")
    with pytest.raises(RunFailed, match="found 'NaN'"):
        read_y(path, re.compile(r"y = (\S+)"), "out")


@pytest.mark.parametrize(
    ("pick", "y"), [("last", 1), ("first", 2), ("max", 10), ("min", -30), ("max_abs", 30)]
)
def test_y_is_picked_from_the_matches(tmp_path, pick, y):
    path, pattern = tmp_path / "out", re.compile(r"s = (\S+)")
    path.write_text("s = 2\ns = 1.0D1\ns = -30\ns = 9\ns = 1\n")
    assert read_y(path, pattern, "out", pick) == y


def test_an_overflowed_match_might_have_been_the_largest(tmp_path):
    path = tmp_path / "out"
    path.write_text("s = 2\ns = *****\ns = 1\n")
    with pytest.raises(RunFailed, match=r"found '\*+'"):
        read_y(path, re.compile(r"s = (\S+)"), "out", "max")
