"""A front-end, with the stages before and after it."""

import math
import operator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.fx import Proxy

from melfront.layers.base import Layer, Transform, traits_of
from melfront.layers.compat.adapter import Adapter, gives_lengths
from melfront.layers.compat.module import is_ours, layers_inside, record_call
from melfront.layers.compat.old_pickles import upgraded_pipeline
from melfront.layers.front_end import FrontEnd
from melfront.layers.inputs import as_counts, as_lengths, as_samples, is_readable
from melfront.layers.pcen import PCEN
from melfront.messages import warn
from melfront.torch_private import is_hooked


class Pipeline(nn.Module):
    """Runs layers in order, and passes each item's length from one to the next: (..., samples) -> (..., rows, frames).

    It holds one front-end. `waveform_stages` are the modules before that, and `stages` the ones after it. A stage of
    your own can define `forward_with_lengths(x, lengths)`, and return its result with the new lengths. If you give a
    Pipeline in place of the front-end, as many presets are, the other stages are added around its own.

    >>> chain = melfront.Pipeline(melfront.Resample(48000, 16000), melfront.MFCC(16000), melfront.Deltas())
    >>> features, frame_lengths = chain.forward_with_lengths(torch.zeros(2, 48000), torch.tensor([48000, 24000]))
    >>> features.shape, frame_lengths.tolist()
    (torch.Size([2, 39, 101]), [101, 51])
    """

    __jit_ignored_attributes__ = ["_adapted"]
    __jit_unused_properties__ = ["_fx_root", "backend", "sample_rate"]

    def __init__(self, front_end: nn.Module, *stages: nn.Module) -> None:
        super().__init__()
        chain = _split([front_end, *stages])
        self.waveform_stages = nn.ModuleList(chain.waveform_stages)
        self.front_end, self.stages = chain.front_end, nn.ModuleList(chain.stages)
        _check_rates(chain)
        for stage in chain.stages:
            if isinstance(stage, FrontEnd | Pipeline):
                warn(
                    f"{type(stage).__name__} comes after the front-end, so it takes each row of the features as a "
                    "waveform. A front-end holds all its own stages: MFCC needs no LogMel before it"
                )
        self._adapt_stages()
        if chain.stages and isinstance(chain.stages[0], PCEN):
            _check_pcen(chain.front_end, chain.stages[0])

    def forward(self, waveform: Tensor, lengths: Tensor | None = None) -> Tensor:
        """(..., samples) -> (..., rows, frames)."""
        if torch.jit.is_scripting():  # this gets the method compiled; exporting it would break torch.jit.trace
            return self.forward_with_lengths(waveform, lengths)[0]
        else:
            if isinstance(waveform, Proxy):
                return record_call(self, "forward", waveform, lengths)
            return self._run(waveform, lengths, needs_counts=False)[0]

    def forward_with_lengths(self, waveform: Tensor, lengths: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
        """The features, and each item's number of frames. That is None if no lengths were given and no stage made the
        items differ."""
        if not torch.jit.is_scripting():
            if isinstance(waveform, Proxy):
                return record_call(self, "forward_with_lengths", waveform, lengths)
            if is_hooked(self) and self._knows_lengths():  # hooks, such as FSDP's, run only in a call of the module
                return self(waveform, lengths), None if lengths is None else self.frame_lengths(lengths)
        features, counts = self._run(waveform, lengths, needs_counts=True)
        if counts is not None and lengths is not None:
            for _ in range(counts.dim() - as_counts(lengths).dim()):  # an item's channels share one length
                counts = counts.select(-1, 0)
        return features, counts

    def _run(self, waveform: Tensor, lengths: Tensor | None, needs_counts: bool) -> tuple[Tensor, Tensor | None]:
        if not torch.jit.is_scripting():
            self._follow_edits()
        for stage in self.waveform_stages:
            result = stage.forward_with_lengths(waveform, lengths)  # type: ignore[operator]
            if not torch.jit.is_scripting():
                _check_result(stage, waveform, result)
            waveform, lengths = result
        sizes = as_lengths(lengths, as_samples(waveform), 1)  # first, so that they go to the device once
        features = self.front_end(waveform, sizes)
        counts = None if sizes is None else self.front_end.frame_lengths(sizes)
        for index, (stage, adapter) in enumerate(zip(self.stages, self.adapters)):
            if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips the block only in this form)
                if not needs_counts and index == len(self.stages) - 1 and _counts_after_forward(stage):
                    return stage(features, counts), None  # on a GPU, counting is a launch
            if adapter.gives_lengths:
                pair = stage.forward_with_lengths(features, counts)  # type: ignore[operator]
                if not torch.jit.is_scripting():
                    _check_result(stage, features, pair)
                features, counts = pair
            else:
                given = features
                features = stage(given, counts) if adapter.takes_lengths else stage(given)
                if counts is not None:
                    if hasattr(stage, "frame_lengths"):
                        counts = stage.frame_lengths(counts)  # type: ignore[operator]
                    elif not torch.jit.is_scripting():
                        self._check_frames_kept(index, given, features)
        return features, counts

    @torch.jit.export
    def frame_lengths(self, lengths: Tensor) -> Tensor:
        """How many frames items of these many samples have after the last stage."""
        if not torch.jit.is_scripting():
            if isinstance(lengths, Proxy):
                return record_call(self, "frame_lengths", lengths)
            self._follow_edits()
        if self._why_no_frame_lengths != "":
            raise TypeError(self._why_no_frame_lengths)
        for stage in self.waveform_stages:
            if hasattr(stage, "frame_lengths"):
                lengths = stage.frame_lengths(lengths)  # type: ignore[operator]
        counts = self.front_end.frame_lengths(lengths)
        for stage in self.stages:
            if hasattr(stage, "frame_lengths"):
                counts = stage.frame_lengths(counts)  # type: ignore[operator]
        return counts

    @property
    def sample_rate(self) -> int:
        """The rate of the waveform that it takes."""
        rates = (getattr(stage, "sample_rate", None) for stage in (*self.waveform_stages, self.front_end))
        return next(filter(None, rates))

    @sample_rate.setter
    def sample_rate(self, rate: int) -> None:
        if rate != self.sample_rate:
            raise AttributeError("sample_rate follows from the stages, and cannot be changed: build a new front-end")

    @property
    def backend(self) -> str:
        """The front-end's. Assigning it sets every stage; one that has no kernel on that back end gets "auto"."""
        return self.front_end.backend

    @backend.setter
    def backend(self, backend: str) -> None:
        for front_end in layers_inside(self.front_end, FrontEnd):
            front_end.backend = backend
        for stage in (*layers_inside(self.waveform_stages, Layer), *layers_inside(self.stages, Layer)):
            can_serve = backend in ("auto", "portable") or stage.has_kernel(backend)
            stage.backend = backend if can_serve else "auto"

    @property
    def _fx_root(self) -> "Pipeline":
        return self

    def _knows_lengths(self) -> bool:
        """Whether `frame_lengths` can answer."""
        self._follow_edits()
        is_drawn = any(traits_of(stage).is_random and stage.training for stage in self.waveform_stages)
        return not (is_drawn or self._why_no_frame_lengths)

    def _check_frames_kept(self, index: int, before: Tensor, after: Tensor) -> None:
        if self.adapters[index].takes_lengths or torch.compiler.is_compiling() or torch.jit.is_tracing():
            return
        if isinstance(after, Tensor) and after.shape[-1:] != before.shape[-1:]:
            message = (
                f"{type(self.stages[index]).__name__} turns {list(before.shape)} into {list(after.shape)}, so the "
                "frame lengths no longer hold: give it a method frame_lengths(counts), or apply it after the Pipeline"
            )
            if self._needs_lengths_after(index):
                raise ValueError(message)
            warn(message)

    def _needs_lengths_after(self, index: int) -> bool:
        return any(later.takes_lengths for later in list(self.adapters)[index + 1 :])

    def _adapt_stages(self) -> None:
        self.adapters = nn.ModuleList(map(Adapter, self.stages))
        for index, stage in enumerate(self.stages):
            # Without lengths, a later stage could not tell the padding from the item.
            if traits_of(stage).hides_padding and self._needs_lengths_after(index):
                raise ValueError("PadFrames(keep_lengths=True) must come after every stage that takes lengths")
            if traits_of(stage).gives_waveform:
                raise TypeError(f"{type(stage).__name__} works on the waveform, so it must come before the front-end")
        self._adapted = [*self.waveform_stages, *self.stages]
        silent = [one for one in self._adapted if gives_lengths(one) and not hasattr(one, "frame_lengths")]
        self._why_no_frame_lengths = (
            f"{type(silent[0]).__name__} has no method frame_lengths: call forward_with_lengths" if silent else ""
        )

    def _follow_edits(self) -> None:
        """The stages are in ModuleLists, which anyone may change."""
        stages = [*self.waveform_stages, *self.stages]
        if len(stages) != len(self._adapted) or any(map(operator.is_not, stages, self._adapted)):
            self._adapt_stages()

    def __prepare_scriptable__(self) -> "Pipeline":
        self._follow_edits()
        vars(self)["sample_rate"] = self.sample_rate  # TorchScript saves attributes, but no properties
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgraded_pipeline(state))
        self._adapt_stages()


def _check_result(stage: nn.Module, given: Tensor, result: Any) -> None:
    """What a user's `forward_with_lengths` returned. A bare batch of two would unpack as a result and its lengths."""
    if is_ours(type(stage)):
        return
    method = f"{type(stage).__name__}.forward_with_lengths"
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise TypeError(f"{method} must return two values: its result, and the new lengths or None")
    output, lengths = result
    if not (isinstance(output, Tensor) and isinstance(lengths, Tensor)) or torch.jit.is_tracing():
        return
    if lengths.is_floating_point():
        raise TypeError(f"{method} must return integer lengths, not {lengths.dtype}: divide with //")
    # A stage that changes the other axes too may have moved time away from the last one.
    if is_readable(lengths) and output.shape[:-1] == given.shape[:-1] and (lengths > output.shape[-1]).any():
        raise ValueError(
            f"{method} returns the length {int(lengths.max())}, but the last dimension of its result has only "
            f"{output.shape[-1]}: return the new lengths"
        )


def _counts_after_forward(stage: nn.Module) -> bool:
    """Whether it is one of our stages, whose `forward_with_lengths` is `forward` and then `frame_lengths`."""
    return isinstance(stage, Layer) and is_ours(type(stage)) and not traits_of(stage).is_random


class Chain(NamedTuple):
    waveform_stages: list[nn.Module]
    front_end: FrontEnd
    stages: list[nn.Module]

    @property
    def layers(self) -> list[nn.Module]:
        return [*self.waveform_stages, self.front_end, *self.stages]

    @property
    def rows(self) -> list[int]:
        """After the front-end, and after each later stage. Someone else's module is taken to keep their number."""
        rows = [self.front_end.n_features]
        for stage in self.stages:
            rows.append(stage.output_rows(rows[-1]) if isinstance(stage, Layer) else rows[-1])
        return rows

    @property
    def stride(self) -> int:
        """The front-end's frames from one output frame to the next."""
        return math.prod(traits_of(stage).stride for stage in self.stages)

    @property
    def frame_period(self) -> float:
        """The seconds from one output frame to the next."""
        return self.stride * self.front_end.plan.frames.hop / self.front_end.sample_rate


def _split(modules: list[nn.Module]) -> Chain:
    for index, module in enumerate(modules):
        if isinstance(module, list | tuple | nn.ModuleList):
            raise TypeError(f"expected a layer, not {type(module).__name__}: write Pipeline(*layers)")
        if isinstance(module, Pipeline):
            waveform_stages = [*modules[:index], *module.waveform_stages]
            return Chain(waveform_stages, module.front_end, [*module.stages, *modules[index + 1 :]])
        if isinstance(module, FrontEnd):
            return Chain(modules[:index], module, modules[index + 1 :])
        if not (traits_of(module).gives_waveform if isinstance(module, Layer) else gives_lengths(module)):
            break
    raise TypeError(
        f"expected MFCC, LogMel, MelSpectrogram or a Pipeline, not {type(module).__name__}. {_advice(module)}"
    )


def _advice(module: Any) -> str:
    """What to do about something that stands where a front-end should."""
    if isinstance(module, str):
        return f"For a preset, write melfront.preset({module!r})"
    if type(module).__module__.startswith("torchaudio."):
        return "That is torchaudio's class: convert it with melfront.from_torchaudio"
    if isinstance(module, Transform):
        return "To chain it with other layers, use torch.nn.Sequential"
    return "Only stages from waveform to waveform, with a method forward_with_lengths, can come before it"


def chain_of(module: nn.Module) -> Chain:
    """The parts of a front-end, a Pipeline, or an nn.Sequential of a Pipeline's arguments."""
    if not (isinstance(module, nn.Sequential) and len(module)):
        return _split([module])
    first, *rest = module
    return _split([*(chain_of(first).layers if isinstance(first, nn.Sequential) else [first]), *rest])


def split_stages(module: nn.Module) -> tuple[FrontEnd, list[nn.Module]]:
    """The front-end and the stages after it, for a tool that cannot take stages before it."""
    waveform_stages, front_end, stages = chain_of(module)
    if waveform_stages:
        raise TypeError(f"{type(waveform_stages[0]).__name__} cannot be used here: start the chain with its front-end")
    return front_end, stages


def _check_rates(chain: Chain) -> None:
    rate = None
    for layer in (*chain.waveform_stages, chain.front_end):
        wanted = getattr(layer, "sample_rate", None)
        if rate and wanted and rate != wanted:
            raise ValueError(f"{type(layer).__name__} takes {wanted} Hz, but the stage before it gives {rate} Hz")
        rate = traits_of(layer).output_rate or wanted or rate


def _check_pcen(front_end: FrontEnd, pcen: PCEN) -> None:
    """Warn of the two mistakes that would otherwise pass in silence."""
    if front_end.config.compression is not None:
        warn(f"PCEN takes the place of the logarithm: put MelSpectrogram before it, not {type(front_end).__name__}")
    rate, hop = front_end.sample_rate, front_end.plan.frames.hop
    given, actual = pcen.config.sample_rate / pcen.config.hop_length, rate / hop
    if pcen.config.b is None and not math.isclose(given, actual, rel_tol=0.01):  # 10 ms is rounded to samples
        warn(f"PCEN's time_constant assumes {given:.4g} frames a second, not {actual:.4g}: use PCEN({rate}, {hop})")
