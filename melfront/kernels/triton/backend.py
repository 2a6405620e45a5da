"""The front-end's Triton kernels, as its op calls them. They read float32, and lengths inside the waveform."""

from torch import Tensor

from melfront.config.plan import Plan, encode
from melfront.kernels.adjoints import whole_backward
from melfront.kernels.ops.features import Operands
from melfront.kernels.triton import launch


def forward(operands: Operands, plan: Plan) -> Tensor:
    return launch.forward(operands.as_floats().clamped(), encode(plan))


def backward(grad: Tensor, operands: Operands, plan: Plan, wanted: tuple[str, ...]) -> dict[str, Tensor]:
    return whole_backward(launch, grad, operands.as_floats().clamped(), plan, wanted)
