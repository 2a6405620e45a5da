"""transformers' feature extractors as modules.

Each class here stands for one extractor: it reads that extractor's settings, and lays the features out as it does.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad
from typing_extensions import Unpack

from melfront.config.checks import flag, optional, require_same
from melfront.config.front_end import FrontEndOptions
from melfront.layers.cmvn import CMVN
from melfront.layers.inputs import as_lengths
from melfront.layers.mfcc import LogMel
from melfront.layers.pad_frames import PadFrames
from melfront.layers.pipeline import Pipeline
from melfront.layers.presets import later_stages, without_band_warning
from melfront.portable.framing import keep_frames, within


def _require(extractor: Any, **honoured: Any) -> None:
    for name, value in honoured.items():
        if getattr(extractor, name, value) != value:
            raise ValueError(f"cannot honour {name}={getattr(extractor, name)!r}, only {value!r}")


def _log_mel(name: str, options: dict[str, Any], overrides: dict[str, Any], extractor: Any) -> LogMel:
    """A preset under an extractor's options and then the user's. The extractor's own arrays must agree with it."""
    with without_band_warning():
        layer = LogMel.preset(name, **options)
        if (filters := getattr(extractor, "mel_filters", None)) is not None:
            bands_first = isinstance(filters, Tensor)  # Parakeet's; the others keep (bins, bands) in NumPy
            require_same(layer.filterbank.matrix(), filters if bands_first else filters.T, "mel_filters")
        if (window := getattr(extractor, "window", None)) is not None:
            require_same(layer.config.stft.replace(input_gain=1).taper(), window, "window")
        return LogMel.preset(name, **options | overrides) if overrides else layer


@torch.jit.unused
def _batch_feature(inputs: dict[str, Tensor]) -> dict[str, Tensor]:
    """transformers' own mapping, which has `.to`. A traced or exported graph can return only a plain dict."""
    if torch.jit.is_tracing() or torch.compiler.is_exporting():
        return inputs
    try:
        from transformers import BatchFeature
    except ImportError:  # a saved module runs without transformers
        return inputs
    return BatchFeature(inputs)  # type: ignore[return-value]


class Extractor(nn.Module):
    """(batch, samples) or (samples,), and `lengths` -> the `BatchFeature` of tensors that the model takes."""

    precision: Tensor  # empty; the features are float32, as the extractor's are, unless `.double()` has cast this

    def __init__(self, features: LogMel | Pipeline, with_mask: bool) -> None:
        super().__init__()
        self.features, self.with_mask = features, with_mask
        self.sample_rate = features.sample_rate
        self.register_buffer("precision", torch.empty(0, dtype=torch.float32), persistent=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "precision"):  # saved by a release that gave float64 for float64 samples
            self.register_buffer("precision", torch.empty(0, dtype=torch.float64), persistent=False)

    def _run(self, waveform: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
        """(batch, bands, frames), and each item's length in samples."""
        if isinstance(waveform, Tensor) and waveform.dim() > 2:
            raise ValueError(f"waveform must be mono, (batch, samples), not {list(waveform.shape)}: mix or pick one")
        features: Tensor = self.features(waveform, lengths)
        sizes = as_lengths(lengths, waveform, 1)
        if sizes is None:
            sizes = torch.full(waveform.shape[:-1], waveform.shape[-1], dtype=torch.long, device=waveform.device)
        return features.unsqueeze(0) if waveform.dim() == 1 else features, sizes.reshape(-1)

    def _inputs(self, features: Tensor, mask: Tensor | None, key: str = "input_features") -> dict[str, Tensor]:
        inputs = {key: features if self.precision.dtype == torch.float64 else features.float()}
        if self.with_mask and mask is not None:
            inputs["attention_mask"] = mask
        if not torch.jit.is_scripting():
            return _batch_feature(inputs)
        return inputs


class Whisper(Extractor):
    """input_features (batch, bands, 3000); the mask has a 1 for each frame that is centred inside the item.

    With `duration=None` the batch is as long as its longest item, and the others are padded with silence.
    """

    __constants__ = ["pads_to_longest"]
    pads_to_longest = False  # in a module that an earlier release saved

    def __init__(self, extractor: Any, with_mask: bool, overrides: dict[str, Any]) -> None:
        _require(extractor, padding_value=0.0)
        options = {
            "sample_rate": extractor.sampling_rate,
            "n_mels": extractor.feature_size,
            "n_fft": extractor.n_fft,
            "hop_length": extractor.hop_length,
            "duration": extractor.n_samples / extractor.sampling_rate,
            "dither": getattr(extractor, "dither", 0.0),
        }
        super().__init__(layer := _log_mel("whisper", options, overrides, extractor), with_mask)
        self.hop_length = layer.stft.hop_length
        self.pads_to_longest = layer.config.stft.duration is None

    def forward(self, waveform: Tensor, lengths: Tensor | None = None) -> dict[str, Tensor]:
        given = as_lengths(lengths, waveform, 1) if self.pads_to_longest else None
        if given is None:
            features, sizes = self._run(waveform, lengths)
        else:
            silenced = waveform.masked_fill(~within(given, waveform.shape[-1]), 0)
            features, sizes = self._run(silenced, None)[0], given.reshape(-1)
        counts = (sizes + self.hop_length - 1) // self.hop_length
        return self._inputs(features, within(counts, features.shape[-1]).int())


class Parakeet(Extractor):
    """input_features (batch, frames, bands), whose last frame is always padding, and a boolean mask."""

    def __init__(self, extractor: Any, with_mask: bool, overrides: dict[str, Any]) -> None:
        options = {
            "sample_rate": extractor.sampling_rate,
            "n_mels": extractor.feature_size,
            "preemphasis": extractor.preemphasis or 0.0,
            **{name: getattr(extractor, name) for name in ("n_fft", "win_length", "hop_length")},
        }
        _require(extractor, padding_value=0.0)
        layer = _log_mel("nemo", options, overrides, extractor)
        super().__init__(Pipeline(layer, *later_stages("nemo")), with_mask)

    def forward(self, waveform: Tensor, lengths: Tensor | None = None) -> dict[str, Tensor]:
        features, sizes = self._run(waveform, lengths)
        features = pad(features, [0, 1])
        return self._inputs(features.transpose(1, 2), within(self.features.frame_lengths(sizes), features.shape[-1]))


class SeamlessM4T(Extractor):
    """input_features (batch, stacks, stride * bands). The frames are padded before they are stacked, so an item's odd
    last frame stands in a stack that the mask leaves out."""

    def __init__(self, extractor: Any, with_mask: bool, overrides: dict[str, Any]) -> None:
        if extractor.stride < 2:
            raise ValueError(f"cannot honour stride={extractor.stride}: the extractor's own mask is then empty")
        options = {"sample_rate": extractor.sampling_rate, "n_mels": extractor.num_mel_bins}
        options |= {"win_length": 400, "hop_length": 160, "f_max": extractor.sampling_rate // 2}  # at any rate
        layer = _log_mel("w2v_bert", options, overrides, extractor)
        normalisation, _ = later_stages("w2v_bert")
        super().__init__(Pipeline(layer, normalisation), with_mask)
        self.stride, self.fill = int(extractor.stride), float(extractor.padding_value)

    def forward(self, waveform: Tensor, lengths: Tensor | None = None) -> dict[str, Tensor]:
        features, sizes = self._run(waveform, lengths)
        counts = self.features.frame_lengths(sizes)
        stacks = (features.shape[-1] + 1) // 2 * 2 // self.stride  # of an even number of frames
        frames = stacks * self.stride
        features = keep_frames(pad(features, [0, frames - features.shape[-1]]), counts, self.fill)
        stacked = features.transpose(1, 2).unflatten(1, [stacks, self.stride]).flatten(2)
        return self._inputs(stacked, within(counts, frames)[:, 1 :: self.stride].int())


class AST(Extractor):
    """input_values (batch, 1024, bands), and no mask."""

    def __init__(self, extractor: Any, with_mask: bool, overrides: dict[str, Any]) -> None:
        # (x - mean) / (2 std) costs nothing as part of the logarithm; frames of 0 then become its shift.
        gain = 0.5 / extractor.std if extractor.do_normalize else 1.0
        shift = -extractor.mean * gain if extractor.do_normalize else 0.0
        options = {"sample_rate": extractor.sampling_rate, "n_mels": extractor.num_mel_bins}
        layer = _log_mel("ast", options | {"log_gain": gain, "log_shift": shift}, overrides, extractor)
        super().__init__(Pipeline(layer, PadFrames(extractor.max_length, fill=shift)), with_mask=False)

    def forward(self, waveform: Tensor, lengths: Tensor | None = None) -> dict[str, Tensor]:
        return self._inputs(self._run(waveform, lengths)[0].transpose(1, 2), None, "input_values")


class Speech2Text(Extractor):
    """input_features (batch, frames, bands), and the mask."""

    def __init__(self, extractor: Any, with_mask: bool, overrides: dict[str, Any]) -> None:
        stages = []
        if extractor.do_ceptral_normalize and (extractor.normalize_means or extractor.normalize_vars):
            _require(extractor, normalize_means=True)
            stages.append(CMVN(variance=bool(extractor.normalize_vars)))
        options = {
            "sample_rate": extractor.sampling_rate,
            "n_mels": extractor.num_mel_bins,
            "dither": getattr(extractor, "dither", 0.0),
        }
        super().__init__(Pipeline(_log_mel("kaldi", options, overrides, extractor), *stages), with_mask)
        self.fill = float(extractor.padding_value)

    def forward(self, waveform: Tensor, lengths: Tensor | None = None) -> dict[str, Tensor]:
        features, sizes = self._run(waveform, lengths)
        counts = self.features.frame_lengths(sizes)
        if self.fill != 0:
            features = keep_frames(features, counts, self.fill)
        return self._inputs(features.transpose(1, 2), within(counts, features.shape[-1]).int())


_EXTRACTORS = {f"{kind.__name__}FeatureExtractor": kind for kind in (Whisper, Parakeet, SeamlessM4T, AST, Speech2Text)}

# Keywords of an extractor's call, and what takes their place here.
_LONG_AUDIO = "The batch is as long as the waveform that you pass. Whisper's is cut or padded unless duration=None."
_CALL_KEYWORDS = {
    **dict.fromkeys(("truncation", "padding", "max_length", "pad_to_multiple_of"), _LONG_AUDIO),
    **dict.fromkeys(("return_tensors", "device"), "The module returns torch tensors, on the waveform's device."),
    "sampling_rate": "The module takes audio at the extractor's own rate.",
}


def from_transformers(
    extractor: Any, *, return_attention_mask: bool | None = None, **overrides: Unpack[FrontEndOptions]
) -> Extractor:
    """The module that returns what a feature extractor of transformers returns for a padded batch, with gradients.

    It takes the extractors of Whisper, Parakeet, SeamlessM4T (and so w2v-BERT), AST and Speech2Text, or a processor
    that holds one. `return_attention_mask` is the extractor's own by default. Keywords such as `learnable=True` are
    passed on. For Whisper, `duration=None` stands for the extractor's `truncation=False, padding="longest"`.

    The module takes a waveform, (batch, samples), and its `lengths`. Its result has the extractor's own keys and
    shapes, so it goes straight into the model: `model(**features(waveform, lengths), labels=labels)`.

    >>> from transformers import WhisperFeatureExtractor
    >>> features = melfront.from_transformers(WhisperFeatureExtractor())
    >>> features(torch.zeros(2, 16000), torch.tensor([16000, 9000]))["input_features"].shape
    torch.Size([2, 80, 3000])
    """
    if isinstance(extractor, str):
        raise TypeError(f"pass the extractor itself: AutoFeatureExtractor.from_pretrained({extractor!r})")
    extractor = getattr(extractor, "feature_extractor", extractor)
    kind = type(extractor)  # by its exact class: a subclass may compute anything
    if kind.__name__ not in _EXTRACTORS or not kind.__module__.startswith("transformers."):
        raise TypeError(f"cannot convert {kind.__name__}; these can be: transformers' {', '.join(_EXTRACTORS)}")
    if name := next((name for name in overrides if name in _CALL_KEYWORDS), None):
        raise TypeError(f"from_transformers has no option {name!r}. {_CALL_KEYWORDS[name]}")
    _require(extractor, padding_side="right")
    with_mask = optional(flag)("return_attention_mask", return_attention_mask)
    if with_mask is None:
        with_mask = bool(extractor.return_attention_mask) or kind.__name__ == "ParakeetFeatureExtractor"
    return _EXTRACTORS[kind.__name__](extractor, with_mask, dict(overrides))
