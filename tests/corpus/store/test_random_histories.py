"""A small corpus is edited, resharded, damaged and extracted again at random, beside a model of what it lists."""

import contextlib
import itertools
import os
import random
import shutil

import numpy as np
import pytest

import melfront
from tests.corpus.inputs.listed import assert_extracts, write
from tests.corpus.store.test_pruning import stop, tar, wav
from tests.helpers import clip

SEEDS = range(int(os.environ.get("MELFRONT_TEST_HISTORIES", "9")))
STEPS = 24
# The ids that each input may list. The two tables draw on the same recordings.
POOLS = {"train.csv": "abcde", "dev.csv": "abcde", "shards": "ghijk", "folder": "pqr"}
STOPS = ["store.journal.Journal.record", "run.write_index", "store.own_files.delete", "run.begin_writing"]
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def contents(folder):
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.rglob("*") if path.is_file()}


class History:
    def __init__(self, seed, home, monkeypatch):
        self.chance, self.clock, self.monkeypatch = random.Random(seed), itertools.count(1), monkeypatch
        self.corpus, self.out = home / "corpus", home / "out"
        self.format = ("npy", "ark", "htk")[seed % 3]
        self.waves = {name: self.new_wave() for pool in POOLS.values() for name in pool}
        self.listed = {name: self.some(pool) for name, pool in POOLS.items()}
        self.promised = {name: set() for name in POOLS}  # what each input has had extracted, and has listed ever since
        self.times, self.users_files, self.is_damaged, self.was_stopped = {}, {}, False, False
        self.reshard()

    def some(self, names):
        return set(self.chance.sample(sorted(names), self.chance.randint(1, len(names))))

    def new_wave(self):
        start = self.chance.randrange(30000)
        return clip()[start : start + self.chance.choice([1600, 1600, 2400])]

    def mend(self):
        """Write the corpus as the model has it. A file that is as it once was has the time that it had then."""
        shutil.rmtree(self.corpus, ignore_errors=True)
        files = {f"audio/{name}.wav": wav(self.waves[name]) for name in POOLS["train.csv"]}
        files |= {f"folder/{name}.wav": wav(self.waves[name]) for name in sorted(self.listed["folder"])}
        for table in ("train.csv", "dev.csv"):
            files[table] = "id,path\n" + "".join(f"{name},audio/{name}.wav\n" for name in sorted(self.listed[table]))
        for shard in sorted(set(self.packing.values())):
            if names := [name for name, its in self.packing.items() if its == shard and name in self.listed["shards"]]:
                files[f"shards/{shard}.tar"] = tar({name: wav(self.waves[name]) for name in names})
        for name, content in files.items():
            os.utime(write(self.corpus / name, content), (0, self.times.setdefault((name, content), next(self.clock))))
        self.is_damaged = False

    def edit_audio(self):
        self.waves[self.chance.choice(sorted(self.waves))] = self.new_wave()
        self.mend()

    def edit_rows(self):
        for name in sorted(self.some(POOLS)):
            self.listed[name] = self.some(POOLS[name])
            self.promised[name] &= self.listed[name]
        self.mend()

    def reshard(self):
        shards, names = sorted(self.some("0123")), self.chance.sample(POOLS["shards"], len(POOLS["shards"]))
        self.packing = {name: self.chance.choice(shards) for name in names}
        self.mend()

    def damage_source(self):
        """Only in ways that can be seen: a file that is deleted from a folder is rightly taken as dropped."""
        self.mend()
        path = self.chance.choice(sorted(self.corpus.glob(self.chance.choice(["*/*.tar", "*/*.wav", "*"]))))
        if path.parent == self.corpus:  # its disk is unmounted
            shutil.rmtree(path) if path.is_dir() else path.unlink()
            if self.chance.random() < 0.5:
                write(path, "") if path.suffix else path.mkdir()
        elif path.suffix == ".tar":
            cut = self.chance.randrange(len((data := path.read_bytes()).rstrip(b"\0")))
            write(path, self.chance.choice([data[:cut], data[:cut].ljust(len(data) + 20480, b"\0")]))
        else:
            write(path, "not audio")
        self.is_damaged = True

    def entries(self):
        return melfront.FeatureDataset(self.out).entries if (self.out / "index.tsv").exists() else []

    def damage_output(self):
        if entries := self.entries():
            file = self.chance.choice(entries).file
            if (self.out / file).exists():
                self.chance.choice([os.unlink, lambda path: os.truncate(path, 0)])(self.out / file)
            # After a stopped run, the index may not know all that the file holds.
            for names in self.promised.values():
                names -= set(names) if self.was_stopped else {one.id[-1] for one in entries if one.file == file}

    def add_users_file(self):
        if (self.out / "melfront.json").exists():
            name = self.chance.choice([f"mine.{self.format}", "0/notes.txt", "archives/mine.ark", ".partial/notes"])
            np.ones(3).tofile(path := write(self.out / name, ""))
            self.users_files[path] = path.read_bytes()

    def run(self):
        names = sorted(self.some(POOLS))
        self.chance.shuffle(names)
        before, has_finished = contents(self.corpus), False
        with self.monkeypatch.context() as patch:
            if self.chance.random() < 0.25:
                patch.setattr(f"melfront.corpus.{self.chance.choice(STOPS)}", stop)
                self.was_stopped = True
            with contextlib.suppress(KeyboardInterrupt, *[ValueError] * self.is_damaged):
                inputs, prune = [self.corpus / name for name in names], self.chance.random() < 0.7
                summary = melfront.extract(inputs, self.out, format=self.format, prune=prune)
                has_finished = True
        if has_finished and not self.is_damaged:
            assert summary.failures == []
            self.promised |= {name: set(self.listed[name]) for name in names}
        assert contents(self.corpus) == before
        assert {path: path.read_bytes() for path in self.users_files} == self.users_files
        # An id may have a shard's name in front. Until a run finishes, the index may give a redone file's old shape.
        found = {entry.id[-1] for entry in self.entries() if (self.out / entry.file).exists()}
        if has_finished and found:
            found = {name[-1] for name, _ in melfront.FeatureDataset(self.out)}
        assert set().union(*self.promised.values()) <= found


@pytest.mark.parametrize("seed", SEEDS)
def test_nothing_is_lost_and_a_clean_run_equals_a_fresh_one(seed, tmp_path, monkeypatch):
    history = History(seed, tmp_path, monkeypatch)
    changes = ["edit_audio", "edit_rows", "edit_rows", "reshard", "damage_source", "damage_output", "add_users_file"]
    for _ in range(STEPS):
        getattr(history, history.chance.choice(["run"] * 6 + changes))()
    history.mend()
    inputs = [history.corpus / name for name in POOLS]
    expected = {name: history.waves[name] for names in history.listed.values() for name in names}
    for out in (history.out, tmp_path / "fresh"):
        assert_extracts(inputs, out, expected, format=history.format, prune=True)
    if not history.was_stopped:  # which may leave a file that never got its row
        files = set(history.out.rglob(f"*.{history.format}")) - history.users_files.keys()
        assert files == {history.out / entry.file for entry in history.entries()}
