"""Random masks on features."""

from typing import Annotated, Any, Literal, TypedDict

from melfront.config.checks import one_of, real, whole
from melfront.config.options import Config, Option

MAX_MASKS = 256  # of each kind
MAX_WIDTH = 10**9
MILLION = 10**6


def _time_width(name: str, value: Any) -> int | float:
    width = real(0, MAX_WIDTH)(name, value)
    if width < 1:
        return width
    if width != int(width):
        raise ValueError(f"{name}={value!r} must be a whole number of frames, or a share below 1")
    return int(width)


def _fill(name: str, value: Any) -> float | str | None:
    return one_of("mean")(name, value) if isinstance(value, str) else real(-1e38, 1e38)(name, value)


# fmt: off
class SpecAugmentOptions(TypedDict, total=False):
    freq_masks: Annotated[int, Option(2, "How many runs of bands to mask in each item.", whole(0, MAX_MASKS))]
    freq_width: Annotated[int, Option(27, "The most bands in one mask.", whole(0, MAX_WIDTH))]
    time_masks: Annotated[int, Option(10, "How many runs of frames to mask in each item.", whole(0, MAX_MASKS))]
    time_width: Annotated[float, Option(
        0.05, "The most frames in one mask. A value below 1 is a share of the item's own frames.", _time_width)]
    fill: Annotated[float | Literal["mean"], Option(
        0.0, "What a mask holds: a number, or 'mean' for the mean of the item's own frames before masking.", _fill)]
# fmt: on


class SpecAugmentConfig(Config, options=[SpecAugmentOptions]):
    freq_masks: int
    freq_width: int
    time_masks: int
    time_width: float
    fill: float | Literal["mean"]

    def time_limits(self) -> tuple[int, int]:
        """A time mask's limit in frames, and in millionths of the item's frames. Both hold. Whole numbers give every
        back end the same masks, and make 0.29 of 100 frames 29."""
        if self.time_width < 1:
            return MAX_WIDTH, round(self.time_width * MILLION)
        return int(self.time_width), MILLION
