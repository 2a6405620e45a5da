"""An item's labels: what its manifest says of it, besides where its audio is.

They travel as one JSON object whose values are all text, or as "" if there are none. In that form they fit one cell of
the index, where no spreadsheet takes a label for a formula or a number.
"""

import json
import re
from collections.abc import Mapping
from json.encoder import encode_basestring
from typing import Any

from melfront.json_text import parse_json

_to_json = json.JSONEncoder(ensure_ascii=False, default=str).encode
_SURROGATE = re.compile("[\ud800-\udfff]")  # UTF-8 cannot hold one, but a JSON escape can


def _as_text(value: Any) -> str:
    return _to_json(value) if isinstance(value, bool | list | dict) else str(value)


def encode_labels(values: Mapping[str, Any]) -> str:
    """A value of None, and a column without a name, are left out."""
    pairs = [
        f"{encode_basestring(name)}: {encode_basestring(value if isinstance(value, str) else _as_text(value))}"
        for name, value in values.items()
        if name and value is not None
    ]
    text = "{" + ", ".join(pairs) + "}" if pairs else ""  # json.dumps would set up an encoder for every row
    return text if text.isascii() else _SURROGATE.sub(lambda found: f"\\u{ord(found[0]):04x}", text)


def decode_labels(text: str, place: str = "the cell of labels") -> dict[str, str]:
    labels = parse_json(text, place) if text else {}
    if not isinstance(labels, dict) or not all(isinstance(value, str) for value in labels.values()):
        raise ValueError(f"{place} must hold a JSON object whose values are text")
    return labels


def merge_labels(first: str, second: str) -> tuple[str, bool]:
    """The labels of an item that two rows list, and whether the rows disagree on one. The first row's then counts."""
    if first == second or not (first and second):
        return first or second, False
    kept, added = decode_labels(first), decode_labels(second)
    return encode_labels(added | kept), any(kept.get(name, value) != value for name, value in added.items())


def disagreement(item_ids: list[str]) -> str:
    return (
        f"rows that list the same item give it different labels ({len(item_ids)}), as for {item_ids[0]!r}: "
        "the first row's are kept"
    )
