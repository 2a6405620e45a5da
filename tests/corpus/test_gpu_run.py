"""`extract` on GPUs, with a stand-in that has delays for order and buffer reuse, and with the emulator for values."""

import multiprocessing
import os
import signal
import socket
import sys
import tarfile
import threading
import time
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import soundfile
import soxr
import torch
from torchaudio import functional

import melfront
from melfront.corpus import compute, devices, gpu, gpu_batches, links, processes, shard, slots, sources
from melfront.corpus.batches import Batcher
from melfront.corpus.feeder import Feeder
from melfront.corpus.gpu import Gpu
from melfront.corpus.items import Item
from tests.corpus.slow_gpu import LOG, SlowGpu, assert_stored, events, write_clips
from tests.helpers import ROOT, melfront_command, run_python, shared

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the stand-in reaches the feeders by a fork")
LENGTHS = np.random.default_rng(0).integers(500, 9000, 40).tolist()


def log_mel(**options):
    """On the portable path, so that no process has to load a kernel."""
    return melfront.LogMel(16000, 20, backend="portable", **options)


def features(waves, module=None):
    return {name: (module or log_mel())(wave) for name, wave in waves.items()}


@pytest.fixture(autouse=True)
def four_gpus(monkeypatch, tmp_path):
    """The slots are small, so that each is used many times."""
    monkeypatch.setenv(LOG, str(tmp_path / "log"))
    monkeypatch.setattr(gpu, "Gpu", SlowGpu)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: False)
    monkeypatch.setattr(slots, "SLOT_BYTES", 1 << 16)
    monkeypatch.setattr(devices, "_claims", [])
    yield
    for one in devices._claims:
        one.close()
    links._own_gpu.cache_clear()
    links._own_feeder.cache_clear()
    assert not multiprocessing.active_children()


@pytest.fixture
def one_shard(monkeypatch):
    monkeypatch.setattr(compute, "_shards", lambda journal, _: iter([([item for item, _ in journal.pending()], 1)]))


def extract(folder, module=None, device="cuda", **options):
    return melfront.extract(folder / "audio", folder / "out", module or log_mel(), device=device, **options)


@pytest.mark.parametrize(("jobs", "file_format"), [(1, "npy"), (3, "ark")])
def test_slots_are_reused_and_each_item_gets_its_own_features(jobs, file_format, tmp_path):
    waves = write_clips(tmp_path / "audio", LENGTHS) | write_clips(tmp_path / "audio", LENGTHS[:20], subtype="FLOAT")
    summary = extract(tmp_path, jobs=jobs, format=file_format)
    assert_stored(tmp_path / "out", features(waves))
    assert summary.hours * 3600 * 16000 == pytest.approx(sum(map(len, waves.values())))
    assert len(events("open")) == 1
    assert len(events("pin")) <= jobs
    assert len(events("batch")) > 2 * slots.SLOTS * jobs
    assert sum(one["items"] for one in events("batch")) == 60


@pytest.mark.parametrize("has_used_cuda", [False, pytest.param(True, marks=pytest.mark.exhaustive)])
def test_ten_files_on_four_gpus(has_used_cuda, tmp_path, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: has_used_cuda)
    if has_used_cuda:
        monkeypatch.setattr(os, "fork", lambda: pytest.fail("it forked after it had used CUDA"))
    waves = write_clips(tmp_path / "audio", LENGTHS[:10])
    assert extract(tmp_path, device="cuda:all").written == 10
    assert_stored(tmp_path / "out", features(waves))
    assert sorted((one["gpu"], one["is_forked"]) for one in events("open")) == [
        (index, not has_used_cuda) for index in range(4)
    ]
    assert len({one["pid"] for one in events("open")} - {os.getpid()}) == 4
    assert sum(one["items"] for one in events("batch")) == 10
    pinning = [one["gpu"] for one in events("pin")]
    assert len(set(pinning)) == len(pinning), "two workers share a GPU while another has none"


@pytest.mark.parametrize("device", ["cpu", "cuda:1,cuda:2"])
def test_a_program_that_has_used_cuda_asks_for_fresh_processes(device, tmp_path, monkeypatch):
    asked, context = [], multiprocessing.get_context("fork")
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(multiprocessing, "get_context", lambda method: asked.append(method) or context)
    write_clips(tmp_path / "audio", LENGTHS[:4])
    assert extract(tmp_path, device=device, jobs=2).written == 4
    assert set(asked) == {"spawn"}


def test_a_feeder_that_cannot_start_is_tried_afresh_and_then_named(tmp_path, monkeypatch):
    asked, context = [], multiprocessing.get_context("fork")
    monkeypatch.setattr(multiprocessing, "get_context", lambda method: asked.append(method) or context)
    monkeypatch.setattr(gpu, "Gpu", lambda index: {0: SlowGpu}[index](index))
    write_clips(tmp_path / "audio", LENGTHS[:4])
    with pytest.raises(ValueError, match="device='cuda:3' cannot be used"):
        extract(tmp_path, device="cuda:0,cuda:3")
    assert asked == ["fork", "spawn"]


def test_16_bit_audio_is_uploaded_as_it_is(tmp_path, monkeypatch):
    monkeypatch.setattr(gpu_batches, "_CAPACITY", 1)  # a batch for each clip
    audio = tmp_path / "audio"
    waves = write_clips(audio, [4096]) | write_clips(audio, [4097], suffix="flac")
    waves |= write_clips(audio, [4098], subtype="PCM_24")
    left, right = write_clips(tmp_path / "sides", [4099, 4099]).values()
    soundfile.write(audio / "stereo.wav", (32768 * torch.stack([left, right], 1)).short().numpy(), 16000)
    ((name, slow),) = write_clips(audio, [2050], 8000).items()
    waves |= {"stereo": (left + right) / 2, name: torch.from_numpy(soxr.resample(slow.float().numpy(), 8000, 16000))}
    extract(tmp_path)
    assert_stored(tmp_path / "out", features(waves), 5e-3)
    sizes = {one["width"]: (one["bytes"] - 256) / one["width"] / one["items"] for one in events("batch")}
    assert sizes == {4096: 2, 4097: 2, 4098: 4, 4099: 4, 4100: 4}


def test_clips_of_like_length_fill_their_batches(tmp_path, one_shard):
    waves = write_clips(tmp_path / "audio", [3000] * 25)  # a slot of 65,536 bytes holds ten
    extract(tmp_path)
    assert_stored(tmp_path / "out", features(waves))
    assert [one["items"] for one in events("batch")] == [10, 10, 5]


def test_segments_of_one_channel_stay_16_bit(tmp_path):
    left, right = write_clips(tmp_path / "sides", [200_000] * 2).values()
    soundfile.write(tmp_path / "a.flac", (32768 * torch.stack([left, right], 1)).short().numpy(), 16000)
    starts = [0, 0.125, 8.125, 12]
    (tmp_path / "m.csv").write_text("id,path,start,duration\n" + "".join(f"s{at},a.flac,{at},0.25\n" for at in starts))
    melfront.extract(tmp_path / "m.csv", tmp_path / "out", log_mel(), device="cuda", channel=1)
    assert_stored(tmp_path / "out", features({f"s{at}": right[int(16000 * at) :][:4000] for at in starts}))
    assert {one["is_int16"] for one in events("batch")} == {True}


@pytest.mark.parametrize("duration", [None, 0.1])
@pytest.mark.filterwarnings("ignore:the features have a fixed length")
def test_a_chains_resample_runs_on_the_device(duration, tmp_path, one_shard):
    front_end, expected = melfront.MelSpectrogram(16000, 20, duration=duration, backend="portable"), {}
    for rate in (48000, 44100, 16000, 8000):
        for name, wave in write_clips(tmp_path / "audio", [rate // 7, rate // 9, rate // 11], rate).items():
            expected[name] = front_end(functional.resample(wave, rate, 16000))
    write_clips(tmp_path / "audio", [4000], 767_999)
    chain = melfront.Pipeline(melfront.Resample(48000, 16000, backend="portable"), melfront.SpeedPerturb(), front_end)
    summary = extract(tmp_path, chain)
    assert ["does not suit Resample" in cause for _, cause in summary.failures] == [True]
    assert_stored(tmp_path / "out", expected, 1e-4 * min(one.max() for one in expected.values()))
    assert {(one["rate"], one["is_int16"]) for one in events("batch")} == {
        (rate, True) for rate in (48000, 44100, 16000, 8000)
    }


@pytest.mark.parametrize("stages", [[melfront.CMVN()], [melfront.StackFrames(3, 2)], [melfront.PadFrames(30)]], ids=str)
@pytest.mark.filterwarnings("ignore:the features have a fixed length", "ignore:items are too short")
def test_empty_long_and_broken_items(stages, tmp_path, monkeypatch, one_shard):
    """40000 samples do not fit a slot, and 50000 are not even held in memory."""
    monkeypatch.setattr(shard, "LONG", 45000)
    chain = melfront.Pipeline(log_mel(), *stages)
    chain.backend = "portable"
    waves = write_clips(tmp_path / "audio", [0, 1, 3000, 4000, 40000, 50000])
    (tmp_path / "audio/broken.wav").write_text("not audio")
    on_cpu = melfront.extract(tmp_path / "audio", tmp_path / "cpu", chain)
    on_gpu = extract(tmp_path, chain)
    assert (on_gpu.written, on_gpu.failures, on_gpu.hours) == (len(waves), on_cpu.failures, on_cpu.hours)
    assert_stored(tmp_path / "out", dict(list(melfront.FeatureDataset(tmp_path / "cpu"))))
    assert sum(one["items"] for one in events("batch")) == 4


@pytest.mark.parametrize("kind", ["tar.gz", "parquet"])
def test_one_archive_is_decoded_by_several_processes(kind, tmp_path, monkeypatch):
    waves, paths = write_clips(tmp_path / "audio", LENGTHS[:16], suffix="flac"), (tmp_path / "audio").iterdir()
    if kind == "parquet":
        table = pytest.importorskip("pyarrow").table(
            {"audio": [{"bytes": p.read_bytes(), "path": p.name} for p in paths]}
        )
        pytest.importorskip("pyarrow.parquet").write_table(table, tmp_path / "a.parquet")
    else:
        with tarfile.open(tmp_path / "a.tar.gz", "w:gz") as archive:
            for path in paths:
                archive.add(path, path.name)
    meeting, met, decode = multiprocessing.Barrier(2, timeout=60), [], sources.decode

    def decode_together(*given, **named):
        met.append(met or meeting.wait())
        return decode(*given, **named)

    monkeypatch.setattr(sources, "decode", decode_together)
    assert not melfront.extract(tmp_path / f"a.{kind}", tmp_path / "out", log_mel(), device="cuda", jobs=2).failures
    assert_stored(tmp_path / "out", features(waves))


def test_the_file_that_kills_its_worker_is_named_and_the_feeder_lives_on(tmp_path, monkeypatch):
    waves, decode = write_clips(tmp_path / "audio", LENGTHS), sources.decode
    del waves[fatal := list(waves)[7]]
    monkeypatch.setattr(
        sources, "decode", lambda path, **named: os._exit(1) if Path(path).stem == fatal else decode(path, **named)
    )
    summary = extract(tmp_path, jobs=2)
    assert summary.failures == [(str(tmp_path / f"audio/{fatal}.wav"), "the worker process died on it")]
    assert_stored(tmp_path / "out", features(waves))
    assert len(events("open")) == 1


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


@pytest.mark.parametrize("file_format", [pytest.param("npy", marks=pytest.mark.exhaustive), "ark"])
def test_a_killed_run_leaves_no_feeder_and_resumes(file_format, tmp_path):
    waves, options = write_clips(tmp_path / "audio", LENGTHS), {"device": "cuda:0,cuda:1", "format": file_format}

    def die(summary):
        if summary.written >= 10:
            os.kill(os.getpid(), signal.SIGKILL)

    run = multiprocessing.get_context("fork").Process(target=lambda: extract(tmp_path, progress=die, **options))
    with processes._garbage_frozen():
        run.start()
    run.join()
    assert run.exitcode == -signal.SIGKILL
    deadline = time.monotonic() + 60
    while any(is_running(one["pid"]) for one in events("open")):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    summary = extract(tmp_path, **options)
    assert 10 <= summary.skipped == 40 - summary.written < 40
    assert_stored(tmp_path / "out", features(waves))


def failing(monkeypatch, action):
    class Failing(SlowGpu):
        def start(self, source, compute, target):
            action(compute.args[0])
            return super().start(source, compute, target)

    monkeypatch.setattr(gpu, "Gpu", Failing)


@pytest.mark.parametrize("most", [12000, 6000, 0])
def test_batches_shrink_when_the_device_is_full(most, tmp_path, monkeypatch, one_shard):
    def allocate(batch):
        if batch.items * batch.width > most:
            raise torch.OutOfMemoryError

    failing(monkeypatch, allocate)
    waves = write_clips(tmp_path / "audio", LENGTHS[:20])
    extract(tmp_path)
    assert_stored(tmp_path / "out", features(waves))
    assert sum(one["items"] for one in events("batch")) == sum(length <= most for length in LENGTHS[:20])


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (mock.Mock(side_effect=RuntimeError("illegal access")), "has failed: illegal"),
        (lambda _: os._exit(1), "has died"),
    ],
)
def test_a_fault_of_the_device_stops_the_run_and_blames_no_file(fault, message, tmp_path, monkeypatch):
    waves, seen, failures = write_clips(tmp_path / "audio", LENGTHS), [], []
    failing(monkeypatch, lambda batch: seen.append(batch) or (len(seen) > 6 and fault(batch)))
    with pytest.raises(OSError, match=message):
        extract(tmp_path, progress=lambda summary: failures.extend(summary.failures))
    assert not failures
    monkeypatch.setattr(gpu, "Gpu", SlowGpu)
    assert extract(tmp_path).skipped > 0
    assert_stored(tmp_path / "out", features(waves))


def test_workers_go_on_while_the_device_is_busy_but_only_so_far():
    """No batch ends until the gate opens. Each clip fills a slot."""
    gate, on_device, added, results = threading.Event(), [], [], []

    class Gated(SlowGpu):
        def start(self, *given):
            on_device.append(wait := super().start(*given))
            return lambda: (gate.wait(60), wait())

    def work():
        ours, theirs = multiprocessing.Pipe()
        feeder.attach(theirs)
        batcher = gpu_batches.GpuBatcher(ours, Batcher(log_mel(), torch.device("cpu")))
        for index in range(5):
            clip = gpu_batches.Upload(Item(str(index), ""), np.zeros(30000, np.int16), 16000, 30000)
            results.extend(batcher.add(clip))
            added.append(index)
        results.extend(batcher.finish())
        batcher.close()

    feeder, workers = Feeder(log_mel(), Gated(0)), [threading.Thread(target=work) for _ in range(4)]
    for worker in workers:
        worker.start()
    deadline = time.monotonic() + 60
    while (len(added) < 8 or len(on_device) < 3) and time.monotonic() < deadline:
        time.sleep(0.01)
    time.sleep(0.1)  # for any thread that would go too far
    state = sorted(added), len(on_device), len(results)
    gate.set()
    for worker in workers:
        worker.join()
    assert state == ([0] * 4 + [1] * 4, 3, 0)
    assert len(results) == 20


@pytest.mark.parametrize(
    ("given", "name"),
    [
        ("cuda", "cuda:0"),
        (torch.device("cuda", 2), "cuda:2"),
        ("cuda:3, cuda:1,cuda:3", "cuda:3,cuda:1"),
        ("cuda:all", "cuda:all"),
    ],
)
def test_names_of_devices(given, name):
    assert devices.check_device(given, is_local=True) == name


@pytest.mark.parametrize(
    ("given", "words"),
    [("cuda:0,1", "as in"), ("cpu,cuda:0", "as in"), ("cuda:0,", "as in"), ("cuda:0,cuda:4", "cuda:3"), ("gpu", "gpu")],
)
def test_the_command_refuses_a_wrong_device_before_any_work(given, words, corpus, tmp_path):
    status, _, complaint = melfront_command("extract", corpus[0], "-o", tmp_path / "out", "--device", given)
    assert (bool(status), "cannot be used" in complaint, words in complaint) == (True, True, True)
    assert not (tmp_path / "out").exists()


def test_a_machines_workers_take_different_gpus(monkeypatch):
    """Each call stands for a worker. The GPUs have names that no other test's have."""
    names = [f"{os.getpid()}-{index}" for index in range(4)]
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", ",".join(names))
    assert [devices.claim_gpu("cuda") for _ in range(5)] == [0, 1, 2, 3, 0]
    devices._claims[2].close()  # that worker has died
    assert devices.claim_gpu("cuda:all") == 2
    assert [devices.claim_gpu("cuda:0,cuda:3") for _ in range(2)] == [3, 0]
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", ",".join(reversed(names)))
    assert devices.claim_gpu("cuda") == 1


def test_the_threads_of_a_cluster_worker_share_a_feeder(tmp_path):
    distributed = pytest.importorskip("distributed")
    waves = write_clips(tmp_path / "audio", LENGTHS)
    with distributed.LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", scheduler_port=0, threads_per_worker=2,
        dashboard_address="127.0.0.1:0", worker_dashboard_address=None, scheduler_kwargs={"dashboard": False},
    ) as local:  # fmt: skip
        extract(tmp_path, device="cuda:2,cuda:3", scheduler=local.scheduler_address, jobs=2)
    assert_stored(tmp_path / "out", features(waves))
    assert [one["gpu"] in (2, 3) for one in events("open")] == [True]
    assert len(events("pin")) <= 2


def test_a_daemon_feeds_the_gpu_itself(tmp_path, monkeypatch):
    monkeypatch.setitem(multiprocessing.current_process()._config, "daemon", True)
    waves = write_clips(tmp_path / "audio", LENGTHS[:10])
    extract(tmp_path, jobs=2)
    vars(links._thread).pop("link")[1].close()
    assert_stored(tmp_path / "out", features(waves))
    assert [one["pid"] for one in events("open")] == [os.getpid()]


def test_a_python_without_memfd_and_a_program_with_a_socket_timeout(tmp_path, monkeypatch):
    monkeypatch.delattr(os, "memfd_create", raising=False)
    waves = write_clips(tmp_path / "audio", LENGTHS[:10])
    socket.setdefaulttimeout(30)
    try:
        extract(tmp_path)
    finally:
        socket.setdefaulttimeout(None)
    assert_stored(tmp_path / "out", features(waves))


def test_each_stream_waits_for_the_one_before(monkeypatch):
    """The real `Gpu`, on a record of its calls to torch."""
    calls = mock.MagicMock()
    calls.cuda.Stream.side_effect = calls.uploads, calls.downloads
    calls.cuda.current_stream.return_value = calls.kernels
    calls.cuda.stream.side_effect = lambda stream: stream.context
    monkeypatch.setattr(gpu, "torch", calls)
    device = Gpu(0)
    calls.reset_mock()
    device.start(calls.source, calls.compute, calls.target)()
    order = [name for name, *_ in calls.mock_calls if not name.startswith(("cuda.device", "cuda.stream", "cuda.cur"))]
    assert order == [
        "uploads.context.__enter__", "source.to", "uploads.context.__exit__",
        "kernels.wait_stream", "compute", "compute().contiguous", "downloads.wait_stream",
        "downloads.context.__enter__", "target.copy_", "downloads.context.__exit__",
        "cuda.Event", "cuda.Event().record", "cuda.Event().synchronize",
    ]  # fmt: skip
    calls.kernels.wait_stream.assert_called_once_with(calls.uploads)
    calls.downloads.wait_stream.assert_called_once_with(calls.kernels)
    calls.cuda.Event().record.assert_called_once_with(calls.downloads)
    calls.uploads.context.__exit__.return_value = calls.cuda.device().__exit__.return_value = False
    with pytest.raises(torch.OutOfMemoryError):
        device.start(calls.source, mock.Mock(side_effect=torch.OutOfMemoryError), calls.target)
    calls.cuda.synchronize.assert_called_once()


def in_the_emulator(folder):
    """Run as a program, since the emulator cannot share a process with Triton's interpreter."""
    import gpusim

    class Emulated(SlowGpu):
        def start(self, source, compute, target):
            def counted(inputs):
                result = compute(inputs)
                self.note(event="kernels", names=[launch.name for launch in launches])
                return result

            counted.args = compute.args
            return super().start(source, counted, target)

    gpu.Gpu, torch.cuda.device_count, torch.cuda.is_initialized = Emulated, lambda: 1, lambda: False
    chain = melfront.Pipeline(melfront.Resample(48000, 16000), melfront.MFCC(16000), melfront.CMVN())
    chain.backend = "cuda"
    with gpusim.cuda_on("sm_89") as launches:
        compute._shards = lambda journal, _: iter([([item for item, _ in journal.pending()], 1)])
        assert not extract(Path(folder), chain).failures


def test_the_real_binaries_in_the_emulator(tmp_path):
    pytest.importorskip("cuda.bindings")
    pytest.importorskip("triton", reason="the emulator needs the disassembler in Triton's wheel")
    chain, expected = melfront.Pipeline(melfront.MFCC(16000, backend="portable"), melfront.CMVN(backend="portable")), {}
    for rate, lengths in {48000: [6001, 4500], 16000: [2001, 1500]}.items():
        for name, wave in write_clips(tmp_path / "audio", lengths, rate).items():
            expected[name] = chain(functional.resample(wave, rate, 16000))
    code = "import sys, tests.corpus.test_gpu_run as test; test.in_the_emulator(sys.argv[1])"
    run_python("-c", code, tmp_path, PYTHONPATH=f"{ROOT}:{shared('tools/gpusim').parent}", TRITON_INTERPRET="0")
    assert_stored(tmp_path / "out", expected)
    assert [(one["items"], one["is_int16"]) for one in events("batch")] == [(2, True)] * 2
    launched = " ".join(events("kernels")[-1]["names"])
    assert all(name in launched for name in ("resample", "melfront_forward", "cmvn")), launched
