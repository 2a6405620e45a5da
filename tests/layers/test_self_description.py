"""What a layer says of itself agrees with what it does, and no tool asks for its class."""

import ast
import warnings

import pytest
import torch
from torch import Tensor, nn

import melfront
from melfront.layers.base import LAYERS, Stage
from tests.helpers import ROOT, max_error, noise, run_python

LENGTHS, COUNTS = torch.tensor([3200, 1700]), torch.tensor([21, 11])
STAGES = {
    "MelFilterbank": lambda **more: melfront.MelFilterbank(16000, 14, 3, **more),
    "LogCompression": melfront.LogCompression,
    "DCT": lambda **more: melfront.DCT(8, 5, **more),
    "Deltas": melfront.Deltas,
    "CMVN": melfront.CMVN,
    "PCEN": melfront.PCEN,
    "StackFrames": lambda **more: melfront.StackFrames(3, 2, **more),
    "PadFrames": lambda **more: melfront.PadFrames(multiple=4, **more),
}


def log_mel(**options):
    return melfront.LogMel(16000, 8, **options)


class DropLast(nn.Module):
    def forward_with_lengths(self, x: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor | None]:
        return x[..., :-1], None if lengths is None else (lengths - 1).clamp(min=0)


@pytest.mark.parametrize("name", STAGES)
def test_a_stage_gives_its_lengths_and_rows(name):
    stage, features = STAGES[name](), torch.rand(2, 8, 21)
    for module in (stage, torch.jit.script(stage)):
        result, counts = module.forward_with_lengths(features, COUNTS)
        assert counts.tolist() == [stage(item[:, :count]).shape[-1] for item, count in zip(features, COUNTS)]
        assert max_error(result, stage(features, COUNTS)) < 1e-5
    assert stage.forward_with_lengths(features)[1] is None
    assert result.shape[1] == stage.output_rows(8)
    assert bool((stage(features) < 0).any()) == stage.traits().gives_negative


@pytest.mark.parametrize("kind", ["MFCC", "STFT", "CQT", "Chroma"])
def test_a_transform_gives_its_lengths_and_rows(kind):
    layer, wave = getattr(melfront, kind)(16000), noise(2, 3200)
    result, counts = layer.forward_with_lengths(wave, LENGTHS)
    assert counts.tolist() == [layer(item[:length]).shape[-1] for item, length in zip(wave, LENGTHS)]
    assert result.shape[1] == layer.output_rows(1)


def test_a_users_stage_is_called_by_its_forward_with_lengths():
    chain, wave = melfront.Pipeline(DropLast(), log_mel(), DropLast(), melfront.CMVN()), noise(2, 3200)
    expected = melfront.CMVN()(log_mel()(wave[1, :1699])[:, :-1])
    for module in (chain, torch.jit.script(chain), torch.compile(chain, backend="eager", fullgraph=True)):
        features, counts = module.forward_with_lengths(wave, LENGTHS)
        assert counts.tolist() == [19, 10]
        assert max_error(features[1, :, :10], expected) < 1e-3
        assert max_error(module(wave, LENGTHS), features) < 1e-5
    with pytest.raises(TypeError, match="DropLast has no method frame_lengths"):
        chain.frame_lengths(LENGTHS)
    other = wave.flip(1)
    each = [(chain(a[:n]) - chain(b[:n])).abs().flatten() for a, b, n in zip(wave, other, LENGTHS)]
    assert max_error(melfront.SpectralLoss(chain)(wave, other, LENGTHS), torch.cat(each).mean()) < 1e-4


def test_the_lengths_keep_their_shape_and_hooks_run():
    chain, seen = melfront.Pipeline(log_mel(), melfront.StackFrames(2)), []
    assert chain.forward_with_lengths(noise(2, 3, 3200), LENGTHS)[1].tolist() == [10, 5]
    for module in (chain, chain.stages[0]):
        module.register_forward_hook(lambda module, *_: seen.append(type(module).__name__))
    assert chain.forward_with_lengths(noise(2, 3200), LENGTHS)[1].tolist() == [10, 5]
    assert seen == ["StackFrames", "Pipeline"]


def test_only_a_stage_with_lengths_comes_before_the_front_end():
    for first in (nn.ReLU(), melfront.CMVN()):
        with pytest.raises(TypeError, match=f"not {type(first).__name__}"):
            melfront.Pipeline(first, log_mel())


class Halved(melfront.CMVN):
    def forward(self, features: Tensor) -> Tensor:
        return features / 2


class Untyped(nn.Module):
    def forward(self, features):
        return (lambda values: values + 1)(features)  # TorchScript cannot compile this


def test_modules_written_for_an_earlier_release_still_run_script_and_trace():
    chain, wave = melfront.Pipeline(log_mel(), Halved()), noise(2, 3200)
    for module in (chain, torch.jit.script(chain)):
        assert max_error(module(wave, LENGTHS), log_mel()(wave, LENGTHS) / 2) < 1e-3
    traced = torch.jit.trace(melfront.Pipeline(log_mel(), Untyped()), (wave,), check_trace=False)
    assert max_error(traced(wave), log_mel()(wave) + 1) < 1e-3


@pytest.mark.parametrize("name", STAGES)
def test_each_stage_takes_a_back_end_and_saves_it(name):
    assert melfront.from_json(melfront.to_json(STAGES[name](backend="portable"))).backend == "portable"
    with pytest.raises(ValueError, match="backend='triton' cannot serve"):
        STAGES[name](backend="triton")


def test_a_pipelines_back_end_reaches_every_stage_that_has_such_a_kernel():
    chain = melfront.Pipeline(log_mel(), melfront.CMVN(), nn.ReLU(), melfront.DCT(8, 4))
    for backend, of_dct in (("numba", "auto"), ("portable", "portable"), ("auto", "auto")):
        chain.backend = backend
        layers = chain, chain.front_end, chain.stages[0], chain.stages[2]
        assert [layer.backend for layer in layers] == [backend, backend, backend, of_dct]
    with pytest.raises(ValueError, match="Did you mean 'numba'"):
        chain.backend = "numb"


def test_a_portable_preset_compiles_nothing():
    code = "import sys, torch, melfront; melfront.preset('w2v_bert', backend='portable')(torch.rand(1600))"
    assert run_python("-c", code + "; print('numba' in sys.modules)").stdout.strip() == "False"


def test_no_tool_asks_for_a_stages_class():
    melfront.to_json(melfront.CMVN())  # which imports every layer
    stages = {name for name, kind in LAYERS.items() if issubclass(kind, Stage)} - {"Stage", "MelFilterbank"}
    assert {"CMVN", "Deltas", "PCEN"} < stages
    for path in (ROOT / "melfront").rglob("*.py"):
        calls = [node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.Call)]
        asked = [call.args[1] for call in calls if getattr(call.func, "id", "") in ("isinstance", "issubclass")]
        names = {node.id for kinds in asked for node in ast.walk(kinds) if isinstance(node, ast.Name)}
        assert "layers" in path.parts or not names & stages, path


@pytest.mark.parametrize(
    "mistake",
    [
        lambda: melfront.MFCC(16000)(32768 * noise(800)),
        lambda: nn.Sequential(melfront.preset("nemo"))(noise(4000, 2)),
        lambda: melfront.Stream(melfront.LogMel(16000)).push(32768 * noise(800)),
        lambda: melfront.LogMel(16000, 128, n_fft=128),
        lambda: melfront.Pipeline(log_mel(), melfront.PCEN()),
    ],
)
def test_a_warning_points_at_the_callers_line(mistake):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mistake()
    assert {(warning.filename, warning.lineno) for warning in caught} == {(__file__, mistake.__code__.co_firstlineno)}
