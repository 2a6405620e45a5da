"""The fused back ends. Adding one takes a folder with a `backend.py` like `Backend`, and a row in `BACKENDS`."""

from typing import Protocol

import torch
from torch import Tensor

from melfront.config.plan import Plan
from melfront.kernels.cpu import backend as numba
from melfront.kernels.cuda import backend as cuda
from melfront.kernels.operands import Operands
from melfront.kernels.triton import backend as triton
from melfront.portable.bank import Centres


class Backend(Protocol):
    ON_GPU: bool  # if so, "auto" first probes it on each device
    SAMPLE_TYPES: frozenset[torch.dtype]  # read as they lie; other waveforms are made float32 first
    REPEATABLE: bool  # whether gradients repeat bit for bit

    def why_unsupported(self, plan: Plan, n_bands: int | None, wave: Tensor | None) -> str:
        """Why it cannot run this plan, on this input if one is given; or "". No bands means no filters."""

    def learned_weights(self, centres: Centres) -> Tensor:
        """A learnable bank's weights, with their gradient."""

    def forward(self, operands: Operands, key: str) -> Tensor:
        """The features. The operands have passed `Operands.check`, and `key` is the encoded plan."""

    def backward(
        self, grad: Tensor, operands: Operands, key: str, need_wave: bool, need_weights: bool
    ) -> tuple[Tensor, Tensor]:
        """The gradients of the waveform and of the weights; one that is not needed is empty."""


BACKENDS: dict[str, Backend] = {"numba": numba, "cuda": cuda, "triton": triton}  # "auto" tries them in this order


def why_not_fused(plan: Plan, wave: Tensor | None) -> str:
    """Why no fused kernel serves, or ""."""
    if plan.log_place == "bins":
        return "log_first=True needs the whole spectrogram"
    if plan.log.has_top_db and plan.energy != "none":
        return "the fused kernels have no form of top_db with an energy row"
    if wave is not None and wave.dtype is torch.float64:
        return f"the input is {wave.dtype}, and the fused kernels are float32"
    return ""


def why_unsupported(backend: str, plan: Plan, n_bands: int | None, wave: Tensor | None = None) -> str:
    return why_not_fused(plan, wave) or BACKENDS[backend].why_unsupported(plan, n_bands, wave)


def require_support(backend: str, plan: Plan, n_bands: int | None, wave: Tensor | None = None) -> None:
    if reason := why_unsupported(backend, plan, n_bands, wave):
        raise ValueError(f"backend={backend!r} cannot serve: {reason}. Use backend='auto'")
