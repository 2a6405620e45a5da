"""Every sample in the README and docs runs, as do the examples and the main benchmark."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import soundfile
import torch

import melfront
from melfront.music.labels import CHORDS, as_lab
from tests.helpers import ROOT, clip, melfront_command, run_python
from tests.music.test_chords import played

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


@pytest.fixture
def user_files(tmp_path, monkeypatch):
    """The files that the samples name."""
    monkeypatch.chdir(tmp_path)
    for folder in ("audio", "songs", "data/train"):
        Path(folder).mkdir(parents=True)
    soundfile.write("audio/clip.wav", clip().numpy(), 16000)
    Path("data/train/wav.scp").write_text("utt1 audio/clip.wav\n")
    Path("manifest.csv").write_text("path\naudio/clip.wav\n")
    wave, segments = played(CHORDS, 0.3)
    soundfile.write("songs/song.flac", wave, 22050)
    Path("songs/song.lab").write_text(as_lab(segments))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_samples(page, user_files):
    names = {}
    for language, code in blocks(page):
        assert language in ("python", "sh", "c", "cpp", "bash", "text")
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "bash":  # a job for a cluster, so only its syntax can be checked
            subprocess.run(["bash", "-n"], input=code, text=True, check=True)
        elif language == "sh":
            for program, *arguments in (shlex.split(line, comments=True) for line in code.splitlines()):
                if program == "melfront":
                    status, _, complaint = melfront_command(*arguments)
                    assert status == 0, complaint
                else:  # these install, and CI runs them
                    assert program in (ROOT / ".ci/run").read_text()
    for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / link).exists(), link


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("g++"), reason="this needs Linux and g++")
def test_libtorch_loads_a_script(tmp_path):
    (source,) = (code for language, code in blocks(ROOT / "docs/export.md") if language == "cpp")
    (tmp_path / "main.cpp").write_text(source)
    torch.jit.script(melfront.MFCC.preset("kaldi")).save(tmp_path / "mfcc.pt")
    home = Path(torch.__file__).parent
    libraries = f"-L{home}/lib", f"-Wl,-rpath,{home}/lib", "-ltorch_cpu", "-lc10"
    subprocess.run(["g++", "-std=c++20", "main.cpp", f"-I{home}/include", *libraries], cwd=tmp_path, check=True)
    shape, value = subprocess.check_output(["./a.out"], cwd=tmp_path, text=True).splitlines()
    expected = melfront.MFCC.preset("kaldi")(torch.arange(16000.0).square().mul(1e-4).sin()[None])
    assert (shape, float(value)) == ("[1, 13, 98]", pytest.approx(float(expected.mean()), abs=1e-2))


def test_the_digit_classifier(tmp_path):
    for digit in range(3):
        for take in range(10):
            wave = torch.sin(torch.arange(2000.0 + 100 * take) ** (1 + 0.2 * digit) * 0.1) / 2 + 0.01 * torch.randn(1)
            soundfile.write(tmp_path / f"{digit}_tone_{take}.wav", wave.numpy(), 8000)
    options = "--out", tmp_path / "out", "--seeds", 1, "--epochs", 30
    assert "exported: 100.0% correct" in run_python("examples/spoken_digits.py", tmp_path, *options).stdout
    assert (tmp_path / "out/movement.png").exists()


def test_the_perceptual_loss_falls():
    from examples.perceptual_loss import imitate

    losses = imitate(clip("synthetic", 8000)[:8000], 8000)[1]
    assert losses[-1] < 0.01 * losses[0]


def test_the_benchmark_writes_its_table_and_chart(tmp_path):
    run_python("-m", "benchmarks.speed", "--cases", "clip", "--rounds", 1, "--out", tmp_path)
    errors = re.findall(r"\| forward \| ([^|]+) \|.* \| (\de-\d+) \|", (tmp_path / "speed-cpu.md").read_text("utf-8"))
    assert {name for name, error in errors if float(error) < 2e-3} >= {"melfront", "NumPy", "librosa", "torchaudio"}
    assert (tmp_path / "speed-cpu.png").exists()
