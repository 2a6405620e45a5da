"""The kernel's benchmarks run, and report right values. Their times are not judged."""

import pytest
import soundfile
import torch

from tests.helpers import ROOT, run_python

pytest.importorskip("threadpoolctl")


def cells(report, start):
    return next(line for line in report.splitlines() if line.startswith(f"| {start} |")).strip("| ").split(" | ")


def test_a_checkout_has_its_own_bits():
    report = run_python("-m", "benchmarks.checkouts", ROOT, "--cases", "clip", "--rounds", 1).stdout
    assert cells(report, "clip, forward")[-1] == cells(report, "clip, forward + backward")[-1] == "yes"


def test_recordings_stand_beside_noise(tmp_path):
    tone = torch.sin(0.1 * torch.arange(160000.0).double()).numpy()
    soundfile.write(tmp_path / "tone.wav", tone, 16000, "FLOAT")
    report = run_python("-m", "benchmarks.recordings", tmp_path, "--clips", 1, "--rounds", 1).stdout
    on_noise, on_tone = (cells(report, f"80 log-mel bands, 16 kHz | {audio}")[5:7] for audio in ("noise", tmp_path))
    assert on_noise[0] == on_noise[1]
    assert 10 * float(on_tone[0]) < float(on_tone[1])
