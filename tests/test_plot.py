"""`melfront plot` and `melfront live`."""

import os
import subprocess
import sys

import numpy as np
import pytest
import torch

import melfront
from tests.helpers import ROOT, max_error, melfront_command, run_python


def test_a_burst_is_drawn_at_its_time_and_frequency():
    seconds = torch.arange(32000) / 16000
    wave = torch.sin(2 * torch.pi * 3000 * seconds) * torch.exp(-(((seconds - 1.5) / 0.02) ** 2))
    for panel in melfront.plot.stages(melfront.MFCC.preset("kaldi", n_mels=80), wave).axes[1:3]:
        mesh = panel.collections[0]
        row, column = np.unravel_index(mesh.get_array().argmax(), mesh.get_array().shape)
        (start, low), (end, high) = mesh.get_coordinates()[row, column], mesh.get_coordinates()[row + 1, column + 1]
        assert start < 1.5 < end and low < 3000 < high


def test_the_learned_bank_is_drawn_beside_the_fixed():
    mfcc = melfront.MFCC(16000, learnable=True)
    mfcc.filterbank.offsets.data.normal_(std=0.3)
    for panel, module in zip(melfront.plot.filterbank(mfcc).axes, (melfront.MFCC(16000), mfcc)):
        assert max_error(np.array([line.get_ydata() for line in panel.lines]), module.filterbank.matrix()) == 0


def test_the_plot_command(corpus, tmp_path):
    assert melfront_command("plot", corpus[0] / "a.wav", "-o", tmp_path / "stages.png")[0] == 0
    assert (tmp_path / "stages.png").read_bytes()[1:4] == b"PNG"


def test_live_prints_a_line_a_frame(corpus):
    pcm = (corpus[1]["a"] * 32768).short().numpy().tobytes()
    from_file = melfront_command("live", corpus[0] / "a.wav", "--fast")[1]
    for text in (from_file, run_python("-m", "melfront", "live", "-", stdin=pcm).stdout):
        assert max_error(np.loadtxt(text.splitlines()).T, melfront.MFCC(16000)(corpus[1]["a"])) < 1e-3


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="this system has no pseudo-terminals")
def test_live_draws_bars_on_a_terminal(corpus):
    screen, terminal = os.openpty()
    command, drawn = [sys.executable, "-m", "melfront", "live", corpus[0] / "c.WAV"], b""
    with subprocess.Popen(
        command, stdout=terminal, cwd=ROOT, env=os.environ | {"TERM": "xterm", "PYTHONUTF8": "1"}
    ) as run:
        os.close(terminal)
        with pytest.raises((OSError, EOFError)):
            while True:
                drawn += (more := os.read(screen, 65536))
                if not more:
                    raise EOFError
    os.close(screen)
    assert run.returncode == 0
    assert all(part in drawn.decode() for part in ("█", "0.1 s", "0.6 s"))


@pytest.mark.parametrize(("name", "seconds"), [("funasr", 1.0), ("ast", 10.24)])
def test_stacked_or_padded_frames_keep_their_own_times(name, seconds):
    panels = melfront.plot.stages(melfront.preset(name), 0.1 * torch.randn(16000)).axes[1:4]
    ends = [panel.collections[0].get_coordinates()[0, -1, 0] for panel in panels]
    assert ends == pytest.approx([1, 1, seconds], abs=0.06)


def test_a_chain_that_resamples_is_drawn_at_the_right_time_and_frequency():
    seconds = torch.arange(44100) / 44100
    wave = torch.sin(2 * torch.pi * 3000 * seconds) * torch.exp(-(((seconds - 0.7) / 0.02) ** 2))
    chain = melfront.Pipeline(melfront.Resample(44100, 16000), melfront.LogMel(16000), melfront.Deltas())
    top, spectrogram, _, features = melfront.plot.stages(chain, wave).axes[:4]
    mesh = spectrogram.collections[0]
    row, column = np.unravel_index(mesh.get_array().argmax(), mesh.get_array().shape)
    (start, low), (end, high) = mesh.get_coordinates()[row, column], mesh.get_coordinates()[row + 1, column + 1]
    assert start < 0.7 < end and low < 3000 < high and top.get_xlim() == (0, 1)
    assert features.collections[0].get_array().shape == chain(wave).shape
