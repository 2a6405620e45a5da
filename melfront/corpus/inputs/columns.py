"""Which column of a table, or key of a JSON object, holds what, and how its times are written."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from melfront.messages import warn

UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), "s"),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), "ms"),
    **dict.fromkeys(("sample", "samples"), "samples"),
}
_NUMBER = re.compile(r"\+?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE)
_CLOCK = re.compile(r"(?:(\d{1,9}):(?=[0-5]\d:))?(\d{1,9}):([0-5]\d(?:[.,]\d+)?)")
_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")
_DOTTED_THOUSANDS = re.compile(r"[1-9]\d{0,2}\.\d{3}")
_WANTED = {
    "s": "a number of seconds, such as 1.5, or a time such as 1:02.5",
    "ms": "a number of milliseconds",
    "samples": "a whole number of samples, unless --columns gives another unit",
}

TIMES = ("start", "end", "duration")
ROLES = ("path", "id", *TIMES)
# As letters and digits alone. Of several names for the path or the id, the first is taken.
_NAMES = {
    "path": ("audiofilepath", "path", "filepath", "audiopath", "wavpath", "audio", "wav", "audiofile", "file",
             "filename", "wavfilename", "audiofilename", "fname", "source"),
    "id": ("id", "uttid", "utteranceid", "utt", "key"),
}  # fmt: skip
_TIME_ROLES = {
    **dict.fromkeys(("start", "begin", "onset", "offset"), "start"),
    **dict.fromkeys(("end", "stop"), "end"),
    **dict.fromkeys(("duration", "dur"), "duration"),
}
_TIME_NAME = re.compile(f"({'|'.join(_TIME_ROLES)})(?:time)?(?:in)?({'|'.join(UNITS)})?")
_TIME_WORD = re.compile(
    r"(seg|segment|clip|utt|t)?(start|begin|beg|onset|offset|end|stop|finish|dur|duration|time)"
    r"(s|ing|ning|time|stamps?|frames?|pos|idx|index)?|from|to|until|[tx](min|max)|t[012]|ms|secs?|seconds|length|segments"
    r"|[sbe]time|st|et|span|interval"
)
_OTHER_UNITS = ("frame", "frames", "mins", "minute", "minutes", "hour", "hours", "us", "ns")
_CHANNEL_NAMES = ("channel", "chan", "channelselector")


class Column(NamedTuple):
    name: str  # "" for none; in a table without a header, a number from 1
    unit: str = ""  # "s", "ms" or "samples"; "" if the name is to tell


Columns = dict[str, Column]  # by role


def parse_columns(given: str | Mapping[str, str | int | None] | None) -> Columns:
    """From "path=file,start=begin:ms", or from a mapping of the same."""
    if isinstance(given, str):
        parts = [part.partition("=") for part in re.split(r",(?=\s*\w+\s*=)", given)]
        if not all(sign for _, sign, _ in parts):
            raise ValueError(f"--columns is {given!r}, but it must look like path=file,start=begin:ms")
        pairs = [(role.strip().lower(), name) for role, _, name in parts]
    else:
        pairs = [(role, "" if name is None else str(name)) for role, name in (given or {}).items()]
    columns: Columns = {}
    for role, name in pairs:
        role = "start" if role == "offset" else role
        if role not in ROLES or role in columns:
            hint = "" if role in ROLES else ". Any other column is stored as a label under its own name"
            raise ValueError(f"--columns takes each of {', '.join(ROLES)} at most once, but it has {role!r}{hint}")
        before, colon, unit = name.strip().rpartition(":")
        has_unit = colon and role in TIMES and unit in UNITS
        columns[role] = Column(before, UNITS[unit]) if has_unit else Column(name.strip())
    if columns.get("path") == Column(""):
        raise ValueError("--columns must give path a column")
    return columns


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def _words(name: str) -> list[str]:
    return re.findall(r"t\d\b|[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _matching(names: Sequence[str], wanted: str) -> list[str]:
    return [name for name in names if name == wanted] or [name for name in names if _plain(name) == _plain(wanted)]


def names_for(role: str, names: Sequence[str], given: Columns) -> list[str]:
    """The columns that could hold the path, the id or a role that the user has given, the likeliest first."""
    spellings = [given[role].name] if role in given else _NAMES[role]
    return [name for spelling in spellings if spelling for name in _matching(names, spelling)]


def _time_columns(names: Sequence[str], given: Columns, place: str) -> Columns:
    found: Columns = {}
    matches = [(name, match) for name in names if (match := _TIME_NAME.fullmatch(_plain(name)))]
    has_onset = any(match[1] == "onset" for _, match in matches)
    for name, match in matches:
        role = "end" if has_onset and match[1] == "offset" else _TIME_ROLES[match[1]]  # as sound events are annotated
        if role in found and role not in given:
            raise ValueError(
                f"{place}: both {found[role].name!r} and {name!r} could be the {role}: say which with --columns"
            )
        found.setdefault(role, Column(name, UNITS.get(match[2], "")))
    return found


def _stated_unit(name: str, place: str) -> str:
    """The unit in the name of a column that the user has chosen as a time, or ""."""
    if (match := _TIME_NAME.fullmatch(_plain(name))) and match[2]:
        return UNITS[match[2]]
    if _words(name)[1:] and _words(name)[-1] in _OTHER_UNITS:
        raise ValueError(f"{place}: {name!r} seems not to count seconds. If it does, give it as {name}:s")
    return next((UNITS[word] for word in reversed(_words(name)) if word in UNITS), "")


def find_columns(names: Sequence[str], given: Columns, place: str) -> Columns:
    """What the user has said goes first, and the known names fill the other roles. A role left empty is left out."""
    chosen: Columns = {}
    for role, (name, unit) in given.items():
        if name:
            if not (matches := _matching(names, name)):
                raise ValueError(f"{place} has no column {name!r}: it has {', '.join(names):.300}")
            chosen[role] = Column(matches[0], (unit or _stated_unit(matches[0], place)) if role in TIMES else "")
    free = [name for name in names if name not in {column.name for column in chosen.values()}]
    known = {role: Column(found[0]) for role in _NAMES if (found := names_for(role, free, {}))}
    for role, column in (known | _time_columns(names, given, place)).items():
        if role not in given and column.name in free:
            chosen[role] = column
    for column in chosen.values():
        if names.count(column.name) > 1:
            raise ValueError(f"{place} has two columns named {column.name!r}")
    return chosen


def time_like(names: Sequence[str]) -> list[str]:
    return [
        name for name in names if _TIME_NAME.fullmatch(_plain(name)) or any(map(_TIME_WORD.fullmatch, _words(name)))
    ]


def warn_of_unused_columns(names: Sequence[str], columns: Columns, given: Columns, manifest: object) -> None:
    """Name each column that looks like a time or a channel and is not used, unless the user has emptied its role."""
    used = {column.name for column in columns.values()}
    for name in names:
        if _plain(name) in _CHANNEL_NAMES and name not in used:
            warn(f"{manifest}: the column {name!r} is not used: only --channel picks a channel")
    for name in time_like(names):
        match = _TIME_NAME.fullmatch(_plain(name))
        if name not in used and not (match and given.get(_TIME_ROLES[match[1]]) == Column("")):
            warn(
                f"{manifest}: the column {name!r} looks like a time, but is not used. "
                "If it is a segment's start, end or duration, say so with --columns"
            )


def stated_seconds(value: object) -> float | None:
    """A length that only describes the audio. One that makes no sense is passed over, since the header tells too."""
    try:
        return parse_time(value, "s", "", "", decimal_comma=False) or None
    except ValueError:
        return None


def parse_time(value: object, unit: str, name: str, place: str, decimal_comma: bool = True) -> float:
    """In seconds, or in samples if that is the unit. Without `decimal_comma`, 1,234 may mean over a thousand;
    with it, so may 1.234 ms."""
    text, number = str(value).strip(), math.nan
    if _THOUSANDS.fullmatch(text) and not (decimal_comma and unit == "s"):
        raise ValueError(f"{place}: {name} is {text!r}, which has two readings: write it without the comma")
    if decimal_comma and unit == "ms" and _DOTTED_THOUSANDS.fullmatch(text):
        raise ValueError(f"{place}: {name} is {text!r}, which has two readings: write it as a whole number")
    if unit == "samples":
        number = float(text) if text.isdecimal() else math.nan
    elif _NUMBER.fullmatch(text):
        number = float(text.replace(",", ".")) / (1000 if unit == "ms" else 1)
    elif unit == "s" and (clock := _CLOCK.fullmatch(text)):
        number = 3600 * int(clock[1] or 0) + 60 * int(clock[2]) + float(clock[3].replace(",", "."))
    if not number < (1e12 if unit == "samples" else 1e9):
        raise ValueError(f"{place}: {name} is {value!r:.60}, but it must be {_WANTED[unit]}")
    return number
