"""Entering the inputs' items in the journal. Each is wanted, a repeat, or named as failed.

An item whose id belongs to other audio waits until all inputs are read, since only then is it known whether that audio
is still listed. So the ids do not depend on the order in which clips have moved between shards or manifests.
"""

import filecmp
import functools
import os
import re
from collections.abc import Iterator
from pathlib import Path

from melfront.corpus.inputs import Reading, items_of, why_empty
from melfront.corpus.inputs.labels import disagreement, merge_labels
from melfront.corpus.items import Item, PassedOver, Refused, Summary, longer_ids, shard_names
from melfront.corpus.store.folder import name_problem
from melfront.corpus.store.journal import Holder, Journal, measure
from melfront.corpus.store.origins import Origins, origin_of
from melfront.corpus.store.own_files import OwnFiles
from melfront.messages import warn


def _is_text(name: str) -> bool:
    try:
        return b"\0" not in os.fsencode(name)
    except UnicodeError:
        return False


def _has_moved(holder: Holder, item: Item) -> bool:
    """Being absent is not enough: its disk may only be unmounted."""
    same_size = holder.stamp is None or holder.stamp.partition(":")[0] == measure(item)[0].partition(":")[0]
    same_name = os.path.basename(holder.label) == os.path.basename(item.label)
    same_file_name = os.path.basename(holder.source) == os.path.basename(item.source)
    return same_size and same_name and same_file_name and not os.path.exists(holder.source)


def _is_copy(holder: Holder, item: Item) -> bool:
    try:
        return holder.is_same_part and filecmp.cmp(holder.source, item.source, shallow=False)
    except (OSError, ValueError):
        return False


class Listing:
    def __init__(
        self, journal: Journal, files: OwnFiles, summary: Summary, reading: Reading, out: Path, *, is_ark: bool,
        allow_pipes: bool, prune: bool,
    ) -> None:  # fmt: skip
        self._journal, self._files, self._summary, self._reading, self._out = journal, files, summary, reading, str(out)
        self._is_ark, self._allow_pipes, self._prune = is_ark, allow_pipes, prune
        self._origins, self._is_first_run = Origins(journal), journal.is_empty()
        self._is_prefix = functools.lru_cache(256)(journal.has_ids_below)
        self._shard_names = functools.lru_cache(16)(shard_names)
        self._disputed: list[str] = []  # the ids whose rows disagree on a label
        self.given: set[str] = set()
        self.doubts: dict[str, str] = {}  # for each input that may list more than it seems to, the first reason
        self.unread: set[str] = set()  # those of them that could not be read to their end
        self.empty: set[str] = set()

    def sure(self) -> set[str]:
        """The inputs that certainly lack what they did not list. A clip may have moved into any unread part."""
        return set() if self.unread else self.given - self.doubts.keys()

    def add_all(self, paths: list[Path]) -> None:
        for path in paths:
            self._add(path)
        sure = self.sure()
        for item, origin in self._journal.waiting():
            self._report(item, origin, self._settle(item, origin, sure))
        self._origins.save_listed(self.given)
        self._summary.relabelled = self._journal.relabel()
        if self._disputed:
            warn(disagreement(self._disputed))

    def _add(self, path: Path) -> None:
        self.given.add(origin := origin_of(path))
        absent = [Refused(None, str(path), "there is no such file or folder")]
        count, hiding = 0, []
        for listed in items_of(path, self._reading, self._out) if path.exists() else absent:
            if isinstance(listed, PassedOver):
                self._summary.passed_over += 1
                if listed.may_hide_audio:
                    self.doubts.setdefault(origin, f"{listed.path} is not read")
                    hiding.append(listed.path)
                continue
            count += 1
            if isinstance(listed, Refused):
                self._summary.failures.append((listed.source, listed.cause))
                self._doubt_row(listed.id, origin, listed.source)
            elif problem := self._row_problem(listed):
                self._summary.fail(listed, problem)
                self._doubt_row(listed.id, origin, listed.label)
            else:
                item = listed._replace(id=self._stored_id(listed.id)) if self._is_ark else listed
                self._report(listed, origin, self._take(item, origin))
        if hiding:
            warn(PassedOver.warning(hiding))
        if not count:
            self._summary.failures.append((os.path.abspath(path), why_empty(path)))
            self.doubts.setdefault(origin, f"{origin} is empty")
            self.empty.add(origin)

    def _doubt_row(self, item_id: str | None, origin: str, source: str) -> None:
        self.doubts.setdefault(origin, f"{source} has failed")
        if item_id is None:
            self.unread.add(origin)
        elif item_id and _is_text(item_id):
            self._origins.note(self._stored_id(item_id), origin, is_accepted=False)

    def _report(self, item: Item, origin: str, problem: str) -> None:
        if problem:
            self._summary.fail(item, problem)
            self.doubts.setdefault(origin, f"{item.label} has failed")

    def _stored_id(self, name: str) -> str:
        return re.sub(r"[\s\x01-\x1f\x7f]", "_", name) if self._is_ark else name  # a key is one word

    def _row_problem(self, item: Item) -> str:
        if item.is_command and not self._allow_pipes:
            return "it is a shell command, which runs only with --allow-pipes"
        if not _is_text(item.id + item.label):
            return "its id or path holds a character that no file name can"
        return name_problem(self._stored_id(item.id))

    # These three return why the item cannot be extracted, or "".

    def _take(self, item: Item, origin: str) -> str:
        """Enter the item if its id is beyond dispute, or else let it wait."""
        holder, rival = None if self._is_first_run else self._journal.done_as(item), self._journal.wanted_as(item)
        if holder and (holder.is_same or (item.is_in_shard and holder.source == item.source)):
            return self._enter(item, origin, rival, is_new=False)
        earlier = self._under_earlier_name(item)
        if earlier and (rival or not self._prune):
            return self._enter(earlier, origin, self._journal.wanted_as(earlier), is_new=False)
        if not earlier and not holder and not (rival and item.is_in_shard):
            return self._enter(item, origin, rival)
        self._journal.postpone(item, origin, goes_first=earlier is not None)
        return ""

    def _settle(self, item: Item, origin: str, sure: set[str]) -> str:
        """Enter an item that has waited, under the first of its names that it may have."""
        if earlier := self._under_earlier_name(item):
            # --prune gives the plain id back once there is no clash, as after clips have moved between shards.
            is_alone = origin in sure and self._journal.count_waiting(item) == 1 and not self._journal.wanted_as(item)
            item = item if is_alone and self._may_have_id(item, origin, sure) else earlier
            return self._enter(item, origin, self._journal.wanted_as(item))
        for named in self._candidates(item, origin):
            rival = self._journal.wanted_as(named)
            if rival.source == item.source if rival else self._may_have_id(named, origin, sure):
                return self._enter(named, origin, rival)
        if rival := self._journal.wanted_as(item):
            return self._enter(item, origin, rival)
        holder = self._journal.done_as(item)
        assert holder is not None
        return f"its output name {item.id!r} is taken by {holder.label}: {self._remedy(holder, item, origin, sure)}"

    def _enter(self, item: Item, origin: str, rival: Holder | None, *, is_new: bool = True) -> str:
        """`rival` is what this run has already entered under the item's id."""
        if rival and not rival.is_same:
            return f"its output name {item.id!r} is taken by {rival.label}: rename one, or list them with ids"
        if is_new and self._files.is_in_the_way(item.id):
            return f"a file that melfront did not write has its output name {item.id!r}: move that file"
        stamp, size = measure(item)
        if not stamp and not item.is_command:  # its path, and an id made of it, may come out otherwise while it is away
            self.doubts.setdefault(origin, f"{item.source} is absent")
        if rival:
            self._summary.repeated += 1
            self._add_labels(item, origin)
        else:
            self._journal.want(item, origin, stamp, size)
        self._origins.note(item.id, origin, is_accepted=True)
        return ""

    def _add_labels(self, item: Item, origin: str) -> None:
        if item.labels:
            labels, is_disputed = merge_labels(self._journal.wanted_labels(item), item.labels)
            self._journal.want_labels(item, origin, labels)
            if is_disputed:
                self._disputed.append(item.id)

    # The longer ids of items in shards

    def _candidates(self, item: Item, origin: str) -> Iterator[Item]:
        yield item
        yield from (
            item._replace(id=name) for name in longer_ids(item, origin, self._stored_id) if not name_problem(name)
        )

    def _under_earlier_name(self, item: Item) -> Item | None:
        """The item with the longer id that an earlier run gave it, if one did."""
        if self._is_first_run or not item.is_in_shard:
            return None
        shards = [self._stored_id(name) for name in self._shard_names(item.source)]
        is_row = item.member is not None and item.member.kind == "parquet"
        for shard in filter(self._is_prefix, shards):
            for rest in dict.fromkeys([item.id, *(item.id.removeprefix(f"{one}/") for one in shards)]):
                holder = self._journal.done_as(named := item._replace(id=f"{shard}/{rest}"))
                # The label has a tar member's name, since "a/0.wav" in a.tar is not "0.wav" under a longer id.
                if holder and (holder.label == item.label or (is_row and holder.source == item.source)):
                    return named
        return None

    # Whether finished work gives up its id

    def _keepers(self, item: Item, sure: set[str]) -> list[str]:
        """The inputs that may still list the finished item. The sure ones do not, or it would have been entered."""
        return sorted(
            origin for origin, lists in self._origins.listers(item.id).items() if lists and origin not in sure
        )

    def _is_given_up(self, holder: Holder, item: Item, origin: str, sure: set[str]) -> bool:
        """Whether --prune may hand over the id: each input that had it has dropped it, or is gone."""
        if not self._origins.listers(item.id):  # the journal was rebuilt
            return not item.is_command and not os.path.exists(holder.source)
        return not any(os.path.exists(keeper) for keeper in self._keepers(item, sure) if keeper != origin)

    def _may_have_id(self, item: Item, origin: str, sure: set[str]) -> bool:
        holder = self._journal.done_as(item)
        if holder is None or (holder.origin is None and holder.label == item.label):
            return True
        if not item.is_command and (_has_moved(holder, item) or _is_copy(holder, item)):
            return True
        listers, keepers = self._origins.listers(item.id), self._keepers(item, sure)
        if item.is_in_shard:  # a shard that is gone may only have made room for the next download
            is_repacked = holder.label != holder.source and os.path.exists(holder.source)
            return holder.source == item.source or (bool(listers) and not keepers and (self._prune or is_repacked))
        if origin in listers and keepers in ([], [origin]):
            return True  # an input may point an id that is its alone at other audio
        return self._prune and self._is_given_up(holder, item, origin, sure)

    def _remedy(self, holder: Holder, item: Item, origin: str, sure: set[str]) -> str:
        others = [keeper for keeper in self._keepers(item, sure) if keeper != origin]
        if self._is_given_up(holder, item, origin, sure) and not item.is_in_shard:
            return f"{f'{others[0]} is absent' if others else 'no input lists that now'}, so --prune replaces it"
        if origin in self._origins.listers(item.id) and others:
            return f"{others[0]} lists that too, so change both and give them in one run"
        return f"it came from {others[0] if others else 'another input'}, so choose another id or another folder"
