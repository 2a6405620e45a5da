"""An original's whole chain, by name."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

from torch import nn
from typing_extensions import Unpack

from melfront import presets
from melfront.config.front_end import FrontEndOptions
from melfront.layers import cmvn, pad_frames, stack_frames
from melfront.layers.front_end import FrontEnd
from melfront.layers.mfcc import MFCC, LogMel
from melfront.layers.pipeline import Pipeline
from melfront.messages import EmptyBandWarning

_STAGES: dict[str, Any] = {kind.__name__: kind for kind in (cmvn.CMVN, pad_frames.PadFrames, stack_frames.StackFrames)}


@contextlib.contextmanager
def without_band_warning() -> Iterator[None]:
    """For a trained model's own sizes: its empty bands are part of it, and the warning's advice would break it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EmptyBandWarning)
        yield


def later_stages(name: str) -> list[nn.Module]:
    """The steps that a preset's original takes after its front-end."""
    return [_STAGES[kind](**options) for kind, options in presets.find(name).stages]


def preset(name: str, **overrides: Unpack[FrontEndOptions]) -> FrontEnd | Pipeline:
    """A known model's or program's whole front-end, by name: (..., samples) -> (..., rows, frames).

    The result is a `LogMel` or an `MFCC`, inside a `Pipeline` if the original has steps after that. Keywords override
    the front-end's options (see `MFCC`), and `n_mfcc` makes any preset an `MFCC`. `melfront presets` lists the names.

    >>> melfront.preset("nemo", n_mels=128)(torch.zeros(2, 16000)).shape
    torch.Size([2, 128, 100])
    """
    is_cepstral = presets.find(name).layer == "MFCC" or "n_mfcc" in overrides
    is_resized = overrides.keys() - {"backend", "learnable"}
    with contextlib.nullcontext() if is_resized else without_band_warning():
        front_end = (MFCC if is_cepstral else LogMel).preset(name, **overrides)
    if not (stages := later_stages(name)):
        return front_end
    chain = Pipeline(front_end, *stages)
    chain.backend = front_end.backend
    return chain
