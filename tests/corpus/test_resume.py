"""Nothing is lost: kills, changes, rivals, full disks and lost workers, each done for real."""

import contextlib
import os
import signal
import sqlite3
import subprocess
import sys
import time

import numpy as np
import pytest
import soundfile

import melfront
from tests.corpus.slow_gpu import assert_stored, write_clips
from tests.helpers import ROOT, clip, link, max_error, melfront_command, run_python

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="these use signals and a POSIX shell")


def contents(out):
    dataset = melfront.FeatureDataset(out)
    assert len(dict(iter(dataset))) == len(dataset)
    return {name: features.numpy().tobytes() for name, features in dataset}


@pytest.fixture
def stalling(tmp_path):
    """A data directory of 40 items. Item 25 writes its worker's process id to `stalled` and waits, once."""
    soundfile.write(tmp_path / "a.wav", clip().numpy(), 16000)
    (data := tmp_path / "data").mkdir()
    stall = f"if mkdir '{tmp_path}/once' 2>/dev/null; then echo $PPID >'{tmp_path}/stalled'; sleep 20; fi; "
    (data / "wav.scp").write_text(
        "".join(f"r{n} : {n + 10}; {stall * (n == 25)}cat '{tmp_path}/a.wav' |\n" for n in range(40))
    )
    (data / "segments").write_text("".join(f"u{n} r{n} {n / 20} {n / 20 + 0.5}\n" for n in range(40)))
    return data


def stalled_process(tmp_path):
    for _ in range(2400):
        if (tmp_path / "stalled").exists() and (text := (tmp_path / "stalled").read_text()):
            return int(text)
        time.sleep(0.05)
    pytest.fail("the run never reached the stalling item")


@pytest.mark.parametrize(("file_format", "jobs"), [("npy", 1), ("ark", 2)])
def test_a_killed_run_is_finished_by_the_next(file_format, jobs, stalling, tmp_path):
    arguments = ["extract", str(stalling), "--allow-pipes", "--format", file_format, "-o", str(tmp_path / "out"), "-j"]
    run = subprocess.Popen([sys.executable, "-m", "melfront", *arguments, str(jobs)], cwd=ROOT, start_new_session=True)
    try:
        stalled_process(tmp_path)
        status, _, complaint = melfront_command(*arguments, 1)
        assert (status, "in use by another run" in complaint) == (1, True)
    finally:
        os.killpg(run.pid, signal.SIGKILL)
        run.wait()
    with pytest.raises(ValueError, match="has not finished"):
        melfront.FeatureDataset(tmp_path / "out")
    summary = melfront.extract(stalling, tmp_path / "out", format=file_format, allow_pipes=True)
    assert (summary.written + summary.skipped, min(summary.written, summary.skipped) > 0) == (40, True)
    melfront.extract(stalling, tmp_path / "whole", allow_pipes=True)
    assert contents(tmp_path / "out") == contents(tmp_path / "whole")
    assert not (tmp_path / "out/.partial").exists()


@pytest.mark.parametrize("most_recorded", [1, 4, 100])
def test_a_stop_keeps_each_recorded_item_whether_or_not_it_was_merged(most_recorded, tmp_path, monkeypatch):
    def stop_after_three_shards(summary):
        if summary.written == 9:
            raise KeyboardInterrupt

    monkeypatch.setattr("melfront.corpus.store.journal._MOST_RECORDED", most_recorded)
    monkeypatch.setattr("melfront.corpus.store.origins._MOST_NOTES", 5)
    audio, out = tmp_path / "audio", tmp_path / "out"
    waves = write_clips(audio, [2000] * 12)
    with pytest.raises(KeyboardInterrupt):
        melfront.extract(audio, out, progress=stop_after_three_shards)
    with contextlib.closing(sqlite3.connect(out / "journal.sqlite")) as base:
        assert base.execute("SELECT count(*) FROM recorded").fetchone() == ({1: 0, 4: 3, 100: 9}[most_recorded],)
    summary = melfront.extract(audio, out, prune=True)
    assert (summary.skipped, summary.written, summary.pruned) == (9, 3, 0)
    assert_stored(out, {name: melfront.MFCC(16000)(wave.float()) for name, wave in waves.items()})


def run_with_a_worker_killed(start, stalling, tmp_path):
    code = f"""
import os, pathlib, threading, melfront
from tests.corpus.test_resume import stalled_process
if __name__ == "__main__":
    threading.Thread(target=lambda: os.kill(stalled_process(pathlib.Path({str(tmp_path)!r})), 9)).start()
    {start}
    summary = melfront.extract({str(stalling)!r}, {str(tmp_path / "out")!r}, allow_pipes=True, **options)
    print(summary.written, summary.failures)
"""
    assert run_python("-c", code).stdout.strip() == "40 []"
    melfront.extract(stalling, tmp_path / "local", allow_pipes=True)
    assert contents(tmp_path / "out") == contents(tmp_path / "local")


def test_a_pool_outlives_a_killed_worker(stalling, tmp_path):
    run_with_a_worker_killed("options = dict(jobs=2)", stalling, tmp_path)


def test_a_dask_cluster_outlives_a_killed_worker(stalling, tmp_path):
    pytest.importorskip("distributed")
    # There is no dashboard, but dask still opens an HTTP port, so that is bound to loopback too.
    cluster = (
        'distributed.LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", scheduler_port=0, '
        'dashboard_address="127.0.0.1:0", worker_dashboard_address=None, scheduler_kwargs={"dashboard": False})'
    )
    start = f"import distributed; cluster = {cluster}; options = dict(scheduler=cluster.scheduler_address)"
    run_with_a_worker_killed(start, stalling, tmp_path)


def test_only_what_changed_or_is_damaged_is_redone(corpus, tmp_path):
    out = tmp_path / "out"
    assert (melfront.extract(corpus[0], out).written, melfront.extract(corpus[0], out).skipped) == (3, 3)
    soundfile.write(corpus[0] / "a.wav", clip()[1:20001].numpy(), 16000)
    os.truncate(out / "c.npy", 500)
    summary = melfront.extract(corpus[0], out)
    assert (summary.written, summary.skipped) == (2, 1)
    for name, wave in (("a", clip()[1:20001]), ("c", corpus[1]["c"])):
        assert max_error(np.load(out / f"{name}.npy").T, melfront.MFCC(16000)(wave)) < 1e-3


def test_other_settings_and_other_peoples_files_are_refused(corpus, tmp_path):
    melfront.extract(corpus[0], tmp_path / "out")
    before = contents(tmp_path / "out")
    with pytest.raises(ValueError, match="n_mfcc was 13, not 20"):
        melfront.extract(corpus[0], tmp_path / "out", melfront.MFCC(16000, 20))
    assert contents(tmp_path / "out") == before
    np.save(corpus[0] / "a.npy", np.ones(3))
    with pytest.raises(ValueError, match="melfront did not write"):
        melfront.extract(corpus[0], corpus[0])


def test_a_broken_file_is_named_and_the_rest_go_on(corpus, tmp_path):
    (corpus[0] / "broken.wav").write_bytes(b"RIFF and then nothing")
    status, report, complaint = melfront_command("extract", corpus[0], "-o", tmp_path / "out", "-j", 1)
    assert (status, report.startswith("3 written")) == (1, True)
    assert "broken.wav: it is not audio" in complaint
    assert contents(tmp_path / "out").keys() == corpus[1].keys()


@pytest.mark.parametrize("file_format", ["npy", "ark"])
def test_a_full_disk_stops_the_run_cleanly(file_format, corpus, tmp_path):
    """A limit on file size makes the writes fail as a full disk does."""
    soundfile.write(corpus[0] / "long.wav", clip().repeat(20).numpy(), 16000)
    arguments = "extract", corpus[0], "-o", tmp_path / "out", "-j", 1, "--format", file_format
    code = "import resource, melfront.cli as c; resource.setrlimit(resource.RLIMIT_FSIZE, (200000, 200000)); c.main()"
    result = run_python("-c", code, *arguments, check=False)
    assert (result.returncode, "Traceback" in result.stderr, "run the same command" in result.stderr) == (
        1,
        False,
        True,
    )
    assert not (tmp_path / "out/long.npy").exists()
    assert melfront_command(*arguments)[0] == 0
    assert len(contents(tmp_path / "out")) == 4


def test_two_inputs_with_one_name(corpus, tmp_path):
    soundfile.write(corpus[0] / "a.flac", clip()[:800].numpy(), 16000)
    for inputs in (corpus[0], corpus[0] / "a.wav"):  # in one run, and in a later one
        ((source, cause),) = melfront.extract(inputs, tmp_path / "out").failures
        assert (source.endswith("a.wav"), "is taken by" in cause) == (True, True)
        assert len(np.load(tmp_path / "out/a.npy")) == 6


def test_no_id_leads_outside_the_folder(corpus, tmp_path):
    (out := tmp_path / "deep/out").mkdir(parents=True)
    link(out / "link", tmp_path)
    ids = ["../up", f"{tmp_path}/absolute", "x/../../up", "..\\up", "link/through", "n" * 300, "fine"]
    (tmp_path / "m.csv").write_text("id,path\n" + "".join(f"{name},audio/a.wav\n" for name in ids))
    assert len(melfront.extract(tmp_path / "m.csv", out).failures) == 6
    assert [name for _, _, names in os.walk(tmp_path) for name in names if name.endswith(".npy")] == ["fine.npy"]


def test_workers_with_many_bands_use_one_thread_each(corpus, tmp_path):
    code = """
import sys, torch, melfront
from melfront.corpus import processes
processes.warm_up = bool
torch.set_num_threads(2)
torch.ones(500, 500) @ torch.ones(500, 500)
print(melfront.extract(sys.argv[1], sys.argv[2], melfront.LogMel(16000, 128, n_fft=1024), jobs=3).written)
print(processes.Processes(None, 1)._pool.submit(torch.get_num_threads).result())
"""
    assert run_python("-c", code, corpus[0], tmp_path / "out").stdout.split() == ["3", "1"]
