"""The later stages give the eager values by each route out of Python."""

import io

import pytest
import torch
from torch import nn

import melfront
from tests.helpers import max_error, noise

STAGES = {
    "cmvn": lambda: melfront.CMVN(rows=3),
    "cmvn with a tiny eps": lambda: melfront.CMVN(unbiased=True, eps=1e-12, eps_mode="variance"),
    "cmvn with a tiny eps on the deviation": lambda: melfront.CMVN(eps=1e-9, eps_mode="std"),
    "sliding cmvn": lambda: melfront.CMVN(window=5, min_window=3),
    "fixed cmvn": lambda: melfront.CMVN(mean=1e-9, std=1e-3),
    "deltas": lambda: melfront.Deltas(style="kaldi"),
    "pcen": lambda: melfront.PCEN(eps=1e-12, b=0.9),
    "learnable pcen": lambda: melfront.PCEN(learnable=True, n_mels=4, input_gain=2**31),
    "pairs": lambda: melfront.StackFrames(2),
    "stacks": lambda: melfront.StackFrames(7, 6, left=3, edge="replicate", order="rows"),
    "fixed frames": lambda: melfront.PadFrames(30, fill=0.5),
    "a multiple": lambda: melfront.PadFrames(multiple=4, keep_lengths=True),
}
EACH_STAGE = pytest.mark.parametrize("name", STAGES)
TIME = torch.export.Dim("time", min=16)


def inputs(batch, frames):
    """One row is silent and one nearly so: these show a constant that was dropped for being tiny."""
    levels = torch.tensor([[0], [1e-9], [1], [100]])
    return torch.rand(batch, 4, frames) * levels, torch.tensor([frames, 9, 1, 0, 14][:batch])


def check(exported, stage, *given):
    expected = stage(*given)
    assert max_error(exported(*given) / (1 + expected.abs()), expected / (1 + expected.abs())) < 2e-5


@EACH_STAGE
def test_script_and_trace(name):
    stage = STAGES[name]()
    for module in (torch.jit.script(stage), torch.jit.trace(stage, inputs(2, 20), check_trace=False)):
        torch.jit.save(module, file := io.BytesIO())
        check(torch.jit.load(io.BytesIO(file.getvalue())), stage, *inputs(5, 47))


@EACH_STAGE
def test_export_with_a_fixed_batch_and_a_named_time_axis(name):
    stage = STAGES[name]()
    program = torch.export.export(stage, inputs(2, 20), dynamic_shapes=({2: TIME}, None))
    check(program.module(), stage, *inputs(2, 47))


class WithLengths(nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, given, lengths):
        return self.inner(given, lengths), self.inner.frame_lengths(lengths)


@EACH_STAGE
def test_fx(name):
    stage, given = STAGES[name](), inputs(5, 47)
    check(torch.fx.symbolic_trace(nn.Sequential(stage)), stage, given[0])
    pipeline = melfront.Pipeline(melfront.MelSpectrogram(16000, 4), stage, nn.Tanh())
    models = [(WithLengths(pipeline), (noise(2, 3000), torch.tensor([3000, 900])))]
    if hasattr(stage, "frame_lengths"):
        models.append((WithLengths(stage), given))
    for model, arguments in models:
        assert all(map(torch.equal, torch.fx.symbolic_trace(model)(*arguments), model(*arguments)))


class SideBySide(nn.Module):
    """Several stages in one graph, as each export to ONNX takes seconds."""

    def __init__(self, chosen):
        super().__init__()
        self.stages = nn.ModuleList(STAGES[name]() for name in chosen)

    def forward(self, features, counts=None):
        return [stage(features, counts) for stage in self.stages]


@pytest.mark.parametrize(
    ("chosen", "arguments"),
    [
        (["cmvn with a tiny eps", "cmvn with a tiny eps on the deviation", "fixed cmvn", "pcen", "stacks"], 2),
        *(pytest.param(list(STAGES), arguments, marks=pytest.mark.exhaustive) for arguments in (1, 2)),
    ],
)
def test_onnx_with_its_optimiser(chosen, arguments, tmp_path):
    onnxruntime, free = pytest.importorskip("onnxruntime"), torch.export.Dim.DYNAMIC
    model, given, names = SideBySide(chosen).eval(), inputs(5, 47)[:arguments], ["features", "counts"][:arguments]
    shapes = ({0: free, 2: TIME}, {0: free})[:arguments]
    path = tmp_path / "model.onnx"
    torch.onnx.export(model, inputs(2, 20)[:arguments], path, input_names=names, dynamic_shapes=shapes, verbose=False)
    results = onnxruntime.InferenceSession(path).run(None, {name: value.numpy() for name, value in zip(names, given)})
    for name, stage, result in zip(chosen, model.stages, results, strict=True):
        expected = stage(*given).detach()
        assert max_error(torch.from_numpy(result) / (1 + expected.abs()), expected / (1 + expected.abs())) < 2e-5, name
