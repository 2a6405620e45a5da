"""What the back ends share in saying what they serve."""

import torch
from torch import Tensor

from melfront.config.plan import Plan


class KernelUnavailable(RuntimeError):
    """A back end's compiler could not be loaded, or failed."""


def smooth_sizes(low: int, high: int) -> frozenset[int]:
    """The even numbers in a range whose factors are 2, 3, 5 and 7."""
    sizes = {2}
    for prime in (2, 3, 5, 7):
        sizes = {size * prime**power for size in sizes for power in range(13) if size * prime**power <= high}
    return frozenset(size for size in sizes if size >= low)


def why_not_fused(plan: Plan, wave: Tensor | None) -> str:
    """Why no fused kernel serves, or ""."""
    if plan.log_place == "bins":
        return "log_first=True needs the whole spectrogram"
    if plan.frames.power not in (1, 2):
        return f"power={plan.frames.power:g} is neither 1 nor 2"
    if plan.log.span >= 0 and plan.energy != "none":
        return "the fused kernels have no form of top_db with an energy row"
    if wave is not None and wave.dtype is torch.float64:
        return f"the input is {wave.dtype}, and the fused kernels are float32"
    return ""
