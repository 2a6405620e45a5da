"""melfront's kernels in saved graphs. Import this module before you load a file that `keep_kernels` led to.

Importing it registers every op with torch as `torch.ops.melfront.NAME`. The ops' schemas and the fields of their plans
are a stored format, `config.plan.SAVED_OP_FORMAT`.
"""

import copy
import importlib
import pkgutil
from typing import TypeVar

from torch import Tensor, nn

from melfront.kernels import ops as op_files
from melfront.layers.base import Layer

ModuleType = TypeVar("ModuleType", bound=nn.Module)

for _file in pkgutil.iter_modules(op_files.__path__):
    importlib.import_module(f"{op_files.__name__}.{_file.name}")


def copy_of(model: ModuleType) -> ModuleType:
    """deepcopy refuses tensors with a history, such as weight_norm's weight, or an output that a module has kept."""
    kept = (value for part in model.modules() for value in vars(part).values() if isinstance(value, Tensor))
    return copy.deepcopy(model, {id(value): value.detach().clone() for value in kept if not value.is_leaf})


def keep_kernels(model: ModuleType) -> ModuleType:
    """A copy of a model whose TorchScript or `torch.export` form calls melfront's kernels, and so keeps their speed.

    The saved file needs Python and melfront: load it after `import melfront.ops`. It chooses its back end where it
    runs, as `backend="auto"` does. A layer that was built with `backend="portable"` stays in plain torch ops.

    >>> scripted = torch.jit.script(melfront.keep_kernels(melfront.MFCC(16000)))
    >>> scripted(torch.zeros(2, 16000)).shape
    torch.Size([2, 13, 101])
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"keep_kernels takes a torch module, not {type(model).__name__}: for a stream, a StreamStep")
    if not any(isinstance(part, Layer) for part in model.modules()):
        raise TypeError(f"this {type(model).__name__} holds no melfront layer: give the model before it is exported")
    model = copy_of(model)
    for layer in model.modules():
        if isinstance(layer, Layer):
            layer.keep_op(layer.backend != "portable")
    return model
