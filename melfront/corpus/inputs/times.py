"""Times, as manifests write them."""

import math
import re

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
