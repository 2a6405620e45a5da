"""melfront's layers behind torchaudio's calls, for the transforms whose arguments or shapes differ from ours.

Models that were saved whole name these classes by their addresses.
"""

from typing import Any

from torch import Tensor, nn

from melfront.layers.compat.checkpoints import accept_torchaudio_constants


class StandIn(nn.Module):
    """Holds the `layer` that does the work."""

    def __init__(self, layer: nn.Module) -> None:
        super().__init__()
        self.layer = layer
        self._option_names: list[str] = []

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self).get("_option_names", ()) and value != getattr(self, name):
            raise AttributeError(f"{type(self).__name__}.{name} cannot be changed: set it before from_torchaudio")
        super().__setattr__(name, value)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        accept_torchaudio_constants(self, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *rest)


class MelScale(StandIn):
    """(..., bins, frames) -> (..., n_mels, frames), by a `MelFilterbank`."""

    @property
    def fb(self) -> Tensor:
        return self.layer.matrix().t()  # type: ignore[operator]

    def forward(self, specgram: Tensor) -> Tensor:
        return self.layer(specgram)


class AmplitudeToDB(StandIn):
    """Any shape -> the same shape in dB, by a `LogCompression`.

    `top_db` counts from the peak of each clip. In (..., batch, channels, bands, frames), a clip's channels share it.
    """

    def forward(self, x: Tensor) -> Tensor:
        if x.dim() < 2:
            return self.layer(x.reshape(1, -1)).reshape(x.shape)
        if x.dim() > 3:
            return self.layer(x.flatten(-3, -2)).reshape(x.shape)
        return self.layer(x)


class ComputeDeltas(StandIn):
    """(..., frames) -> the same shape: the second half of what `Deltas` gives, without the input."""

    def forward(self, specgram: Tensor) -> Tensor:
        rows = specgram.reshape(-1, specgram.shape[-1])
        return self.layer(rows)[rows.shape[0] :].reshape(specgram.shape)


class InverseSpectrogram(StandIn):
    """(..., bins, frames), complex -> (..., samples), by an `ISTFT`."""

    pad: int

    def forward(self, spectrogram: Tensor, length: int | None = None) -> Tensor:
        if length is None:  # torchaudio then leaves the samples of `pad` in place
            return self.layer(spectrogram, None, None)
        wave = self.layer(spectrogram, None, length + 2 * self.pad)
        return wave if self.pad == 0 else wave[..., self.pad : -self.pad]


class Part(nn.Sequential):
    """Some stages of a front-end, under the name that torchaudio has for them, as in `mel.mel_scale.fb`."""

    @property
    def fb(self) -> Tensor:
        return self[-1].matrix().t()  # type: ignore[operator]

    @property
    def window(self) -> Tensor:
        stft: Any = self[0]
        return stft.window.new_tensor(stft.config.replace(input_gain=1.0, spectrum_norm=None).taper())
