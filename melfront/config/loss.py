"""The distances that a spectral loss adds up."""

from typing import Annotated, Literal, TypedDict

from melfront.config.checks import real
from melfront.config.front_end import FrontEndOptions
from melfront.config.options import Config, Option

Reduction = Literal["mean", "none"]


# fmt: off
class LossOptions(TypedDict, total=False):
    l1: Annotated[float, Option(1.0, "The weight of the mean absolute difference.", real(0))]
    l2: Annotated[float, Option(0.0, "The weight of the mean squared difference.", real(0))]
    convergence: Annotated[float, Option(
        0.0, "The weight of the spectral convergence: the norm of the difference divided by the norm of the target, "
        "both over the whole batch.", real(0))]
    log_l1: Annotated[float, Option(
        0.0, "The weight of the mean absolute difference between the features' natural logarithms.", real(0))]
    log_l2: Annotated[float, Option(
        0.0, "The weight of the mean squared difference between the features' natural logarithms.", real(0))]
    floor: Annotated[float, Option(0.0, "If above 0, smaller features are first raised to this.", real(0))]
    offset: Annotated[float, Option(
        1e-5, "Added to the features before log_l1 and log_l2 take their logarithms.", real(0))]
    reduction: Annotated[Reduction, Option(
        "mean", "'mean' gives one value for the whole batch. 'none' gives one for each item: the loss of that item "
        "alone.")]
# fmt: on


class LossPresetOptions(LossOptions, FrontEndOptions, total=False):
    """What may override a loss's preset: its own options, and its layers'."""


class LossConfig(Config, options=[LossOptions]):
    l1: float
    l2: float
    convergence: float
    log_l1: float
    log_l2: float
    floor: float
    offset: float
    reduction: Reduction

    def resolve(self) -> None:
        if not (self.l1 or self.l2 or self.convergence or self.takes_logarithms):
            raise ValueError("every weight is 0: give l1, l2, convergence, log_l1 or log_l2")
        if self.takes_logarithms and self.floor + self.offset < 1e-30:
            raise ValueError("log_l1 and log_l2 need a floor or an offset above 0, or silence would be infinite")

    @property
    def takes_logarithms(self) -> bool:
        return bool(self.log_l1 or self.log_l2)
