"""A front-end and the stages after it."""

import math
import operator
from typing import Any

import torch
from torch import Tensor, nn
from torch.fx import Proxy

from melfront.layers.conventions import Convention
from melfront.layers.front_end import FrontEnd
from melfront.layers.fx import record_call
from melfront.layers.inputs import as_lengths, as_samples
from melfront.layers.pad_frames import PadFrames
from melfront.layers.pcen import PCEN
from melfront.messages import warn


class Pipeline(nn.Module):
    """Like nn.Sequential, but each stage that takes the items' frame lengths gets them.

    >>> Pipeline(MFCC(16000), Deltas(), CMVN(), nn.Dropout(0.1))(waveform, lengths)

    A stage takes them as the second argument of `forward`. One that changes the number of frames says how with a
    method `frame_lengths(counts)`. A Pipeline in first place, as many presets are, is continued.
    """

    __jit_ignored_attributes__ = ["_inspected"]
    __jit_unused_properties__ = ["_itself"]

    def __init__(self, front_end: "FrontEnd | Pipeline", *stages: nn.Module) -> None:
        super().__init__()
        if isinstance(front_end, Pipeline):
            front_end, earlier = split_stages(front_end)
            stages = (*earlier, *stages)
        if not isinstance(front_end, FrontEnd):
            raise TypeError(f"a Pipeline starts with MFCC, LogMel or MelSpectrogram, not {type(front_end).__name__}")
        self.front_end, self.stages = front_end, nn.ModuleList(stages)
        self.sample_rate = front_end.sample_rate
        self._inspect_stages()
        if stages and isinstance(stages[0], PCEN):
            _check_pcen(front_end, stages[0])

    def forward(self, waveform: Tensor, lengths: Tensor | None = None) -> Tensor:
        if not torch.jit.is_scripting():
            if isinstance(waveform, Proxy):
                return record_call(self, "forward", waveform, lengths)
            self._follow_edits()
        sizes = as_lengths(lengths, as_samples(waveform), 1)  # first, so that they go to the device once
        features = self.front_end(waveform, sizes)
        counts = None if sizes is None else self.front_end.frame_lengths(sizes)
        for index, (stage, convention) in enumerate(zip(self.stages, self.conventions)):
            given = features
            features = stage(given, counts) if convention.takes_lengths else stage(given)
            if counts is not None:
                if hasattr(stage, "frame_lengths"):
                    counts = stage.frame_lengths(counts)  # type: ignore[operator]
                elif not torch.jit.is_scripting():
                    self._check_frames_kept(index, given, features)
        return features

    @torch.jit.export
    def frame_lengths(self, lengths: Tensor) -> Tensor:
        """How many frames items of these many samples have after the last stage."""
        if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips the block only in this form)
            if isinstance(lengths, Proxy):
                return record_call(self, "frame_lengths", lengths)
        counts = self.front_end.frame_lengths(lengths)
        for stage in self.stages:
            if hasattr(stage, "frame_lengths"):
                counts = stage.frame_lengths(counts)  # type: ignore[operator]
        return counts

    @property
    def _itself(self) -> "Pipeline":
        """See `record_call`."""
        return self

    def _check_frames_kept(self, index: int, before: Tensor, after: Tensor) -> None:
        if self.conventions[index].takes_lengths or torch.compiler.is_compiling() or torch.jit.is_tracing():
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
        return any(later.takes_lengths for later in list(self.conventions)[index + 1 :])

    def _inspect_stages(self) -> None:
        self.conventions = nn.ModuleList(map(Convention, self.stages))
        for index, stage in enumerate(self.stages):
            # Without lengths, a later stage could not tell the padding from the item.
            if isinstance(stage, PadFrames) and stage.keep_lengths and self._needs_lengths_after(index):
                raise ValueError("PadFrames(keep_lengths=True) must come after every stage that takes lengths")
        self._inspected = list(self.stages)

    def _follow_edits(self) -> None:
        """`stages` is a ModuleList, which anyone may change."""
        if len(self.stages) != len(self._inspected) or any(map(operator.is_not, self.stages, self._inspected)):
            self._inspect_stages()

    def __prepare_scriptable__(self) -> "Pipeline":
        self._follow_edits()
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._inspect_stages()

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "sample_rate" and value != self.front_end.sample_rate:
            raise AttributeError("sample_rate is the front-end's, and cannot be changed: build a new front-end")
        super().__setattr__(name, value)
        if name == "front_end" and isinstance(value, FrontEnd):
            self.sample_rate = value.sample_rate


def _check_pcen(front_end: FrontEnd, pcen: PCEN) -> None:
    """Warn of the two mistakes that would otherwise pass in silence."""
    if front_end.config.compression is not None:
        message = f"PCEN takes the place of the logarithm: put MelSpectrogram before it, not {type(front_end).__name__}"
        warn(message)
    rate, hop = front_end.sample_rate, front_end.stft.hop_length
    given, actual = pcen.config.sample_rate / pcen.config.hop_length, rate / hop
    if pcen.config.b is None and not math.isclose(given, actual, rel_tol=0.01):  # 10 ms is rounded to samples
        message = f"PCEN's time_constant assumes {given:.4g} frames a second, not {actual:.4g}: use PCEN({rate}, {hop})"
        warn(message)


def split_stages(module: nn.Module) -> tuple[FrontEnd, list[nn.Module]]:
    """The front-end and the stages of a front-end, a Pipeline, or an nn.Sequential that starts with either."""
    if isinstance(module, FrontEnd):
        return module, []
    if isinstance(module, Pipeline):
        return module.front_end, list(module.stages)
    if isinstance(module, nn.Sequential) and len(module):
        front_end, stages = split_stages(module[0])
        return front_end, stages + list(module)[1:]
    raise TypeError(f"expected MFCC, LogMel, MelSpectrogram or a Pipeline, not {type(module).__name__}")
