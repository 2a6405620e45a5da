"""Cepstral mean and variance normalisation."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from typing_extensions import Unpack

from melfront.config.options import Backend, BackendOption, documented
from melfront.config.postprocessing import CMVNConfig, CMVNOptions
from melfront.kernels.ops import cmvn, fixed_cmvn, sliding_cmvn
from melfront.kernels.ops.frames import is_for_cuda
from melfront.layers.base import OpUse, Stage, Traits, exact
from melfront.layers.inputs import as_features, op_counts
from melfront.layers.steps import ContextStep, Step, refuse_to_stream
from melfront.portable.cmvn import deviation, standardise, standardise_by
from melfront.portable.framing import keep_frames


@documented(CMVNOptions, BackendOption)
class CMVN(Stage):
    """Mean and variance normalisation: (..., rows, frames) -> the same shape.

    With no arguments, each row of each item gets a mean of 0 and a variance of 1. `window` takes the statistics over a
    sliding window instead, and `mean` and `std` fix them.

    >>> melfront.CMVN()(torch.tensor([[1.0, 3.0], [10.0, 50.0]]))
    tensor([[-1.,  1.],
            [-1.,  1.]])
    """

    config: CMVNConfig
    moments: Tensor
    moments_residual: Tensor

    def __init__(self, *, backend: Backend = "auto", **options: Unpack[CMVNOptions]) -> None:
        super().__init__(config := CMVNConfig.build(options))
        self.variance, self.center, self.min_window = config.variance, config.center, config.min_window
        self.window, self.rows = config.window or 0, config.rows or 0
        self.unbiased, self.eps, self.eps_mode = config.unbiased, config.eps, config.eps_mode
        if config.mean is not None:
            moments = config.moments()
            self._n_moments = moments.shape[1] if moments.ndim == 2 else -1
            self._register_constant("moments", moments.reshape(2, -1, 1))
        self.backend = backend

    @classmethod
    def from_statistics(cls, statistics: Any, *, variance: bool = True) -> "CMVN":
        """From Kaldi's (2, rows + 1) layout: the sums and the frame count, over the sums of squares."""
        return cls(**_moments(statistics, CMVNConfig()), variance=variance)

    def forward(self, features: Tensor, frame_lengths: Tensor | None = None) -> Tensor:
        features = as_features(features)
        counts = op_counts(frame_lengths, features)
        if self.rows == 0:
            return self._normalise(features, counts)
        if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips the block only in this form)
            if is_for_cuda(self.backend, features):  # the CUDA kernels pass the other rows on
                return self._by_op(features, counts, self.rows)
        top, rest = features[..., : self.rows, :], features[..., self.rows :, :]
        return torch.cat([self._normalise(top, counts), keep_frames(rest, counts)], -2)

    def _normalise(self, features: Tensor, counts: Tensor | None) -> Tensor:
        if not torch.jit.is_scripting():  # noqa: SIM102
            if self._op_key is None:
                return self._by_op(features, counts, 0)
        if hasattr(self, "moments"):
            features = as_features(features, self._n_moments)
            mean, std = exact(self.moments, self.moments_residual, features.dtype).unbind(0)
            if self._op_key is not None:
                return torch.ops.melfront.fixed_cmvn(features, counts, mean, std, self._op_key, "auto")
            return standardise_by(features, counts, mean, std)
        if self._op_key is not None:
            if self.window > 0:
                return torch.ops.melfront.sliding_cmvn(features, counts, self._op_key, "auto")
            return torch.ops.melfront.cmvn(features, counts, self._op_key, "auto")
        scaling = self.variance, self.unbiased, self.eps, self.eps_mode
        return standardise(features, counts, *scaling, self.window, self.min_window, self.center)

    @torch.jit.unused
    def _by_op(self, features: Tensor, counts: Tensor | None, top: int) -> Tensor:
        use: Any = self.op_use()
        moments: tuple[Tensor, ...] = ()
        if self.config.mean is not None:
            as_features(features[..., :top, :] if top else features, self._n_moments)
            moments = exact(self.moments, self.moments_residual, features.dtype).unbind(0)
        plan = use.plan._replace(top=top) if top else use.plan
        return use.op(self.backend, use.op.inputs_type(features, counts, *moments), plan)

    def op_use(self) -> OpUse:
        if self.config.mean is not None:
            return OpUse(fixed_cmvn.FIXED_CMVN, fixed_cmvn.FixedCMVNPlan())
        scaling = self.variance, self.unbiased, self.eps, self.eps_mode
        if self.window:
            sliding = sliding_cmvn.SlidingCMVNPlan(self.window, self.min_window, self.center, *scaling)
            return OpUse(sliding_cmvn.SLIDING_CMVN, sliding)
        return OpUse(cmvn.CMVN, cmvn.CMVNPlan(*scaling))

    def _needs_whole_clip(self) -> bool:
        return self.config.mean is None and not self.window

    def traits(self) -> Traits:
        return Traits(removes_mean=True, gives_negative=True)

    def streaming_step(self) -> Step:
        if self._needs_whole_clip():
            refuse_to_stream("CMVN over the utterance", "give it a sliding window, or a corpus's mean and std")
        if not self.window:
            return ContextStep(self)
        if self.center:
            return ContextStep(self, history=self.window, lag=(self.window - 1) // 2, warm_up=self.window)
        return ContextStep(self, history=max(self.window, self.min_window), warm_up=self.min_window)

    def fixed_for_clip(self, read: Callable[[], Iterator[Tensor]]) -> nn.Module:
        if not self._needs_whole_clip():
            return self
        table = statistics(piece[: self.rows or None].t().cpu().numpy() for piece in read())
        if not table[0, -1]:
            return nn.Identity()
        options: dict[str, Any] = {"variance": self.variance, "rows": self.config.rows, "backend": self.backend}
        return CMVN(**_moments(table, self.config), **options)

    def extra_repr(self) -> str:
        scope = f"window={self.window}" if self.window else "per item" if self.config.mean is None else "fixed"
        return f"{scope}, variance={self.variance}"


def _moments(statistics: Any, config: CMVNConfig) -> dict[str, Any]:
    table = np.asarray(statistics, dtype=np.float64)
    if table.ndim != 2 or len(table) != 2 or table.shape[1] < 2 or not table[0, -1] > 0:
        raise ValueError(f"statistics must be (2, rows + 1) with a frame count above 0, not {table.shape}")
    sums, squares, n = (torch.tensor(part, device="cpu") for part in (table[0, :-1], table[1, :-1], table[0, -1]))
    std = deviation(squares - sums**2 / n, n, config.unbiased, config.eps, config.eps_mode)
    return {"mean": sums / n, "std": std}


def statistics(pieces: Iterable[np.ndarray]) -> np.ndarray:
    """Kaldi's CMVN statistics of (frames, rows) pieces, as `CMVN.from_statistics` takes them."""
    table: Any = 0
    for piece in pieces:
        values = piece.astype(np.float64)
        table = table + np.array([[*values.sum(0), len(values)], [*np.square(values).sum(0), 0]])
    return table
