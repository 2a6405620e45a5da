"""The complex spectrum and its inverse as scripts, traces, compiled and exported graphs, and ONNX files."""

import io

import pytest
import torch
from torch import nn
from torch.export import Dim

import melfront
from melfront.portable.export import irfft_by_products, rfft_by_products
from tests.layers.test_istft import SMALL, assert_close, noise, pair

SIZES = {"n_fft": 64, "win_length": 48, "hop_length": 16, "window": "sqrt_hann"}
BATCHES = [(noise(3, 500), torch.tensor([500, 123, 0])), (noise(1, 9), torch.tensor([9]))]
exhaustive = pytest.mark.exhaustive


class Enhancer(nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.stft, self.istft = pair(**options or SIZES)
        self.gains = nn.Conv1d(33, 33, 1)

    def forward(self, wave: torch.Tensor, lengths: torch.Tensor | None = None):
        spectrum = self.stft(wave, lengths)
        return self.istft(spectrum * self.gains(spectrum.abs()).sigmoid(), lengths, length=wave.shape[-1])


def parts(batch, frames):
    """As from a network: the outer bins have imaginary parts."""
    return noise(batch, 33, frames, 2)


def reloaded(script):
    torch.jit.save(script, file := io.BytesIO())
    file.seek(0)
    return torch.jit.load(file)


def exported(model, *example):
    return torch.export.export(
        model, example, dynamic_shapes=({0: Dim("batch"), 1: Dim("samples", min=64)}, {0: Dim.DYNAMIC})
    )


CAPTURES = {
    "script": lambda model, *_: reloaded(torch.jit.script(model)),
    "trace": lambda model, *example: reloaded(torch.jit.trace(model, example)),
    "fx": lambda model, *_: torch.fx.symbolic_trace(model),
    "compile": lambda model, *_: torch.compile(model, backend="aot_eager", fullgraph=True, dynamic=True),
    "inductor": lambda model, *_: torch.compile(model, fullgraph=True, dynamic=True),
    "export": lambda model, *example: exported(model, *example).module(),
}


@pytest.mark.filterwarnings("ignore:Torchinductor does not support code generation for complex")
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[exhaustive] * (name in ("inductor", "export"))) for name in CAPTURES]
)
def test_a_captured_model_takes_other_sizes_and_has_its_gradient(name):
    model = Enhancer()
    captured = CAPTURES[name](model, noise(2, 300), torch.tensor([300, 200]))
    wave, lengths = noise(3, 500).requires_grad_(), torch.tensor([500, 123, 0])
    ours, expected = captured(wave, lengths), model(wave, lengths)
    assert_close(ours, expected)
    assert_close(*(torch.autograd.grad(result.square().sum(), wave)[0] for result in (ours, expected)))


def test_scripted_layers_keep_their_methods():
    stft, istft = pair(**SIZES)
    wave, lengths = noise(2, 2, 300), torch.tensor([300, 120])
    spectrum, counts = torch.jit.script(stft).forward_with_lengths(wave, lengths)
    assert_close(spectrum, stft(wave, lengths))
    assert counts.tolist() == [19, 8]
    restored, sizes = torch.jit.script(istft).forward_with_lengths(torch.view_as_real(spectrum), lengths)
    assert_close(restored, istft(spectrum, lengths))
    assert sizes.tolist() == [288, 120]


def test_an_exported_inverse_takes_any_number_of_frames():
    istft, axes = melfront.ISTFT(**SIZES), {0: Dim("batch"), 2: Dim("frames")}
    program = torch.export.export(istft, (parts(2, 50),), dynamic_shapes=(axes,)).module()
    for batch, frames in ((1, 1), (3, 37), (1, 2000)):
        assert_close(program(parts(batch, frames)), istft(parts(batch, frames)))


@pytest.mark.parametrize("batch", [1, pytest.param(2, marks=exhaustive)])
def test_a_model_exports_with_a_fixed_batch_and_a_named_length(batch):
    model = Enhancer()
    program = torch.export.export(model, (noise(batch, 300),), dynamic_shapes=({1: Dim("samples", min=16)},)).module()
    for samples in (16, 777):
        assert_close(program(noise(batch, samples)), model(noise(batch, samples)))


@pytest.mark.parametrize("n_fft", [2, 3, 16, 17, 21, 50, 400, 512, 551])
def test_the_matrix_products_equal_the_fft(n_fft):
    frames, spectrum = noise(2, 3, n_fft - 1, dtype=torch.float64), noise(2, 3, n_fft // 2 + 1, 2, dtype=torch.float64)
    assert_close(rfft_by_products(frames, n_fft), torch.view_as_real(torch.fft.rfft(frames, n_fft)), 1e-13)
    assert_close(irfft_by_products(spectrum, n_fft), torch.fft.irfft(torch.view_as_complex(spectrum), n_fft), 1e-13)


def onnx_function(model, folder, **options):
    runtime = pytest.importorskip("onnxruntime")
    melfront.export_onnx(model, folder / "model.onnx", **options)
    operators = {node.op_type for node in pytest.importorskip("onnx").load(folder / "model.onnx").graph.node}
    assert not operators & {"DFT", "STFT"}  # onnxruntime's are slow
    session = runtime.InferenceSession(folder / "model.onnx")

    def run(**inputs):
        results = session.run(None, {name: value.numpy() for name, value in inputs.items()})
        return {output.name: torch.from_numpy(value) for output, value in zip(session.get_outputs(), results)}

    return run


@pytest.mark.parametrize(
    "framing", ["center", *(pytest.param(one, marks=exhaustive) for one in ("valid", "causal", (16, 0)))]
)
def test_the_onnx_inverse_takes_any_batch_and_number_of_frames(framing, tmp_path):
    istft = melfront.ISTFT(**SIZES | {"window": "hamming"}, framing=framing)
    run = onnx_function(istft, tmp_path)
    for batch, frames in ((1, 1), (3, 37), (1, 2000)):
        assert_close(run(spectrum=parts(batch, frames))["waveform"], istft(parts(batch, frames)))


def test_an_onnx_model_masks_the_spectrum(tmp_path):
    model = Enhancer()
    run = onnx_function(model, tmp_path, lengths=True)
    for wave, lengths in BATCHES:
        assert_close(run(waveform=wave, lengths=lengths)["features"], model(wave, lengths).detach())


@exhaustive
def test_onnx_layers_with_lengths_use_a_last_axis_of_two(tmp_path):
    stft, istft = pair(**SIZES)
    forth = onnx_function(stft, tmp_path, lengths=True, frame_lengths=True)
    back = onnx_function(istft, tmp_path, lengths=True)
    for wave, lengths in BATCHES:
        results = forth(waveform=wave, lengths=lengths)
        assert_close(results["features"], torch.view_as_real(stft(wave, lengths)))
        assert torch.equal(results["frame_lengths"], stft.frame_lengths(lengths))
        spectrum = parts(len(wave), results["features"].shape[2])
        assert_close(back(spectrum=spectrum, lengths=lengths)["waveform"], istft(spectrum, lengths))


@exhaustive
def test_an_onnx_round_trip(tmp_path):
    both = nn.Sequential(*pair(**SMALL))
    assert_close(onnx_function(both, tmp_path)(waveform=noise(3, 500))["features"], both(noise(3, 500)))
