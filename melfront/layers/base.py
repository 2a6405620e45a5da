"""What every layer says of itself, so that `Pipeline`, `Stream`, `extract` and the losses need not know its class."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.fx import Proxy

from melfront.config.checks import one_of
from melfront.config.plan import FramePlan, encode_for_file
from melfront.kernels.backends import BACKENDS, NAMES
from melfront.kernels.dispatch import refusal
from melfront.kernels.op import Op
from melfront.kernels.ops.frame_counts import FRAME_COUNTS, CountInputs, counting_of
from melfront.kernels.ops.frames import is_for_cuda
from melfront.layers.compat.constants import exact
from melfront.layers.compat.module import CompatibleModule, is_ours, record_call
from melfront.layers.inputs import as_counts, count_frames
from melfront.layers.steps import ContextStep, Step

__all__ = ["LAYERS", "FramewiseStage", "Layer", "OpUse", "Stage", "Traits", "Transform", "exact", "traits_of"]
LAYERS: dict[str, Any] = {}  # every kind of layer that has been imported, by its name


class Traits(NamedTuple):
    """The rest of what tools need to know of a layer. The defaults fit one that works on each frame alone."""

    stride: int = 1  # input frames from one output frame to the next
    pads_to: int = 0  # it may pad an item to so many frames
    cuts_to: int | None = None  # it drops the frames past so many
    hides_padding: bool = False  # it adds frames that `frame_lengths` does not count
    derivatives: int = 0  # orders of time derivative that it appends
    removes_mean: bool = False
    gives_negative: bool = False  # also for input that has no negative value
    needs_nonnegative: bool = False  # negative input gives NaN
    is_random: bool = False  # in training mode
    gives_waveform: bool = False  # so it belongs before the front-end
    output_rate: int | None = None  # of that waveform, if it differs from the input's
    gives_complex: bool = False


class OpUse(NamedTuple):
    op: Op[Any, Any]
    plan: Any
    sizes: Any = None


def traits_of(module: nn.Module) -> Traits:
    """Of a layer, or the defaults for someone else's module."""
    return module.traits() if isinstance(module, Layer) else Traits()


class Layer(CompatibleModule):
    """A module with a `config` and a `backend`. Its options stay as it was built with them."""

    def __init__(self, config: Any) -> None:
        super().__init__(config)
        vars(self)["backend"] = "auto"  # a layer assigns the one that was asked for once it can check it
        vars(self)["_op_key"] = None  # see `keep_op`
        self.backend: str

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # A user's subclass of a finished layer, such as MFCC, would have options that its config does not hold.
        is_new_kind = all(base.__module__ == __name__ for base in cls.__mro__[1:] if issubclass(base, Layer))
        if is_ours(cls) or (is_new_kind and not is_ours(LAYERS.get(cls.__name__, cls))):
            LAYERS[cls.__name__] = cls

    @torch.jit.export
    def forward_with_lengths(self, inputs: Tensor, lengths: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
        """The result of `forward`, and each item's length in it. Without `lengths`, every item fills the result, and
        the second value is None."""
        if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips the block only in this form)
            if isinstance(inputs, Proxy):
                return record_call(self, "forward_with_lengths", inputs, lengths)
        return self(inputs, lengths), None if lengths is None else self.frame_lengths(lengths)  # type: ignore[operator]

    def traits(self) -> Traits:
        return Traits()

    def output_rows(self, rows: int) -> int:
        """How many rows it makes of so many."""
        return rows

    def streaming_step(self) -> Step:
        """The step that computes this layer on a signal in chunks. A layer that needs the whole clip raises."""
        raise TypeError(f"{type(self).__name__} cannot stream: apply it to the whole signal")

    def fixed_for_clip(self, read: Callable[[], Iterator[Tensor]]) -> nn.Module:
        """A layer that can stream, and does to one clip what this one does. For a layer that needs the whole clip, it
        holds what was measured by `read()`, which yields the clip's input in pieces."""
        return self

    def op_use(self) -> OpUse | None:
        """The op that computes this layer, if it has one. That decides which back ends it can be given."""
        return None

    def keep_op(self, keeps: bool) -> None:
        """Whether the layer is to call its op as a torch operator, which a saved graph can hold.

        `_op_key` is then the operator's plan, and otherwise None. TorchScript sees which from its type, and compiles
        only that branch, so an ordinary script holds nothing of melfront's.
        """
        use = self.op_use() if keeps else None
        vars(self)["_op_key"] = None if use is None else encode_for_file(use.plan)

    def has_kernel(self, backend: str) -> bool:
        return (use := self.op_use()) is not None and use.op.has_kernel(backend, use.plan, use.sizes)

    def _use_backend(self, backend: str) -> None:
        if (use := self.op_use()) is not None:
            use.op.require(backend, use.plan, use.sizes)
        elif one_of(*NAMES)("backend", backend) in BACKENDS:
            raise refusal(backend, f"{type(self).__name__} has no kernel")


class Transform(Layer):
    """From waveforms to frames: (..., samples) -> (..., rows, frames)."""

    @torch.jit.export
    def frame_lengths(self, lengths: Tensor) -> Tensor:
        """How many frames items of these many samples have."""
        if not torch.jit.is_scripting():
            if isinstance(lengths, Proxy):
                return record_call(self, "frame_lengths", lengths)
            if isinstance(lengths, Tensor) and is_for_cuda(self.backend, lengths):
                return FRAME_COUNTS(self.backend, CountInputs(as_counts(lengths)), counting_of(self.frame_plan()))
        return count_frames(lengths, self.frame_plan())

    def frame_plan(self) -> FramePlan:
        raise NotImplementedError


class Stage(Layer):
    """From features to features: (..., rows, frames) -> (..., rows, frames), where both sizes may change."""

    @torch.jit.export
    def frame_lengths(self, counts: Tensor) -> Tensor:
        """How many frames items of these many frames have afterwards."""
        if not torch.jit.is_scripting():  # noqa: SIM102
            if isinstance(counts, Proxy):
                return record_call(self, "frame_lengths", counts)
        return self.output_frames(as_counts(counts))

    def output_frames(self, counts: Tensor) -> Tensor:
        """The rule behind `frame_lengths`, for counts that have been checked."""
        return counts


class FramewiseStage(Stage):
    """A stage whose output frame depends on the same input frame alone."""

    def streaming_step(self) -> Step:
        return ContextStep(self)
