"""Checks on what a layer is called with. Whatever passes them is safe to hand to a kernel."""

import torch
from torch import Tensor
from torch.fx import Proxy

from melfront.config.plan import FrameFields, FramePlan
from melfront.kernels.ops.frames import is_for_cuda
from melfront.messages import warn
from melfront.portable.export import is_onnx
from melfront.portable.framing import frame_counts
from melfront.torch_private import is_under_transform

MOST_CHANNELS = 8
_FEWEST_SAMPLES = 256
_HIGHEST_PEAK = 100.0  # 40 dB over full scale


def _advice(value: object) -> str:
    if isinstance(value, Proxy):
        return "torch.fx can trace a model that calls this layer, such as nn.Sequential(layer)"
    if isinstance(value, list | tuple) and value and hasattr(value[0], "__len__"):
        return "pad the clips with torch.nn.utils.rnn.pad_sequence(clips, batch_first=True), and pass their lengths"
    return "use torch.as_tensor"


def _require_tensor(value: Tensor, name: str) -> None:
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a torch.Tensor, not {type(value).__name__}: {_advice(value)}")
    if value.layout != torch.strided or value.is_nested:
        raise TypeError(f"{name} must be a dense tensor; for items of several lengths, pad and pass lengths")


def _at_least_float32(values: Tensor) -> Tensor:
    return values if values.dtype == torch.float32 or values.dtype == torch.float64 else values.float()


def as_samples(waveform: Tensor) -> Tensor:
    """(..., samples) as they are: floats of any width, or int16."""
    if not torch.jit.is_scripting():
        _require_tensor(waveform, "waveform")
    if waveform.dim() == 0:
        raise ValueError("waveform must have the shape (..., samples), but it is a scalar")
    if not waveform.is_floating_point() and waveform.dtype != torch.int16:
        raise TypeError(f"waveform has dtype {waveform.dtype}: pass floats in [-1, 1], or int16")
    return waveform


@torch.jit.script_if_tracing
def as_waveform(waveform: Tensor) -> Tensor:
    """(..., samples) in float32 or float64."""
    waveform = as_samples(waveform)
    return waveform.float() / 32768 if waveform.dtype == torch.int16 else _at_least_float32(waveform)


def working_type(wave: Tensor) -> torch.dtype:
    return torch.float64 if wave.dtype == torch.float64 else torch.float32


@torch.jit.script_if_tracing
def as_features(features: Tensor, rows: int = -1) -> Tensor:
    """(..., rows, frames) in float32 or float64; any number of rows if `rows` is negative."""
    if not torch.jit.is_scripting():
        _require_tensor(features, "features")
    if not features.is_floating_point():
        raise TypeError(f"features must be real floats, not {features.dtype}")
    if features.dim() < 2:
        raise ValueError(f"features must have the shape (..., rows, frames), not {list(features.shape)}")
    if rows >= 0 and features.shape[-2] != rows:
        raise ValueError(f"features must have the shape (..., {rows}, frames), not {list(features.shape)}")
    return _at_least_float32(features)


@torch.jit.script_if_tracing
def as_spectrum(spectrum: Tensor, bins: int) -> Tensor:
    """(..., bins, frames) complex, or (..., bins, frames, 2) real -> (..., frames, bins, 2) in float32 or float64."""
    if not torch.jit.is_scripting():
        _require_tensor(spectrum, "spectrum")
        if spectrum.is_complex() and is_onnx():  # its exporter has few operations for complex tensors
            spectrum = torch.view_as_real(spectrum)
    if spectrum.is_complex():
        if spectrum.dim() < 2 or spectrum.shape[-2] != bins:
            raise ValueError(f"spectrum must have the shape (..., {bins}, frames), not {list(spectrum.shape)}")
        # In this order, the gradient needs no copy.
        return _at_least_float32(torch.view_as_real(spectrum.resolve_conj().transpose(-1, -2)))
    if not spectrum.is_floating_point() or spectrum.dim() < 3 or spectrum.shape[-1] != 2 or spectrum.shape[-3] != bins:
        raise ValueError(
            f"spectrum must be complex, as STFT(power=None) gives it, or floats of the shape (..., {bins}, frames, 2), "
            f"not {list(spectrum.shape)} of {spectrum.dtype}"
        )
    return _at_least_float32(spectrum.transpose(-2, -3))


def is_readable(values: Tensor) -> bool:
    """Whether looking at the values is free: no device to wait for, and no graph being captured."""
    if torch.jit.is_scripting():
        return values.is_cpu
    else:
        if torch.compiler.is_compiling() or is_under_transform():
            return False
        return values.is_cpu and type(values) in (Tensor, torch.nn.Parameter)


def _extremes(lengths: Tensor) -> tuple[int, int]:
    """The least and the greatest of readable lengths, or zeros if there are none."""
    if lengths.numel() == 0:
        return 0, 0
    if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips the block only in this form)
        if lengths.dim() == 1 and lengths.shape[0] <= 256:  # Python is quicker than torch for so few
            values = lengths.tolist()
            return min(values), max(values)
    return int(lengths.min()), int(lengths.max())


def as_counts(lengths: Tensor) -> Tensor:
    """Lengths as int64, none negative."""
    if not torch.jit.is_scripting():
        if isinstance(lengths, (list, tuple, int)):
            lengths = torch.tensor(lengths, dtype=torch.long if lengths in ([], ()) else None)
        _require_tensor(lengths, "lengths")
    if lengths.is_floating_point() or lengths.is_complex() or lengths.dtype == torch.bool:
        raise TypeError(f"lengths must be integer counts, not {lengths.dtype}")
    if is_readable(lengths) and not torch.jit.is_tracing() and _extremes(lengths)[0] < 0:
        raise ValueError(f"lengths cannot be negative, but one is {int(lengths.min())}")
    return lengths.long()


@torch.jit.script_if_tracing
def count_frames(lengths: Tensor, fields: FrameFields) -> Tensor:
    return frame_counts(as_counts(lengths), FramePlan(*fields))


def _moved(lengths: Tensor, data: Tensor) -> Tensor:
    """To the data's device. A copy to a GPU is queued, where by default it would wait for all earlier work. A queued
    copy reads pinned memory later, when the caller may have filled it anew, so it gets a clone."""
    if data.is_cuda and lengths.is_cpu:
        lengths = lengths.clone()
    return lengths.to(data.device, non_blocking=data.is_cuda)


def _fitted(lengths: Tensor, leading: list[int]) -> Tensor:
    """As counts, in a shape that expands to `leading`."""
    lengths = as_counts(lengths)
    if len(leading) == 0 and lengths.numel() == 1:
        lengths = lengths.reshape(leading)
    if list(lengths.shape) != leading[: lengths.dim()] or (lengths.dim() == 0 and len(leading) > 0):
        raise ValueError(f"lengths has the shape {list(lengths.shape)}, but the batch has the shape {leading}")
    for _ in range(len(leading) - lengths.dim()):  # one length for all of an item's channels
        lengths = lengths.unsqueeze(-1)
    return lengths


def unbounded_lengths(lengths: Tensor, data: Tensor, item_dims: int) -> Tensor:
    """`as_lengths` for lengths that count something other than the last dimension of `data`."""
    leading = list(data.shape[: data.dim() - item_dims])
    return _moved(_fitted(lengths, leading), data).expand(leading)


@torch.jit.script_if_tracing
def _as_lengths(lengths: Tensor, data: Tensor, item_dims: int) -> Tensor:
    leading, size = list(data.shape[: data.dim() - item_dims]), data.shape[-1]
    lengths = _fitted(lengths, leading)
    if not is_readable(lengths):
        lengths = lengths.clamp(0, size)
    elif _extremes(lengths)[1] > size:
        raise ValueError(f"lengths holds {int(lengths.max())}, but the last dimension has only {size}")
    return _moved(lengths, data).expand(leading)


def as_lengths(lengths: Tensor | None, data: Tensor, item_dims: int) -> Tensor | None:
    """One length for each item of `data`, whose last `item_dims` dimensions make up an item."""
    return None if lengths is None else _as_lengths(lengths, data, item_dims)


def _is_for_kernel(lengths: Tensor, data: Tensor) -> bool:
    """Whether they lie beside the data on a GPU, where the ops clamp them as they read them."""
    return not is_readable(lengths) and is_for_cuda("cuda", lengths) and lengths.device == data.device


def op_counts(counts: Tensor | None, features: Tensor) -> Tensor | None:
    """`as_lengths` for the op of a stage, with no torch op for the usual counts on a GPU."""
    if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips the block only in this form)
        if type(counts) is Tensor and counts.dtype is torch.int64 and _is_for_kernel(counts, features):  # noqa: SIM102
            if counts.shape == features.shape[:-2]:
                return counts
    return as_lengths(counts, features, 2)


def row_lengths(lengths: Tensor | None, wave: Tensor) -> Tensor | None:
    """One length for each of `as_rows(wave)`."""
    return None if lengths is None else _as_lengths(lengths, wave, 1).reshape(-1)


def kernel_lengths(lengths: Tensor | None, wave: Tensor) -> Tensor | None:
    """`row_lengths`, with no torch op for the usual input. Lengths on a GPU stay unclamped: the back ends clamp."""
    if type(lengths) is Tensor and lengths.dtype is torch.int64 and lengths.shape == wave.shape[:-1]:
        if lengths.dim() == 1 and _is_for_kernel(lengths, wave):
            return lengths
        if is_readable(lengths) and lengths.dim() == 1 and lengths.layout is torch.strided:
            values = lengths.tolist()
            if values and min(values) >= 0 and max(values) <= wave.shape[1]:
                return lengths if wave.is_cpu else _moved(lengths, wave)
    return row_lengths(lengths, wave)


@torch.jit.script_if_tracing
def as_rows(wave: Tensor) -> Tensor:
    """(..., samples) -> (batch, samples)."""
    if wave.dim() == 2:
        return wave
    return wave.unsqueeze(0) if wave.dim() == 1 else wave.flatten(0, -2)


@torch.jit.script_if_tracing
def with_leading(result: Tensor, wave: Tensor) -> Tensor:
    """(batch, rows, frames) -> (..., rows, frames), with the leading dimensions of `wave`."""
    if wave.dim() == 2:
        return result
    if wave.dim() == 1:
        return result.squeeze(0)
    return result.reshape(list(wave.shape[:-1]) + list(result.shape[1:]))


def require_device(data: Tensor, constant: Tensor) -> None:
    if data.device != constant.device:
        raise ValueError(f"the input is on {data.device} but the layer is on {constant.device}: move one with .to()")


def refuse_legacy_onnx() -> None:
    """To be called while tracing."""
    if torch.onnx.is_in_onnx_export():
        raise RuntimeError("the TorchScript-based ONNX exporter has no FFT: pass dynamo=True, or use export_onnx")


def warn_of_channels_last(wave: Tensor) -> None:
    if wave.dim() > 1 and 0 < wave.shape[-1] <= MOST_CHANNELS and wave.shape[-2] >= _FEWEST_SAMPLES:
        warn(
            f"waveform has the shape {list(wave.shape)}, and its last axis is taken as time: if that axis holds "
            "the channels, pass waveform.transpose(-1, -2)"
        )


def warn_of_integer_range(wave: Tensor, lengths: Tensor | None, gain: float) -> bool:
    """Reads the first item's samples, and returns whether any was other than 0."""
    item = wave.detach()[(0,) * (wave.dim() - 1)]
    if lengths is not None:
        item = item[: int(lengths.flatten()[0])]  # the padding may hold anything
    peak = float(item.float().abs().max()) if item.numel() else 0.0
    if _HIGHEST_PEAK < peak * min(gain, 1) < float("inf"):
        warn(
            f"waveform reaches {peak:.0f}, but floats are taken to lie in [-1, 1]: divide 16-bit values by 32768, "
            "or pass them as int16"
        )
    return peak != 0
