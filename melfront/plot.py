"""Pictures of a front-end. Each function returns a matplotlib Figure."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from melfront.extras import require
from melfront.layers.cmvn import CMVN
from melfront.layers.filterbank import MelFilterbank
from melfront.layers.inputs import as_waveform
from melfront.layers.pipeline import Pipeline, chain_of

__all__ = ["filterbank", "stages"]
_RANGE_DB = 80


def new_figure(width: float, height: float) -> Any:
    """A figure that needs no screen and leaves pyplot's state alone."""
    return require("matplotlib.figure", "plot").Figure(figsize=(width, height), layout="constrained")


def _edges(centres: np.ndarray, step: float) -> np.ndarray:
    """Cell borders midway between centres."""
    gaps = np.diff(centres) if len(centres) > 1 else np.array([step])
    return np.concatenate([centres[:1] - gaps[0] / 2, centres[:-1] + np.diff(centres) / 2, centres[-1:] + gaps[-1] / 2])


@torch.no_grad()
def stages(module: nn.Module, waveform: Tensor) -> Any:
    """A matplotlib figure of one clip's waveform, spectrogram, mel bands and standardised features.

    `waveform` has the shape (samples,). It is drawn as the front-end receives it, after any stage such as `Resample`.
    The axes are in seconds and Hz.

    >>> figure = melfront.plot.stages(melfront.MFCC(16000), 0.1 * torch.randn(8000))
    >>> figure.savefig("stages.png")
    """
    (waveform_stages, front_end, later_stages), wave = chain_of(module), as_waveform(waveform)
    if wave.numel() != wave.shape[-1]:
        raise ValueError(f"waveform must be one mono clip, not {list(wave.shape)}")
    wave, frames, rate = wave.flatten(), front_end.plan.frames, front_end.sample_rate
    for stage in waveform_stages:  # each runs once, as it may be random
        wave, length = stage.forward_with_lengths(wave, None)  # type: ignore[operator]
        wave = wave if length is None else wave[: int(length)]
    rest = Pipeline(front_end, *later_stages) if waveform_stages else module
    spectrum, features = front_end.stft(wave), rest(wave)
    if not features.shape[-1]:
        raise ValueError(f"the clip's {len(wave)} samples are too few for a frame")
    first = (frames.win / 2 - frames.lead - frames.hop / 2) / rate  # where the first frame's cell begins
    stride = chain_of(module).stride
    figure = new_figure(10, 8)
    top, *panels = figure.subplots(4, sharex=True, height_ratios=[1, 2, 2, 2])
    top.plot(np.arange(len(wave)) / rate, wave.cpu().numpy(), linewidth=0.5)
    top.set(title="Waveform", xlim=(0, len(wave) / rate))

    def image(
        panel: Any, title: str, values: np.ndarray, rows: np.ndarray, hop: int, units: tuple[str, str], **style: Any
    ) -> None:
        times = first + np.arange(values.shape[-1] + 1) * hop / rate
        mesh = panel.pcolormesh(times, _edges(rows, 1), values, rasterized=True, **style)
        panel.set(title=title, ylabel=units[0])
        figure.colorbar(mesh, ax=panel, label=units[1], pad=0.01)

    bank, bins = front_end.filterbank, np.fft.rfftfreq(frames.n_fft, 1 / rate)
    for panel, title, values, hz in (
        (panels[0], "Spectrogram", spectrum, bins),
        (panels[1], f"{bank.n_mels} mel bands", bank(spectrum), bank.centers().cpu().numpy()),
    ):
        decibels = (20 / frames.power * values.clamp(min=1e-20).log10()).cpu().numpy()
        image(panel, title, decibels, hz, frames.hop, ("Hz", "dB"), cmap="magma", vmin=np.nanmax(decibels) - _RANGE_DB)
    title, rows = f"{type(front_end).__name__}, each row standardised", np.arange(len(features))
    standard = CMVN()(features).cpu().numpy()
    image(panels[2], title, standard, rows, stride * frames.hop, ("row", "deviations"), cmap="RdBu_r", vmin=-3, vmax=3)
    panels[2].set_xlabel("seconds")
    panels[2].locator_params(axis="y", integer=True)
    return figure


@torch.no_grad()
def filterbank(module: nn.Module) -> Any:
    """A matplotlib figure of the filters before and after training, and of how far each centre has moved.

    `module` is a `MelFilterbank`, a front-end or a `Pipeline`.

    >>> figure = melfront.plot.filterbank(melfront.LogMel(16000, learnable=True))
    >>> [panel.get_title() for panel in figure.axes]
    ['Fixed', 'Learned', 'Movement of each centre']
    """
    bank = module if isinstance(module, MelFilterbank) else chain_of(module).front_end.filterbank
    fixed = MelFilterbank(**bank.config.replace(learnable=False).options())
    hz, figure = np.fft.rfftfreq(bank.config.n_fft, 1 / bank.config.sample_rate), new_figure(10, 6)
    above, below, moves = figure.subplots(3, sharex=True)
    for panel, title, layer in ((above, "Fixed", fixed), (below, "Learned", bank)):
        panel.plot(hz, layer.matrix().cpu().t().numpy(), linewidth=0.8)
        panel.set(title=title, ylabel="weight", xlim=(0, hz[-1]))
    moves.stem(fixed.centers().numpy(), bank.movement().cpu().numpy(), basefmt="grey")
    moves.set(title="Movement of each centre", xlabel="Hz", ylabel="Hz")
    return figure
