"""What `melfront extract` reads and writes."""

import struct
import sys

import librosa
import numpy as np
import pytest
import torch

import melfront
from tests import originals
from tests.helpers import max_error, melfront_command, shared


def extracted(out, *arguments):
    status, _, complaint = melfront_command("extract", *arguments, "-o", out, "--jobs", 1)
    assert status == 0, complaint
    return dict(iter(melfront.FeatureDataset(out)))


def assert_features(found, waves, module=None):
    assert found.keys() == waves.keys()
    for name, wave in waves.items():
        assert max_error(found[name], (module or melfront.MFCC(16000))(wave)) < 1e-3, name


def test_all_digits_equal_librosa(tmp_path):
    paths = sorted(shared("audio/digits").glob("*.wav"))
    assert melfront.extract(shared("audio/digits"), tmp_path).written == len(paths) == 3000
    for path in paths[::10]:
        expected = originals.librosa_default(librosa.load(path, sr=16000)[0], 16000, 512, 400, 160)
        assert max_error(np.load(tmp_path / f"{path.stem}.npy").T, expected) < 2e-3, path.name


def test_npy_files_mirror_the_folder(corpus, tmp_path):
    extracted(tmp_path / "out", corpus[0])
    assert_features({name: np.load(tmp_path / f"out/{name}.npy").T for name in corpus[1]}, corpus[1])
    index = [line.split("\t")[:3] for line in (tmp_path / "out/index.tsv").read_text("utf-8").splitlines()]
    assert index[:2] == [["id", "source", "frames"], ["a", str(corpus[0] / "a.wav"), "126"]]


def test_kaldi_reads_the_archives_and_statistics(corpus, tmp_path):
    native = pytest.importorskip("kaldi_native_io")
    extracted(out := tmp_path / "out", corpus[0], "--format", "ark", "--preset", "kaldi", "--cmvn-stats")
    with native.SequentialFloatMatrixReader(f"scp:{out}/feats.scp") as reader:
        found = {key: np.array(matrix).T for key, matrix in reader}
    assert_features(
        found, {name.replace(" ", "_"): wave for name, wave in corpus[1].items()}, melfront.MFCC.preset("kaldi")
    )
    frames = np.concatenate(list(found.values()), 1).astype(np.float64)
    statistics = np.array(native.DoubleMatrix.read(str(out / "cmvn.txt")).numpy())
    assert np.allclose(statistics, [[*frames.sum(1), frames.shape[1]], [*(frames**2).sum(1), 0]])
    normalised = melfront.FeatureDataset(out).cmvn()(torch.from_numpy(frames))
    assert max_error(normalised.std(1, correction=0), torch.ones(13)) < 1e-6


def test_htk_files_have_hcopys_header(corpus, tmp_path):
    extracted(tmp_path / "out", corpus[0], "--format", "htk", "--preset", "htk", "--deltas", 2)
    assert struct.unpack(">iiHH", (tmp_path / "out/a.htk").read_bytes()[:12]) == (123, 100000, 156, 0x2306)
    assert (
        max_error(originals.read_htk(tmp_path / "out/a.htk")[:13], originals.htk(corpus[1]["a"].numpy(), 16000)) < 2e-3
    )


def test_options_configs_and_checkpoints(corpus, tmp_path):
    front = melfront.LogMel(16000, 20, hop_length=80, learnable=True)
    front.filterbank.offsets.data.normal_(std=0.2)
    module = melfront.Pipeline(front, melfront.CMVN(), melfront.Deltas(1))
    torch.save({"model": torch.nn.Sequential(module).state_dict(), "step": 3}, tmp_path / "model.pt")
    (tmp_path / "config.json").write_text(melfront.to_json(module), "utf-8-sig")
    flags = (
        "--log-mel",
        "--n-mels",
        20,
        "--hop-length",
        80,
        "--cmvn",
        "--deltas",
        1,
        "--checkpoint",
        tmp_path / "model.pt",
    )
    for name, options in enumerate(
        (flags, ("--config", tmp_path / "config.json"), ("--config", tmp_path / "0/melfront.json"))
    ):
        assert_features(extracted(tmp_path / str(name), corpus[0], *options), corpus[1], module)


def test_a_preset_brings_its_own_rate(corpus, tmp_path):
    expected = librosa.feature.mfcc(y=librosa.load(corpus[0] / "a.wav")[0])
    assert max_error(extracted(tmp_path / "out", corpus[0] / "a.wav", "--preset", "librosa")["a"], expected) < 2e-3


def test_the_dataset_pads_its_batches(corpus, tmp_path):
    melfront.extract(corpus[0], tmp_path / "out")
    dataset = melfront.FeatureDataset(tmp_path / "out")
    ids, features, lengths = next(iter(torch.utils.data.DataLoader(dataset, 3, collate_fn=dataset.collate)))
    padded = torch.nn.utils.rnn.pad_sequence([corpus[1][name] for name in ids], batch_first=True)
    assert max_error(features, dataset.front_end()(padded, torch.tensor([20000, 10000, 43000]))) < 1e-3
    assert lengths.tolist() == [126, 63, 269]


@pytest.mark.skipif(sys.platform == "win32", reason="its commands need a POSIX shell")
def test_a_kaldi_directory_runs_pipes_only_when_allowed(corpus, tmp_path):
    (data := tmp_path / "data").mkdir()
    (data / "wav.scp").write_text(f"r1 {corpus[0]}/a.wav\nr2 touch '{tmp_path}/ran'; cat '{corpus[0]}/c.WAV' |\n")
    (data / "segments").write_text("u1 r1 0 0.5\nu2 r1 0.5 -1\nu3 r2 0.25 0.5\n")
    status, _, complaint = melfront_command("extract", data, "-o", tmp_path / "out", "-j", 1)
    assert (status, "--allow-pipes" in complaint, (tmp_path / "ran").exists()) == (1, True, False)
    expected = {"u1": corpus[1]["a"][:8000], "u2": corpus[1]["a"][8000:], "u3": corpus[1]["c"][4000:8000]}
    assert_features(extracted(tmp_path / "out", data, "--allow-pipes"), expected)
