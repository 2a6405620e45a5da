"""No run hangs on its workers, and no file is blamed for their faults."""

import multiprocessing
import os
import sys

import pytest

import melfront
from melfront.corpus import cluster, processes, shard
from tests.audio.files import encoded
from tests.helpers import ROOT, run_python

forks = pytest.mark.skipif(sys.platform != "linux", reason="workers are forked on Linux alone")


@forks
def test_workers_are_forked_safely_after_ffmpeg_has_run(corpus, tmp_path):
    """The script leaves a resampler with threads as garbage. The alarm ends a worker that waits for them."""
    (corpus[0] / "d.m4a").write_bytes(encoded("m4a"))
    code = """
import gc, os, signal, sys, av, melfront
gc.disable()
os.register_at_fork(after_in_child=lambda: (signal.alarm(60), gc.collect(), signal.alarm(0)))
with av.open(sys.argv[1] + "/d.m4a") as container:
    cycle = [av.AudioResampler("s16", rate=8000)]
    cycle += [cycle, [cycle[0].resample(frame) for frame in container.decode(audio=0)]]
del cycle, container
print(melfront.extract(sys.argv[1], sys.argv[2], jobs=2).written, gc.get_freeze_count())
"""
    assert run_python("-c", code, corpus[0], tmp_path / "out").stdout.split() == ["4", "0"]


def test_spawned_workers_need_no_main_guard(corpus, tmp_path):
    (script := tmp_path / "script.py").write_text(
        "import sys, melfront, melfront.corpus.processes\n"
        "melfront.corpus.processes._START_METHOD = 'spawn'\n"
        "print(melfront.extract(sys.argv[1], sys.argv[2], jobs=2).written)\n"
    )
    assert run_python(script, corpus[0], tmp_path / "out", PYTHONPATH=str(ROOT)).stdout.split() == ["3"]


@forks
def test_workers_that_cannot_start_blame_no_file(corpus, tmp_path, monkeypatch):
    monkeypatch.setattr(processes, "_start_worker", lambda: os._exit(1))
    with pytest.raises(OSError, match="before they read any audio"):
        melfront.extract(corpus[0], tmp_path / "out", jobs=2)


@forks
def test_the_file_that_kills_its_worker_is_named(corpus, tmp_path, monkeypatch):
    blocks = shard.Sources.blocks
    monkeypatch.setattr(
        shard.Sources, "blocks", lambda self, item: os._exit(1) if item.id == "c" else blocks(self, item)
    )
    summary = melfront.extract(corpus[0], tmp_path / "out", jobs=2)
    assert (summary.written, summary.failures) == (2, [(str(corpus[0] / "c.WAV"), "the worker process died on it")])


def test_the_limits_on_processes(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        assert (processes.usable_processes(128), processes.usable_processes(8)) == (61, 8)
    monkeypatch.setitem(multiprocessing.current_process()._config, "daemon", True)
    assert processes.usable_processes(8) == 1


@pytest.fixture
def empty_cluster(monkeypatch):
    """A scheduler with no workers. There is no dashboard, but dask opens an HTTP port, so that is on loopback too."""
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr("melfront.corpus.workers._POLL_SECONDS", 0.1)
    # Closing the cluster tries to reach its scheduler, which one test has stopped.
    with pytest.importorskip("dask").config.set({"distributed.comm.timeouts.connect": "3s"}), distributed.LocalCluster(
        n_workers=0, processes=False, protocol="tcp", host="127.0.0.1", scheduler_port=0, threads_per_worker=1,
        dashboard_address="127.0.0.1:0", worker_dashboard_address=None, scheduler_kwargs={"dashboard": False},
    ) as local:  # fmt: skip
        yield local


def test_a_scheduler_with_no_workers_is_named_and_given_up(empty_cluster, corpus, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_IDLE_SECONDS", 0.5)
    with pytest.warns(UserWarning, match="has no workers"), pytest.raises(OSError, match="has had no workers"):
        melfront.extract(corpus[0], tmp_path / "out", scheduler=empty_cluster.scheduler_address)


def after_first_task(monkeypatch, action):
    submit, actions = cluster.Cluster.submit, [action]

    def submit_and_act(self, items):
        future = submit(self, items)
        if actions:
            actions.pop()()
        return future

    monkeypatch.setattr(cluster.Cluster, "submit", submit_and_act)


@pytest.mark.filterwarnings("ignore:.*has no workers")
def test_a_worker_that_comes_late_is_waited_for(empty_cluster, corpus, tmp_path, monkeypatch):
    after_first_task(monkeypatch, lambda: empty_cluster.scale(1))
    assert melfront.extract(corpus[0], tmp_path / "out", scheduler=empty_cluster.scheduler_address).written == 3


@pytest.mark.filterwarnings("ignore:.*has no workers")
def test_a_lost_scheduler_stops_the_run(empty_cluster, corpus, tmp_path, monkeypatch):
    after_first_task(monkeypatch, lambda: empty_cluster.sync(empty_cluster.scheduler.close))
    with pytest.raises(OSError, match=r"scheduler at tcp://127\.0\.0\.1:\d+ was lost"):
        melfront.extract(corpus[0], tmp_path / "out", scheduler=empty_cluster.scheduler_address)


def test_a_worker_that_cannot_see_the_folder_says_so(tmp_path):
    outcome = shard.process(shard.Settings("", tmp_path / "unmounted", None, "cpu", None, "", 0), [])
    assert "cannot see the folder" in str(outcome.stopped_by)
