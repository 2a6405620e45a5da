"""Which inputs list which items, over all runs. This is what decides whether an item may be pruned.

An origin is the absolute path of an input. The journal's table `listings` has a row for each origin that has listed an
item. The row is marked as dropped once that input has been read whole, with no doubt, and without the item.
"""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from melfront.corpus.store.folder import Entry
from melfront.corpus.store.journal import IS_WHOLE, Journal

_MOST_NOTES = 1024
_IS_LISTED_NOW = "EXISTS (SELECT 1 FROM listed WHERE listed.key = listings.key AND listed.origin = listings.origin)"


def origin_of(path: str | Path) -> str:
    """A Kaldi data directory and its wav.scp are one input."""
    return os.path.abspath(path).removesuffix(os.sep + "wav.scp")


class Origins:
    def __init__(self, journal: Journal) -> None:
        self._journal, self._base = journal, journal.base
        self._notes: list[tuple[bytes, bytes, int]] = []  # rows on their way to `listed`

    def _fill(self, table: str, origins: Iterable[str]) -> None:
        self._base.execute(f"CREATE TEMP TABLE IF NOT EXISTS {table} (origin BLOB PRIMARY KEY)")
        self._base.execute(f"DELETE FROM {table}")
        self._base.executemany(f"INSERT INTO {table} VALUES (?)", [(os.fsencode(one),) for one in origins])

    def _distinct(self, rows: str) -> set[str]:
        return {os.fsdecode(origin) for (origin,) in self._base.execute(f"SELECT DISTINCT origin FROM {rows}")}

    def migrate(self) -> None:
        """Versions 1 and 2 knew one input for each item."""
        self._base.create_function("origin_of", 1, lambda origin: os.fsencode(origin_of(os.fsdecode(origin))))
        self._base.execute(
            "INSERT OR IGNORE INTO listings SELECT key, origin_of(origin), 0 FROM done WHERE origin > ''"
        )
        self._base.commit()

    def note(self, item_id: str, origin: str, *, is_accepted: bool) -> None:
        """An input of this run lists the id, whether or not its row can be extracted now. `save_listed` must follow."""
        self._notes.append((self._journal.key(item_id), os.fsencode(origin), int(is_accepted)))
        if len(self._notes) == _MOST_NOTES:
            self._enter_notes()

    def _enter_notes(self) -> None:
        self._base.executemany("INSERT OR IGNORE INTO listed VALUES (?, ?, ?)", self._notes)
        self._notes.clear()

    def listers(self, item_id: str) -> dict[str, bool]:
        """The inputs that have listed the id in earlier runs, and whether each still did when it was last read."""
        rows = self._base.execute("SELECT origin, is_dropped FROM listings WHERE key = ?", [self._journal.key(item_id)])
        return {os.fsdecode(origin): not is_dropped for origin, is_dropped in rows}

    def absent(self) -> set[str]:
        return {origin for origin in self._distinct("listings") if not os.path.exists(origin)}

    def with_work_left(self) -> set[str]:
        return self._distinct("listed WHERE key IN (SELECT key FROM wanted)")

    def save_listed(self, given: set[str]) -> None:
        """An input that is gone is taken to be renamed or moved, if its items appear in one that never had them."""
        self._enter_notes()
        if absent := self.absent() - given:
            self._fill("absent", absent)
            self._base.execute(
                "DELETE FROM listings WHERE origin IN absent AND key IN (SELECT key FROM listed "
                "LEFT JOIN listings AS known USING (key, origin) WHERE is_accepted AND known.is_dropped IS NULL)"
            )
        self._base.execute("INSERT OR IGNORE INTO listings SELECT key, origin, 0 FROM listed")
        self._base.execute(f"UPDATE listings SET is_dropped = 0 WHERE is_dropped AND {_IS_LISTED_NOW}")
        self._base.commit()

    def save_dropped(self, sure: set[str]) -> None:
        """These inputs were read whole, so they have dropped whatever they did not list."""
        self._fill("sure", sure)
        self._base.execute(
            f"UPDATE listings SET is_dropped = 1 WHERE NOT is_dropped AND origin IN sure AND NOT {_IS_LISTED_NOW}"
        )
        self._base.commit()

    def _unlisted(self, condition: str, given: set[str], overruled: set[str]) -> Iterator[Entry]:
        """An input keeps an item that it has not dropped. One that is `given` in this run keeps all that it ever
        listed, since it may list them again. Only the `overruled` keep nothing."""
        self._fill("given", given)
        self._fill("overruled", overruled)
        keeps = "listings.key = done.key AND origin NOT IN overruled AND (NOT is_dropped OR origin IN given)"
        return self._journal.select(
            f"{condition} AND key NOT IN (SELECT key FROM listed) AND NOT EXISTS (SELECT 1 FROM listings WHERE {keeps})"
        )

    def unlisted(self, read: set[str], given: set[str], absent: Iterable[str] = ()) -> Iterator[Entry]:
        """The whole items that the inputs in `read` once listed, and that no input keeps but the `absent`."""
        self._fill("read", read)
        condition = f"{IS_WHOLE} AND key IN (SELECT key FROM listings WHERE origin IN read)"
        return self._unlisted(condition, given, {*read, *absent})

    def lost(self) -> Iterator[Entry]:
        """The items that are not whole, and that this run does not list."""
        return self._journal.select("key IN broken AND key NOT IN (SELECT key FROM listed)")

    def lost_for_good(self, sure: set[str], given: set[str]) -> Iterator[Entry]:
        """The lost items that no input could have extracted again."""
        return self._unlisted("key IN broken", given, sure | (self.absent() - given))
