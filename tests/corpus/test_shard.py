"""What a worker does with its items: each recording is decoded once, memory is bounded, and faults stay local."""

import sys

import numpy as np
import pytest
import soundfile
import soxr
import torch

import melfront
from melfront.corpus import compute, shard, sources
from melfront.corpus.batches import Batcher
from melfront.corpus.items import Item
from tests.audio.files import encoded, plain_decode
from tests.helpers import ROOT, clip, max_error, noise, run_python, shared

NO_MEMORY = [
    torch.OutOfMemoryError(),
    MemoryError(),
    RuntimeError("MPS backend out of memory (MPS allocated: 9.00 GB, other allocations: 1 MB, max allowed: 9.07 GB)"),
    RuntimeError("DefaultCPUAllocator: can't allocate memory: you tried to allocate 8000000000 bytes"),
]


def count_calls(monkeypatch, module, name):
    calls, original = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *given, **named: calls.append(given) or original(*given, **named))
    return calls


@pytest.mark.parametrize("cores", [1, 2])
@pytest.mark.parametrize("name", ["vbr mp3", "flac", "gsm wav"])
def test_many_segments_are_decoded_once(name, cores, tmp_path, monkeypatch):
    monkeypatch.setattr(compute, "available_cores", lambda: cores)
    opened, starts = count_calls(monkeypatch, sources, "decode"), np.random.default_rng(0).permutation(280) / 112
    (tmp_path / "a.wav").write_bytes(encoded(name))
    rows = "".join(f"s{n},a.wav,{start},0.4\n" for n, start in enumerate(starts))
    (tmp_path / "m.csv").write_text("id,path,offset,duration\n" + rows)
    assert melfront.extract(tmp_path / "m.csv", tmp_path / "out").written == 280
    assert len(opened) == 1
    whole, rate = plain_decode(encoded(name)).mean(1), soundfile.info(tmp_path / "a.wav").samplerate
    for n, start in list(enumerate(starts))[::20]:
        wave = soxr.resample(whole[round(start * rate) : round((start + 0.4) * rate)], rate, 16000)
        assert max_error(np.load(tmp_path / f"out/s{n}.npy").T, melfront.MFCC(16000)(torch.from_numpy(wave))) < 2e-3


def test_items_in_any_order_unit_and_channel(tmp_path):
    (path := tmp_path / "a.m4a").write_bytes(encoded("alac", 20))
    whole = plain_decode(encoded("alac", 20))
    wanted = {
        Item("late", str(path), 19, 0.5, channel=1): whole[304000:312000, 1],
        Item("early", str(path), 100, 50, in_samples=True, channel=1): whole[100:150, 1],
        Item("the run's channel", str(path), 2): whole[32000:, 0],
    }
    reader = sources.Sources(list(wanted), 16000, 0, tmp_path, str(tmp_path))
    for item, expected in wanted.items():
        assert np.array_equal(np.concatenate(list(reader.blocks(item))), expected), item.id
    reader.close()


@pytest.mark.skipif(sys.platform == "win32", reason="this uses a POSIX shell")
@pytest.mark.parametrize(("status", "written"), [(0, 3), (1, 0)])
def test_a_command_runs_once_for_all_its_segments(status, written, corpus, tmp_path):
    (data := tmp_path / "data").mkdir()
    (data / "wav.scp").write_text(f"r echo >>'{tmp_path}/runs'; cat '{corpus[0]}/a.wav'; exit {status} |\n")
    (data / "segments").write_text("u r 0 0.5\nv r 0.2 0.7\nw r 0.6 1\n")
    summary = melfront.extract(data, tmp_path / "out", allow_pipes=True)
    assert (summary.written, len(summary.failures)) == (written, 3 - written)
    assert (tmp_path / "runs").read_text() == "\n"


@pytest.mark.parametrize("file_format", ["npy", "ark"])
@pytest.mark.parametrize("longest", [15000, 1 << 22])
def test_features_that_overflow_are_not_written(file_format, longest, corpus, tmp_path, monkeypatch):
    monkeypatch.setattr(shard, "LONG", longest)
    soundfile.write(corpus[0] / "loud.wav", clip().numpy() * 1e30, 16000, "FLOAT")
    summary = melfront.extract(corpus[0], tmp_path / "out", format=file_format)
    assert [cause[:27] for _, cause in summary.failures] == ["its features are not finite"]
    for name, features in melfront.FeatureDataset(tmp_path / "out"):
        assert max_error(features, melfront.MFCC(16000)(corpus[1][name.replace("_", " ")])) < 1e-3


def test_any_error_of_a_decoder_fails_one_file(corpus, tmp_path, monkeypatch):
    original = sources.decode
    monkeypatch.setattr(sources, "decode", lambda path, **_: {}["odd"] if path.endswith("a.wav") else original(path))
    summary = melfront.extract(corpus[0], tmp_path / "out")
    assert (summary.written, summary.failures[0][1]) == (2, "it cannot be decoded: KeyError: 'odd'")


def cramped(error, most):
    class Cramped(melfront.MFCC):
        def forward(self, wave, lengths=None):
            if wave.numel() > most:
                raise error
            return super().forward(wave, lengths)

    return Batcher(Cramped(16000), torch.device("cpu"))


@pytest.mark.parametrize("error", NO_MEMORY)
def test_batches_shrink_when_memory_runs_out(error):
    clips = [noise(size) for size in (4000, 4100, 20000, 3900, 4200, 100, 4050)]
    found = dict(cramped(error, 9000).features([one.numpy() for one in clips]))
    assert (len(found), found.pop(2)) == (7, None)
    for index, matrix in found.items():
        assert max_error(matrix.T, melfront.MFCC(16000)(clips[index])) < 1e-3


def test_another_error_of_the_device_is_no_files_fault():
    with pytest.raises(RuntimeError, match="illegal"):
        list(cramped(RuntimeError("an illegal memory access"), 0).features([noise(400).numpy()]))


@pytest.mark.parametrize(("most", "written"), [(5000, 3), (10, 0)])
def test_blocks_shrink_too_and_then_the_item_fails(most, written, corpus, tmp_path, monkeypatch):
    monkeypatch.setattr(shard, "LONG", 100)
    push = melfront.Stream.push

    def cramped_push(self, chunk):
        if len(chunk) > most:
            raise MemoryError
        return push(self, chunk)

    monkeypatch.setattr(melfront.Stream, "push", cramped_push)
    summary = melfront.extract(corpus[0], tmp_path / "out")
    assert ["not enough memory" in cause for _, cause in summary.failures] == [True] * (3 - written)
    if written:
        assert max_error(np.load(tmp_path / "out/a.npy").T, melfront.MFCC(16000)(corpus[1]["a"])) < 1e-3


@pytest.mark.parametrize(
    "module",
    [
        lambda: melfront.Pipeline(melfront.LogMel(16000, 64, hop_length=1), melfront.Deltas()),
        lambda: melfront.Pipeline(melfront.LogMel(16000), melfront.StackFrames(512, 1)),
        lambda: melfront.Pipeline(melfront.LogMel(16000), melfront.PadFrames(50000)),
        lambda: melfront.LogMel(16000, duration=200),
    ],
    ids=["small hop", "stacks", "padding", "duration"],
)
def test_no_output_in_memory_is_large(module, corpus, tmp_path, monkeypatch):
    """The clips are small, so only the output's size can make these go one at a time, or in blocks."""
    soundfile.write(corpus[0] / "d.wav", clip().repeat(4).numpy(), 16000)
    soundfile.write(corpus[0] / "e.wav", clip().repeat(4).numpy(), 16000)
    sizes, run = [], Batcher._run
    monkeypatch.setattr(compute, "_shards", lambda journal, _: iter([([item for item, _ in journal.pending()], 1)]))
    monkeypatch.setattr(Batcher, "_run", lambda self, clips: sizes.append(sum(map(len, clips))) or run(self, clips))
    assert melfront.extract(corpus[0], tmp_path / "out", module()).written == 5
    assert max(sizes, default=0) <= 4 * len(clip())


@pytest.mark.skipif(sys.platform == "win32", reason="this limits the size of files")
def test_no_room_for_a_long_segment_stops_the_run_in_a_line(tmp_path):
    (tmp_path / "a.m4a").write_bytes(encoded("alac", 20))
    (tmp_path / "m.csv").write_text("path,start,end\na.m4a,1,19\na.m4a,2,20\n")
    code = (
        "import resource, melfront.cli as c, melfront.audio.segments as s; s._IN_MEMORY = 1000; "
        "resource.setrlimit(resource.RLIMIT_FSIZE, (900000, 900000)); c.main()"
    )
    result = run_python("-c", code, "extract", tmp_path / "m.csv", "-o", tmp_path / "out", "-j", 1, check=False)
    assert (result.returncode, result.stderr.count("\n"), "File too large" in result.stderr) == (1, 1, True)


@pytest.mark.exhaustive
def test_the_cuda_back_end_in_the_emulator(corpus, tmp_path):
    """Batches, whose padding is raw memory, and blocks. The emulator needs a process without Triton's interpreter."""
    pytest.importorskip("cuda.bindings")
    pytest.importorskip("triton", reason="the emulator needs the disassembler in Triton's wheel")
    soundfile.write(corpus[0] / "d.wav", clip()[:18000].numpy(), 16000)
    code = """
import sys, gpusim, melfront, melfront.corpus.compute as compute, melfront.corpus.shard as shard
shard.LONG, compute._shards = 30000, lambda journal, _: iter([([item for item, _ in journal.pending()], 1)])
with gpusim.cuda_on("sm_89") as launches:
    summary = melfront.extract(sys.argv[1], sys.argv[2], melfront.preset("nemo", backend="cuda"))
print(summary.written, "melfront_forward" in {launch.name for launch in launches})
"""
    path = f"{ROOT}:{shared('tools/gpusim').parent}"
    result = run_python("-c", code, corpus[0], tmp_path / "out", PYTHONPATH=path, TRITON_INTERPRET="0")
    assert result.stdout.split() == ["4", "True"]
    for name, wave in {**corpus[1], "d": clip()[:18000]}.items():
        expected = melfront.preset("nemo", backend="portable").eval()(wave.double())
        assert max_error(np.load(tmp_path / f"out/{name}.npy").T, expected) < 1e-3, name


@pytest.mark.parametrize("in_blocks", [False, True])
@pytest.mark.parametrize(
    "module",
    [
        lambda: melfront.LogMel(16000, duration=1),
        lambda: melfront.Pipeline(melfront.LogMel(16000), melfront.PadFrames(101)),
    ],
    ids=["duration", "frames"],
)
def test_a_fixed_length_names_the_items_that_it_cuts(module, in_blocks, tmp_path, monkeypatch):
    if in_blocks:
        monkeypatch.setattr("melfront.corpus.shard.LONG", 4096)
    waves = {"short": clip()[:9000], "exact": clip()[:16000], "long": clip()[:16160]}
    for name, wave in waves.items():
        soundfile.write(tmp_path / f"{name}.wav", wave.numpy(), 16000)
    with pytest.warns(UserWarning, match=r"dropped \(1\), such as 'long'"):
        melfront.extract(tmp_path, tmp_path / "out", module())
    assert max_error(np.load(tmp_path / "out/long.npy").T, module()(waves["long"])) < 1e-3
