"""Numbers, tables and names as C."""

import re
import textwrap
from collections.abc import Mapping
from importlib import resources
from typing import Any

import numpy as np


def source(name: str) -> str:
    """One of the C files in this package."""
    return resources.files("melfront.c_export").joinpath(f"source/{name}").read_text("utf-8")


def literal(value: Any) -> str:
    """An int or a bool as an int, and a float as the nearest float32. A string is C already."""
    if isinstance(value, str):
        return value
    if isinstance(value, int | np.integer | np.bool_):
        return str(int(value))
    if not abs(value) <= float(np.finfo(np.float32).max):
        raise ValueError(f"an option or a learned value leads to the constant {value:g}, which is no finite float32")
    return str(np.float32(value)) + "f"


def defines(values: Mapping[str, Any]) -> str:
    texts = {name: literal(value) for name, value in values.items()}
    return "".join(f"#define {name} {f'({text})' if text[0] == '-' else text}\n" for name, text in texts.items())


def table(name: str, values: np.ndarray, integers: str = "int32_t") -> str:
    """A constant array, flattened."""
    kind = "float" if values.dtype.kind == "f" else integers
    texts = [literal(value) if value else "0" for value in values.ravel().tolist()]
    lines = "".join(f"    {', '.join(texts[first : first + 7])},\n" for first in range(0, len(texts), 7))
    return f"static const {kind} {name}[{len(texts)}] ALIGNED = {{\n{lines}}};\n"


def structure(kind: str, name: str, fields: Mapping[str, Any]) -> str:
    """A constant structure, after the tables that it points to. C++ needs the fields in their declared order."""
    tables = {field: value for field, value in fields.items() if isinstance(value, np.ndarray)}
    texts = {field: f"{name}_{field}" if field in tables else literal(value) for field, value in fields.items()}
    lines = "".join(f"    {text}, /* {field} */\n" for field, text in texts.items())
    before = "".join(table(f"{name}_{field}", values) for field, values in tables.items())
    return f"{before}static const {kind} {name} = {{\n{lines}}};\n"


def identifier(stem: str) -> str:
    """A file's stem as a prefix for C names. Names that start with "_" or hold "__" are reserved."""
    name = "_".join(re.findall(r"[A-Za-z0-9]+", stem))
    return name if name[:1].isalpha() else f"melfront_{name}".rstrip("_")


def with_prefix(code: str, prefix: str) -> str:
    """The C files spell each public name with "stem_" or "STEM_"."""
    return re.sub(r"\b(stem|STEM)_", lambda found: f"{prefix if found[1] == 'stem' else prefix.upper()}_", code)


def comment_lines(text: str, indent: str) -> str:
    """Any text, wrapped, for the inside of a comment. It keeps no character that could end the comment or a line."""
    safe = re.sub(r"[^A-Za-z0-9 _.,:=()<>'+-]", "_", text)
    return textwrap.fill(safe, 116, initial_indent=f" *{indent}", subsequent_indent=f" *{indent}    ")
