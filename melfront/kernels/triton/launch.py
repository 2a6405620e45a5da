"""From tensors to launches, on the input's device and its current stream. Nothing here waits for the device,
except the first call at an FFT size, which copies its tables there."""

import contextlib
import functools
from typing import Any

import torch
from torch import Tensor

from melfront.config.plan import decode
from melfront.kernels.ops.features import Operands
from melfront.kernels.triton import programs, tables


@functools.cache  # never evicted: a captured graph may hold these addresses
def _tables(n_fft: int, device: torch.device) -> dict[str, Tensor]:
    if device.type == "cuda" and torch.cuda.is_current_stream_capturing():
        raise RuntimeError("backend='triton' needs one call before graph capture, to copy its tables to the device")
    arrays = zip(("turns", "picks"), tables.fft_tables(n_fft))
    unused = {"lengths": torch.zeros(1, dtype=torch.int64, device=device)}
    return unused | {name: torch.from_numpy(array).to(device) for name, array in arrays}


@functools.cache
def _most_programs(device: torch.device) -> int:
    """Enough to keep every multiprocessor busy; the interpreter runs them one by one."""
    return 4 * torch.cuda.get_device_properties(device).multi_processor_count if device.type == "cuda" else 2


def _launch(kernel: Any, operands: Operands, key: str, **more: Any) -> None:
    wave, lengths, window, _, weights, dct = operands
    assert weights is not None  # why_unsupported declines a bare spectrogram
    plan, device = decode(key), wave.device
    shape, (batch, _, n_frames) = tables.shape_of(plan.frames.n_fft, len(weights)), operands.output_shape(plan)
    with torch.cuda.device(device) if wave.is_cuda else contextlib.nullcontext():
        known = _tables(plan.frames.n_fft, device) | shape._asdict() | more | {"plan": tables.settings_of(plan)}
        known.update(wave=wave, pitch=wave.stride(0), batch=batch, samples=wave.shape[1], n_frames=n_frames)
        known.update(window=window, weights=weights, n_mels=len(weights), has_lengths=int(lengths is not None))
        known.update(dct=weights if dct is None or not len(dct) else dct, n_dct=-1 if dct is None else len(dct))
        if lengths is not None:
            known["lengths"] = lengths
        grid = min(batch * -(-n_frames // shape.FRAMES), _most_programs(device))
        kernel[(grid,)](*(known[name] for name in kernel.arg_names), **tables.LAUNCH_OPTIONS)


def forward(operands: Operands, key: str) -> Tensor:
    operands, plan = operands.laid_out(), decode(key)
    out = operands.wave.new_empty(operands.output_shape(plan))
    if out.numel() == 0:
        return out
    if not plan.log.has_top_db:
        _launch(programs.forward, operands, key, out=out, peaks=out)
    else:
        bands = operands._replace(dct=None)
        logs, peaks = out.new_empty(bands.output_shape(plan)), out.new_full(out.shape[:1], -1e30)
        _launch(programs.forward, bands, key, out=logs, peaks=peaks)
        _launch(programs.limit, operands, key, logs=logs, out=out, peaks=peaks)
    return out


def backward(grad: Tensor, operands: Operands, key: str, need_wave: bool, need_weights: bool) -> tuple[Tensor, Tensor]:
    """The gradients of the pre-emphasised waveform and of the weights; one that is not needed is empty."""
    operands, grad = operands.laid_out(), grad.resolve_neg().contiguous()
    assert operands.weights is not None
    wave_grad = grad.new_zeros(operands.wave.shape if need_wave else 0)
    weight_grad = grad.new_zeros(operands.weights.shape if need_weights else 0)
    targets = {"wave_grad": wave_grad if need_wave else grad, "weight_grad": weight_grad if need_weights else grad}
    _launch(
        programs.backward, operands, key, grad=grad, need_wave=int(need_wave), need_weights=int(need_weights), **targets
    )
    return wave_grad, weight_grad
