"""The front-end's CUDA kernels, as its op calls them."""

from torch import Tensor

from melfront.config.plan import Plan, encode
from melfront.kernels.cuda import launch
from melfront.kernels.ops.features import Operands


def forward(operands: Operands, plan: Plan) -> Tensor:
    return launch.forward(operands, encode(plan))


def backward(grad: Tensor, operands: Operands, plan: Plan, wanted: tuple[str, ...]) -> dict[str, Tensor]:
    wave_grad, weight_grad = launch.backward(grad, operands, encode(plan), "wave" in wanted, "weights" in wanted)
    return {"wave": wave_grad, "weights": weight_grad}
