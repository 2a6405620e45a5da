"""A griffe extension for the API reference. It gives each object the docstring that `help()` shows, as Markdown.

A layer's options are added to its docstring when it is imported, so reading the source alone would miss them.
"""

import importlib
import inspect
import re
from typing import Any

import griffe

_EXAMPLE = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)
_OPTION = re.compile(r"^    (\w+(?:=.*?)?): (.*(?:\n        .*)*)", re.MULTILINE)


def as_markdown(docstring: str) -> str:
    text, _, options = docstring.partition("\nArgs:\n")
    text = _EXAMPLE.sub(lambda example: f"```pycon\n{example[0]}\n```", text)
    rows = [
        f"| `{name}` | {' '.join(meaning.split()).replace('|', '&#124;')} |"
        for name, meaning in _OPTION.findall(options)
    ]
    return "\n".join([text, "", "| Option and default | Meaning |", "|---|---|", *rows]) if rows else text


class LiveDocstrings(griffe.Extension):
    def on_class_instance(self, *, cls: griffe.Class, **_: Any) -> None:
        if cls.docstring and cls.parent.is_module and "@documented" in cls.source:
            cls.docstring.value = inspect.getdoc(getattr(importlib.import_module(cls.module.path), cls.name))
        if cls.docstring:
            cls.docstring.value = as_markdown(cls.docstring.value)

    def on_function_instance(self, *, func: griffe.Function, **_: Any) -> None:
        if func.docstring:
            func.docstring.value = as_markdown(func.docstring.value)
