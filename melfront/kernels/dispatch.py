"""The choice of back end, for every op."""

import os
from typing import Any, NamedTuple

import torch
from torch import Tensor

from melfront import torch_private
from melfront.config.plan import decode_as, encode
from melfront.kernels import failures, probe
from melfront.kernels.backends import BACKENDS, NAMES, Kernel, unknown_settings
from melfront.kernels.preloading import Preloader


class Choice(NamedTuple):
    backend: str
    reason: str


class Use(NamedTuple):
    """All that a choice depends on."""

    op: str
    backend: str  # as it was asked for
    auto_means: str  # MELFRONT_BACKEND
    dtype: torch.dtype
    device: torch.device
    wanted: tuple[str, ...]  # the inputs that need gradients
    is_deterministic: bool
    plan: Any
    sizes: Any


class Decision(NamedTuple):
    choice: Choice
    cacheable: bool  # False if a back end was passed over for a cause that may go away


OPS: dict[str, Any] = {}  # each `Op`, by its name
_preloader = Preloader(OPS)
_choices: dict[tuple[Any, ...], Choice] = {}  # asking again would be a fifth of a short call's time
# Every call looks at MELFRONT_BACKEND. For a name that is not set, `os.environ.get` raises and catches two exceptions,
# so the remembered choices are keyed by the entry in the plain dict behind it.
_ENVIRONMENT = getattr(os.environ, "_data", os.environ)
_VARIABLE = getattr(os.environ, "encodekey", str)("MELFRONT_BACKEND")


def refusal(backend: str, reason: str) -> ValueError:
    return ValueError(f"backend={backend!r} cannot serve: {reason}. Use backend='auto'")


def why_declined(op: Any, backend: str, plan: Any, sizes: Any) -> str:
    """Why an op has no kernel for this plan on this back end, or "". With `sizes` of None they are not yet known."""
    kernel: Kernel | None = op.kernels.get(backend)
    if kernel is None:
        return f"{op.name} has no {BACKENDS[backend].title} kernel"
    if unknown := ", ".join(unknown_settings(plan, kernel.fields)):
        return f"the {BACKENDS[backend].title} kernel has no {unknown}"
    return "" if kernel.why_not is None or sizes is None else kernel.why_not(plan, sizes)


def _why_unfit(use: Use, backend: str) -> str:
    op = OPS[use.op]
    if reason := why_declined(op, backend, use.plan, use.sizes):
        return reason
    if use.dtype not in (dtypes := op.kernels[backend].dtypes):
        names = ", ".join(str(dtype).removeprefix("torch.") for dtype in dtypes)
        return f"the input is {use.dtype}, and the {BACKENDS[backend].title} kernel takes {names}"
    return BACKENDS[backend].why_absent()


def _is_on_gpu(device: torch.device) -> bool:
    return device.type == "cuda"  # ROCm too


def _objection(use: Use, backend: str) -> tuple[str, bool]:
    """Why "auto" passes over a back end, or ""; and whether that answer lasts."""
    if reason := _why_unfit(use, backend):
        return reason, True
    if backend in failures.given_up:
        return failures.given_up[backend], False
    if not _is_on_gpu(use.device):
        return "", True
    op = OPS[use.op]
    kernel = op.kernels[backend]
    if use.is_deterministic and not kernel.repeatable:
        return f"deterministic algorithms are on, and the {backend} kernel's gradients do not repeat", True
    wanted = use.wanted if set(use.wanted) <= set(kernel.gradients) else ()
    verdict = probe.verdict(probe.Case(op, backend, use.plan, use.sizes, use.dtype, use.device, wanted))
    # A timing must not decide what has to repeat.
    return verdict.fault or ("" if use.is_deterministic else verdict.slowness), verdict.lasts


def _decide_freely(use: Use) -> Decision:
    on_gpu = _is_on_gpu(use.device)
    if use.auto_means != "auto":
        candidates, reasons = [use.auto_means], [f"MELFRONT_BACKEND is {use.auto_means}"]
    elif on_gpu or use.device.type == "cpu":
        candidates, reasons = [name for name, backend in BACKENDS.items() if backend.on_gpu == on_gpu], []
    else:
        candidates, reasons = [], [f"the input is on {use.device}, where no kernel runs"]
    cacheable = True
    for backend in candidates:
        reason, lasts = _objection(use, backend)
        cacheable &= lasts
        if not reason:
            reasons.append("it passed a probe" if on_gpu else "it covers this case")
            return Decision(Choice(backend, "; ".join(reasons)), cacheable)
        if reason not in reasons:
            reasons.append(reason)
    return Decision(Choice("portable", "; ".join(reasons)), cacheable)


def _decide(use: Use) -> Decision:
    """A back end that was named and cannot serve gives "portable"."""
    if use.backend == "auto":
        return _decide_freely(use)
    if reason := _why_unfit(use, use.backend):
        return Decision(Choice("portable", reason), cacheable=False)
    return Decision(Choice(use.backend, "it was asked for"), cacheable=True)


@torch_private.constant_under_compile
def _decide_for_graph(plan_type: type, sizes_type: type, *fields: Any) -> tuple[str, str]:
    """`_decide` for torch.compile, which hands over no named tuples: the plan and the sizes come encoded."""
    use = Use(*fields)
    choice = _decide(use._replace(plan=decode_as(plan_type, use.plan), sizes=decode_as(sizes_type, use.sizes))).choice
    return choice.backend, choice.reason


@torch_private.constant_under_compile
def _encode_for_graph(values: tuple[Any, ...]) -> str:
    return encode.__wrapped__(values)


def key_of(plan: Any) -> str:
    """`encode`, in a form that torch.compile can follow."""
    return _encode_for_graph(torch_private.pinned(plan)) if torch.compiler.is_compiling() else encode(plan)


def _choose_afresh(op: Any, backend: str, inputs: Any, plan: Any, wanted: tuple[str, ...]) -> Decision:
    first, auto_means = inputs[0], (os.environ.get("MELFRONT_BACKEND") or "auto") if backend == "auto" else ""
    if (named := auto_means or backend) not in NAMES:
        setting = "the environment variable MELFRONT_BACKEND" if auto_means else "backend"
        raise ValueError(f"{setting} must be one of {', '.join(map(repr, NAMES))}, not {named!r}")
    if named == "portable":
        reason = "MELFRONT_BACKEND is portable" if auto_means else "it was asked for"
        return Decision(Choice("portable", reason), cacheable=True)

    place, sizes = BACKENDS.get(named), () if op.sizes is None else op.sizes(inputs)
    use = op.name, backend, auto_means, first.dtype, first.device, wanted, torch.are_deterministic_algorithms_enabled()
    if place is not None and not place.reads(first):
        reason = f"the input is on {first.device}, and the {place.title} kernel {place.needs}"
        choice, cacheable = Choice("portable", reason), False
    elif torch.compiler.is_compiling():
        choice = Choice(*_decide_for_graph(type(plan), type(sizes), *use, key_of(plan), key_of(sizes)))
        cacheable = False
    else:
        choice, cacheable = _decide(Use(*use, plan, sizes))
        # An emulator lets a GPU back end read CPU tensors, and may be gone by the next call.
        cacheable &= place is None or place.on_gpu == _is_on_gpu(first.device)
    if choice.backend == "portable" and backend != "auto":
        raise refusal(backend, choice.reason)
    return Decision(choice, cacheable)


def choose_now(op: Any, backend: str, inputs: Any, plan: Any, wanted: tuple[str, ...]) -> Choice:
    """For a call that is being run, whatever may be recording it."""
    first = inputs[0]
    sizes, is_deterministic = op.sizes and op.sizes(inputs), torch.are_deterministic_algorithms_enabled()
    use = op, backend, _ENVIRONMENT.get(_VARIABLE), first.dtype, first.device, wanted, is_deterministic, plan, sizes
    choice = _choices.get(use)
    if choice is None or choice.backend in failures.given_up:
        choice, cacheable = _choose_afresh(op, backend, inputs, plan, wanted)
        if cacheable:
            _choices[use] = choice
        if choice.backend == "numba":
            _preloader.note(op, inputs, plan, sizes or ())
    return choice


def choose(op: Any, backend: str, inputs: Any, plan: Any, wanted: tuple[str, ...]) -> Choice:
    if torch.jit.is_tracing() or torch.compiler.is_exporting():
        return Choice("portable", "an exported graph holds standard operators only")
    if torch_private.needs_plain_ops():
        return Choice("portable", "torch.func and forward-mode derivatives need plain torch ops")
    if backend == "auto" and type(inputs[0]) is not Tensor and torch_private.has_own_dispatch(inputs[0]):
        return Choice("portable", f"a {type(inputs[0]).__name__} has rules for torch's own ops only")
    if torch.compiler.is_compiling():
        return _choose_afresh(op, backend, inputs, plan, wanted).choice
    return choose_now(op, backend, inputs, plan, wanted)
