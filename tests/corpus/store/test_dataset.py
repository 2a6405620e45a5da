"""Stored labels, float16, and what FeatureDataset offers."""

import doctest
from unittest import mock

import numpy as np
import pytest
import soundfile
import torch
from torch.utils.data import DataLoader

import melfront
from melfront.corpus.store import groups
from melfront.corpus.store.formats import MatrixFormat
from tests.corpus.inputs.listed import labels_in, write
from tests.helpers import clip, max_error, melfront_command


@pytest.fixture
def run(corpus, tmp_path):
    """Extracts a table of these rows, and any other inputs."""

    def run(*rows, name="a.csv", others=(), **options):
        return melfront.extract([*others, write(corpus[0] / name, "\n".join(rows))], tmp_path / "out", **options)

    return run


@pytest.mark.parametrize("file_format", ["npy", "ark"])
def test_edited_labels_are_updated_without_recomputing(run, tmp_path, file_format):
    run("path,text,speaker", "a.wav,=1+1,007", "c.WAV,two,007", format=file_format)
    out = tmp_path / "out"
    before = {path: path.stat().st_mtime_ns for path in out.rglob(f"*.{file_format}")}
    edits = [
        (["path,text,speaker", "a.wav,=1+1,007", "c.WAV,../2,7"], 1, {"text": "../2", "speaker": "7"}),
        (["path,words", "a.wav,x", "c.WAV,y"], 2, {"words": "y"}),
        (["path,words", "a.wav,x", "c.WAV,y"], 0, {"words": "y"}),
        (["path", "a.wav", "c.WAV"], 2, {}),
    ]
    for rows, changed, expected in edits:
        summary = run(*rows, format=file_format)
        assert (summary.written, summary.skipped, summary.relabelled, labels_in(out)["c"]) == (0, 2, changed, expected)
    assert {path: path.stat().st_mtime_ns for path in out.rglob(f"*.{file_format}")} == before


def test_labels_stay_with_their_features(run, corpus, tmp_path):
    out, expected = tmp_path / "out", {"a": {"text": "one"}, "c": {"text": "two"}}
    run("id,path,text", "a,a.wav,one", "c,c.WAV,two")
    assert len(run("id,path,text", "a,a.wav,one", "c,notes.txt,other audio").failures) == 1
    assert labels_in(out) == expected
    soundfile.write(corpus[0] / "a.wav", clip().numpy(), 16000)
    assert melfront.extract(corpus[0] / "a.wav", out).written == 1  # an input that has no labels
    assert labels_in(out) == expected
    (out / "journal.sqlite").unlink()
    with pytest.warns(UserWarning, match="rebuilt"):
        run("id,path,start", "new,a.wav,1", name="b.csv")
    assert labels_in(out) == {**expected, "new": {}}


def test_the_inputs_of_one_run_pool_their_labels(run, corpus, tmp_path):
    others = corpus[0] / "a.wav", write(corpus[0] / "speakers.csv", "path,speaker\na.wav,s\n")
    with pytest.warns(UserWarning, match=r"different labels \(1\), as for 'a'"):
        run("path,text", "a.wav,one", "a.wav,another", others=others)
    assert labels_in(tmp_path / "out") == {"a": {"speaker": "s", "text": "one"}}


def test_ids_lengths_and_the_list_of_entries(run, corpus, tmp_path):
    run("id,path,text", "1,a.wav,one", "0,c.WAV,two")
    stored = melfront.FeatureDataset(tmp_path / "out")
    assert stored.lengths.tolist() == [1 + len(corpus[1][name]) // 160 for name in "ca"]
    assert (stored["1"][0], stored[-1][0], "1" in stored, "2" in stored) == ("1", "1", True, False)
    assert max_error(stored["1"][1], melfront.MFCC(16000)(corpus[1]["a"])) < 1e-3
    with pytest.raises(KeyError, match="no item with the id '2'"):
        stored.labels("2")
    stored = melfront.FeatureDataset(tmp_path / "out")
    stored.entries = [entry for entry in stored.entries if entry.frames > 100]
    assert (len(stored), stored[0][0], stored.labels(0), stored.lengths.tolist()) == (1, "1", {"text": "one"}, [126])


def test_ordinary_mistakes_are_explained(run, corpus, tmp_path):
    run("id,path,speaker", "x/a,a.wav,7")
    stored = melfront.FeatureDataset(tmp_path / "out", cmvn_by="speaker")
    mistakes = {
        "the ids look like 'x/a'": lambda: stored["a"],
        "position or id, not a list$": lambda: stored.labels(["x/a"]),
        "as batch_sampler": lambda: list(DataLoader(stored, sampler=melfront.LengthBatches(stored.lengths, 1000))),
        "group=7 must be a string": lambda: stored.cmvn(group=7),
        "it does not exist": lambda: melfront.FeatureDataset(tmp_path / "absent"),
        "it is a file": lambda: melfront.FeatureDataset(tmp_path / "out/index.tsv"),
        "it has no melfront.json": lambda: melfront.FeatureDataset(corpus[0]),
        "give 'cpu', 'cuda'": lambda: run("path", "a.wav", device="gpu"),
        "stored as a label": lambda: run("path", "a.wav", columns="speaker=who"),
        "counted from 0, and it has 1$": lambda: melfront.load(corpus[0] / "a.wav", channel=1),
    }
    for words, mistake in mistakes.items():
        with pytest.raises((KeyError, TypeError, ValueError), match=words):
            mistake()


def test_float16_is_narrowed_only_when_written(corpus, tmp_path):
    wide, half = tmp_path / "wide", tmp_path / "half"
    melfront.extract(corpus[0], wide)
    assert melfront_command("extract", corpus[0], "-o", half, "--dtype", "float16", "-j", 1)[0] == 0
    for name in corpus[1]:
        found, expected = np.load(half / f"{name}.npy"), np.load(wide / f"{name}.npy").astype(np.float16)
        np.testing.assert_array_equal(found, expected, strict=True)
        assert (half / f"{name}.npy").stat().st_size == 128 + 2 * found.size
        torch.testing.assert_close(melfront.FeatureDataset(half)[name][1].t(), torch.tensor(found).float())
    for options in ({"format": "ark"}, {"format": "htk"}, {"dtype": "bfloat16"}):
        with pytest.raises(ValueError, match="float16"):
            melfront.extract(corpus[0], tmp_path / "refused", **{"dtype": "float16", **options})
    assert not (tmp_path / "refused").exists()


def test_a_value_past_float16_fails_its_item(tmp_path):
    (tmp_path / "in").mkdir()
    for name, gain in {"loud": 100, "quiet": 0.1}.items():
        soundfile.write(tmp_path / f"in/{name}.wav", gain * np.sin(np.arange(4000)), 16000, "FLOAT")
    module = melfront.MelSpectrogram(16000, backend="portable")
    summary = melfront.extract(tmp_path / "in", tmp_path / "out", module, dtype="float16")
    assert [("loud" in source, "65504" in cause) for source, cause in summary.failures] == [(True, True)]
    assert [path.name for path in (tmp_path / "out").rglob("*.npy")] == ["quiet.npy"]


def test_statistics_of_a_long_recording_in_float16_are_summed_in_float64(tmp_path):
    soundfile.write(tmp_path / "a.wav", clip().repeat(30).numpy() / 100, 16000)
    table = write(tmp_path / "a.csv", "path,speaker\na.wav,s\n")
    melfront.extract(table, tmp_path / "out", dtype="float16", cmvn_stats=True)
    values, stored = np.load(tmp_path / "out/a.npy").astype(np.float64), melfront.FeatureDataset(tmp_path / "out")
    assert np.abs(values.sum(0)).max() > 65504
    expected = ((values - values.mean(0)) / values.std(0)).T
    assert max_error(stored.cmvn()(stored[0][1]), expected) < 1e-5
    assert max_error(melfront.FeatureDataset(tmp_path / "out", cmvn_by="speaker")[0][1], expected) < 1e-6


def test_a_nearly_constant_column_keeps_its_variance_however_it_is_cut():
    chance = np.random.default_rng(0)
    values = (chance.standard_normal((400_000, 3)) * [5, 1e-3, 0] + [0, 1e4, -23.1]).astype(np.float32)
    wide = values.astype(np.float64)
    expected = [wide.mean(0), [*wide.std(0)[:2], 1e-5]]  # the floor of the variance is 1e-10
    for pieces in (1, 7, 3000):
        blocks = np.split(values, np.sort(chance.integers(0, len(values), pieces)))
        np.testing.assert_allclose(groups.moments([values[:0], *blocks]), expected, rtol=1e-8)


@pytest.fixture
def speakers(run, tmp_path):
    """Each id starts with its speaker. Those that end in 0 are too short for a frame."""
    rows = [
        f"{who}{n},a.wav,{start + 0.1 * n},{0.01 + 0.1 * n},{who}"
        for who, start in (("x", 0), ("y", 0.3))
        for n in range(5)
    ]
    with pytest.warns(UserWarning, match="too short"):
        run("id,path,start,duration,speaker", *rows, "z0,a.wav,0,0.01,z", module=melfront.MFCC(16000, framing="snip"))
    return tmp_path / "out"


@pytest.mark.parametrize(("world_size", "budget", "workers"), [(1, 1000, 0), (3, 50, 0), (2, 100, 2)])
def test_speakers_statistics_depend_on_no_batch_or_rank(speakers, world_size, budget, workers):
    raw, seen = {path.stem: np.load(path).astype(np.float64) for path in speakers.glob("*.npy")}, []
    for rank in range(world_size):
        stored = melfront.FeatureDataset(speakers, cmvn_by="speaker")
        batches = melfront.LengthBatches(stored.lengths, budget, rank=rank, world_size=world_size)
        for batch in DataLoader(stored, batch_sampler=batches, collate_fn=stored.collate, num_workers=workers):
            assert batch.features.isfinite().all()
            for name, features, frames in zip(*batch):
                seen.append(name)
                if frames:
                    pooled = np.concatenate([values for other, values in raw.items() if other[0] == name[0]])
                    assert max_error(features[:, :frames].t(), (raw[name] - pooled.mean(0)) / pooled.std(0)) < 1e-6
    assert sorted(seen) == sorted(raw)


def test_what_a_worker_has_gathered_serves_the_parent(speakers):
    stored = melfront.FeatureDataset(speakers, cmvn_by="speaker")
    normalised = dict(iter(DataLoader(stored, batch_size=None, num_workers=1)))
    with mock.patch.object(MatrixFormat, "read_blocks", side_effect=AssertionError):
        layer = stored.cmvn(group="y")
    assert max_error(layer(melfront.FeatureDataset(speakers)["y3"][1]), normalised["y3"]) < 1e-5


def test_a_speaker_without_statistics_is_named(speakers):
    stored = melfront.FeatureDataset(speakers, cmvn_by="speaker")
    assert stored["z0"][1].shape == (13, 0)
    for name, words in {"z": "too short", "w": "no item"}.items():
        with pytest.raises(ValueError, match=f"the speaker '{name}' has no statistics: .*{words}"):
            stored.cmvn(group=name)
    with pytest.raises(ValueError, match=r"cmvn_by='spk' .* 'x0' has 'speaker'"):
        melfront.FeatureDataset(speakers, cmvn_by="spk")


@pytest.mark.parametrize("name", ["load", "AudioDataset", "LengthBatches", "FeatureDataset"])
def test_the_docstrings_example(name):
    (example, *_) = doctest.DocTestFinder(recurse=False).find(getattr(melfront, name), globs={"melfront": melfront})
    failed, attempted = doctest.DocTestRunner().run(example)
    assert (failed, attempted > 0) == (0, True)
