"""Launching source/spec_augment.cu."""

from torch import Tensor

from melfront.kernels.cuda.small import dense, launch
from melfront.kernels.ops.spec_augment import MaskInputs, MaskPlan

_THREADS, _STRIP = 256, 32
_BLOCKS_FOR_A_MEAN = 8  # each reads the whole item
_MOST_FRAMES = 10**9  # so that twice an index fits in 32 bits


def _run(is_adjoint: bool, source: Tensor, inputs: MaskInputs, plan: MaskPlan) -> Tensor:
    """In the adjoint, the source is the output's gradient and the result is that of the features."""
    (items, rows, frames), target = source.shape, source.new_empty(source.shape)
    if max(rows, frames) > _MOST_FRAMES:
        raise ValueError(f"the CUDA kernel masks at most {_MOST_FRAMES:,} frames: use backend='portable'")
    blocks = -(-frames // _STRIP) if rows else 0
    if plan.fill is None:
        blocks = min(blocks, _BLOCKS_FOR_A_MEAN)
    launch(
        "spec_augment.cu",
        "melfront_spec_augment",
        items * blocks,
        *(dense(source), None if inputs.counts is None else dense(inputs.counts), dense(inputs.draws), target),
        *(rows, frames, blocks),
        *(plan.freq_masks, plan.freq_width, plan.time_masks, plan.time_width, plan.time_millionths),
        *(0.0 if plan.fill is None or is_adjoint else float(plan.fill), plan.fill is None, is_adjoint),
        threads=_THREADS,
    )
    return target


def forward(inputs: MaskInputs, plan: MaskPlan) -> Tensor:
    return _run(False, inputs.features, inputs, plan)


def backward(grad: Tensor, inputs: MaskInputs, plan: MaskPlan, wanted: tuple[str, ...]) -> dict[str, Tensor]:
    return {"features": _run(True, grad, inputs, plan)}
