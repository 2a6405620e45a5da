"""Entering the inputs' items in the journal. Each is wanted, a repeat, or named as failed."""

import os
import re
from pathlib import Path

from melfront.corpus.inputs import Reading, items_of
from melfront.corpus.items import Item, PassedOver, Refused, id_below
from melfront.corpus.store.folder import name_problem
from melfront.corpus.store.journal import Holder, Journal, measure
from melfront.corpus.summary import Summary


def _is_text(name: str) -> bool:
    try:
        return b"\0" not in os.fsencode(name)
    except UnicodeError:
        return False


def _is_in_shard(item: Item) -> bool:
    return item.member is not None and bool(item.member.name)


def _has_moved(holder: Holder, item: Item, stamp: str) -> bool:
    """Being absent is not enough: its disk may only be unmounted."""
    same_size = holder.stamp is None or holder.stamp.partition(":")[0] == stamp.partition(":")[0]
    same_name = os.path.basename(holder.label) == os.path.basename(item.label)
    return same_size and same_name and os.path.basename(holder.source) == os.path.basename(item.source)


class Listing:
    def __init__(
        self, journal: Journal, summary: Summary, reading: Reading, out: Path, *, is_ark: bool, allow_pipes: bool,
        prune: bool,
    ) -> None:  # fmt: skip
        self._journal, self._summary, self._reading, self._out = journal, summary, reading, str(out)
        self._is_ark, self._allow_pipes, self._prune = is_ark, allow_pipes, prune
        self.complete: set[str] = set()  # the inputs that were read to their end, and list something
        self.lacking_audio: set[str] = set()  # those that name an absent file

    def add(self, path: Path) -> None:
        origin, count, is_complete = os.path.abspath(path), 0, True
        for listed in items_of(path, self._reading, self._out):
            if isinstance(listed, PassedOver):
                self._summary.passed_over += 1
                continue
            count += 1
            if isinstance(listed, Refused):
                self._summary.failures.append((listed.source, listed.cause))
                self._keep(listed.id or "")
                is_complete &= listed.id is not None
            elif problem := self._want(listed._replace(id=self._stored_id(listed.id)), origin):
                self._summary.fail(listed, problem)
                self._keep(listed.id)
        if not count:
            self._summary.failures.append((origin, "it holds no audio files"))
        elif is_complete:
            self.complete.add(origin)

    def _stored_id(self, name: str) -> str:
        return re.sub(r"[\s\x01-\x1f\x7f]", "_", name) if self._is_ark else name  # a key is one word

    def _keep(self, name: str) -> None:
        if _is_text(name):
            self._journal.keep(self._stored_id(name))

    def _may_replace(self, holder: Holder, item: Item, origin: str, stamp: str) -> bool:
        if holder.is_same or (holder.origin is None and holder.label == item.label):
            return True
        if holder.origin == origin and not (_is_in_shard(item) and holder.source != item.source):
            return True  # an input may point an id of its own elsewhere
        if item.is_command or os.path.exists(holder.source):
            return False
        return _has_moved(holder, item, stamp) or (self._prune and not _is_in_shard(item))

    def _rival(self, item: Item, origin: str, stamp: str) -> Holder | None:
        """What stands in the way of the item's id: an earlier row, or finished work that must not be overwritten."""
        if holder := self._journal.wanted_as(item):
            return holder
        holder = self._journal.done_as(item)
        return holder if holder and not self._may_replace(holder, item, origin, stamp) else None

    def _want(self, item: Item, origin: str) -> str:
        """Returns why the item cannot be extracted, or ""."""
        if item.is_command and not self._allow_pipes:
            return "it is a shell command, which runs only with --allow-pipes"
        if not _is_text(item.id + item.label):
            return "its id or path holds a character that no file name can"
        if problem := name_problem(item.id):
            return problem
        stamp, size = measure(item)
        if not stamp and not item.is_command:
            self.lacking_audio.add(origin)
        rival = self._rival(item, origin, stamp)
        if rival and _is_in_shard(item) and rival.source != item.source:  # each shard may count from 0
            shard = id_below(item.source, os.path.dirname(origin) if origin == item.source else origin)
            item = item._replace(id=self._stored_id(f"{shard.removesuffix('.tar')}/{item.id}"))
            if problem := name_problem(item.id):
                return problem
            rival = self._rival(item, origin, stamp)
        if rival is None:
            self._journal.want(item, origin, stamp, size)
        elif rival.is_same:
            self._summary.repeated += 1
        else:
            is_gone = not (item.is_command or os.path.exists(rival.source) or self._journal.wanted_as(item))
            remedy = ", which is absent: --prune replaces it" if is_gone else ": rename one, or list them with ids"
            return f"its output name {item.id!r} is taken by {rival.label}{remedy}"
        return ""
