"""Launching source/resample.cu. The filters' sizes are compiled in, so that no table of them must be put on the device,
and the divisions of a single filter are by constants."""

import functools

import numpy as np
import torch
from torch import Tensor

from melfront.dsp.polyphase import polyphases
from melfront.kernels.cuda import compiler
from melfront.kernels.cuda.device import Device
from melfront.kernels.cuda.launch import device_of
from melfront.kernels.cuda.small import THREADS, dense
from melfront.kernels.ops.resample import LengthsInputs, ResampleInputs, ResamplePlan

_REPEATS = 4  # outputs for each thread


@functools.lru_cache(maxsize=256)
def _compiled(sizes: tuple[int, ...], is_adjoint: bool, dtype: torch.dtype, device: Device) -> tuple[bytes, set[int]]:
    """The binary, and the filters' stretches: the whole periods that a block's threads cover side by side."""
    cases, stretches = [], set()
    for choice, filter in enumerate(polyphases(list(sizes), is_adjoint)):
        periods = -(-THREADS // filter.phases)
        fields = *filter, periods * filter.phases, periods * filter.step
        cases.append(f"{f'case {choice}' if choice else 'default'}: return {{{', '.join(map(str, fields))}}};")
        stretches.add(periods * filter.phases)
    header = [
        f"using Sample = {'short' if dtype is torch.int16 else 'float'};",
        f"constexpr int THREADS = {THREADS}, REPEATS = {_REPEATS}, FILTERS = {len(cases)};",
        f"constexpr bool IS_ADJOINT = {int(is_adjoint)};",
        "inline Filter filter_at(int choice) { switch (choice) {",
        *cases,
        "} }",
    ]
    return compiler.cubin("resample.cu", {"resample_filters.cuh": "\n".join(header)}, device.arch), stretches


def _dense(*tensors: Tensor | None) -> list[Tensor | None]:
    return [None if tensor is None else dense(tensor) for tensor in tensors]


def _run(is_adjoint: bool, source: Tensor, target: Tensor, inputs: ResampleInputs, plan: ResamplePlan) -> Tensor:
    if target.numel() == 0:
        return target
    device, (items, width) = device_of(source), target.shape
    binary, stretches = _compiled(plan.sizes, is_adjoint, source.dtype, device)
    threads = max(-(-width // (_REPEATS * stretch)) * stretch for stretch in stretches)
    if threads >= 1 << 31:
        raise ValueError(f"the CUDA kernel cannot make {width:,} samples in one item: cut the item, or stream it")
    blocks = -(-threads // THREADS)
    tensors = _dense(source, inputs.lengths, inputs.draws, inputs.weights, target)
    arguments = *tensors, np.int64(source.shape[1]), np.int64(width), np.int32(blocks)
    device.launch(binary, "melfront_resample", (items * blocks, 1, 1), (THREADS, 1, 1), arguments)
    return target


def _new_lengths(inputs: LengthsInputs, plan: ResamplePlan) -> Tensor:
    wave, (items, samples) = inputs.wave, inputs.wave.shape
    counts = wave.new_empty(items, dtype=torch.int64)
    if items > 0:
        device = device_of(wave)
        binary = _compiled(plan.sizes, False, wave.dtype, device)[0]
        arguments = *_dense(inputs.lengths, inputs.draws, counts), np.int64(samples), np.int32(items)
        device.launch(binary, "melfront_resampled_lengths", (-(-items // THREADS), 1, 1), (THREADS, 1, 1), arguments)
    return counts


def forward(inputs: ResampleInputs | LengthsInputs, plan: ResamplePlan) -> Tensor:
    """Of either op: their kernels are in one binary."""
    if isinstance(inputs, LengthsInputs):
        return _new_lengths(inputs, plan)
    return _run(False, inputs.wave, inputs.weights.new_empty(inputs.output_shape(plan)), inputs, plan)


def backward(grad: Tensor, inputs: ResampleInputs, plan: ResamplePlan, wanted: tuple[str, ...]) -> dict[str, Tensor]:
    return {"wave": _run(True, grad, grad.new_empty(inputs.wave.shape), inputs, plan)}
