"""TorchScript, torch.export and ONNX: captured at one size, run at another."""

import io
import itertools

import pytest
import torch
from torch import nn

import melfront
from melfront.presets import CLASSICS
from tests.helpers import matrix, max_error, noise, relative_error, run_python

EXAMPLE = noise(2, 16000), torch.tensor([16000, 9000])
OTHER = noise(5, 23456), torch.tensor([23456, 100, 20000, 0, 7777])


def variant(name, index):
    """Four forms of a preset, which between them have each stage, fixed and learnable."""
    learnable = index % 2 == 1
    front = (melfront.MelSpectrogram if index == 3 else melfront.MFCC).preset(name, learnable=learnable)
    stages = [
        [],
        [melfront.Deltas(), melfront.CMVN()],
        [melfront.Deltas(style="kaldi"), melfront.CMVN(window=20, min_window=5)],
        [melfront.PCEN(learnable=True), melfront.DCT(front.n_features)],
    ][index]
    module = melfront.Pipeline(front, *stages) if stages else front
    for parameter in module.parameters():
        parameter.data.normal_(std=0.05)
    return module


def reloaded(module):
    torch.jit.save(module, file := io.BytesIO())
    return torch.jit.load(io.BytesIO(file.getvalue()))


TURNS = list(enumerate(CLASSICS))


@pytest.mark.parametrize(
    ("name", "index"), matrix(itertools.product(CLASSICS, range(4)), [(name, turn % 4) for turn, name in TURNS[:8]])
)
def test_script_and_trace(name, index):
    module = variant(name, index)
    scripted = reloaded(torch.jit.script(module))
    for inputs in (1, 2):
        traced = reloaded(torch.jit.trace(module, EXAMPLE[:inputs], check_trace=False))
        for captured in (scripted, traced):
            assert max_error(captured(*OTHER[:inputs]), module(*OTHER[:inputs])) < 2e-3
    assert torch.equal(scripted.frame_lengths(OTHER[1]), module.frame_lengths(OTHER[1]))


class Classifier(nn.Module):
    def __init__(self):
        super().__init__()
        self.front = melfront.from_htk({"TARGETKIND": "MFCC_E_D_Z"})
        self.stft = melfront.STFT(16000, dither=1e-3, dither_seed=1)
        self.head = nn.Conv1d(26, 4, 3)

    def forward(self, wave, lengths):
        pooled = self.head(self.front(wave, lengths)).sum(-1) / (1 + self.front.frame_lengths(lengths)).unsqueeze(1)
        return pooled + self.stft(wave, lengths).mean((1, 2)).unsqueeze(1)


def test_a_saved_model_needs_only_torch(tmp_path):
    model = Classifier()
    torch.jit.script(model).save(tmp_path / "scripted.pt")
    torch.jit.trace(model, EXAMPLE, check_trace=False).save(tmp_path / "traced.pt")
    batch = torch.export.Dim("batch")
    shapes = {0: batch, 1: torch.export.Dim("time", min=2048)}, {0: batch}
    torch.export.save(torch.export.export(model, EXAMPLE, dynamic_shapes=shapes), tmp_path / "exported.pt2")
    torch.save((OTHER, model(*OTHER)), tmp_path / "data.pt")
    code = """
import sys, torch
sys.modules["melfront"] = None
inputs, expected = torch.load("data.pt")
for model in (torch.jit.load("scripted.pt"), torch.jit.load("traced.pt"), torch.export.load("exported.pt2").module()):
    print(torch.allclose(model(*inputs), expected, atol=1e-3))
"""
    assert run_python("-c", code, cwd=tmp_path).stdout.split() == ["True"] * 3


def test_a_script_has_gradients_and_checks_its_input():
    module = melfront.MFCC(16000, f_min=10, learnable=True)
    scripted = torch.jit.script(module)
    ours, expected = (
        torch.autograd.grad(m(EXAMPLE[0]).square().sum(), m.filterbank.offsets)[0] for m in (scripted, module)
    )
    assert relative_error(ours, expected) < 1e-3
    with pytest.raises(torch.jit.Error, match="holds 16001"):
        scripted(EXAMPLE[0], EXAMPLE[1] + 1)


# Capturing takes seconds, so the forms and `lengths` take turns over the presets.
@pytest.mark.parametrize(("turn", "name"), matrix(TURNS, TURNS[2:4]))
@pytest.mark.parametrize("inputs", [1, 2])
def test_torch_export(turn, name, inputs):
    module, batch = variant(name, (turn + 2 * inputs + turn // 4) % 4), torch.export.Dim("batch")
    shapes = {0: batch, 1: torch.export.Dim("time", min=2048)}, {0: batch}
    program = torch.export.export(module, EXAMPLE[:inputs], dynamic_shapes=shapes[:inputs])
    assert {node.target.namespace for node in program.graph.nodes if hasattr(node.target, "namespace")} == {"aten"}
    assert max_error(program.module()(*OTHER[:inputs]), module(*OTHER[:inputs])) < 2e-3


@pytest.mark.parametrize(("turn", "name"), matrix(TURNS, TURNS[2:4]))
def test_onnx(turn, name, tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    module, inputs = variant(name, turn % 4), 1 + (turn + turn // 4) % 2
    melfront.export_onnx(module, tmp_path / "model.onnx", lengths=inputs == 2)
    session = runtime.InferenceSession(tmp_path / "model.onnx")
    for data in (OTHER, (OTHER[0][:1, :2100], torch.tensor([2100]))):
        (result,) = session.run(
            ["features"], {key: x.numpy() for key, x in zip(("waveform", "lengths"), data[:inputs])}
        )
        assert max_error(result, module(*data[:inputs])) < 2e-3
    assert [path.name for path in tmp_path.iterdir()] == ["model.onnx"]


@pytest.mark.parametrize("batch", [1, 3])
@pytest.mark.parametrize("name", ["kaldi", pytest.param("whisper", marks=pytest.mark.exhaustive)])
def test_torch_export_with_a_fixed_batch_and_a_named_time(name, batch):
    module, other = variant(name, 1), (OTHER[0][:batch], OTHER[1][:batch])
    example, shapes = (noise(batch, 16000), torch.full((batch,), 9000)), ({1: torch.export.Dim("time", min=2048)}, None)
    program = torch.export.export(module, example, dynamic_shapes=shapes)
    assert max_error(program.module()(*other), module(*other)) < 2e-3


class Pooled(nn.Module):
    """Silence shows whether its tiny offsets survive."""

    def __init__(self):
        super().__init__()
        self.small = melfront.LogMel(16000, 8, log="ln", log_offset=1e-9, log_floor=1e-30)
        self.rooted = melfront.LogMel(16000, 8, log="ln", power=1, power_offset=1e-9, learnable=True)
        self.head = nn.Conv1d(16, 4, 3)

    def forward(self, wave):
        return self.head(torch.cat([self.small(wave), self.rooted(wave)], 1)).mean(-1)


@pytest.mark.parametrize("ours", [False, True])
def test_a_whole_model_in_onnx(ours, tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    model, path, wave = Pooled().eval(), tmp_path / "model.onnx", OTHER[0] * torch.arange(5)[:, None]
    if ours:
        melfront.export_onnx(model, path)
        assert b".py" not in path.read_bytes()
    else:
        shapes = ({0: "batch", 1: "samples"},)
        torch.onnx.export(model, EXAMPLE[:1], path, input_names=["waveform"], dynamic_shapes=shapes, verbose=False)
    (result,) = runtime.InferenceSession(path).run(None, {"waveform": wave.numpy()})
    assert max_error(result, model(wave)) < 1e-3


@pytest.mark.filterwarnings("ignore")
def test_the_older_onnx_exporter_is_told_the_way():
    pytest.importorskip("onnx")
    with pytest.raises(RuntimeError, match="dynamo=True"):
        torch.onnx.export(melfront.MFCC(16000), EXAMPLE[:1], io.BytesIO(), dynamo=False)


@pytest.mark.parametrize(
    "build", [Classifier, lambda: variant("kaldi", 0), lambda: variant("kaldi", 3), lambda: melfront.STFT(16000)]
)
def test_fx(build):
    module = build()
    assert torch.equal(torch.fx.symbolic_trace(module)(*OTHER), module(*OTHER))


def test_fx_takes_each_stage_as_one_node():
    model = nn.Sequential(melfront.STFT(16000), melfront.MelFilterbank(16000), melfront.PCEN(), melfront.Deltas())
    traced = torch.fx.symbolic_trace(model)
    assert [node.op for node in traced.graph.nodes].count("call_module") == 4
    assert torch.equal(traced(OTHER[0]), model(OTHER[0]))
