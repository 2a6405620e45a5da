"""Imports point down the layout, and heavy packages load only when needed."""

import ast

import pytest

from tests.helpers import ROOT, run_python

LEVELS = [
    {"__main__"},
    {"cli"},
    {"music"},
    {"corpus"},
    {"c_export"},
    {"checkpoints", "export", "interop", "inverse", "losses", "ops", "plot", "storage", "training"},
    {"onnx_stream"},
    {"streaming"},
    {"layers", "onnx_graph"},
    {"kernels"},
    {"portable"},
    {"audio"},
    {"presets"},
    {"config"},
    {"deleting", "dsp", "extras", "json_text", "messages", "torch_private"},
]
DEPTH = {name: depth for depth, names in enumerate(LEVELS) for name in names}


def imported_names(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down():
    paths = set((ROOT / "melfront").rglob("*.py")) - {ROOT / "melfront/__init__.py"}
    assert len(paths) > 50
    for path in paths:
        own = path.relative_to(ROOT / "melfront").with_suffix("").parts[0]
        for package, *rest in (name.split(".") for name in imported_names(path)):
            if package == "melfront":  # the package's own names reach every level, so only the top may use them
                assert DEPTH.get("".join(rest[:1]), DEPTH["cli"]) >= DEPTH[own], f"{path} imports melfront.{rest}"


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("from melfront import MFCC, CMVN, Chroma; MFCC(16000)", "numba triton torchaudio scipy soundfile typer"),
        ("import melfront.cli as c; c.app(['--help'], standalone_mode=False)", "torch numba numpy"),
    ],
)
def test_what_stays_unloaded(code, absent):
    loaded = run_python("-c", f"{code}; import sys; print(*sys.modules)").stdout.splitlines()[-1].split()
    assert "melfront" in loaded
    assert not set(absent.split()) & set(loaded)


def test_extraction_needs_no_extra_and_the_others_name_theirs(corpus, tmp_path):
    extras = ["matplotlib", "scipy", "librosa", "onnx", "onnxscript", "distributed", "lameenc", "kaldi_native_io"]
    code = f"import sys; sys.modules.update(dict.fromkeys({extras})); from melfront.cli import main; main()"
    assert "3 written" in run_python("-c", code, "extract", corpus[0], "-o", tmp_path / "out", "--format", "ark").stdout
    assert '"plot" extra' in run_python("-c", code, "plot", corpus[0] / "a.wav", check=False).stderr
