"""SpeechBrain's CSV and JSON. Their `duration` or `length` only describes the audio; `start` and `stop` cut it, and
count samples. A path may begin with a placeholder for the corpus's folder."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from melfront.corpus.inputs.columns import Column, Columns
from melfront.corpus.inputs.rows import Row, parse_row

_PLACEHOLDER = re.compile(r"^(\$[\w.]+|\{\w+\})[/\\]+")


def is_table(names: Sequence[str]) -> bool:
    return names[0] == "ID" and "duration" in names and any(name.startswith("wav") for name in names)


def parse_entry(values: Mapping[str, Any], columns: Columns, given: Columns, place: str, is_sure: bool = True) -> Row:
    """What the user has said of a column goes before SpeechBrain's own reading. Unless the layout `is_sure`,
    the times are read as any table's."""
    values, columns = dict(values), dict(columns)
    options = str(values.get(columns["path"].name + "_opts") or "")  # the oldest tables have "start:100 stop:200"
    for name, count in re.findall(r"\b(start|stop):(\S+)", options):
        values[name], columns["start" if name == "start" else "end"] = count, Column(name)
    has_stop = is_sure and columns.get("end") == Column("stop")
    if is_sure and "duration" not in given and (has_stop or "start" not in columns):
        columns.pop("duration", None)
    if has_stop:
        columns["end"] = Column("stop", "samples")
        if columns.get("start") == Column("start"):
            columns["start"] = Column("start", "samples")
        if values.get("stop") == values.get("start", 0):  # its way to say "to the end"
            values["stop"] = None
    row = parse_row(values, columns, place)
    return row._replace(path=_PLACEHOLDER.sub("", row.path))
