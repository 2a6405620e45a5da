"""A front-end and the stages after it."""

import torch
from torch import Tensor, nn

from melfront.layers.front_end import FrontEnd
from melfront.layers.inputs import as_lengths, as_waveform


class Pipeline(nn.Module):
    """Like nn.Sequential, but every stage also gets the items' frame lengths.

    >>> Pipeline(MFCC(16000), Deltas(), CMVN())(waveform, lengths)
    """

    def __init__(self, front_end: FrontEnd, *stages: nn.Module) -> None:
        super().__init__()
        if not isinstance(front_end, FrontEnd):
            raise TypeError(f"a Pipeline starts with MFCC, LogMel or MelSpectrogram, not {type(front_end).__name__}")
        self.front_end, self.stages = front_end, nn.ModuleList(stages)
        self.sample_rate = front_end.sample_rate

    def forward(self, waveform: Tensor, lengths: Tensor | None = None) -> Tensor:
        wave = as_waveform(waveform)
        features, sizes = self.front_end(wave, lengths), as_lengths(lengths, wave, 1)
        counts = None if sizes is None else self.frame_lengths(sizes)
        for stage in self.stages:
            features = stage(features, counts)
        return features

    @torch.jit.export
    def frame_lengths(self, lengths: Tensor) -> Tensor:
        return self.front_end.frame_lengths(lengths)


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
