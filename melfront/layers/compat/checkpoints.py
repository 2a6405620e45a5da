"""State_dicts of a slightly different model: one without the layer, or with torchaudio's in its place."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from melfront.dsp.polyphase import Sinc
from melfront.messages import warn

# torchaudio saves its constants. These are the last parts of their keys, and ours that each must equal.
_TORCHAUDIO_KEYS = {"window": "window", "fb": "weights", "filter_mat": "weights", "dct_mat": "basis"}
_TORCHAUDIO_PARTS = {"spectrogram", "Spectrogram", "MelSpectrogram", "mel_scale"}
# Of the largest value. torchaudio works in float32, which moves the slopes of narrow filters the most.
_TOLERANCES = {"window": 1e-5, "weights": 1e-3, "basis": 1e-4}


def keep_missing_parameters(layer: nn.Module, state: dict[str, Any], prefix: str, is_assigning: bool) -> None:
    """A checkpoint from before the layer joined the model lacks its learned values, which then stay as they are."""
    own = dict(layer.named_parameters(recurse=False))
    own |= {name: getattr(layer, name) for name in vars(layer)["_before_cast"]}
    for name, tensor in own.items():
        if prefix + name not in state and not tensor.is_meta:
            state[prefix + name] = tensor
        elif prefix + name not in state and is_assigning:
            state[prefix + name] = torch.zeros_like(tensor, device="cpu")


def _our_constant(layer: nn.Module, name: str) -> np.ndarray | None:
    """As torchaudio would store it: a window without our gains, and matrices transposed."""
    for part in layer.modules():
        if (values := vars(part).get("_exact_constants", {}).get(name)) is not None:
            config = vars(part)["config"]
            return config.replace(input_gain=1.0, spectrum_norm=None).taper() if name == "window" else values.T
    return None


def _difference(theirs: Tensor, ours: np.ndarray, tolerance: float) -> str:
    if theirs.shape != ours.shape:
        return f"it has the shape {list(theirs.shape)}, not {list(ours.shape)}"
    if theirs.is_meta:
        return ""
    error = np.abs(theirs.detach().cpu().double().numpy() - ours).max()
    is_close = error <= max(tolerance, torch.finfo(theirs.dtype).eps) * np.abs(ours).max()
    return "" if is_close else f"its values differ by up to {error:.2g}"


def accept_torchaudio_constants(layer: nn.Module, state: dict[str, Any], prefix: str) -> None:
    """Take out the keys whose values equal ours. One that differs stays, so that a strict load refuses it by name."""
    parts = _TORCHAUDIO_PARTS.union(vars(layer).get("_torchaudio_parts", ()))  # a converted Sequential has more
    for key in [key for key in state if key.startswith(prefix)]:
        *path, last = key.removeprefix(prefix).split(".")
        name, theirs = _TORCHAUDIO_KEYS.get(last), state[key]
        if name is None or not parts.issuperset(path) or not torch.is_floating_point(theirs):
            continue
        if (ours := _our_constant(layer, name)) is None:
            continue
        if difference := _difference(theirs, ours, _TOLERANCES[name]):
            warn(
                f"the checkpoint's {key} does not match this {type(layer).__name__}: {difference}. The layer "
                "needs the options that the model was trained with, and torchaudio's defaults for the rest, as "
                "from_torchaudio and preset('torchaudio') give"
            )
        else:
            del state[key]


def kernel_difference(sinc: Sinc, theirs: Tensor) -> str:
    """How the filter of torchaudio's Resample differs from ours. It has a row for each phase, and a column an input."""
    lead = math.ceil(sinc.zeros * sinc.step / (min(sinc.step, sinc.phases) * sinc.rolloff))
    shape = [sinc.phases, 1, 2 * lead + sinc.step]
    if list(theirs.shape) != shape:  # first, as an awkward pair of rates makes this table huge
        return f"it has the shape {list(theirs.shape)}, not {shape}"
    outputs, inputs = np.arange(sinc.phases)[:, None, None], np.arange(-lead, lead + sinc.step)
    ours = sinc.response().take(np.abs(inputs * sinc.phases - outputs * sinc.step), mode="clip")
    return _difference(theirs, ours, _TOLERANCES["weights"])


def accept_torchaudio_kernel(sinc: Sinc, state: dict[str, Any], key: str) -> None:
    """Take out the key of torchaudio's Resample, if its filter equals ours."""
    if (theirs := state.get(key)) is None or not torch.is_floating_point(theirs):
        return
    if difference := kernel_difference(sinc, theirs):
        warn(f"the checkpoint's {key} does not match this Resample: {difference}. Give it the arguments that it had")
    else:
        del state[key]
