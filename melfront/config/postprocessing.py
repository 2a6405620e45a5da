"""The stages after a front-end: deltas, CMVN, PCEN, stacking and padding."""

import math
from typing import Annotated, Any, Literal, TypedDict

import numpy as np

from melfront.config.checks import BANDS, SAMPLE_RATE, SAMPLES, Numbers, optional, real, sequence, whole
from melfront.config.options import Config, Option

DeltaStyle = Literal["htk", "kaldi"]
EpsMode = Literal["floor", "variance", "std"]
StackEdge = Literal["drop", "zeros", "replicate"]
StackOrder = Literal["frames", "rows"]
_FRAMES = whole(1, 10**6)


def _per_row(name: str, value: Any) -> float | tuple[float, ...]:
    """One number for all rows, or one for each."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return real()(name, value) if isinstance(value, int | float) else sequence(name, value)


# fmt: off
class DeltasOptions(TypedDict, total=False):
    order: Annotated[int, Option(2, "How many derivatives to append.", whole(1, 8))]
    window: Annotated[int, Option(2, "Frames on each side of the regression.", whole(1, 100))]
    style: Annotated[DeltaStyle, Option(
        "htk", "How the ends are padded. 'htk' repeats the end frames of each order to compute the next. 'kaldi' "
        "repeats only the end frames of the input.")]


class CMVNOptions(TypedDict, total=False):
    variance: Annotated[bool, Option(True, "False subtracts the mean alone.")]
    window: Annotated[int | None, Option(
        None, "Take the statistics over so many frames, as Kaldi's apply-cmvn-sliding does.", optional(_FRAMES))]
    min_window: Annotated[int, Option(100, "The fewest frames in a window that is not centred.", _FRAMES)]
    center: Annotated[bool, Option(False, "Centre the window on its frame, rather than end it there.")]
    mean: Annotated[float | Numbers | None, Option(
        None, "A fixed mean: one number, or one for each row. See also `from_statistics`.", optional(_per_row))]
    std: Annotated[float | Numbers | None, Option(
        None, "A fixed standard deviation to go with the mean: one number, or one for each row.", optional(_per_row))]
    rows: Annotated[int | None, Option(
        None, "Normalise only this many rows, from the first, and pass the others on as they are.",
        optional(whole(1, 10**6)))]
    unbiased: Annotated[bool, Option(False, "Divide the squared deviations of T frames by T - 1, not by T.")]
    eps: Annotated[float, Option(1e-10, "Keeps the divisor of a constant row above 0.", real(1e-20, 1e20))]
    eps_mode: Annotated[EpsMode, Option(
        "floor", "For a variance v, divide by sqrt(max(v, eps)), by sqrt(v + eps), or by sqrt(v) + eps.")]


class FrameRateOptions(TypedDict, total=False):
    sample_rate: Annotated[int, Option(16000, "The waveform's rate in Hz.", SAMPLE_RATE)]
    hop_length: Annotated[int | None, Option(None, "The front-end's step; by default 10 ms.", optional(SAMPLES))]


class PCENOptions(TypedDict, total=False):
    gain: Annotated[float, Option(0.98, "The exponent of the smoothed energy, by which a band is divided.", real(0, 4))]
    bias: Annotated[float, Option(2.0, "Added before the compression.", real(0))]
    power: Annotated[float, Option(0.5, "The compression's exponent; 0 takes log(1 + x).", real(0, 4))]
    time_constant: Annotated[float, Option(0.4, "The smoother's time constant in seconds.", real(1e-6, 1e3))]
    eps: Annotated[float, Option(1e-6, "Added to the smoothed energy.", real(1e-20))]
    b: Annotated[float | None, Option(
        None, "The smoother's weight on each new frame, in place of time_constant.", optional(real(1e-6, 1)))]
    input_gain: Annotated[float, Option(1.0, "A factor on the input; librosa's examples use 2**31.", real(1e-20))]
    learnable: Annotated[bool, Option(False, "Learn gain, power, b and bias.")]
    n_mels: Annotated[int, Option(1, "The number of bands, if each is to learn its own settings.", BANDS)]


class StackSizeOptions(TypedDict, total=False):
    size: Annotated[int, Option(2, "Frames in a stack.", whole(1, 4096))]
    stride: Annotated[int | None, Option(
        None, "Frames from one stack to the next; by default `size`.", optional(_FRAMES))]


class StackFramesOptions(TypedDict, total=False):
    left: Annotated[int, Option(
        0, "How many frames of context each stack has on its left: stack u starts at frame u * stride - left.",
        whole(0, 4095))]
    edge: Annotated[StackEdge, Option(
        "drop", "'drop' keeps the stacks that lie wholly inside the item. The others make ceil(frames / stride), and "
        "fill them with zeros or with the item's end frames.")]
    order: Annotated[StackOrder, Option(
        "frames", "'frames' puts whole frames one after another; 'rows' keeps each row's `size` values together.")]


class FrameCountOption(TypedDict, total=False):
    frames: Annotated[int | None, Option(None, "Cut or pad each item to so many frames.", optional(_FRAMES))]


class PadFramesOptions(TypedDict, total=False):
    multiple: Annotated[int, Option(1, "In place of `frames`, pad each item's frames to a multiple of this.", _FRAMES)]
    fill: Annotated[float, Option(0.0, "What the added frames hold.", real(-1e38, 1e38))]
    round_down: Annotated[bool, Option(False, "Cut each item to the multiple below its length, rather than pad it.")]
    keep_lengths: Annotated[bool, Option(
        False, "Do not count the padding: `frame_lengths` gives the real frames, and all the others hold `fill`. "
        "No later stage of a Pipeline may then take lengths.")]
# fmt: on


class DeltasConfig(Config, options=[DeltasOptions]):
    order: int
    window: int
    style: DeltaStyle


class CMVNConfig(Config, options=[CMVNOptions]):
    variance: bool
    window: int | None
    min_window: int
    center: bool
    mean: float | tuple[float, ...] | None
    std: float | tuple[float, ...] | None
    rows: int | None
    unbiased: bool
    eps: float
    eps_mode: EpsMode

    def resolve(self) -> None:
        if self.mean is not None and self.window is not None:
            raise ValueError(f"mean gives fixed statistics and window={self.window} sliding ones: give one")
        if self.std is None:
            return
        sizes = {len(values) for values in (self.mean, self.std) if isinstance(values, tuple)}
        if self.mean is None or len(sizes) > 1 or np.min(self.std) <= 0:
            raise ValueError("std must be positive, and come with a mean: each one number, or of the same length")

    def moments(self) -> np.ndarray:
        """The fixed mean over the deviation: (2, rows), or (2,) if one of each serves all rows."""
        assert self.mean is not None
        return np.array(np.broadcast_arrays(self.mean, self.std if self.std and self.variance else 1.0))


class PCENConfig(Config, options=[FrameRateOptions, PCENOptions]):
    sample_rate: int
    hop_length: int
    gain: float
    bias: float
    power: float
    time_constant: float
    eps: float
    b: float | None
    input_gain: float
    learnable: bool
    n_mels: int

    def resolve(self) -> None:
        if self.hop_length is None:
            self._set("hop_length", max(1, round(self.sample_rate / 100)))
        start = {"gain": self.gain, "power": self.power, "b": self.smoothing}
        if self.learnable and (self.bias == 0 or not all(0 < value < 1 for value in start.values())):
            raise ValueError(f"learnable=True needs bias={self.bias:g} above 0, and these between 0 and 1: {start}")

    @property
    def smoothing(self) -> float:
        """The smoother's weight on each new frame."""
        if self.b is not None:
            return self.b
        frames = self.time_constant * self.sample_rate / self.hop_length
        return (math.sqrt(1 + 4 * frames**2) - 1) / (2 * frames**2)


class StackFramesConfig(Config, options=[StackSizeOptions, StackFramesOptions]):
    size: int
    stride: int
    left: int
    edge: StackEdge
    order: StackOrder

    def resolve(self) -> None:
        if self.stride is None:
            self._set("stride", self.size)
        if self.left >= self.size:
            raise ValueError(f"left={self.left} must be below size={self.size}, which counts the frames on both sides")
        if self.left and self.edge == "drop":
            raise ValueError(f"left={self.left} reaches before the first frame: give edge='zeros' or 'replicate'")

    @property
    def slack(self) -> int:
        """T frames make (T + slack) // stride stacks."""
        return self.stride - (self.size if self.edge == "drop" else 1)


class PadFramesConfig(Config, options=[FrameCountOption, PadFramesOptions]):
    frames: int | None
    multiple: int
    fill: float
    round_down: bool
    keep_lengths: bool

    def resolve(self) -> None:
        if self.frames is not None and (self.multiple > 1 or self.round_down):
            raise ValueError(f"frames={self.frames} fixes the count, so multiple and round_down cannot: give one")

    @property
    def slack(self) -> int:
        """T frames make (T + slack) // multiple multiples."""
        return 0 if self.round_down else self.multiple - 1
