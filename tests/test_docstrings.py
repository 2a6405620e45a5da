"""Every public class and function has an example that runs, and a place in the API reference."""

import doctest
import importlib
import inspect
from pathlib import Path

import pytest
import soundfile
import torch

import melfront
from tests.helpers import ROOT, clip

MODULES = ("melfront", "melfront.music", "melfront.plot", "melfront.interop.lhotse")
NAMES = [f"{module}.{name}" for module in MODULES for name in importlib.import_module(module).__all__]
SLOW = {"melfront.export_onnx", "melfront.music.compare_codecs", "melfront.music.compare_implementations"}


@pytest.mark.parametrize("path", [pytest.param(one, marks=[pytest.mark.exhaustive] * (one in SLOW)) for one in NAMES])
def test_the_example_runs(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("audio").mkdir()
    soundfile.write("audio/clip.wav", clip()[:16000].numpy(), 16000)  # the one file that examples may read
    module, _, name = path.rpartition(".")
    docstring = inspect.getdoc(getattr(importlib.import_module(module), name))
    test = doctest.DocTestParser().get_doctest(docstring, {"torch": torch, "melfront": melfront}, path, None, 0)
    report = []
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test, out=report.append)
    assert attempted, "it has no example"
    assert not failed, "".join(report)


def test_the_api_reference_has_every_name():
    lines = (ROOT / "docs/api.md").read_text("utf-8").splitlines()
    assert sorted(line.removeprefix("::: ") for line in lines if line.startswith("::: ")) == sorted(NAMES)
