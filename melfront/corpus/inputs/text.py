"""Text files as editors, spreadsheets and Windows save them, gzipped or not."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from melfront.messages import warn

MAX_LINE = 1 << 28  # characters; a JSON array may well stand on one line
_STRAY_BYTE = re.compile("[\udc80-\udcff]")


def _encoding(head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8"


def _decoded_lines(path: Path) -> Iterator[str]:
    with path.open("rb") as raw:
        file: Any = gzip.open(raw) if raw.peek(2).startswith(b"\x1f\x8b") else raw  # noqa: SIM115 (closed below)
        encoding = _encoding(file.peek(4096)[:4096])
        with io.TextIOWrapper(file, encoding, "surrogateescape" if encoding == "utf-8" else "strict") as text:
            while line := text.readline(MAX_LINE):
                yield line


def lines(path: Path) -> Iterator[str]:
    """The lines, each ending in a line feed whatever the file uses, without byte-order marks."""
    has_warned = False
    try:
        for line in _decoded_lines(path):
            if "\0" in line:
                raise ValueError(f"{path} is not a text file")
            if len(line) == MAX_LINE:
                raise ValueError(f"{path} has a line past the limit of {MAX_LINE} characters")
            if not line.isascii() and _STRAY_BYTE.search(line):
                if not has_warned:
                    message = f"{path} has lines that are not UTF-8, which are read as Windows-1252: save it as UTF-8"
                    warn(message)
                line, has_warned = line.encode("utf-8", "surrogateescape").decode("cp1252", "surrogateescape"), True
            yield line.replace("\ufeff", "").replace("\x1a", "")
    except UnicodeError:
        raise ValueError(f"{path} is not text in a known encoding: save it as UTF-8") from None
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ValueError(f"{path} is a damaged gzip file: {error}") from None
    except OSError as error:
        raise ValueError(f"{path} cannot be read: {error.strerror}") from None


def numbered_lines(path: Path) -> Iterator[tuple[str, str]]:
    """("path, line n", its stripped text), passing over blank lines and # comments."""
    for number, line in enumerate(lines(path), 1):
        if (text := line.strip()) and not re.match(r"#(\s|#|!|EXT|$)", text):
            yield f"{path}, line {number}", text
