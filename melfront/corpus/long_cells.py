"""Reading CSV whose cells may be long, such as a transcript or a shell command."""

import csv
from collections.abc import Iterator

_NO_LIMIT = 2**31 - 1  # a C long, on Windows too


def next_cells(reader: Iterator[list[str]]) -> list[str] | None:
    """The csv module's limit on a cell is the whole process's, so it is lifted only for the moment."""
    limit = csv.field_size_limit(_NO_LIMIT)
    try:
        return next(reader, None)
    finally:
        csv.field_size_limit(limit)
