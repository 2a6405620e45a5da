"""The choice of back end, for every op."""

import os
from typing import Any, NamedTuple

import torch
from torch import Tensor

from melfront import torch_private
from melfront.config.plan import decode_as, encode
from melfront.kernels import failures, probe
from melfront.kernels.backends import BACKENDS, NAMES, Kernel, unknown_settings


class Choice(NamedTuple):
    backend: str
    reason: str


class Use(NamedTuple):
    """All that a choice depends on."""

    op: str
    backend: str  # as it was asked for
    auto_means: str  # MELFRONT_BACKEND
    plan: Any
    sizes: Any
    dtype: torch.dtype
    device: torch.device
    wanted: tuple[str, ...]  # the inputs that need gradients
    is_deterministic: bool


class Decision(NamedTuple):
    choice: Choice
    cacheable: bool  # False if a back end was passed over for a cause that may go away


OPS: dict[str, Any] = {}  # each `Op`, by its name
_choices: dict[tuple[Any, ...], Choice] = {}  # by `Use`. Asking again would be a fifth of a short call's time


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


def _decide(use: Use) -> Choice:
    """A back end that was named and cannot serve gives "portable"."""
    if use.backend == "auto":
        decision = _decide_freely(use)
    elif reason := _why_unfit(use, use.backend):
        decision = Decision(Choice("portable", reason), cacheable=False)
    else:
        decision = Decision(Choice(use.backend, "it was asked for"), cacheable=True)
    if decision.cacheable:
        _choices[use] = decision.choice
    return decision.choice


@torch_private.constant_under_compile
def _decide_for_graph(plan_type: type, sizes_type: type, *fields: Any) -> tuple[str, str]:
    """`_decide` for torch.compile, which hands over no named tuples: the plan and the sizes come encoded."""
    use = Use(*fields)
    choice = _decide(use._replace(plan=decode_as(plan_type, use.plan), sizes=decode_as(sizes_type, use.sizes)))
    return choice.backend, choice.reason


@torch_private.constant_under_compile
def _encode_for_graph(values: tuple[Any, ...]) -> str:
    return encode.__wrapped__(values)


def key_of(plan: Any) -> str:
    """`encode`, in a form that torch.compile can follow."""
    return _encode_for_graph(torch_private.pinned(plan)) if torch.compiler.is_compiling() else encode(plan)


def choose_now(op: Any, backend: str, inputs: Any, plan: Any, wanted: tuple[str, ...]) -> Choice:
    """By the inputs and the plan, whatever is recording or transforming the call."""
    first, auto_means = inputs[0], os.environ.get("MELFRONT_BACKEND") or "auto" if backend == "auto" else ""
    if (named := auto_means or backend) != "auto":
        if named not in NAMES:
            setting = "the environment variable MELFRONT_BACKEND" if auto_means else "backend"
            raise ValueError(f"{setting} must be one of {', '.join(map(repr, NAMES))}, not {named!r}")
        if named == "portable":
            return Choice("portable", "MELFRONT_BACKEND is portable" if auto_means else "it was asked for")
        if not (place := BACKENDS[named]).reads(first):
            reason = f"the input is on {first.device}, and the {place.title} kernel {place.needs}"
            if auto_means:
                return Choice("portable", f"MELFRONT_BACKEND is {named}; {reason}")
            raise refusal(backend, reason)

    sizes = () if op.sizes is None else op.sizes(inputs)
    asked = op.name, backend, auto_means
    given = first.dtype, first.device, wanted, torch.are_deterministic_algorithms_enabled()
    choice: Choice | None
    if torch.compiler.is_compiling():
        choice = Choice(*_decide_for_graph(type(plan), type(sizes), *asked, key_of(plan), key_of(sizes), *given))
    elif (choice := _choices.get(use := (*asked, plan, sizes, *given))) is None or choice.backend in failures.given_up:
        choice = _decide(Use(*use))
    if choice.backend == "portable" and backend != "auto":
        raise refusal(backend, choice.reason)
    return choice


def choose(op: Any, backend: str, inputs: Any, plan: Any, wanted: tuple[str, ...]) -> Choice:
    if torch.jit.is_tracing() or torch.compiler.is_exporting():
        return Choice("portable", "an exported graph holds standard operators only")
    if torch_private.needs_plain_ops():
        return Choice("portable", "torch.func and forward-mode derivatives need plain torch ops")
    if backend == "auto" and type(inputs[0]) is not Tensor and torch_private.has_own_dispatch(inputs[0]):
        return Choice("portable", f"a {type(inputs[0]).__name__} has rules for torch's own ops only")
    return choose_now(op, backend, inputs, plan, wanted)
