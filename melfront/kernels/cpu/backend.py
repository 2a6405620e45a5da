"""The front-end's Numba kernel, as its op calls it."""

import torch
from torch import Tensor

from melfront.config.plan import Plan, encode
from melfront.kernels.adjoints import whole_backward
from melfront.kernels.cpu import launch
from melfront.kernels.ops.features import Operands
from melfront.portable.framing import within

_SAMPLE_TYPES = torch.float32, torch.int16  # read as they lie; other waveforms are made float32 first


def forward(operands: Operands, plan: Plan) -> Tensor:
    return launch.forward(operands if operands.wave.dtype in _SAMPLE_TYPES else operands.as_floats(), encode(plan))


def backward(grad: Tensor, operands: Operands, plan: Plan, wanted: tuple[str, ...]) -> dict[str, Tensor]:
    operands = operands if operands.wave.dtype in _SAMPLE_TYPES else operands.as_floats()
    grads = whole_backward(launch, grad, operands, plan, wanted)
    n_samples, lengths = operands.wave.shape[1], operands.lengths
    if "wave" in wanted and grads["wave"].shape[1] > n_samples:
        # Pre-emphasis carried each item's last sample into the silence after it, which itself has no gradient.
        own = grads["wave"][:, :n_samples]
        grads["wave"] = own.contiguous() if lengths is None else own.where(within(lengths, n_samples), 0.0)
    return grads
