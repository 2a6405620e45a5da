"""The distances that a spectral loss adds up."""

from typing import Annotated, TypedDict

from melfront.config.checks import real
from melfront.config.front_end import FrontEndOptions
from melfront.config.options import Config, Option


# fmt: off
class LossOptions(TypedDict, total=False):
    l1: Annotated[float, Option(1.0, "The weight of the mean absolute difference.", real(0))]
    l2: Annotated[float, Option(0.0, "The weight of the mean squared difference.", real(0))]
    convergence: Annotated[float, Option(
        0.0, "The weight of the difference's norm over the target's, both over the whole batch.", real(0))]
    log_l1: Annotated[float, Option(0.0, "As l1, between the natural logarithms of the features.", real(0))]
    log_l2: Annotated[float, Option(0.0, "As l2, between the same logarithms.", real(0))]
    floor: Annotated[float, Option(0.0, "If above 0, smaller features are first raised to this.", real(0))]
    offset: Annotated[float, Option(1e-5, "Added to the features under those logarithms.", real(0))]
# fmt: on


class LossPresetOptions(LossOptions, FrontEndOptions, total=False):
    """What may override a loss's preset: its own options, and its layers'."""


class LossConfig(Config, options=[LossOptions]):
    def resolve(self) -> None:
        if not (self.l1 or self.l2 or self.convergence or self.takes_logarithms):
            raise ValueError("every weight is 0: give l1, l2, convergence, log_l1 or log_l2")
        if self.takes_logarithms and self.floor + self.offset < 1e-30:
            raise ValueError("log_l1 and log_l2 need a floor or an offset above 0, or silence would be infinite")

    @property
    def takes_logarithms(self) -> bool:
        return bool(self.log_l1 or self.log_l2)
