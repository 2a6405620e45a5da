"""The choice of back end."""

from typing import NamedTuple

import torch
from torch import Tensor

from melfront import torch_private
from melfront.config.checks import one_of
from melfront.config.plan import Plan
from melfront.kernels import ops, probe
from melfront.kernels.backends import BACKENDS, require_support, why_unsupported
from melfront.kernels.failures import KernelUnavailable, give_up, why_given_up
from melfront.kernels.observers import is_observed
from melfront.kernels.operands import Operands
from melfront.portable.bank import Centres, learned_weights


class Choice(NamedTuple):
    backend: str
    reason: str


_GROUNDS = {True: "it passed a probe", False: "it covers this case"}  # on a GPU, and elsewhere
_SHORT = 2**24  # samples; no back end's answer depends on a length below this
_first_choices: dict[tuple[object, ...], Choice] = {}


def checked_backend(backend: str, plan: Plan, n_mels: int | None) -> str:
    if one_of("auto", "portable", *BACKENDS)("backend", backend) in BACKENDS:
        require_support(backend, plan, n_mels)
    return backend


def _is_on_gpu(wave: Tensor) -> bool:
    return wave.is_cuda  # ROCm too


def _wanted_gradients(operands: Operands, centres: Centres | None) -> tuple[bool, bool]:
    """Of the waveform, and of the bank."""
    if not torch.is_grad_enabled():
        return False, False
    learned = operands.weights if centres is None else centres.offsets
    return operands.wave.requires_grad, learned is not None and learned.requires_grad


def _why_probe_fails(backend: str, operands: Operands, key: str, centres: Centres | None) -> str:
    wave, weights, dct = operands.wave, operands.weights, operands.dct
    is_deterministic = torch.are_deterministic_algorithms_enabled()
    if is_deterministic and not BACKENDS[backend].REPEATABLE:
        return f"deterministic algorithms are on, and the {backend} kernel's gradients do not repeat"
    if not torch.compiler.is_compiling() and torch_private.is_fake(wave):
        return "a fake tensor has no device to probe"
    fault, slowness = probe.verdict(
        backend,
        key,
        None if weights is None else int(weights.shape[0]),
        None if dct is None else int(dct.shape[0]),
        wave.dtype if wave.dtype in BACKENDS[backend].SAMPLE_TYPES else torch.float32,
        wave.device,
        *_wanted_gradients(operands, centres),
    )
    return fault if fault or is_deterministic else slowness  # a timing must not decide what has to repeat


def _choose_freely(operands: Operands, plan: Plan, key: str, centres: Centres | None) -> Choice:
    on_gpu = _is_on_gpu(operands.wave)
    reasons: list[str] = []
    for name, backend in BACKENDS.items():
        if on_gpu != backend.ON_GPU:
            continue
        reason = why_unsupported(name, plan, operands.n_bands, operands.wave) or why_given_up(name)
        if on_gpu and not reason:
            reason = _why_probe_fails(name, operands, key, centres)
        if not reason:
            return Choice(name, "; ".join([*reasons, _GROUNDS[on_gpu]]))
        if reason not in reasons:
            reasons.append(reason)
    return Choice("portable", "; ".join(reasons))


def _recall_or_choose(operands: Operands, plan: Plan, key: str, centres: Centres | None) -> Choice:
    """Asking again would be a fifth of a short call's time. Only a first choice is kept: a refusal's cause may pass."""
    wave, _, _, _, weights, dct = operands
    if torch.compiler.is_compiling() or type(wave) is not Tensor or wave.shape[1] >= _SHORT:
        return _choose_freely(operands, plan, key, centres)
    shapes = None if weights is None else weights.shape, None if dct is None else dct.shape
    modes = _wanted_gradients(operands, centres), torch.are_deterministic_algorithms_enabled()
    use = key, wave.dtype, wave.device, shapes, modes
    if (choice := _first_choices.get(use)) is None or why_given_up(choice.backend):
        choice = _choose_freely(operands, plan, key, centres)
        if choice.reason in _GROUNDS.values():
            _first_choices[use] = choice
    return choice


def choose(backend: str, operands: Operands, plan: Plan, key: str, centres: Centres | None = None) -> Choice:
    if backend == "portable":
        return Choice("portable", "it was asked for")
    if torch.jit.is_tracing() or torch.compiler.is_exporting():
        return Choice("portable", "an exported graph holds standard operators only")
    if torch_private.is_under_transform() or torch_private.is_in_forward_mode():
        return Choice("portable", "torch.func and forward-mode derivatives need plain torch ops")
    if backend == "auto":
        return _recall_or_choose(operands, plan, key, centres)
    require_support(backend, plan, operands.n_bands, operands.wave)
    return Choice(backend, "it was asked for")


def _learned_weights(centres: Centres, backend: str, may_fall_back: bool) -> Tensor:
    try:
        return learned_weights(centres) if backend == "portable" else BACKENDS[backend].learned_weights(centres)
    except KernelUnavailable as error:
        if not may_fall_back:
            raise
        give_up(backend, error)
        return learned_weights(centres)


def features(backend: str, operands: Operands, plan: Plan, key: str, centres: Centres | None = None) -> Tensor:
    """(batch, samples) -> (batch, rows, frames), by the back end that `choose` picks.

    With `centres`, the weights are built from them, and those of the operands give only their shape.
    """
    may_fall_back, backend = backend == "auto", choose(backend, operands, plan, key, centres).backend
    if centres is not None:
        operands = operands._replace(weights=_learned_weights(centres, backend, may_fall_back))
    if backend == "portable":
        return operands.portable(plan)
    if operands.wave.dtype not in BACKENDS[backend].SAMPLE_TYPES:
        operands = operands.as_floats()
    if is_observed(operands):
        return torch.ops.melfront.features(*operands, key, backend, may_fall_back)
    operands.check(plan)
    for tensor in operands if torch.is_grad_enabled() else ():
        if tensor is not None and tensor.requires_grad:
            return ops.Features.apply(*operands, key, backend, may_fall_back)
    return ops.run_forward(operands, key, backend, may_fall_back)
