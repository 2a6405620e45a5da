"""load and AudioDataset."""

import json
import pickle
import sys
from unittest import mock

import pytest
import soundfile
import soxr
import torch
from torch.utils.data import DataLoader

import melfront
from melfront.audio import libsndfile
from melfront.corpus.training import listed
from tests.audio.files import FORMATS, sweep
from tests.audio.files import encoded as in_format
from tests.corpus.inputs.listed import assert_extracts, write
from tests.corpus.inputs.test_shards import WAVES, encoded, samples, tar
from tests.helpers import clip, max_error


def assert_gives(dataset, waves):
    assert [name for name, _ in dataset] == list(waves)
    assert dataset.lengths.tolist() == [len(wave) for wave in waves.values()]
    for name in reversed(waves):
        assert torch.equal(dataset[name][1], waves[name]), name


def test_load(tmp_path):
    soundfile.write(path := tmp_path / "a.wav", stereo := sweep(1, 44100), 44100, "FLOAT")
    wave, rate = melfront.load(path)
    assert (rate, wave.dtype, max_error(wave, stereo.mean(1)) < 1e-7) == (44100, torch.float32, True)
    assert max_error(melfront.load(path, channel=1, offset=0.5, duration=0.1)[0], stereo[22050:26460, 1]) == 0
    wave, rate = melfront.load(str(path), 16000)
    assert (rate, max_error(wave, soxr.resample(stereo.mean(1), 44100, 16000)) < 1e-6) == (16000, True)
    with pytest.raises(ValueError, match="sample_rate=16 "):
        melfront.load(path, 16)
    for broken in (write(tmp_path / "cut.wav", path.read_bytes()[:5000]), tmp_path / "absent.wav"):
        with pytest.raises(ValueError, match=broken.name):
            melfront.load(broken)


@pytest.mark.parametrize("workers", [0, 2])
def test_a_folder_becomes_batches(corpus, workers):
    audio = pickle.loads(pickle.dumps(melfront.AudioDataset(corpus[0], 16000)))
    batches = melfront.LengthBatches(audio.lengths, 50_000)
    found = {}
    for ids, waves, lengths in DataLoader(audio, batch_sampler=batches, collate_fn=audio.collate, num_workers=workers):
        for name, wave, length in zip(ids, waves, lengths):
            found[name] = torch.equal(wave[:length], corpus[1][name]) and not wave[length:].any()
    assert (found, len(batches)) == (dict.fromkeys(corpus[1], True), 2)
    assert ("a" in audio, "b" in audio, audio.labels("a")) == (True, False, {})


def test_lengths_come_from_headers_without_decoding(tmp_path):
    for rate, suffix in ((8000, "wav"), (22050, "flac"), (44100, "wav")):
        soundfile.write(tmp_path / f"{rate}.{suffix}", sweep(0.337, rate), rate)
    table = write(tmp_path / "a.csv", "id,path,start_samples,end_samples\nx,44100.wav,100,9001\ny,8000.wav,700,\n")
    audio = melfront.AudioDataset([tmp_path, table])
    with mock.patch.object(libsndfile._ForwardReader, "buffer_read_into", side_effect=AssertionError):
        lengths = audio.lengths.tolist()
    assert (len(lengths), lengths) == (5, [len(wave) for _, wave in audio])


def test_lengths_of_every_format(tmp_path):
    audio = melfront.AudioDataset([write(tmp_path / name, in_format(name)) for name in FORMATS])
    errors = {name: length - len(wave) for (name, wave), length in zip(audio, audio.lengths.tolist())}
    inexact = {name: error for name, error in errors.items() if error}
    assert inexact.keys() <= {"opus", "vorbis", "m4a", "mov"}
    assert max(map(abs, errors.values())) < 0.05 * 16000  # a codec's delay and padding


def test_lengths_come_from_manifests_without_their_audio(tmp_path):
    source = {"type": "file", "channels": [0], "source": "absent.wav"}
    manifests = {
        "nemo.jsonl": '{"audio_filepath": "absent.wav", "duration": 0.5}',
        "speechbrain.csv": "ID,duration,wav\nb,1.5,absent.wav\n",
        "kaldi/wav.scp": "c false |\n",
        "lhotse.jsonl": json.dumps({"id": "d", "sources": [source], "sampling_rate": 8000, "duration": 3.0}),
    }
    write(tmp_path / "kaldi/utt2dur", "c 2\n")
    audio = melfront.AudioDataset([write(tmp_path / name, text) for name, text in manifests.items()], allow_pipes=True)
    assert audio.lengths.tolist() == [8000, 24000, 32000, 48000]
    with pytest.raises(ValueError, match=r"absent.wav \(b\): it cannot be opened"):
        audio["b"]


@pytest.mark.skipif(sys.platform == "win32", reason="its commands need a POSIX shell")
def test_a_kaldi_directory_with_segments_and_commands(tmp_path):
    soundfile.write(path := tmp_path / "a.wav", clip().numpy(), 16000)
    write(tmp_path / "wav.scp", f"file {path}\npipe cat {path} |\n")
    write(tmp_path / "segments", "u1 file 1 1.5\nu2 file 2 -1\nu3 pipe 0.5 -1\n")
    write(tmp_path / "text", "u1 one\n")
    with pytest.raises(ValueError, match="allow_pipes=True"):
        melfront.AudioDataset(tmp_path)
    audio = melfront.AudioDataset(tmp_path, allow_pipes=True)
    assert_gives(audio, {"u1": clip()[16000:24000], "u2": clip()[32000:], "u3": clip()[8000:]})
    assert audio.labels("u1") == audio.labels(0) == {"text": "one"}


def test_shards_are_read_at_random_under_the_ids_that_extract_gives(tmp_path):
    tar(tmp_path / "shards/a.tar", samples(WAVES[:2]))
    tar(tmp_path / "shards/b.tar", samples(WAVES[2:4]))
    waves = dict(zip(["0", "1", "b/0", "b/1"], WAVES))
    assert_gives(melfront.AudioDataset(tmp_path / "shards"), waves)
    assert_extracts(tmp_path / "shards", tmp_path / "out", waves)


def test_parquet_is_read_at_random_unless_its_row_groups_are_huge(tmp_path, monkeypatch):
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    table = arrow.table({"audio": [{"bytes": encoded(wave)} for wave in WAVES], "id": list("abcdef")})
    parquet.write_table(table, path := tmp_path / "a.parquet", row_group_size=4)
    assert_gives(melfront.AudioDataset(path), dict(zip("abcdef", WAVES)))
    monkeypatch.setattr(listed, "MAX_ROW_GROUP", 1000)
    with pytest.raises(ValueError, match="smaller row_group_size"):
        melfront.AudioDataset(path)


def test_what_cannot_be_a_dataset_is_refused_by_name(corpus, tmp_path):
    (tmp_path / "empty").mkdir()
    write(tmp_path / "cut/segments", "")
    refused = {
        tar(tmp_path / "a.tgz", samples(WAVES), "gz"): r"a\.tgz: .* decompress it to a plain \.tar",
        write(tmp_path / "twice.csv", "id,path\nx,audio/a.wav\nx,audio/c.WAV\n"): "c.WAV: its id 'x' is taken by",
        write(tmp_path / "a.zip", "PK"): r"a\.zip: .* unpack it first",
        tmp_path / "absent": "there is no file or folder",
        tmp_path / "empty": "empty: it holds no audio files",
        write(tmp_path / "header.csv", "id,path\n"): "it lists no audio files",
        write(tmp_path / "stored/melfront.json", "{}").parent: "FeatureDataset reads such a folder",
        write(tmp_path / "no_scp/utt2spk", "a s\n").parent: "lacks the wav.scp",
        write(tmp_path / "no_lines/wav.scp", "").parent: "wav.scp lists no utterances",
        write(tmp_path / "cut/wav.scp", "a a.wav\n").parent: "segments lists no utterances",
    }
    for path, words in refused.items():
        with pytest.raises(ValueError, match=words):
            melfront.AudioDataset([corpus[0], path])


def test_a_broken_file_is_named_through_a_loader_and_by_lengths(corpus):
    write(corpus[0] / "broken.wav", (corpus[0] / "a.wav").read_bytes()[:1000])
    audio = melfront.AudioDataset(corpus[0])
    for use in (lambda: audio.lengths, lambda: list(DataLoader(audio, num_workers=1))):
        with pytest.raises(ValueError, match=r"broken\.wav: it is cut short"):
            use()
