"""The front-end's Numba kernel, as its op calls it."""

import torch
from torch import Tensor

from melfront.config.plan import Plan, encode
from melfront.kernels.adjoints import whole_backward
from melfront.kernels.cpu import launch
from melfront.kernels.ops.features import Operands
from melfront.portable.framing import within


def readable(operands: Operands) -> Operands:
    """The kernel reads float32 and int16 as they lie. Other waveforms are made float32 first."""
    return operands if operands.wave.dtype in (torch.float32, torch.int16) else operands.as_floats()


def own_samples(wave_grad: Tensor, operands: Operands) -> Tensor:
    """Pre-emphasis carries each item's last sample into a duration's silence, which itself has no gradient."""
    n_samples, lengths = operands.wave.shape[1], operands.lengths
    if wave_grad.shape[1] == n_samples:
        return wave_grad
    own = wave_grad[:, :n_samples]
    return own.contiguous() if lengths is None else own.where(within(lengths, n_samples), 0.0)


def forward(operands: Operands, plan: Plan) -> Tensor:
    return launch.forward(readable(operands), encode(plan))


def backward(grad: Tensor, operands: Operands, plan: Plan, wanted: tuple[str, ...]) -> dict[str, Tensor]:
    grads = whole_backward(launch, grad, readable(operands), plan, wanted)
    if "wave" in wanted:
        grads["wave"] = own_samples(grads["wave"], operands)
    return grads
