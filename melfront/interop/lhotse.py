"""A feature extractor for lhotse. Importing this module registers it under the name "melfront"."""

import dataclasses
import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from melfront.extras import require
from melfront.layers.pipeline import chain_of
from melfront.layers.presets import preset
from melfront.storage import from_json, to_json

_base = require("lhotse.features.base", "lhotse")
Array = np.ndarray | Tensor

__all__ = ["MelfrontConfig", "MelfrontExtractor"]


@dataclasses.dataclass
class MelfrontConfig:
    """The settings of a `MelfrontExtractor`, in the form that lhotse saves.

    `features` is what `melfront.to_json` writes, as a dict. By default it describes lhotse's own Fbank.

    >>> import json
    >>> from melfront.interop.lhotse import MelfrontConfig, MelfrontExtractor
    >>> config = MelfrontConfig(json.loads(melfront.to_json(melfront.MFCC(16000))))
    >>> MelfrontExtractor(config).feature_dim(16000)
    13
    """

    features: dict[str, Any] = dataclasses.field(default_factory=lambda: json.loads(to_json(preset("lhotse"))))
    device: str = "cpu"

    def to_dict(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "MelfrontConfig":
        return cls(**data)


def _hop_of(module: Any) -> int:
    """The input's samples from one frame to the next, after any stage that resamples or joins frames."""
    chain, rate = chain_of(module), module.sample_rate
    span = 720_720 * chain.front_end.plan.frames.hop  # longer than any length that a stage pads to
    short, long = module.frame_lengths(torch.tensor([span, 2 * span])).tolist()
    if short == long:
        raise ValueError("lhotse needs frames that follow a cut's length: leave out duration and PadFrames")
    hop = chain.frame_period * rate
    if not math.isclose(hop, round(hop)):  # lhotse would round it, and its times would drift from the frames'
        raise ValueError(
            f"lhotse needs a whole number of samples from one frame to the next, but at {rate} Hz there are {hop:g}: "
            f"leave out Resample, and call cuts.resample({chain.front_end.sample_rate})"
        )
    return round(hop)


@_base.register_extractor
class MelfrontExtractor(_base.FeatureExtractor):  # type: ignore[name-defined]
    """A feature extractor for lhotse: (samples,) or (1, samples) -> (frames, rows).

    It takes a front-end, a Pipeline or a `MelfrontConfig`. Pass it wherever lhotse takes an extractor, as in
    `cuts.compute_and_store_features(extractor, "features")`.

    lhotse wants (samples + hop // 2) // hop frames. Where the module gives another number, its last frames are dropped
    or the last one is repeated.

    >>> from melfront.interop.lhotse import MelfrontExtractor
    >>> extractor = MelfrontExtractor(melfront.LogMel(16000, n_mels=80))
    >>> extractor.extract(torch.zeros(1, 16000).numpy(), 16000).shape
    (100, 80)
    """

    name = "melfront"
    config_type = MelfrontConfig

    def __init__(self, config: MelfrontConfig | nn.Module | None = None) -> None:
        if isinstance(config, nn.Module):
            config = MelfrontConfig(json.loads(to_json(config)))
        if not isinstance(config, MelfrontConfig | None):
            raise TypeError(f"expected a front-end, a Pipeline or a MelfrontConfig, not {type(config).__name__}")
        super().__init__(config)
        self.module = from_json(json.dumps(self.config.features)).eval().to(self.config.device)
        self.hop_length = _hop_of(self.module)
        sizes = torch.arange(2**18)
        self._shortest = int(sizes[self.module.frame_lengths(sizes) > 0][0])  # that has a frame

    @property
    def device(self) -> str:
        return self.config.device

    @property
    def frame_shift(self) -> float:
        return self.hop_length / self.module.sample_rate

    def to(self, device: str | torch.device) -> "MelfrontExtractor":
        self.config.device = str(device)
        self.module.to(device)
        return self

    def feature_dim(self, sampling_rate: int) -> int:
        return self.extract(torch.zeros(self._shortest), self.module.sample_rate).shape[1]

    def extract(self, samples: Array, sampling_rate: int) -> Array:
        """(samples,) or (1, samples) -> (frames, features)."""
        return self.extract_batch([samples], sampling_rate)[0]

    def extract_batch(self, samples: Array | Sequence[Array], sampling_rate: int, lengths: Array | None = None) -> Any:
        """A list of (frames, features), each as if its clip were alone. An array of equal clips gives an array."""
        if sampling_rate != (rate := self.module.sample_rate):
            raise ValueError(f"the audio is at {sampling_rate} Hz but the features need {rate}: cuts.resample({rate})")
        is_array = isinstance(samples, np.ndarray | Tensor)
        if isinstance(samples, np.ndarray | Tensor) and samples.ndim == 1:
            return self.extract(samples, sampling_rate)
        clips = [_mono(clip) for clip in samples]
        if lengths is not None:
            clips = [clip[: int(length)] for clip, length in zip(clips, lengths, strict=True)]
        if not clips:
            return []
        results = self._features(clips)
        if isinstance(samples[0], Tensor):
            return torch.stack(results) if is_array and lengths is None else results
        arrays = [result.cpu().numpy() for result in results]
        return np.stack(arrays) if is_array and lengths is None else arrays

    @torch.no_grad()
    def _features(self, clips: list[Tensor]) -> list[Tensor]:
        # A clip too short for one of our frames may still be owed one, so it is filled up with silence.
        filled = [nn.functional.pad(clip, [0, max(self._shortest - len(clip), 0)]) for clip in clips]
        sizes = torch.tensor([len(clip) for clip in filled])
        batch = self.module(pad_sequence(filled, batch_first=True).to(self.device), sizes).float()
        results = []
        for features, clip, count in zip(batch, clips, self.module.frame_lengths(sizes).tolist()):
            wanted = (len(clip) + self.hop_length // 2) // self.hop_length
            results.append(features.t()[torch.arange(wanted, device=features.device).clamp(max=count - 1)])
        return results


def _mono(clip: Array) -> Tensor:
    clip = torch.as_tensor(clip)
    if clip.dim() == 0 or clip.numel() != clip.shape[-1]:
        raise ValueError(f"a clip must be mono, (samples,) or (1, samples), not {list(clip.shape)}: use cut.to_mono()")
    return clip.reshape(-1)
