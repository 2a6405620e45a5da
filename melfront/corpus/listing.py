"""Entering the inputs' items in the journal. Each is wanted, a repeat, or named as failed."""

import filecmp
import os
import re
from pathlib import Path

from melfront.corpus.inputs import Reading, items_of
from melfront.corpus.items import Item, PassedOver, Refused, Summary, id_below
from melfront.corpus.store.folder import name_problem
from melfront.corpus.store.journal import Holder, Journal, measure
from melfront.messages import warn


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
    same_file_name = os.path.basename(holder.source) == os.path.basename(item.source)
    return same_size and same_name and same_file_name and not os.path.exists(holder.source)


def _is_copy(holder: Holder, item: Item) -> bool:
    try:
        return holder.is_same_part and filecmp.cmp(holder.source, item.source, shallow=False)
    except (OSError, ValueError):
        return False


def _is_same_input(old: str | None, new: str) -> bool:
    """A Kaldi data directory and its wav.scp are one."""
    table = os.sep + "wav.scp"
    return old is not None and old.removesuffix(table) == new.removesuffix(table)


def _absent_part(holder: Holder, item: Item) -> str:
    """The finished item's audio or input, if it is gone and --prune may hand its id to this item; else ""."""
    if _is_in_shard(item):  # which can take the shard's name instead
        return ""
    paths = [holder.origin] if item.is_command else [holder.source, holder.origin]
    return next((path for path in paths if path and not os.path.exists(path)), "")


def _taken(name: str, owner: str, remedy: str = "rename one, or list them with ids") -> str:
    return f"its output name {name!r} is taken by {owner}: {remedy}"


class Listing:
    def __init__(
        self, journal: Journal, summary: Summary, reading: Reading, out: Path, *, is_ark: bool, allow_pipes: bool,
        prune: bool,
    ) -> None:  # fmt: skip
        self._journal, self._summary, self._reading, self._out = journal, summary, reading, str(out)
        self._is_ark, self._allow_pipes, self._prune = is_ark, allow_pipes, prune
        self.complete: set[str] = set()  # the inputs that were read to their end, and list something
        self.lacking_audio: set[str] = set()  # those that name an absent file, or may hold audio that is not read

    def add(self, path: Path) -> None:
        origin, count, is_complete = os.path.abspath(path), 0, True
        hiding: list[str] = []
        for listed in items_of(path, self._reading, self._out):
            if isinstance(listed, PassedOver):
                self._summary.passed_over += 1
                if listed.may_hide_audio:
                    self.lacking_audio.add(origin)
                    hiding.append(listed.path)
                continue
            count += 1
            if isinstance(listed, Refused):
                self._summary.failures.append((listed.source, listed.cause))
                self._keep(listed.id or "")
                is_complete &= listed.id is not None
            elif problem := self._want(listed._replace(id=self._stored_id(listed.id)), origin):
                self._summary.fail(listed, problem)
                self._keep(listed.id)
        if hiding:
            warn(
                f"broken links, and shards that lie beside audio files, are not read ({len(hiding)}), "
                f"such as {hiding[0]}"
            )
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
        """Whether the item may take the id of finished work."""
        if holder.is_same or (holder.origin is None and holder.label == item.label):
            return True
        if _is_same_input(holder.origin, origin) and not (_is_in_shard(item) and holder.source != item.source):
            return True  # an input may point an id of its own elsewhere
        if not item.is_command and (_has_moved(holder, item, stamp) or _is_copy(holder, item)):
            return True
        return self._prune and bool(_absent_part(holder, item))

    def _rival(self, item: Item, origin: str, stamp: str) -> Holder | None:
        """What stands in the way of the item's id: an earlier row, or finished work that must not be overwritten."""
        if holder := self._journal.wanted_as(item):
            return holder
        holder = self._journal.done_as(item)
        return holder if holder and not self._may_replace(holder, item, origin, stamp) else None

    def _is_done(self, item: Item) -> bool:
        return (holder := self._journal.done_as(item)) is not None and holder.is_same

    def _named_in_shard(self, item: Item, origin: str, stamp: str) -> Item:
        """Each shard may count from 0, so an id that another has taken gets the shard's name, and then keeps it."""
        shard = id_below(item.source, os.path.dirname(origin) if origin == item.source else origin)
        renamed = item._replace(id=self._stored_id(f"{shard.removesuffix('.tar')}/{item.id}"))
        rival = self._rival(item, origin, stamp)
        return renamed if (rival and rival.source != item.source) or self._is_done(renamed) else item

    def _want(self, item: Item, origin: str) -> str:
        """Returns why the item cannot be extracted, or ""."""
        if item.is_command and not self._allow_pipes:
            return "it is a shell command, which runs only with --allow-pipes"
        if not _is_text(item.id + item.label):
            return "its id or path holds a character that no file name can"
        stamp, size = measure(item)
        if not stamp and not item.is_command:
            self.lacking_audio.add(origin)
        if _is_in_shard(item):
            item = self._named_in_shard(item, origin, stamp)
        if problem := name_problem(item.id):
            return problem
        rival = self._rival(item, origin, stamp)
        if rival is None:
            self._journal.want(item, origin, stamp, size)
        elif rival.is_same:
            self._summary.repeated += 1
        elif self._is_done(item):  # finished work keeps its id, though a newcomer is listed before it
            self._summary.failures.append((rival.label, _taken(item.id, item.label)))
            self._journal.want(item, origin, stamp, size)
        elif self._journal.wanted_as(item):
            return _taken(item.id, rival.label)
        elif absent := _absent_part(rival, item):
            return _taken(item.id, rival.label, f"{absent} is absent, so --prune replaces it")
        else:
            remedy = f"it came from {rival.origin or 'another input'}, so choose another id or another folder"
            return _taken(item.id, rival.label, remedy)
        return ""
