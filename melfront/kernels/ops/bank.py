"""A learnable bank's weights, (bands, bins), from its parameter."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from melfront.kernels.op import Kernel, Op, Probe, require_tensor
from melfront.kernels.probe import noise
from melfront.portable.bank import Centres, curve, learned_weights, movable_part


class BankPlan(NamedTuple):
    area_bin_hz: float = 0.0
    fold: bool = False
    curved: bool = False


class BankSizes(NamedTuple):
    bands: int
    bins: int
    axis_points: int


class BankInputs(NamedTuple):
    """`Centres` describes these, and the plan's fields."""

    offsets: Tensor
    corners: Tensor
    bins: Tensor
    movable: Tensor
    axis: Tensor

    def sizes(self) -> BankSizes:
        return BankSizes(self.offsets.shape[0] - 1, self.bins.shape[-1], self.axis.shape[-1])

    def check(self, plan: BankPlan) -> None:
        bands, bins, points = self.sizes()
        shapes = (bands + 1,), (2, bands + 2), (4, bins), (4, bands + 1), (4, points)
        for name, tensor, shape in zip(self._fields, self, shapes):
            require_tensor(name, tensor, shape, self.offsets.dtype, self.offsets)

    def output_shape(self, plan: BankPlan) -> tuple[int, ...]:
        return self.sizes()[:2]

    def portable(self, plan: BankPlan) -> Tensor:
        return learned_weights(Centres(*self, *plan))


def _example(plan: BankPlan, sizes: BankSizes, dtype: torch.dtype) -> BankInputs:
    """Evenly spaced filters, as far as the axis reaches, which is curved like a square root if the plan says so."""
    on_axis = (lambda place: np.sqrt(place + 8.0)) if plan.curved else (lambda place: place + 0.0)
    index, corners = np.arange(sizes.bins), np.linspace(0.3, max(sizes.axis_points - 1.2, 0.9), sizes.bands + 2)
    mirror = 2 * (sizes.bins - 1) - index
    tables = (
        np.stack([corners, on_axis(corners)]),
        np.stack([on_axis(index), np.ones(sizes.bins), on_axis(mirror), (index > 0) & (mirror > index)]),
        movable_part(corners, 0.55),
        curve(on_axis(np.arange(sizes.axis_points + 1))),
    )
    return BankInputs(0.1 * noise(sizes.bands + 1), *(torch.from_numpy(table).to(dtype) for table in tables))


BANK = Op(
    "learned_weights",
    BankInputs,
    BankPlan,
    {"cuda": Kernel("melfront.kernels.cuda.bank", fields=("area_bin_hz", "fold", "curved"), gradients=("offsets",))},
    sizes=BankInputs.sizes,
    probe=Probe(_example),
)


def bank_weights(backend: str, centres: Centres) -> Tensor:
    """For a front-end on this back end. If that has no kernel for the bank, torch ops build the weights."""
    offsets, corners, bins, movable, axis, area_bin_hz, fold, curved = centres
    backend = backend if backend == "auto" or backend in BANK.kernels else "portable"
    return BANK(backend, BankInputs(offsets, corners, bins, movable, axis), BankPlan(area_bin_hz, fold, curved))
