"""How a waveform becomes frames, and frames a spectrum."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypedDict, get_args

import numpy as np

from melfront.config.checks import SAMPLES, Numbers, flag, one_of, optional, real, sequence, whole
from melfront.config.options import BackendOption, Config, FFTSizeOption, Option, RateOption
from melfront.dsp import windows

Framing = Literal["center", "valid", "snip", "midpoint", "cover", "causal"]
PadMode = Literal["constant", "reflect", "symmetric", "replicate"]
PreemphasisScope = Literal["signal", "frame"]
SpectrumNorm = Literal[None, "n_fft", "window"]
# Other programs' switches for `framing`: its value when the switch is False, and when it is True.
FRAMING_SWITCHES = {"center": ("valid", "center"), "snip_edges": ("midpoint", "snip")}


def _window(name: str, value: Any) -> str | tuple[float, ...]:
    return one_of(*windows.WINDOWS)(name, value) if isinstance(value, str) else sequence(name, value)


def _framing(name: str, value: Any) -> str | tuple[int, int] | None:
    if not isinstance(value, tuple | list):
        return one_of(*get_args(Framing))(name, value)
    if len(value) != 2:
        raise ValueError(f"{name}={value!r} must be a name, or the two numbers (lead, slack)")
    offset = whole(-131_072, 131_072)
    return offset(f"{name}'s lead", value[0]), offset(f"{name}'s slack", value[1])


# fmt: off
class FrameSizeOptions(TypedDict, total=False):
    win_length: Annotated[int | None, Option(
        None, "The window's length in samples. By default it is 25 ms, or n_fft if that is shorter.",
        optional(SAMPLES))]
    hop_length: Annotated[int | None, Option(
        None, "The samples from one frame to the next. By default it is 10 ms.", optional(SAMPLES))]


class FrameOptions(TypedDict, total=False):
    hop_multiple: Annotated[int, Option(
        1, "Round hop_length down to a multiple of this, as SuperCollider does with its blocks of 64 samples.",
        SAMPLES)]
    window: Annotated[str | Numbers, Option(
        "hann", "The window's name, or its win_length values. The names are 'hann' (or 'hanning'), 'sqrt_hann', "
        "'hamming', 'povey', 'blackman', 'sine' and 'rectangular'.", _window)]
    periodic: Annotated[bool, Option(
        True, "True gives a periodic window, as in librosa and torch. False gives a symmetric one, as in Kaldi and "
        "NumPy.")]
    blackman_coeff: Annotated[float, Option(0.42, "The constant term of the Blackman window.", real(-100, 100))]
    truncate: Annotated[bool, Option(
        False, "If win_length is above n_fft, drop the end of each frame, as python_speech_features does, rather than "
        "raise an error.")]
    duration: Annotated[float | None, Option(
        None, "Cut each item, or pad it with silence, to this many seconds before it is framed. All items then have "
        "the same number of frames. Whisper uses 30.", optional(real(1e-6, 3600)))]
    framing: Annotated[Framing | tuple[int, int], Option(
        "center", "Where frame t lies in the signal. 'center' centres it on sample t * hop. 'valid' starts it at t * "
        "hop, and keeps the frames whose n_fft samples all lie inside the signal. 'snip' is the same, but only the "
        "window must fit. 'midpoint' centres it on (t + 1/2) * hop. 'cover' starts it at t * hop, and adds frames "
        "until every sample is in one. 'causal' ends it just before (t + 1) * hop. With a pair (lead, slack), the "
        "window starts at t * hop - lead, and n samples make (n + slack) // hop frames.", _framing)]
    center: Annotated[bool, Option(
        True, "librosa's way to set the framing: True is 'center', and False is 'valid'.", stored=False)]
    snip_edges: Annotated[bool, Option(
        None, "Kaldi's way to set the framing: True is 'snip', and False is 'midpoint'.", stored=False)]
    drop_last: Annotated[bool, Option(False, "Leave out the last frame.")]
    pad: Annotated[int, Option(
        0, "Add this many zeros to both ends of the signal. pad_mode then applies beyond them.", whole(0, 65_536))]
    pad_mode: Annotated[PadMode, Option(
        "constant", "What a frame sees beyond the signal's ends. 'constant' is zeros. 'reflect' mirrors the signal "
        "without repeating its end sample, and 'symmetric' repeats it. 'replicate' holds the end sample.")]
    input_gain: Annotated[float, Option(
        1.0, "A factor on the samples. Use 32768 to match a program that works on 16-bit values.", real(1e-10, 1e10))]
    dither: Annotated[float, Option(
        0.0, "The standard deviation of Gaussian noise that is added to the samples, after input_gain.", real(0))]
    dither_seed: Annotated[int | None, Option(
        None, "With a seed, the noise depends only on each sample's position, so every call adds the same noise.",
        optional(whole(0, 2**31 - 1)))]
    dither_in_eval: Annotated[bool, Option(True, "False adds the noise in training mode only.")]
    remove_dc: Annotated[bool, Option(False, "Subtract each frame's mean.")]
    preemphasis: Annotated[float, Option(
        0.0, "Subtract this share of the previous sample from each sample. 0.97 is usual.", real(0, 1))]
    preemphasis_scope: Annotated[PreemphasisScope, Option(
        "signal", "'signal' pre-emphasises the whole signal before it is framed. 'frame' treats each frame on its own, "
        "as Kaldi and HTK do.")]
    power: Annotated[float | None, Option(
        2.0, "The exponent on the spectrum's magnitude: 2 gives the power, and 1 the magnitude. None gives the complex "
        "spectrum, and is only for an STFT on its own.", optional(real(0.01, 16)))]
    power_offset: Annotated[float, Option(
        0.0, "Added to the power before the exponent applies, so that the spectrum is (|X|^2 + power_offset) ** (power "
        "/ 2).", real(0, 1e30))]
    spectrum_norm: Annotated[SpectrumNorm, Option(
        None, "'n_fft' divides |X|^2 by the FFT's size, and 'window' divides it by the sum of the window's squares.")]
    refine_quiet_bands: Annotated[bool, Option(
        True, "Float32 cannot resolve a band that lies some 90 dB below the rest of its frame, so the CPU kernel "
        "computes such a frame again in float64. False saves that time.")]
# fmt: on


class STFTOptions(FFTSizeOption, FrameSizeOptions, FrameOptions, BackendOption, total=False):
    """The keywords of `STFT` and `ISTFT`."""


def with_framing(options: Mapping[str, Any]) -> dict[str, Any]:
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


class STFTConfig(Config, options=[RateOption, STFTOptions]):
    sample_rate: int | None
    n_fft: int
    win_length: int
    hop_length: int
    hop_multiple: int
    window: str | tuple[float, ...]
    periodic: bool
    blackman_coeff: float
    truncate: bool
    duration: float | None
    framing: Framing | tuple[int, int]
    drop_last: bool
    pad: int
    pad_mode: PadMode
    input_gain: float
    dither: float
    dither_seed: int | None
    dither_in_eval: bool
    remove_dc: bool
    preemphasis: float
    preemphasis_scope: PreemphasisScope
    power: float | None
    power_offset: float
    spectrum_norm: SpectrumNorm
    refine_quiet_bands: bool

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
        if self.power is None and self.power_offset:
            raise ValueError("power_offset is added to the power, but power=None gives the complex spectrum")
        if self.duration is not None and self.sample_rate is None:
            raise TypeError(f"duration={self.duration:g} is in seconds, so it needs sample_rate")
        if self.duration is not None and not 0 < self.duration_samples < 2**31:
            raise ValueError(f"duration={self.duration:g} must hold from 1 to 2**31 - 1 samples")

    @property
    def duration_samples(self) -> int:
        """0 where items keep their own lengths."""
        return round(self.duration * self.sample_rate) if self.duration and self.sample_rate else 0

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
        named = {
            "center": (n_fft // 2 - inset, hop - n_fft % 2),
            "valid": (-inset, hop - n_fft),
            "snip": (0, hop - win),
            "midpoint": (win // 2 - hop // 2, hop // 2),
            "cover": (0, 2 * hop - 1 - win),
            "causal": (win - hop, 0),
        }
        lead, slack = named[self.framing] if isinstance(self.framing, str) else self.framing
        return lead + self.pad, slack + 2 * self.pad - hop * self.drop_last

    def window_inset(self) -> int:
        """Where the window starts in the n_fft frame. This changes the spectrum's phase alone."""
        return max(0, self.n_fft - self.win_length) // 2 if self.framing in ("center", "valid") else 0

    def taper(self) -> np.ndarray:
        """The window, with the input gain and the spectrum's normalisation folded in."""
        if isinstance(self.window, str):
            values = windows.window(self.window, self.win_length, periodic=self.periodic, blackman=self.blackman_coeff)
        else:
            values = np.array(self.window)
        divisor = {None: 1, "n_fft": self.n_fft, "window": np.sum(values**2)}[self.spectrum_norm]
        return values[: self.n_fft] * self.input_gain / np.sqrt(divisor)
