"""melfront's layers in place of torchaudio's transforms, alone or inside a model."""

import contextlib
import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import nn
from typing_extensions import Unpack

from melfront.config.checks import one_of, reject_unknown
from melfront.config.front_end import FrontEndOptions
from melfront.config.stft import with_framing
from melfront.extras import require_torchaudio
from melfront.interop.replacing import contents, copy_with
from melfront.interop.torchaudio_layers import Part
from melfront.interop.torchaudio_options import Target, kind_of, options_of, require_unedited, steps_of, target_of
from melfront.kernels.backends import NAMES
from melfront.layers.base import Transform
from melfront.layers.deltas import Deltas
from melfront.layers.presets import without_band_warning
from melfront.layers.stft import STFT
from melfront.messages import warn
from melfront.torch_private import is_hooked

_STAGE_NAMES = {"Spectrogram": "stft", "MelScale": "filterbank", "AmplitudeToDB": "compression"}
_PART_NAMES = {"spectrogram", "mel_scale", "Spectrogram", "MelSpectrogram", "amplitude_to_DB"}
_BUFFER_NAMES = {"window", "fb", "filter_mat", "dct_mat", "kernel"}
_ONLY_RESAMPLE = ("Speed", "SpeedPerturbation")  # all their work is done by the Resample transforms that they hold


class _Match(NamedTuple):
    """A transform, and the layer that equals it before any keywords are applied."""

    transform: nn.Module
    target: Target
    options: dict[str, Any]
    layer: Any

    @property
    def keywords(self) -> list[str]:
        """Deltas has a `window` too, but the caller's keyword means the STFT's."""
        return [] if self.target.layer is Deltas else list(self.layer.config.options())


def _match(transform: nn.Module) -> _Match:
    """Raises a ValueError that says why, if no layer equals the transform."""
    if (target := target_of(transform)) is None:
        has_other_parts = len(steps_of(transform)) > 1
        raise ValueError("one of its parts was replaced" if has_other_parts else "melfront has no layer that equals it")
    options = options_of(transform)
    with without_band_warning():  # torchaudio has said so already
        layer = target.layer(**options)
    require_unedited(transform, layer)
    return _Match(transform, target, options, layer)


def _has_own_forward(transform: nn.Module) -> bool:
    for part in transform.modules():
        if kind := nn.Sequential if isinstance(part, nn.Sequential) else kind_of(part):
            is_stock = getattr(part.forward, "__func__", None) is kind.forward and type(part).__call__ is kind.__call__
            if not is_stock:
                return True
    return False


def _additions(transform: nn.Module) -> list[str]:
    """The names of what a transform, or a Sequential of transforms, has beyond what its stock class has."""
    added = [name for name, _ in transform.named_parameters()]
    if isinstance(transform, nn.Sequential):
        stock = {*dir(nn.Sequential()), *(name for name, _ in transform.named_children())}
        added += [name for name in dir(transform) if name[0] != "_" and name not in stock]
        return added + [name for step in transform for name in _additions(step)]
    added += [name for name, _ in transform.named_buffers() if name.rpartition(".")[2] not in _BUFFER_NAMES]
    added += [name for name, _ in transform.named_children() if name not in _PART_NAMES]
    return added + [name for name in dir(type(transform)) if name[0] != "_" and not hasattr(kind_of(transform), name)]


def _require_nothing_added(transform: nn.Module) -> None:
    """The model around a transform may rely on whatever was added to it, and a new layer would lack that."""
    if isinstance(transform, torch.jit.ScriptModule):
        raise ValueError("it is already TorchScript")
    if _has_own_forward(transform):
        raise ValueError("it has a forward of its own")
    if target_of(transform) is None:
        return
    if any(map(is_hooked, transform.modules())):
        raise ValueError("it has hooks; register them after converting")
    if added := _additions(transform):
        raise ValueError(f"it has its own {added[0]}, which would be lost")


def _give_attributes(module: Any, transform: nn.Module, layer: Any, overrides: Mapping[str, Any]) -> None:
    """Make `module` answer to the transform's attributes, such as `center` or `mel_scale.n_mels`.

    They go into its __dict__, where TorchScript finds the numbers, and where a `Part` does not count as a submodule.
    """
    if isinstance(transform, nn.Sequential):
        for step in transform:
            _give_attributes(module, step, layer, overrides)
        return
    for name, value in vars(transform).items():
        if name[0] != "_" and not hasattr(module, name):
            vars(module)[name] = overrides.get(name, value)
            vars(module).setdefault("_option_names", []).append(name)  # so that a new value is refused, not ignored
    for name, child in transform.named_children():
        stages = [_STAGE_NAMES.get(step) for step, _ in steps_of(child)]
        is_unused = stages == ["compression"] and layer.compression.config.log == "ln"
        if None not in stages and not is_unused:
            vars(module)[name] = part = Part(*(getattr(layer, str(stage)) for stage in stages))
            _give_attributes(part, child, layer, overrides)


def _device_of(*modules: nn.Module) -> torch.device | None:
    """That of the first tensor. Resample has none if its two rates are equal, but its layer has."""
    tensors = (tensor for module in modules for tensor in itertools.chain(module.buffers(), module.parameters()))
    return next((tensor.device for tensor in tensors), None)


def _finished(match: _Match, overrides: Mapping[str, Any], model: nn.Module) -> Any:
    transform, target, options, layer = match
    if overrides:
        if overrides.keys() & {"sample_rate", "n_fft"}:  # bin_hz came from the transform's own two
            options = {name: value for name, value in options.items() if name != "bin_hz"}
        has_same_bands = overrides.keys() <= {"backend", "learnable", "top_db"}
        with without_band_warning() if has_same_bands else contextlib.nullcontext():
            layer = target.layer(**options | with_framing(overrides))
    for stage in layer.modules():
        if isinstance(stage, STFT):  # the model may have been trained on 16-bit values, and must then keep them
            stage._range_checks_left = 0
    result = layer if target.stand_in is None else target.stand_in(layer)
    _give_attributes(result, transform, layer, overrides)
    if isinstance(transform, nn.Sequential):  # its checkpoint's keys start with the names that it gave its steps
        result._torchaudio_parts = [name.rpartition(".")[2] for name, _ in transform.named_modules()]
    return result.to(_device_of(transform, model)).train(transform.training)


def _is_transform(value: Any) -> bool:
    if isinstance(value, torch.jit.ScriptModule):
        return getattr(value, "original_name", None) in require_torchaudio("transforms").__all__
    return isinstance(value, nn.Module) and (kind := kind_of(value)) is not None and kind.__name__ not in _ONLY_RESAMPLE


def _converted_model(model: nn.Module, overrides: Mapping[str, Any]) -> nn.Module:
    matches, left = [], []
    for path, value in contents(model, _is_transform):
        if _is_transform(value):
            try:
                _require_nothing_added(value)
                matches.append(_match(value))
            except ValueError as reason:
                name = getattr(value, "original_name", type(value).__name__)
                left.append(f"\n  {path or 'the model'} ({name}): {reason}")

    keywords = with_framing(overrides)
    backend = one_of(*NAMES)("backend", keywords.pop("backend", "auto"))
    if matches:
        reject_unknown(keywords, sorted({name for match in matches for name in match.keywords}), "from_torchaudio")
    replacements = {}
    for match in matches:
        own = {name: value for name, value in keywords.items() if name in match.keywords}
        if backend == "portable" or (backend != "auto" and match.layer.has_kernel(backend)):
            own["backend"] = backend
        replacements[id(match.transform)] = _finished(match, own, model)
    result = copy_with(model, replacements)

    if left:
        count = f"{len(matches)} of {len(matches) + len(left)}"
        warn(f"from_torchaudio converted {count} transforms, and left these as they were:{''.join(left)}")
    elif not matches:
        warn(f"from_torchaudio found none of torchaudio's transforms in this {type(model).__name__}")
    return result


def _as_one_layer(transform: nn.Module) -> _Match | None:
    """The match for a lone transform, or for a Sequential that is one front-end. None for any other model."""
    try:
        _require_nothing_added(transform)
    except ValueError:  # treated as a model, which keeps what was added
        return None
    if _is_transform(transform):
        if target_of(transform) is None:
            raise TypeError(f"melfront has no layer that equals this {type(transform).__name__}: keep torchaudio's")
        return _match(transform)
    if (target := target_of(transform)) is None or not issubclass(target.layer, Transform):
        return None
    try:
        return _match(transform)
    except ValueError:  # its other steps can still be converted
        return None


def from_torchaudio(transform: nn.Module, **overrides: Unpack[FrontEndOptions]) -> Any:
    """A copy of a model, with melfront's layers in place of torchaudio's transforms. The original is not changed.

    It converts `Spectrogram`, `InverseSpectrogram`, `MelScale`, `MelSpectrogram`, `AmplitudeToDB`, `MFCC`, `LFCC`,
    `ComputeDeltas` and `Resample`. The new layers take the same arguments, give the same shapes, and equal the
    transforms on each clip alone. The old model's checkpoints load into the copy. Other transforms stay in place, and
    one warning lists them. A keyword such as `learnable=True` goes to each new layer that has that option.

    One transform by itself becomes one layer, or raises an error that says why it cannot. An nn.Sequential of just
    `MelSpectrogram` and `AmplitudeToDB` becomes one `LogMel`. A transform with hooks, parameters or methods of your own
    is never converted: you get a copy of it, and the warning.

    >>> import torchaudio
    >>> model = torch.nn.Sequential(torchaudio.transforms.MelSpectrogram(n_mels=40), torch.nn.Conv1d(40, 8, 3))
    >>> converted = melfront.from_torchaudio(model)
    >>> converted(torch.zeros(2, 16000)).shape, converted[0].hop_length
    (torch.Size([2, 8, 79]), 200)
    """
    require_torchaudio("transforms")
    if not isinstance(transform, nn.Module):
        raise TypeError(f"expected one of torchaudio's transforms or an nn.Module, not {type(transform).__name__}")
    match = _as_one_layer(transform)
    return _converted_model(transform, overrides) if match is None else _finished(match, overrides, transform)
