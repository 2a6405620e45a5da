"""How a waveform becomes frames, and frames a spectrum."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from melfront.config.checks import (
    SAMPLE_RATE,
    SAMPLES,
    Options,
    flag,
    one_of,
    option,
    optional,
    real,
    sequence,
    whole,
)
from melfront.dsp import windows

# Other programs' switches for `framing`: its value when the switch is False, and when it is True.
FRAMING_SWITCHES = {"center": ("valid", "center"), "snip_edges": ("midpoint", "snip")}


def _window(name: str, value: Any) -> str | tuple[float, ...]:
    return one_of(*windows.WINDOWS)(name, value) if isinstance(value, str) else sequence(name, value)


def with_framing(options: dict[str, Any]) -> dict[str, Any]:
    """The options with `center` or `snip_edges` spelled as `framing`."""
    options = dict(options)
    for name, choices in FRAMING_SWITCHES.items():
        if name in options:
            if "framing" in options:
                raise ValueError(f"{name} sets the framing, which is already {options['framing']!r}: give one")
            options["framing"] = choices[flag(name, options.pop(name))]
    return options


def fft_size_for(win_length: int) -> int:
    return max(2, 1 << (win_length - 1).bit_length())


def default_win_length(sample_rate: int) -> int:
    return max(1, round(sample_rate / 40))


@dataclass(frozen=True, kw_only=True)
class STFTConfig(Options):
    sample_rate: int | None = option(None, optional(SAMPLE_RATE))
    n_fft: int = option(None, optional(whole(2, 65_536)))
    win_length: int = option(None, optional(SAMPLES))
    hop_length: int = option(None, optional(SAMPLES))
    hop_multiple: int = option(1, SAMPLES)
    window: str | tuple[float, ...] = option("hann", _window)
    periodic: bool = option(True, flag)
    truncate: bool = option(False, flag)
    framing: str = option("center", one_of("center", "valid", "snip", "midpoint", "cover", "causal"))
    drop_last: bool = option(False, flag)
    pad: int = option(0, whole(0, 65_536))
    pad_mode: str = option("constant", one_of("constant", "reflect", "symmetric", "replicate"))
    input_gain: float = option(1.0, real(1e-10, 1e10))
    dither: float = option(0.0, real(0))
    dither_seed: int | None = option(None, optional(whole(0, 2**31 - 1)))
    remove_dc: bool = option(False, flag)
    preemphasis: float = option(0.0, real(0, 1))
    preemphasis_scope: str = option("signal", one_of("signal", "frame"))
    power: float = option(2.0, real(0.01, 16))
    spectrum_norm: str | None = option(None, one_of(None, "n_fft", "window"))

    def resolve(self) -> None:
        self._fill_sizes()
        if self.win_length > self.n_fft and not self.truncate:
            raise ValueError(
                f"win_length={self.win_length} is above n_fft={self.n_fft}: raise n_fft or shorten the window"
            )
        if not isinstance(self.window, str) and len(self.window) != self.win_length:
            raise ValueError(f"window has {len(self.window)} values but win_length={self.win_length}")
        if self.hop_length < self.hop_multiple:
            raise ValueError(f"hop_length={self.hop_length} must be at least hop_multiple={self.hop_multiple}")
        self._set("hop_length", self.hop_length - self.hop_length % self.hop_multiple)

    def _fill_sizes(self) -> None:
        rate = self.sample_rate
        if self.win_length is None:
            if not isinstance(self.window, str):
                self._set("win_length", len(self.window))
            elif rate is not None:
                self._set("win_length", min(default_win_length(rate), self.n_fft or 65_536))
            elif self.n_fft is not None:
                self._set("win_length", self.n_fft)
            else:
                raise TypeError("STFT needs sample_rate, n_fft or win_length to size its frames")
        if self.n_fft is None:
            self._set("n_fft", fft_size_for(self.win_length))
        if self.hop_length is None:
            self._set("hop_length", max(1, round(rate / 100) if rate else self.win_length // 4))

    def geometry(self) -> tuple[int, int]:
        """(lead, slack): window t starts at sample t * hop - lead; n samples make (n + slack) // hop frames."""
        n_fft, win, hop = self.n_fft, self.win_length, self.hop_length
        inset = self.window_inset()
        lead, slack = {
            "center": (n_fft // 2 - inset, hop - n_fft % 2),
            "valid": (-inset, hop - n_fft),
            "snip": (0, hop - win),
            "midpoint": (win // 2 - hop // 2, hop // 2),
            "cover": (0, 2 * hop - 1 - win),
            "causal": (win - hop, 0),
        }[self.framing]
        return lead + self.pad, slack + 2 * self.pad - hop * self.drop_last

    def window_inset(self) -> int:
        """Where the window starts in the n_fft frame. This changes the spectrum's phase alone."""
        return max(0, self.n_fft - self.win_length) // 2 if self.framing in ("center", "valid") else 0

    def taper(self) -> np.ndarray:
        """The window, with the input gain and the spectrum's normalisation folded in."""
        if isinstance(self.window, str):
            values = windows.window(self.window, self.win_length, periodic=self.periodic)
        else:
            values = np.array(self.window)
        divisor = {None: 1, "n_fft": self.n_fft, "window": np.sum(values**2)}[self.spectrum_norm]
        return values[: self.n_fft] * self.input_gain / np.sqrt(divisor)
