"""The choice of back end."""

from typing import NamedTuple

import torch
from torch import Tensor

from melfront import torch_private
from melfront.config.checks import one_of
from melfront.config.plan import Plan
from melfront.kernels import ops, probe
from melfront.kernels.backends import BACKENDS, require_support, why_unsupported
from melfront.kernels.operands import Operands
from melfront.portable.learned_bank import Centres, learned_weights


class Choice(NamedTuple):
    backend: str
    reason: str


_NUMBA = Choice("numba", "float32 on the CPU, at a size that the kernel covers")
_PLAIN_TYPES = {Tensor, type(None)}


def checked_backend(backend: str, plan: Plan, n_mels: int | None) -> str:
    if one_of("auto", "portable", "numba", "triton")("backend", backend) in ("numba", "triton"):
        require_support(backend, plan, n_mels)
    return backend


def _is_on_gpu(wave: Tensor) -> bool:
    return wave.is_cuda  # ROCm too


def _choose_on_gpu(operands: Operands, plan: Plan, key: str) -> Choice:
    wave, n_mels, dct = operands.wave, operands.n_bands, operands.dct
    if reason := why_unsupported("triton", plan, n_mels, wave):
        return Choice("portable", reason)
    if torch.are_deterministic_algorithms_enabled():
        return Choice("portable", "deterministic algorithms are on, and a timing must not decide")
    if not torch.compiler.is_compiling() and torch_private.is_fake(wave):
        return Choice("portable", "a fake tensor has no device to probe")
    reason = probe.objection(key, n_mels, None if dct is None else int(dct.shape[0]), str(wave.device))
    return Choice("portable", reason) if reason else Choice("triton", "it agreed on a probe, and was faster")


def choose(backend: str, operands: Operands, plan: Plan, key: str, centres: Centres | None = None) -> Choice:
    if backend == "portable":
        return Choice("portable", "it was asked for")
    if torch.jit.is_tracing() or torch.compiler.is_exporting():
        return Choice("portable", "an exported graph holds standard operators only")
    if torch_private.is_under_transform() or torch_private.is_in_forward_mode():
        return Choice("portable", "torch.func and forward-mode derivatives need plain torch ops")
    if backend != "auto":
        require_support(backend, plan, operands.n_bands, operands.wave)
        return Choice(backend, "it was asked for")
    if _is_on_gpu(operands.wave):
        return _choose_on_gpu(operands, plan, key)
    reason = why_unsupported("numba", plan, operands.n_bands, operands.wave)
    return Choice("portable", reason) if reason else _NUMBA


def _is_observed(operands: Operands) -> bool:
    """Whether a compiler, a mode, a profiler or a tensor subclass needs to see the op. The dispatcher's round trip
    takes as long as a short clip does, so the kernel is called directly otherwise."""
    if torch.compiler.is_compiling() or torch_private.is_dispatch_watched():
        return True
    return not _PLAIN_TYPES.issuperset(map(type, operands))


def features(backend: str, operands: Operands, plan: Plan, key: str, centres: Centres | None = None) -> Tensor:
    """(batch, samples) -> (batch, rows, frames), by the back end that `choose` picks.

    With `centres`, the weights are built from them, and those of the operands give only their shape.
    """
    backend = choose(backend, operands, plan, key, centres).backend
    if centres is not None:
        operands = operands._replace(weights=learned_weights(centres))
    if backend == "portable":
        return operands.portable(plan)
    if operands.wave.dtype not in BACKENDS[backend].SAMPLE_TYPES:
        operands = operands.as_floats()
    if _is_observed(operands):
        return torch.ops.melfront.features(*operands, key, backend)
    for tensor in operands if torch.is_grad_enabled() else ():
        if tensor is not None and tensor.requires_grad:
            return ops.Features.apply(*operands, key, backend)
    operands.check(plan)
    return BACKENDS[backend].forward(operands, key)
