"""The ways to write a power spectrogram in ONNX, timed in onnxruntime on the speech case.

python -m benchmarks.onnx_dft
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from benchmarks.cases import CASES
from benchmarks.timing import interleaved, machine, table
from melfront.portable.export import frames_from_hops, squared_magnitude_by_products

_CASE = CASES["speech"]
_N_FFT, _WIN, _HOP = _CASE.n_fft, _CASE.win_length, _CASE.hop_length
_WINDOW = torch.hann_window(_WIN)
_BASIS = torch.view_as_real(torch.fft.rfft(torch.diag(_WINDOW.double()), _N_FFT)).transpose(1, 2).flatten(1).float()


def _frames(wave: Tensor) -> Tensor:
    return frames_from_hops(wave, (wave.shape[1] - _WIN) // _HOP + 1, _WIN, _HOP)


def _stft(wave: Tensor) -> Tensor:
    padded = nn.functional.pad(wave, [(_N_FFT - _WIN) // 2] * 2)
    spectrum = torch.stft(padded, _N_FFT, _HOP, _WIN, _WINDOW, center=False, return_complex=True)
    return torch.view_as_real(spectrum).square().sum(-1).transpose(1, 2)


def _convolution(wave: Tensor) -> Tensor:
    parts = nn.functional.conv1d(wave[:, None], _BASIS.t()[:, None], stride=_HOP)
    return parts.square().unflatten(1, (2, -1)).sum(1).transpose(1, 2)


FORMS: dict[str, Callable[[Tensor], Tensor]] = {
    "STFT operator": _stft,
    "DFT operator": lambda wave: torch.view_as_real(torch.fft.rfft(_frames(wave) * _WINDOW, _N_FFT)).square().sum(-1),
    "convolution": _convolution,
    "one matrix product": lambda wave: (_frames(wave) @ _BASIS).square().unflatten(2, (2, -1)).sum(2),
    "two matrix products (shipped)": lambda wave: squared_magnitude_by_products(_frames(wave) * _WINDOW, _N_FFT),
}


def one_thread_session(model: str | bytes) -> Any:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(model, options)


def main() -> None:
    wave, calls = _CASE.wave(), {}
    for name, form in FORMS.items():
        module = nn.Module().eval()
        module.forward = form
        model = torch.onnx.export(module, (wave,), input_names=["wave"], verbose=False).model_proto
        calls[name] = functools.partial(one_thread_session(model.SerializeToString()).run, None, {"wave": wave.numpy()})
    exact = torch.fft.rfft(wave.double().unfold(1, _WIN, _HOP) * _WINDOW, _N_FFT).abs().square()
    errors = {name: (torch.from_numpy(call()[0]) - exact).norm() / exact.norm() for name, call in calls.items()}
    rows = [(name, 1e3 * seconds, f"{errors[name]:.0e}") for name, seconds in interleaved(calls, 3).items()]
    print(machine(), table(["form", "ms", "error over the norm"], rows), sep="\n\n")


if __name__ == "__main__":
    main()
