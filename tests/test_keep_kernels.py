"""Saved graphs that call melfront's ops. The expected values come from the portable path in float64."""

import io
import re

import numpy as np
import pytest
import torch

import melfront
from melfront.kernels.cpu import backend as cpu_backend
from tests.fixtures.make_kept import SAVED_OPS, EveryOp, schemas
from tests.fixtures.make_whole import LENGTHS, batch
from tests.helpers import FIXTURES, max_error, noise, relative_error, run_python

STORED = sorted(path.parent for path in (FIXTURES / "stored").glob("*/kept_kernels.pt"))
OTHER = 0.1 * torch.randn(3, 2345, generator=torch.Generator().manual_seed(1)), torch.tensor([2345, 900, 1500])


def saved_and_loaded(module):
    torch.jit.save(torch.jit.script(module), file := io.BytesIO())
    return torch.jit.load(io.BytesIO(file.getvalue()))


def ops_in(graph):
    return set(re.findall(r"melfront(?:::|\.)(\w+)(?:\(|\.default)", str(graph)))


@pytest.fixture(scope="module")
def model():
    torch.manual_seed(0)
    return EveryOp().eval()


@pytest.mark.parametrize("route", ["script", "export"])
def test_a_saved_graph_runs_the_kernels_at_any_size(route, model, monkeypatch):
    kept = melfront.keep_kernels(model)
    if route == "script":
        graph = (loaded := saved_and_loaded(kept)).inlined_graph
    else:
        free = torch.export.Dim.DYNAMIC
        program = torch.export.export(kept, (batch().float(), LENGTHS), dynamic_shapes=({0: free, 1: free}, {0: free}))
        torch.export.save(program, file := io.BytesIO())
        graph = (loaded := torch.export.load(io.BytesIO(file.getvalue())).module()).graph
    assert ops_in(graph) == SAVED_OPS - {"spec_augment"}
    expected, calls, forward = model(OTHER[0].double(), OTHER[1]), [], cpu_backend.forward
    monkeypatch.setattr(cpu_backend, "forward", lambda *arguments: calls.append(1) or forward(*arguments))
    assert max(map(max_error, loaded(*OTHER), expected)) < 1e-3
    assert len(calls) == 3
    monkeypatch.setenv("MELFRONT_BACKEND", "portable")  # the back end is chosen where the file runs
    assert max(map(max_error, loaded(*OTHER), expected)) < 1e-3
    assert len(calls) == 3


def test_the_model_and_its_ordinary_script_stay_as_they_were(model):
    melfront.keep_kernels(model)
    assert not ops_in(torch.jit.script(model.chain).inlined_graph)
    assert not ops_in(torch.jit.script(melfront.keep_kernels(melfront.MFCC(16000, backend="portable"))).inlined_graph)
    with pytest.raises(TypeError, match="holds no melfront layer"):
        melfront.keep_kernels(torch.nn.ReLU())


def test_a_kept_script_trains_and_takes_other_types():
    chain = melfront.Pipeline(melfront.SpeedPerturb(), melfront.LogMel(16000, 8), melfront.SpecAugment(freq_width=2))
    scripted, wave = saved_and_loaded(melfront.keep_kernels(chain)), noise(2, 3000).requires_grad_()
    assert ops_in(scripted.inlined_graph) == {"resample", "features", "spec_augment"}
    results = []
    for module in (scripted, chain):
        torch.manual_seed(1)
        results.append([features := module(wave), *torch.autograd.grad(features.square().sum(), wave)])
    assert max(map(relative_error, *results)) < 1e-4
    for samples in (wave.double(), (wave * 32768).short(), wave.half()):
        assert max_error(scripted.eval()(samples), chain.eval()(samples)) < 1e-3


@pytest.mark.parametrize("step_first", [False, True])
def test_a_stream_keeps_its_kernels(step_first):
    layer, wave = melfront.LogMel(16000, 8, duration=0.2, dither=0.01, dither_seed=1), noise(2500)
    build = [melfront.StreamStep, melfront.keep_kernels][:: 1 if step_first else -1]
    step = saved_and_loaded(build[1](build[0](layer)))
    first, state = step(wave[:1000], step.initial_state())
    assert max_error(torch.cat([first, step(wave[1000:], state, True)[0]], -1), layer(wave.double())) < 1e-3
    assert ops_in(step.inlined_graph) == {"features"}


@pytest.mark.parametrize("folder", STORED, ids=lambda path: path.name)
def test_a_stored_script_loads_after_one_import(folder, tmp_path):
    torch.save((batch().float(), LENGTHS), tmp_path / "in.pt")
    code = "import sys, torch, melfront.ops; torch.save(torch.jit.load(sys.argv[1])(*torch.load('in.pt')), 'out.pt')"
    run_python("-c", code, folder / "kept_kernels.pt", cwd=tmp_path, PYTHONPATH=str(FIXTURES.parents[1]))
    expected = np.load(folder / "kept_kernels.npz").values()
    assert max(max_error(*pair) for pair in zip(torch.load(tmp_path / "out.pt"), expected, strict=True)) < 1e-3
    assert set((folder / "op_schemas.txt").read_text().splitlines()) <= set(schemas())


def test_a_later_version_is_refused():
    key = '{"format": "melfront-op", "version": 2, "plan": [1, 2, false]}'
    with pytest.raises(ValueError, match="upgrade melfront"):
        torch.ops.melfront.deltas(torch.zeros(2, 5), None, key, "auto")
