"""A learnable bank's weights in one launch, and its parameter's gradient in another."""

from torch import Tensor

from melfront.kernels.cuda import program
from melfront.kernels.cuda.launch import device_of
from melfront.kernels.ops.bank import BankInputs, BankPlan

_BUILD_BLOCK, _ADJOINT_BLOCK = (128, 1, 1), (512, 1, 1)  # as in bank.cu


def _launch(
    name: str, inputs: BankInputs, plan: BankPlan, blocks: int, block: tuple[int, int, int], *more: Tensor
) -> None:
    device = device_of(inputs.offsets)
    cubin = program.bank(*inputs.sizes(), plan.area_bin_hz, plan.fold, plan.curved, device.arch)
    device.launch(cubin, name, (blocks, 1, 1), block, (*map(Tensor.contiguous, inputs), *more))


def forward(inputs: BankInputs, plan: BankPlan) -> Tensor:
    weights = inputs.offsets.new_empty(inputs.output_shape(plan))
    _launch("melfront_bank", inputs, plan, weights.shape[0], _BUILD_BLOCK, weights)
    return weights


def backward(grad: Tensor, inputs: BankInputs, plan: BankPlan, wanted: tuple[str, ...]) -> dict[str, Tensor]:
    result = grad.new_empty(inputs.offsets.shape)
    _launch("melfront_bank_adjoint", inputs, plan, 1, _ADJOINT_BLOCK, grad.resolve_neg().contiguous(), result)
    return {"offsets": result}
