"""Text files as editors, spreadsheets and Windows save them."""

import codecs
import math
import re
import warnings
from collections.abc import Iterator
from pathlib import Path


def _encoding(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(4096)
        if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
            return "utf-32"
        if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            return "utf-16"
        if head.count(0) > len(head) // 4:
            return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while head:
                decoder.decode(head)
                head = file.read(1 << 20)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            warnings.warn(f"{path} is not UTF-8, so it is read as Windows-1252: save it as UTF-8", stacklevel=1)
            return "cp1252"
    return "utf-8"


def lines(path: Path) -> Iterator[str]:
    """The lines, each ending in a line feed whatever the file uses, without byte-order marks."""
    try:
        with path.open(encoding=_encoding(path)) as file:
            for line in file:
                if "\0" in line:
                    raise ValueError(f"{path} is not a text file")
                yield line.replace("\ufeff", "").replace("\x1a", "")
    except UnicodeError:
        raise ValueError(f"{path} is not text in a known encoding: save it as UTF-8") from None


def numbered_lines(path: Path) -> Iterator[tuple[str, str]]:
    """("path, line n", its stripped text), passing over blank lines and # comments."""
    for number, line in enumerate(lines(path), 1):
        if (text := line.strip()) and not re.match(r"#(\s|#|!|EXT|$)", text):
            yield f"{path}, line {number}", text


def seconds(value: object, name: str, place: str) -> float:
    """A time, with a decimal point or a decimal comma."""
    try:
        number = math.nan if isinstance(value, bool) else float(str(value).strip().replace(",", "."))
    except ValueError:
        number = math.nan
    if not 0 <= number < 1e9:
        raise ValueError(f"{place}: {name} is {value!r}, but it must be a number of seconds, such as 1.5")
    return number
