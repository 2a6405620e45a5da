"""The inverse of the short-time Fourier transform."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.fx import Proxy
from typing_extensions import Unpack

from melfront.config.checks import reject_unknown, whole
from melfront.config.plan import FrameFields, FramePlan, frame_plan
from melfront.config.stft import FRAMING_SWITCHES, STFTConfig, STFTOptions, with_framing
from melfront.kernels.op import Choice
from melfront.kernels.ops.complex_spectrum import SpectrumPlan
from melfront.kernels.ops.features import Sizes
from melfront.kernels.ops.inverse_spectrum import INVERSE_SPECTRUM, InverseInputs
from melfront.layers.base import Layer, OpUse, Traits, exact
from melfront.layers.compat.module import record_call
from melfront.layers.inputs import as_counts, as_spectrum, refuse_legacy_onnx, require_device, unbounded_lengths
from melfront.layers.steps import State, Step, joined
from melfront.portable.synthesis import inverse_spectrum, least_overlap, sample_count


def _invertible_config(options: dict[str, Any]) -> STFTConfig:
    reject_unknown(options, [*STFTConfig.names(), *FRAMING_SWITCHES], "ISTFT")
    if options["power"] is not None:
        raise ValueError(f"ISTFT cannot undo power={options['power']!r}, which drops the phase: use power=None")
    for name in ("remove_dc", "preemphasis", "dither", "duration", "power_offset"):
        if value := options.get(name):
            raise ValueError(f"ISTFT cannot undo {name}={value!r}: leave it out of both the STFT and the ISTFT")
    config = STFTConfig.build(with_framing(options))
    _refuse_gaps(config.taper(), config.hop_length)
    return config


def _refuse_gaps(window: np.ndarray, hop: int) -> None:
    overlap = np.bincount(np.arange(len(window)) % hop, window**2, minlength=hop)
    if not overlap.min() > least_overlap(torch.from_numpy(window)).item():
        raise ValueError(
            f"hop_length={hop} leaves gaps: with this window of {len(window)} samples, some samples have a weight of "
            "0 in every frame, and cannot be restored. Use a shorter hop, such as half the window"
        )


def _as_width(length: int | Tensor) -> int:
    if isinstance(length, Tensor) and length.numel() != 1:
        raise TypeError("length is one number, the width of the result: give each item's samples as lengths")
    return whole(0, 2**40)("length", length.item() if isinstance(length, Tensor) else length)


def _as_items(
    parts: Tensor, lengths: Tensor | None, extent: Tensor | None, plan: FramePlan
) -> tuple[Tensor, Tensor | None, Tensor]:
    """The op's spectrum, lengths and extent, for `parts` of (..., frames, bins, 2)."""
    if lengths is not None:
        lengths = unbounded_lengths(lengths, parts, 3).reshape(-1)
    if parts.dim() != 4:
        parts = parts.unsqueeze(0) if parts.dim() == 3 else parts.flatten(0, -4)
    if extent is None:
        extent = parts.new_empty([0, sample_count(parts.shape[1], plan)])
    return parts, lengths, extent


def _with_leading(wave: Tensor, parts: Tensor) -> Tensor:
    """(batch, samples) -> (..., samples), with the leading dimensions of `parts`."""
    return wave if parts.dim() == 4 else wave.reshape(list(parts.shape[:-3]) + [wave.shape[1]])


@torch.jit.script_if_tracing
def _by_definition(
    parts: Tensor, lengths: Tensor | None, window: Tensor, extent: Tensor | None, inset: int, fields: FrameFields
) -> Tensor:
    """For TorchScript. The width comes as a shape, because a trace would keep a number as a constant."""
    items, sizes, width = _as_items(parts, lengths, extent, FramePlan(*fields))
    return _with_leading(inverse_spectrum(items, sizes, window, inset, width.shape[1], fields), parts)


class ISTFT(Layer):
    """(..., n_fft // 2 + 1, frames), complex -> (..., samples): the inverse of an `STFT` with the same options.

    It takes the options of `STFT`, and refuses those that cannot be undone: `remove_dc`, `preemphasis`, `dither`,
    `duration`, a `power` other than None, and a hop that leaves gaps. The spectrum may also be real, with its real and
    imaginary parts along a last axis of two.

    >>> options = {"n_fft": 512, "hop_length": 128, "window": "sqrt_hann"}
    >>> wave = 0.1 * torch.randn(2, 4000)
    >>> spectrum = melfront.STFT(power=None, **options)(wave)
    >>> torch.allclose(melfront.ISTFT(**options)(spectrum, length=4000), wave, atol=1e-5)
    True
    """

    config: STFTConfig
    plan: FramePlan
    window: Tensor
    window_residual: Tensor

    def __init__(self, sample_rate: int | None = None, **options: Unpack[STFTOptions]) -> None:
        backend = options.pop("backend", "auto")
        super().__init__(config := _invertible_config({"sample_rate": sample_rate, "power": None, **options}))
        self.plan, self._inset = frame_plan(config), config.window_inset()
        self.n_fft, self.win_length, self.hop_length = config.n_fft, config.win_length, config.hop_length
        self._register_constant("window", config.taper())
        self.backend = backend

    def forward(self, spectrum: Tensor, lengths: Tensor | None = None, length: int | None = None) -> Tensor:
        """`lengths` holds each item's number of samples, as the STFT was given them. An item is 0 from there on.

        `length` is the result's width. By default it is the fewest samples that make so many frames.
        """
        if not torch.jit.is_scripting():
            if isinstance(spectrum, Proxy):
                return record_call(self, "forward", spectrum, lengths, length)
            if not torch.jit.is_tracing() and self._op_key is None:
                parts = as_spectrum(spectrum, self.n_fft // 2 + 1)
                inputs = self._inputs(parts, lengths, length)
                return _with_leading(INVERSE_SPECTRUM(self.backend, inputs, self._op_plan()), parts)
            refuse_legacy_onnx()
            self.restore_constants()
        parts = as_spectrum(spectrum, self.n_fft // 2 + 1)
        require_device(parts, self.window)
        window = exact(self.window, self.window_residual, parts.dtype)
        extent = None if length is None else parts.new_empty([0, length])
        if self._op_key is not None:
            items, sizes, width = _as_items(parts, lengths, extent, self.plan)
            wave = torch.ops.melfront.inverse_spectrum(items, sizes, window, width, self._op_key, "auto")
            return _with_leading(wave, parts)
        return _by_definition(parts, lengths, window, extent, self._inset, self.plan)

    @torch.jit.export
    def forward_with_lengths(
        self, spectrum: Tensor, lengths: Tensor | None = None, length: int | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """The waveform, and each item's samples in it: `lengths`, but no more than the waveform's width."""
        if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips the block only in this form)
            if isinstance(spectrum, Proxy):
                return record_call(self, "forward_with_lengths", spectrum, lengths, length)
        wave = self(spectrum, lengths, length)
        return wave, None if lengths is None else as_counts(lengths).clamp(0, wave.shape[-1])

    def explain_backend(self, spectrum: Tensor) -> Choice:
        """Which back end serves this input, and why."""
        inputs = self._inputs(as_spectrum(spectrum, self.n_fft // 2 + 1), None, None)
        return INVERSE_SPECTRUM.choose(self.backend, inputs, self._op_plan())

    def _inputs(self, parts: Tensor, lengths: Tensor | None, length: int | None) -> InverseInputs:
        require_device(parts, window := self.constant("window", parts.dtype))
        if isinstance(lengths, int) and length is None:
            raise TypeError(
                f"the second argument is lengths, with one for each item: for the width, pass length={lengths}"
            )
        if length is not None and not torch.compiler.is_compiling():  # where it may be a symbol
            length = _as_width(length)
        extent = None if length is None else parts.new_empty([0, length])
        items, sizes, extent = _as_items(parts, lengths, extent, self.plan)
        return InverseInputs(items, sizes, window, extent)

    def _op_plan(self) -> SpectrumPlan:
        return SpectrumPlan(self.plan, self._inset)

    def traits(self) -> Traits:
        return Traits(gives_waveform=True, gives_negative=True)

    def streaming_step(self) -> Step:
        return SynthesisStep(self, self.plan)

    def op_use(self) -> OpUse:
        return OpUse(INVERSE_SPECTRUM, self._op_plan(), Sizes())

    def extra_repr(self) -> str:
        return f"n_fft={self.n_fft}, win_length={self.win_length}, hop_length={self.hop_length}"


class SynthesisStep(Step):
    """Keeps the frames that overlap samples still to come, and inverts them again with the next ones. The state's
    `origin` is the first kept frame, and its `done` counts samples.

    After f frames, f * hop - `held_back` samples are out. A later sample may lie in the next window, or past the end of
    a signal that stops here.
    """

    plan: FramePlan

    def __init__(self, layer: ISTFT, plan: FramePlan) -> None:
        super().__init__()
        self.layer, self.plan, self.held_back = layer, plan, max(plan.lead, plan.slack)

    def span(self, outputs: int) -> int:
        """Counted from the last frame that starts at or before the first of these samples."""
        return 1 - (1 - outputs + self.plan.lead - self.held_back) // self.plan.hop

    def inputs_for_first(self, outputs: int) -> int:
        return max(-(-(outputs + self.held_back) // self.plan.hop), 1)

    def forward(self, chunk: Tensor, state: State, final: bool) -> tuple[Tensor, State]:
        if final and state.origin < 0 and list(chunk.shape) == [0]:  # a stream that ends before it has begun
            return chunk, state
        parts = as_spectrum(chunk, self.plan.n_fft // 2 + 1)
        kept = joined(state, torch.complex(parts[..., 0], parts[..., 1]).transpose(-1, -2))
        origin, done, hop = max(state.origin, 0), state.done, self.plan.hop
        seen = origin + kept.shape[-1]
        ready = sample_count(seen, self.plan) if final or seen == 0 else seen * hop - self.held_back
        if ready <= done:
            return parts.new_empty(list(kept.shape[:-2]) + [0]), State(kept, origin, done)
        samples = self.layer.forward(kept, None, ready - origin * hop)[..., done - origin * hop :]
        # Keep from the first window that reaches sample `ready`. The layer's output must start no later than that.
        first = min((ready + self.plan.lead - self.plan.win) // hop + 1, ready // hop)
        cut = max(min(first, seen) - origin, 0)
        return samples, State(kept[..., cut:], origin + cut, ready)
