"""JSON's nesting has a limit, which brackets inside strings do not count towards."""

import json

import pytest

from melfront.json_text import parse_json


def test_the_limit_is_64_levels():
    assert parse_json("[" * 64 + "]" * 64, "it") == json.loads("[" * 64 + "]" * 64)
    for deep in ("[" * 65 + "]" * 65, '{"a":' * 100_000, b"[" * 100_000):
        with pytest.raises(ValueError, match="the file is nested deeper than the limit of 64"):
            parse_json(deep, "the file")


def test_wide_values_and_brackets_in_strings_are_not_deep():
    value = {"text": '\\"' + "[{" * 200, "rows": [[1]] * 200}
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        assert parse_json(json.dumps(value).encode(encoding), "it") == value


@pytest.mark.parametrize("text", ["{", b"\xff\xff\xff", ""])
def test_a_fault_names_the_file(text):
    with pytest.raises(ValueError, match="the file is not valid JSON"):
        parse_json(text, "the file")
