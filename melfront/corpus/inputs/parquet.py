"""Parquet files: with the audio's bytes in a column, as on the Hugging Face hub, or as a table of paths."""

import contextlib
import mmap
import os
import posixpath
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from melfront.corpus.inputs.archives import open_parquet
from melfront.corpus.inputs.columns import TIMES, Column, Columns, find_columns, names_for, warn_of_unused_columns
from melfront.corpus.inputs.reading import Reading, locate
from melfront.corpus.inputs.rows import Row, items_from, parse_row
from melfront.corpus.items import Item, Member, Refused
from melfront.extras import require


class _Unreadable(Exception):
    """A fault of one file, which does not stop the others."""


def _check_single(file: Any, path: Path) -> None:
    """Of files joined with `cat`, pyarrow reads the first one's bytes by the last one's footer. That footer counts
    from its own file's start, so the join lies within as many bytes as it leaves unexplained."""
    groups = map(file.metadata.row_group, range(file.num_row_groups))
    explained = sum(group.column(n).total_compressed_size for group in groups for n in range(group.num_columns))
    unexplained = os.path.getsize(path) - explained - file.metadata.serialized_size
    with open(path, "rb") as raw, mmap.mmap(raw.fileno(), 0, access=mmap.ACCESS_READ) as content:
        if content[:4] != b"PAR1":
            raise _Unreadable("its start is damaged")
        if content.rfind(b"PAR1PAR1", 0, max(unexplained, 0)) >= 0:
            raise _Unreadable("it is several files joined end to end: give them one by one")


def _is_binary(kind: Any) -> bool:
    return "binary" in str(kind).split("<")[0]


def _check_types(kind: Any, column: str) -> None:
    """The hub's {bytes, path}. A part that is empty in every row may have the type null."""
    for part in kind if _parts(kind) else []:
        is_right = {"bytes": _is_binary(part.type), "path": "string" in str(part.type) and not part.type.num_fields}
        if not is_right.get(part.name, True) and str(part.type) != "null":
            wanted = "the bytes of an audio file" if part.name == "bytes" else "text"
            raise _Unreadable(f"its column {column}.{part.name} holds {part.type}, but it must hold {wanted}")


def _parts(kind: Any) -> list[str]:
    return [part.name for part in kind] if require("pyarrow", "parquet").types.is_struct(kind) else []


def _audio_column(schema: Any, given: Columns, path: Path) -> str | None:
    """The column of bytes, or of the hub's {bytes, path}. None if the table names files instead."""
    embedded = [field.name for field in schema if _is_binary(field.type) or "bytes" in _parts(field.type)]
    named = names_for("path", schema.names, given)
    if "path" in given and not named:
        raise ValueError(f"{path} has no column {given['path'].name!r}: it has {', '.join(schema.names):.300}")
    if both := [name for name in named if name in embedded]:
        return both[0]
    if named:
        return None
    if len(embedded) != 1:
        raise ValueError(
            f"{path} needs one column of audio bytes or of paths. It has {', '.join(schema.names):.300}: "
            "name it with --columns path=NAME"
        )
    return embedded[0]


def _label_columns(schema: Any) -> list[str]:
    """Those of text, numbers and truth values, and lists of text or whole numbers. The rest may be as large as the
    audio, as embeddings are."""
    types = require("pyarrow", "parquet").types

    def is_label(kind: Any) -> bool:
        if types.is_dictionary(kind) or types.is_list(kind) or types.is_large_list(kind):
            return is_label(kind.value_type) and not types.is_floating(kind.value_type)
        is_text = str(kind) in ("string", "large_string", "string_view")
        return is_text or types.is_integer(kind) or types.is_floating(kind) or types.is_boolean(kind)

    return [field.name for field in schema if is_label(field.type) and schema.names.count(field.name) == 1]


def _records(file: Any, names: list[str]) -> Iterator[dict[str, Any]]:
    count = 0
    for batch in file.iter_batches(4096, columns=names, use_threads=False):
        count += len(batch)
        yield from batch.to_pylist()
    if count != file.metadata.num_rows:
        raise _Unreadable(f"{count} of its {file.metadata.num_rows} rows are there")


def _rows_with_bytes(file: Any, column: str, leaf: str) -> Iterator[int | None]:
    """Each row's share of its row group's bytes, or None if it has none. Audio is read only if a row lacks it."""
    for index in range(file.num_row_groups):
        group = file.metadata.row_group(index)
        chunk = next(one for one in map(group.column, range(group.num_columns)) if one.path_in_schema == leaf)
        size = chunk.total_uncompressed_size // max(group.num_rows, 1)
        if chunk.statistics is not None and chunk.statistics.has_null_count and not chunk.statistics.null_count:
            yield from [size] * group.num_rows
            continue
        for batch in file.iter_batches(8, [index], [leaf], use_threads=False):
            cells = batch.column(0) if leaf == column else batch.column(0).flatten()[0]
            yield from (size if is_there else None for is_there in cells.is_valid().to_pylist())


def _are_ids(names: list[str]) -> bool:
    return all(names) and len(set(names)) == len(names)


def _embedded_items(file: Any, path: Path, stem: str, column: str, reading: Reading) -> Iterator[Item | Refused]:
    """The bytes are already the clip, and times beside them tell where it came from: they cut only if the user asks."""
    schema, source = file.schema_arrow, os.path.abspath(path)
    _check_types(schema.field(column).type, column)
    given = {**dict.fromkeys(TIMES, Column("")), **reading.columns, "path": Column(column)}
    columns, parts = find_columns(schema.names, given, str(path)), _parts(schema.field(column).type)
    warn_of_unused_columns(schema.names, columns, reading.columns, path)
    wanted = [one.name for role, one in columns.items() if role != "path"] + [f"{column}.path"] * ("path" in parts)
    wanted = list(dict.fromkeys([*wanted, *_label_columns(schema)]))
    records = list(_records(file, wanted)) if wanted else [{}] * file.metadata.num_rows
    files = [(record.get(column) or {}).get("path") or "" for record in records]
    rows = [parse_row({**record, column: source}, columns, f"{path}, row {n}") for n, record in enumerate(records)]
    ids = [row.id for row in rows]
    if any("\0" in name for name in (*ids, *files)):
        raise _Unreadable("it has zero bytes in place of names, as an unfinished download has")
    if not (_are_ids(ids) or (all(ids) and "id" in reading.columns)):
        ids = [posixpath.splitext(posixpath.basename(name.replace("\\", "/")))[0] for name in files]
        ids = ids if _are_ids(ids) else [f"{stem}/{number}" for number in range(len(rows))]
    sizes = list(_rows_with_bytes(file, column, f"{column}.bytes" if parts else column))
    if len(sizes) != len(rows):
        raise _Unreadable(f"{len(sizes)} of its {len(rows)} rows are there")
    for number, size in enumerate(sizes):
        row = rows[number]
        item = Item(ids[number], source, row.offset or 0.0, row.duration, in_samples=row.in_samples, labels=row.labels)
        if size is not None:
            yield item._replace(member=Member("parquet", number, size, column))
        elif files[number]:
            yield item._replace(source=locate(files[number], reading.folders(path)))
        else:
            yield Refused(item.id, f"{source}:{number}", "its row holds no audio")


def _listed_items(file: Any, path: Path, reading: Reading) -> Iterator[Item | Refused]:
    columns = find_columns(file.schema_arrow.names, reading.columns, str(path))
    warn_of_unused_columns(file.schema_arrow.names, columns, reading.columns, path)
    if _parts(file.schema_arrow.field(columns["path"].name).type):
        raise ValueError(
            f"{path}: the column {columns['path'].name!r} holds neither paths nor the bytes of audio files"
        )

    wanted = list(dict.fromkeys([*(column.name for column in columns.values()), *_label_columns(file.schema_arrow)]))

    def rows() -> Iterator[Row]:
        for number, record in enumerate(_records(file, wanted)):
            yield parse_row(record, columns, f"{path}, row {number}")

    return items_from(rows, reading.folders(path))


def read_parquet(path: Path, stem: str, reading: Reading) -> Iterator[Item | Refused]:
    """Rows that have no name of their own are numbered below `stem`."""
    arrow = require("pyarrow", "parquet")
    try:
        with contextlib.closing(open_parquet(path)) as file:
            _check_single(file, path)
            if column := _audio_column(file.schema_arrow, reading.columns, path):
                yield from _embedded_items(file, path, stem, column, reading)
            else:
                yield from _listed_items(file, path, reading)
    except (OSError, UnicodeDecodeError, arrow.ArrowException, _Unreadable) as error:
        yield Refused(None, os.path.abspath(path), f"it cannot be read as a Parquet file: {error}")
