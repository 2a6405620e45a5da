"""scripts/gpu, in a copy of the project whose programs are stand-ins."""

import os
import shutil
import subprocess

import pytest

from tests.helpers import ROOT

pytestmark = pytest.mark.skipif(os.name != "posix" or shutil.which("bash") is None, reason="the script needs bash")


def run_script(folder, python):
    programs = {"scripts/setup": "", ".venv/bin/pip": "exit 1", ".venv/bin/nvidia-smi": "", ".venv/bin/python": python}
    for name, text in programs.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"#!/bin/sh\n{text}\n")
        (folder / name).chmod(0o755)
    script = shutil.copy(ROOT / "scripts/gpu", folder / "scripts")
    environment = os.environ | {"PATH": f"{folder}/.venv/bin:{os.environ['PATH']}"}
    status = subprocess.run(["bash", script, "--quick"], env=environment, capture_output=True).returncode
    return status, (folder / "gpu-report.md").read_text()


def test_it_goes_on_after_a_failure_and_reports_it(tmp_path):
    status, report = run_script(tmp_path, 'echo "ran $*"; case "$*" in *"not stage"*) echo broken >&2; exit 3;; esac')
    assert status == 1
    after_failure = report.partition("broken\n```\n\nExit status: 3")[2]
    for later in (
        "-k chain",
        "tests/kernels/triton",
        "benchmarks.speed --device cuda --quick",
        "benchmarks.gpu_chains",
        "tests/corpus/test_extract_on_gpu.py",
        "benchmarks.gpu_extract --device cuda:all",
    ):
        assert later in after_failure
    assert report.endswith("## Summary\n\n- Failed: Tests of the CUDA front-end\n")


def test_a_new_report_replaces_the_last(tmp_path):
    run_script(tmp_path, "exit 1")
    status, report = run_script(tmp_path, "")
    assert (status, report.count("## Summary")) == (0, 1)
    assert report.endswith("Every step passed.\n")
