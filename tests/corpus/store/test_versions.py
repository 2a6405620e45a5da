"""Folders of every version open and grow, and the index gives back what was put in."""

import contextlib
import csv
import json
import os
import random
import shutil
import sqlite3
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch

import melfront
from melfront.corpus.inputs.labels import encode_labels
from melfront.corpus.store.folder import SCRATCH, VERSION, Entry
from melfront.corpus.store.index import read_index, write_index
from melfront.layers.pipeline import split_stages
from tests.corpus.inputs.listed import assert_extracts, assert_holds, labels_in
from tests.fixtures.make_feature_folder import LABELS, SEGMENTS, samples, write_corpus
from tests.helpers import FIXTURES, melfront_command

STORED = {name: torch.from_numpy(samples()[start:end]) / 32768 for name, (start, end) in SEGMENTS.items()}


def stored(version, tmp_path):
    return shutil.copytree(FIXTURES / f"stored/v{version}/features_ark", tmp_path / "out")


def snapshot(out):
    return {path: path.read_bytes() for path in out.rglob("*") if path.is_file()}


def spreadsheet_cells(out):
    with (out / "index.tsv").open(newline="", encoding="utf-8", errors="surrogateescape") as file:
        return [cell for row in csv.reader(file, delimiter="\t") for cell in row]


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_a_stored_folder_opens_grows_and_is_brought_up_to_date(version, corpus, tmp_path):
    before = snapshot(out := stored(version, tmp_path))
    assert_holds(out, STORED)
    with pytest.raises(ValueError, match="other settings"):
        melfront.extract(corpus[0], out)
    assert snapshot(out) == before
    assert_extracts(corpus[0] / "a.wav", out, {**STORED, "a": corpus[1]["a"]}, format="ark")
    assert json.loads((out / "melfront.json").read_text())["version"] == VERSION
    assert "'=1+1" in spreadsheet_cells(out)
    assert labels_in(out) == {"a": {}, **(LABELS if version > 2 else {name: {} for name in LABELS})}


def test_a_stored_folder_of_float16_opens_and_grows(corpus, tmp_path):
    out = shutil.copytree(FIXTURES / "stored/v3/features_float16", tmp_path / "out")
    with pytest.raises(ValueError, match="dtype was float16, not float32"):
        melfront.extract(corpus[0], out)
    assert melfront.extract(corpus[0] / "a.wav", out, dtype="float16").written == 1
    dataset = melfront.FeatureDataset(out)
    for name, wave in {**STORED, "a": corpus[1]["a"]}.items():
        torch.testing.assert_close(dataset[name][1], melfront.MFCC(16000)(wave), rtol=2**-11, atol=1e-3)
    assert labels_in(out) == {"a": {}, **LABELS}


def test_an_old_folder_follows_its_corpus_to_another_place(tmp_path):
    assert_extracts(write_corpus(tmp_path / "moved"), out := stored(1, tmp_path), STORED, format="ark")
    assert {entry.source for entry in melfront.FeatureDataset(out).entries} == {str(tmp_path / "moved/sweep.wav")}


@pytest.mark.parametrize("version", [1, 2])
def test_an_old_folder_resumes_and_knows_which_input_to_prune_for(version, tmp_path):
    out, manifest = stored(version, tmp_path), write_corpus(tmp_path / "corpus")
    status = (audio := manifest.with_name("sweep.wav")).stat()
    with contextlib.closing(sqlite3.connect(out / "journal.sqlite")) as base, base:  # as if it had been made here
        values = os.fsencode(manifest), os.fsencode(audio), f"{status.st_size}:{status.st_mtime_ns}"
        base.execute("UPDATE done SET origin = ?, source = ?, stamp = ?", values)
    manifest.write_bytes(manifest.read_bytes().partition(b"plain,")[0])
    summary = melfront.extract(manifest, out, format="ark", prune=True)
    assert (summary.written, summary.skipped, summary.pruned, len(list(out.rglob("*.ark")))) == (0, 3, 1, 3)
    assert_holds(out, {name: wave for name, wave in STORED.items() if name != "plain"})
    assert labels_in(out) == {name: labels for name, labels in LABELS.items() if name != "plain"}


@pytest.mark.skipif(sys.platform != "linux", reason="it needs a disk that tells the cases apart")
@pytest.mark.parametrize("ignores_case", [(True, False, True), (False, True, False)])
def test_a_folder_moves_between_disks_that_keep_and_ignore_case(ignores_case, corpus, tmp_path):
    (out := tmp_path / "out").mkdir()
    manifest, waves = corpus[0] / "m.csv", {"SA1": corpus[1]["a"], "Sx2": corpus[1]["c"]}
    runs = [("SA1,a.wav\nSx2,c.WAV\n", (2, 0, 0)), ("SA1,a.wav\nSx2,c.WAV\n", (0, 2, 0)), ("SA1,a.wav\n", (0, 1, 1))]
    for ignores, (rows, counts) in zip(ignores_case, runs):
        manifest.write_text("id,path\n" + rows)
        # Such a disk is recognised by finding the journal under its name in capitals.
        with mock.patch.object(Path, "exists", lambda path, ignores=ignores: exists(path, ignores)):
            summary = melfront.extract(manifest, out, prune=True)
        assert (summary.written, summary.skipped, summary.pruned) == counts
        assert_holds(out, {name: wave for name, wave in waves.items() if name in rows})


def exists(path, ignores_case):
    return os.path.exists(path) or (ignores_case and path.name == "JOURNAL.SQLITE")


def test_an_old_folder_that_was_killed_between_a_file_and_its_row_resumes(corpus, tmp_path):
    out = shutil.copytree(FIXTURES / "stored/v2/features", tmp_path / "out")
    module = melfront.FeatureDataset(out).front_end()
    split_stages(module)[0].backend = "portable"  # spares a compilation
    shutil.copy(out / "clip.npy", out / "a.npy")
    (out / ".unfinished").touch()
    (out / SCRATCH).mkdir()
    (out / SCRATCH / ("0" * 32)).touch()
    summary = melfront.extract(corpus[0] / "a.wav", out, module)
    assert (summary.written, summary.failures, (out / SCRATCH).exists()) == (1, [], False)
    before = (FIXTURES / "stored/v2/features/cmvn.txt").read_text()
    assert (out / "cmvn.txt").read_text() != before  # the statistics are still kept up to date


def test_a_later_version_is_refused_untouched(corpus, tmp_path):
    record = json.loads(((out := stored(VERSION, tmp_path)) / "melfront.json").read_text())
    (out / "melfront.json").write_text(json.dumps({**record, "version": VERSION + 1}))
    before = snapshot(out)
    with pytest.raises(ValueError, match="upgrade melfront"):
        melfront.extract(corpus[0], out, format="ark")
    assert snapshot(out) == before


def test_any_text_survives_the_index_and_none_is_a_formula(tmp_path):
    chance, letters = random.Random(0), "'=+-@\t\r\n\" ,;aé\x1b\x85\u2028\ufeff\udce9"
    texts = ["".join(chance.choices(letters, k=chance.randrange(1, 5))) for _ in range(3000)] + ["long" * 50_000]
    entries = [(Entry(text, text, 1, 2, text + ".npy", 0), encode_labels({text: text})) for text in texts]
    (tmp_path / SCRATCH).mkdir()
    write_index(tmp_path, entries)
    assert list(read_index(tmp_path, VERSION)) == entries
    write_index(tmp_path, entries[:-1])
    assert not [cell for cell in spreadsheet_cells(tmp_path) if cell.lstrip(" ").startswith(tuple("=+-@\t\r"))]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems allow fewer names")
def test_any_legal_file_name_is_extracted(corpus, tmp_path):
    names = ["=cmd", "a\rb", "a\nb\t", '"q', "back\\", " ", "\x1b[31m", os.fsdecode(b"caf\xe9"), "index.tsv-old/a"]
    for name in names:
        (path := tmp_path / f"in/{name}.wav").parent.mkdir(exist_ok=True)
        shutil.copy(corpus[0] / "c.WAV", path)
    assert_extracts(tmp_path / "in", tmp_path / "out", dict.fromkeys(names, corpus[1]["c"]))
    (tmp_path / "in/bad\x1b[31m\n.wav").write_text("not audio")
    _, report, complaint = melfront_command("extract", tmp_path / "in", "-o", tmp_path / "out", "-j", 1)
    assert (f"{len(names)} already done" in report, "bad\\x1b[31m\\n.wav" in complaint) == (True, True)
