"""JSON from users' files, with a limit on its nesting, and the check of its format's version."""

import json
import re
from typing import Any

MAX_DEPTH = 64
_STRING = re.compile(r'"[^"\\]*(?:\\.[^"\\]*)*"?', re.DOTALL)
_BRACKET = re.compile(r"[][{}]")


def _is_too_deep(text: str) -> bool:
    if text.count("[") + text.count("{") <= MAX_DEPTH:
        return False
    depth = 0
    for bracket in _BRACKET.finditer(_STRING.sub("", text)):
        depth += 1 if bracket[0] in "[{" else -1
        if depth > MAX_DEPTH:
            return True
    return False


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record: dict[str, Any] = {}
    for key, value in pairs:
        if record.setdefault(key, value) is not value:
            raise ValueError(f"the key {key!r} stands twice in one object")
    return record


def parse_json(text: str | bytes, what: str, unique_keys: bool = False) -> Any:
    """As json.loads, but every fault is a ValueError that starts with `what`, such as "the config"."""
    try:
        if not isinstance(text, str):
            text = text.decode(json.detect_encoding(text))
        if not _is_too_deep(text):
            return json.loads(text.removeprefix("\ufeff"), object_pairs_hook=_without_repeats if unique_keys else None)
    except ValueError as error:
        raise ValueError(f"{what} is not valid JSON: {error}") from None
    raise ValueError(f"{what} is nested deeper than the limit of {MAX_DEPTH} levels")


def check_version(record: Any, name: str, newest: int) -> None:
    """Refuse anything but a record of this format, in a version that this release reads."""
    if not isinstance(record, dict) or record.get("format") != name:
        raise ValueError(f'this is not a {name} file: it lacks "format": "{name}"')
    version = record.get("version")
    if isinstance(version, int) and version > newest:
        raise ValueError(f"{name} version {version} is not known: upgrade melfront to read it")
    if version not in range(1, newest + 1):
        found = f"it is {json.dumps(version):.40}" if "version" in record else "it is missing"
        raise ValueError(f'the "version" of a {name} file must be a number from 1 to {newest}, without quotes; {found}')
