"""Polyphase resampling with one filter for each item, (batch, samples) -> (batch, width), and the new lengths."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from melfront.dsp.polyphase import output_count, polyphases, slowest, tables_of, weight_count
from melfront.kernels.op import Kernel, Op, Probe, require_tensor
from melfront.kernels.probe import noise
from melfront.portable.resample import resample, resampled_lengths

_SAMPLE_TYPES = torch.float32, torch.int16


class ResamplePlan(NamedTuple):
    sizes: tuple[int, ...] = (1, 1, 1)  # the step, the phases and the reach of each filter; see dsp/polyphase.py


def _require_items(wave: Tensor, lengths: Tensor | None, draws: Tensor | None, plan: ResamplePlan) -> None:
    if wave.dim() != 2:
        raise ValueError(f"wave must have the shape (batch, samples), not {list(wave.shape)}")
    if not plan.sizes or len(plan.sizes) % 3 or not 0 < min(plan.sizes) <= max(plan.sizes) < 1 << 24:
        raise ValueError(f"sizes must hold three numbers from 1 to 2^24 for each filter, not {plan.sizes}")
    if lengths is not None:
        require_tensor("lengths", lengths, wave.shape[:1], torch.int64, wave)
    if draws is not None:
        require_tensor("draws", draws, wave.shape[:1], torch.float32, wave)


class ResampleInputs(NamedTuple):
    wave: Tensor
    lengths: Tensor | None  # (batch)
    draws: Tensor | None  # (batch), in [0, 1): they pick each item's filter. Without them, all take the first
    weights: Tensor  # the tables of every filter and of its adjoint

    def check(self, plan: ResamplePlan) -> None:
        _require_items(self.wave, self.lengths, self.draws, plan)
        dtype = torch.float64 if self.wave.dtype is torch.float64 else torch.float32
        require_tensor("weights", self.weights, [weight_count(list(plan.sizes))], dtype, self.wave)

    def output_shape(self, plan: ResamplePlan) -> tuple[int, ...]:
        return self.wave.shape[0], output_count(self.wave.shape[1], slowest(polyphases(list(plan.sizes))))

    def portable(self, plan: ResamplePlan) -> Tensor:
        return resample(self.wave, self.lengths, self.draws, self.weights, list(plan.sizes))


class LengthsInputs(NamedTuple):
    wave: Tensor  # only its shape counts
    lengths: Tensor | None
    draws: Tensor | None

    def check(self, plan: ResamplePlan) -> None:
        _require_items(self.wave, self.lengths, self.draws, plan)

    def output_shape(self, plan: ResamplePlan) -> tuple[int, ...]:
        return self.wave.shape[:1]

    def portable(self, plan: ResamplePlan) -> Tensor:
        return resampled_lengths(self.wave, self.lengths, self.draws, list(plan.sizes))


def _example_items(plan: ResamplePlan, sizes: Any, dtype: torch.dtype) -> LengthsInputs:
    filter = slowest(polyphases(list(plan.sizes)))
    samples = min(20000, 20000 * filter.step // filter.phases + 7)
    wave = noise(4, samples) if dtype.is_floating_point else (3000 * noise(4, samples)).to(dtype)
    lengths = torch.tensor([samples, samples - 1, samples // 2, samples // 7])
    return LengthsInputs(wave, lengths, torch.from_numpy(np.array([0.0, 0.4, 0.6, 0.999], np.float32)))


def _example(plan: ResamplePlan, sizes: Any, dtype: torch.dtype) -> ResampleInputs:
    """Any response will do, but each filter's two tables must be made of the same one."""
    flat = list(plan.sizes)
    responses = [np.linspace(1, 0, reach + 1) ** 2 for reach in flat[2::3]]
    return ResampleInputs(*_example_items(plan, sizes, dtype), torch.from_numpy(tables_of(flat, responses)).float())


RESAMPLE = Op(
    "resample",
    ResampleInputs,
    ResamplePlan,
    {
        "numba": Kernel("melfront.kernels.cpu.resample", ("sizes",), gradients=("wave",), dtypes=_SAMPLE_TYPES),
        "cuda": Kernel("melfront.kernels.cuda.resample", ("sizes",), gradients=("wave",), dtypes=_SAMPLE_TYPES),
    },
    probe=Probe(_example),
)

# On a GPU, one launch stands for the half a dozen small torch operations that each filter would take.
RESAMPLED_LENGTHS = Op(
    "resampled_lengths",
    LengthsInputs,
    ResamplePlan,
    {"cuda": Kernel("melfront.kernels.cuda.resample", ("sizes",), dtypes=_SAMPLE_TYPES)},
    dtype=lambda inputs, plan: torch.int64,
    probe=Probe(_example_items),
)
