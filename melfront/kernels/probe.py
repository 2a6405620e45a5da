"""Whether a GPU kernel is right, and the faster path, for one use of one configuration on one device."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from melfront import torch_private
from melfront.kernels.backends import load
from melfront.messages import warn

_ROUNDS = 3  # of timing, at most
_TOLERANCE = 1e-3  # of the norm; rounding gives 1e-5 at most, and any fault far more


class Probe(NamedTuple):
    """How to try an op's kernels."""

    # (plan, sizes, dtype of the first input) -> inputs on the CPU, so small that the definition needs under 64 MB
    example: Callable[[Any, Any, torch.dtype], Any]
    sparse: tuple[str, ...] = ()  # inputs whose zeros get no gradient from a kernel
    smaller_plan: Callable[[Any], Any] | None = None  # for a plan that makes even a small input take much memory


class Case(NamedTuple):
    op: Any
    backend: str
    plan: Any
    sizes: Any
    dtype: torch.dtype
    device: torch.device
    wanted: tuple[str, ...]  # the gradients that the caller takes from the kernel


class Verdict(NamedTuple):
    fault: str = ""  # why the kernel cannot be used
    slowness: str = ""  # how much slower it is than the definition
    lasts: bool = True  # False if the cause may go away


class _NotTheKernel(Exception):
    """The probe itself failed, which says nothing about the kernel."""


_verdicts: dict[Case, Verdict] = {}
_warned: set[str] = set()
_lock = threading.Lock()


def noise(*shape: int, seed: int = 0) -> Tensor:
    """Standard normal float32 on the CPU, which leaves torch's generators alone."""
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(size=shape, dtype=np.float32))


def example_frames(rows: int = 6, frames: int = 701) -> tuple[Tensor, Tensor]:
    """Features and frame counts, for an op's example."""
    return noise(4, rows, frames), torch.tensor([frames, frames - 1, frames // 2, frames // 7])


def defined_gradients(
    grad: Tensor, inputs: Any, plan: Any, wanted: tuple[str, ...]
) -> tuple[Tensor, dict[str, Tensor | None]]:
    """The definition's result, and its gradients. In grad mode they have a graph, for second derivatives."""
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # By views, so that an input that was computed from another does not add to the other's gradient here.
        varied = {name: getattr(inputs, name).view_as(getattr(inputs, name)) for name in wanted}
        result = inputs._replace(**varied).portable(plan)
    if not (wanted and result.requires_grad):
        return result, dict.fromkeys(wanted)
    found = torch.autograd.grad(result, list(varied.values()), grad, create_graph=create_graph, allow_unused=True)
    return result, dict(zip(wanted, found))


@contextlib.contextmanager
def _outside_the_kernel() -> Iterator[None]:
    try:
        yield
    except torch.OutOfMemoryError:
        raise
    except Exception as error:
        raise _NotTheKernel(f"{type(error).__name__}: {error}") from error


def _wait_for(results: dict[str, Tensor]) -> dict[str, Tensor]:
    results["values"].flatten()[:1].cpu()  # a fault on the device shows here, and so is blamed on the right code
    return results


def _seconds(step: Callable[[], object]) -> float:
    start = time.perf_counter()
    step()
    return time.perf_counter() - start


def _require_agreement(case: Case, inputs: Any, ours: dict[str, Tensor], expected: dict[str, Tensor]) -> None:
    for name, right in expected.items():
        what = "values" if name == "values" else f"gradient of {name}"
        if ours[name].shape != right.shape:
            raise ArithmeticError(f"{case.op.name} has the wrong shape in its {what}")
        kind = torch.promote_types(right.dtype, torch.float32)
        counted = getattr(inputs, name) != 0 if name in case.op.probe.sparse else 1
        found, right = ours[name].to(right.dtype).to(kind) * counted, right.to(kind) * counted
        if not (error := float((found - right).norm() / right.norm().clamp(min=1e-30))) <= _TOLERANCE:
            raise ArithmeticError(
                f"{case.op.name} disagrees with the portable path in its {what}, by {error:.1e} of the norm"
            )


def _try_kernel(case: Case) -> str:
    """Raises if the kernel is wrong, and says by how much if it is the slower."""
    op, wanted = case.op, case.wanted
    with _outside_the_kernel():
        plan = case.plan if op.probe.smaller_plan is None else op.probe.smaller_plan(case.plan)
        example = op.probe.example(plan, case.sizes, case.dtype)
        inputs = op.inputs_type(*(None if tensor is None else tensor.to(case.device) for tensor in example))
        inputs.check(plan)
        for name in wanted:
            getattr(inputs, name).requires_grad_()
        shape, dtype = inputs.output_shape(plan), torch.float32 if op.dtype is None else op.dtype(inputs, plan)
        grad = torch.view_as_complex(noise(*shape, 2, seed=1)) if dtype.is_complex else noise(*shape, seed=1)
        grad = grad.to(case.device, dtype)

    def by_kernel() -> dict[str, Tensor]:
        code = load(op.kernels[case.backend].code, case.backend)
        values = code.forward(inputs, plan)
        return _wait_for({"values": values, **(code.backward(grad, inputs, plan, wanted) if wanted else {})})

    def by_definition() -> dict[str, Tensor]:
        with _outside_the_kernel():
            values, grads = defined_gradients(grad, inputs, plan, wanted)
            return _wait_for(
                {"values": values.detach()} | {name: one for name, one in grads.items() if one is not None}
            )

    _require_agreement(case, inputs, by_kernel(), by_definition())
    kernel_time = defined_time = float("inf")
    for _ in range(_ROUNDS):
        kernel_time, defined_time = min(kernel_time, _seconds(by_kernel)), min(defined_time, _seconds(by_definition))
        if kernel_time < defined_time:
            return ""
    return f"the {case.backend} kernel took {kernel_time / defined_time:.1f} times the portable path's time"


def _judge(case: Case) -> Verdict:
    try:
        with torch.inference_mode(False), torch.no_grad():
            return Verdict(slowness=_try_kernel(case))
    except torch.OutOfMemoryError:
        return Verdict(f"{case.device} has no memory for a probe just now", lasts=False)
    except _NotTheKernel as error:
        return Verdict(f"the probe could not run the portable path: {error}", lasts=False)
    except Exception as error:  # a compiler or a driver can raise anything
        fault = f"the {case.backend} kernel failed on {case.device}: {type(error).__name__}: {error}"
        return Verdict(fault, lasts=not sys.is_finalizing())


def _judge_apart(case: Case) -> Verdict:
    """In a new thread, which has none of the caller's modes: autocast, checkpointing's hooks, a profiler ..."""
    # A backward pass runs on the very thread that the probe's own would wait for.
    if torch_private.is_in_backward() or sys.is_finalizing():
        return _judge(case)
    found: list[Verdict] = []
    thread = threading.Thread(target=lambda: found.append(_judge(case)))
    try:
        thread.start()
    except RuntimeError:  # the interpreter is shutting down, or the system has no more threads
        return _judge(case)
    thread.join()
    return found[0] if found else Verdict("the probe was interrupted", lasts=False)


def _alike(case: Case) -> dict[Case, Verdict]:
    """The verdicts that differ from this case in their gradients at most."""
    return {other: found for other, found in list(_verdicts.items()) if other._replace(wanted=case.wanted) == case}


def verdict(case: Case) -> Verdict:
    """It is kept, unless its cause may go away."""
    if case in _verdicts:
        return _verdicts[case]
    alike = _alike(case)
    if not case.wanted and Verdict() in alike.values():  # a probe with gradients tries the forward pass too
        return _verdicts.setdefault(case, Verdict())
    if case.device.type == "cuda" and torch.cuda.is_current_stream_capturing():
        return Verdict("no kernel is probed during graph capture", lasts=False)
    # A reentrant checkpoint first wants gradients when it recomputes. Any other must repeat its forward pass's choice.
    if torch_private.is_in_backward() and case._replace(wanted=()) not in alike:
        return Verdict("the forward pass had no kernel", lasts=False)
    with contextlib.nullcontext() if torch_private.is_in_backward() else _lock:  # its holder may wait for this thread
        found = _verdicts.get(case) or _judge_apart(case)
        if found.lasts:
            _verdicts[case] = found
    if found.lasts and found.fault and found.fault not in _warned:  # a missing compiler fails every op alike
        _warned.add(found.fault)
        warn(f"melfront takes a slower path, as {found.fault}")
    return found
