"""Per-channel energy normalisation."""

import math

import numpy as np
import torch
from torch import Tensor, nn
from typing_extensions import Unpack

from melfront.config.options import Backend, BackendOption, documented
from melfront.config.postprocessing import FrameRateOptions, PCENConfig, PCENOptions
from melfront.kernels.ops import pcen
from melfront.kernels.ops.frames import is_for_cuda
from melfront.kernels.ops.learned_pcen import LEARNED_PCEN, LearnedPCENInputs, LearnedPCENPlan
from melfront.layers.base import OpUse, Stage, Traits, exact
from melfront.layers.inputs import as_features, op_counts
from melfront.layers.steps import State, Step
from melfront.portable.pcen import learned_settings, normalise, normalise_items

_REACH = 6.0  # how far a learned setting can move, in logits; for the bias, in natural logs


@documented(FrameRateOptions, PCENOptions, BackendOption)
class PCEN(Stage):
    """Per-channel energy normalisation: (..., bands, frames) -> the same shape.

    It takes the place of the logarithm, so it follows a `MelSpectrogram`. It gives the values of `librosa.pcen`.

    >>> chain = melfront.Pipeline(melfront.MelSpectrogram(16000), melfront.PCEN(16000))
    >>> chain(torch.zeros(2, 16000)).shape
    torch.Size([2, 40, 101])
    """

    __constants__ = ["learnable"]
    config: PCENConfig
    plan: pcen.PCENPlan
    start: Tensor
    start_residual: Tensor

    def __init__(
        self,
        sample_rate: int = 16000,
        hop_length: int | None = None,
        *,
        backend: Backend = "auto",
        **options: Unpack[PCENOptions],
    ) -> None:
        super().__init__(config := PCENConfig.build({"sample_rate": sample_rate, "hop_length": hop_length, **options}))
        self.learnable = config.learnable
        form = "log" if config.power == 0 else "power" if config.bias == 0 else "root"
        self._rows = config.n_mels if config.n_mels > 1 else -1
        self._reach = _REACH
        slowest = config.smoothing * (math.exp(-_REACH) if config.learnable else 1)
        steps = math.ceil(math.log2(90 / slowest))  # by then the decay is below float32's range
        self.plan = pcen.PCENPlan(config.input_gain, config.eps, steps, form)
        self._register_constant("start", np.array([config.gain, config.power, config.smoothing, config.bias]))
        if config.learnable:
            self.offsets = nn.Parameter(torch.zeros(4, config.n_mels))
        self.backend = backend

    def forward(self, features: Tensor, frame_lengths: Tensor | None = None) -> Tensor:
        features = as_features(features, self._rows)
        counts = op_counts(frame_lengths, features)
        if self._op_key is not None:
            return torch.ops.melfront.pcen(features, counts, self._settings(features.dtype), self._op_key, "auto")
        if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips the block only in this form)
            if self.learnable and is_for_cuda(self.backend, features):
                inputs = LearnedPCENInputs(
                    features, counts, self._start(features.dtype), self.offsets.to(features.dtype)
                )
                plan = LearnedPCENPlan(self.plan.input_gain, self.plan.eps, self.plan.steps, self._reach)
                return LEARNED_PCEN(self.backend, inputs, plan)
        settings = self._settings(features.dtype)
        if not torch.jit.is_scripting():
            return pcen.PCEN(self.backend, pcen.PCENInputs(features, counts, settings), self.plan)
        return normalise_items(features, counts, settings, *self.plan)

    @torch.jit.export
    def resume(self, features: Tensor, level: Tensor | None) -> tuple[Tensor, Tensor]:
        """For a signal in pieces: this piece's result, and the smoother's level, to be given with the next piece."""
        result, levels = self.with_levels(features, level)
        return result, levels[..., -1:]

    def with_levels(self, features: Tensor, level: Tensor | None) -> tuple[Tensor, Tensor]:
        """As `resume`, but with the smoother's level before the piece and after each of its frames."""
        features = as_features(features, self._rows)
        settings = self._settings(features.dtype)
        return normalise(features, level, settings, *self.plan)

    @torch.jit.export
    def settings(self) -> Tensor:
        """The current gain, power, b and bias: (4, 1), or (4, n_mels) if each band learns its own."""
        return self._settings(self.start.dtype).squeeze(-1)

    def _start(self, dtype: torch.dtype) -> Tensor:
        return exact(self.start, self.start_residual, dtype).view(4, 1, 1)

    def _settings(self, dtype: torch.dtype) -> Tensor:
        start = self._start(dtype)
        if self.learnable:
            return learned_settings(start, self.offsets.to(dtype), self._reach)
        else:
            return start

    def op_use(self) -> OpUse:
        return OpUse(pcen.PCEN, self.plan)

    def traits(self) -> Traits:
        return Traits(needs_nonnegative=True)

    def streaming_step(self) -> Step:
        return SmoothingStep(self)


class SmoothingStep(Step):
    """It keeps the smoother's level, and no input."""

    def __init__(self, layer: PCEN) -> None:
        super().__init__()
        self.layer = layer

    def forward(self, chunk: Tensor, state: State, final: bool) -> tuple[Tensor, State]:
        result, level = self.layer.resume(chunk, state.kept if state.origin >= 0 else None)
        return result, State(level, 0, 0)
