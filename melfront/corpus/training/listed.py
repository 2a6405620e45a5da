"""The items of some inputs, with the ids that `extract` gives them in a new folder."""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path

from melfront.corpus.inputs import Reading, items_of, why_empty
from melfront.corpus.inputs.archives import DECOMPRESSORS, open_parquet
from melfront.corpus.inputs.labels import disagreement, merge_labels
from melfront.corpus.items import Item, Member, PassedOver, Refused, longer_ids
from melfront.corpus.store.origins import origin_of
from melfront.corpus.training.packed import PackedRows, Row, pack, unpack
from melfront.messages import warn

MAX_ROW_GROUP = 1 << 28  # bytes; a row of a Parquet file is reached by reading its row group up to there
_MEMBER = Item._fields.index("member")
_OR_EXTRACT = "or store its features with extract"


def _packed(item: Item) -> bytes:
    return pack((*item[:_MEMBER], item.member and tuple(item.member), *item[_MEMBER + 1 :]))


def as_item(row: Row) -> Item:
    item = Item(*row)
    return item._replace(member=Member(*item.member)) if item.member else item


def _largest_row_group(path: str) -> int:
    with contextlib.closing(open_parquet(path)) as file:
        return max(file.metadata.row_group(number).total_byte_size for number in range(file.num_row_groups))


class _Listing:
    def __init__(self, reading: Reading, allow_pipes: bool) -> None:
        self._reading, self._allow_pipes = reading, allow_pipes
        self._largest_row_group = functools.lru_cache(1)(_largest_row_group)
        self.rows: dict[str, bytes] = {}  # by id
        self.disputed: list[str] = []

    def _problem(self, item: Item) -> str:
        kind = item.member.kind if item.member else ""
        if item.is_command and not self._allow_pipes:
            return "it is a shell command, which runs only with allow_pipes=True"
        if kind in DECOMPRESSORS:
            return f"a compressed tar file cannot be read at random: decompress it to a plain .tar, {_OR_EXTRACT}"
        if kind == "parquet" and (size := self._largest_row_group(item.source)) > MAX_ROW_GROUP:
            return (
                f"a row group of {size >> 20} MB cannot be read at random, and the limit is {MAX_ROW_GROUP >> 20}: "
                f"write the file with a smaller row_group_size, {_OR_EXTRACT}"
            )
        return ""

    def items(self, path: Path) -> Iterator[Item]:
        """A Dataset that left a row out would change the training set unnoticed, so any such row is an error."""
        if not path.exists():
            raise ValueError(f"there is no file or folder {path}")
        is_empty, hiding = True, []
        for listed in items_of(path, self._reading):
            if isinstance(listed, Refused):
                raise ValueError(f"{listed.source}: {listed.cause}")
            if isinstance(listed, PassedOver):
                hiding += [listed.path] * listed.may_hide_audio
            elif problem := self._problem(listed):
                raise ValueError(f"{listed.source}: {problem}")
            else:
                is_empty = False
                yield listed
        if hiding:
            warn(PassedOver.warning(hiding))
        if is_empty:
            raise ValueError(f"{path}: {why_empty(path)}")

    def enter(self, item: Item) -> bool:
        """False if other audio has the id. A row that repeats an earlier one only adds its labels."""
        if item.id not in self.rows:
            self.rows[item.id] = _packed(item)
            return True
        holder = as_item(unpack(self.rows[item.id]))
        if holder != item._replace(labels=holder.labels, stated_seconds=holder.stated_seconds):
            return False
        labels, is_disputed = merge_labels(holder.labels, item.labels)
        self.rows[item.id] = _packed(holder._replace(labels=labels))
        self.disputed += [item.id] * is_disputed
        return True


def list_items(paths: list[Path], reading: Reading, allow_pipes: bool) -> PackedRows:
    listing = _Listing(reading, allow_pipes)
    clashing = [(item, path) for path in paths for item in listing.items(path) if not listing.enter(item)]
    for item, path in clashing:
        if not any(listing.enter(item._replace(id=name)) for name in longer_ids(item, origin_of(path))):
            holder = as_item(unpack(listing.rows[item.id]))
            raise ValueError(
                f"{item.label}: its id {item.id!r} is taken by {holder.label}: rename one, or list them with ids"
            )
    if listing.disputed:
        warn(disagreement(listing.disputed))
    return PackedRows(listing.rows.items())
