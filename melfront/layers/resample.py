"""Resampling a waveform: to another rate, or to a random speed."""

import torch
from torch import Tensor, nn
from torch.fx import Proxy
from typing_extensions import Unpack

from melfront.config.checks import Numbers
from melfront.config.options import Backend, BackendOption, documented
from melfront.config.resampling import (
    FactorsOption,
    RatePairOptions,
    ResampleConfig,
    ResamplingMethod,
    SincOptions,
    SpeedPerturbConfig,
)
from melfront.dsp.polyphase import Polyphase, output_count, polyphases, sizes_of, weights_of
from melfront.kernels.ops.resample import RESAMPLE, RESAMPLED_LENGTHS, LengthsInputs, ResampleInputs, ResamplePlan
from melfront.layers.base import Layer, OpUse, Traits, exact
from melfront.layers.compat.checkpoints import accept_torchaudio_kernel
from melfront.layers.compat.module import record_call
from melfront.layers.inputs import (
    as_counts,
    as_rows,
    as_samples,
    as_waveform,
    kernel_lengths,
    require_device,
    row_lengths,
    warn_of_channels_last,
    working_type,
)
from melfront.layers.steps import ContextStep, State, Step, joined, refuse_to_stream
from melfront.portable.resample import output_counts, resample, resampled_lengths
from melfront.portable.spec_augment import uniform


def _items(
    waveform: Tensor, lengths: Tensor | None, draws: Tensor | None
) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """The waveform as rows of float32, float64 or int16, with a length and a draw for each."""
    wave = as_samples(waveform)
    if wave.dtype != torch.int16:
        wave = as_waveform(wave)
    if draws is not None and wave.dim() > 2:  # an item's channels share its draw
        draws = draws.view([-1] + [1] * (wave.dim() - 2)).expand(wave.shape[:-1]).flatten()
    if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips the block only in this form)
        if not torch.jit.is_tracing():
            return as_rows(wave), kernel_lengths(lengths, wave), draws
    return as_rows(wave), row_lengths(lengths, wave), draws


class _Resampler(Layer):
    """What `Resample` and `SpeedPerturb` share: a table of filters, and the op that applies one to each item."""

    weights: Tensor
    weights_residual: Tensor

    def __init__(self, config: ResampleConfig | SpeedPerturbConfig) -> None:
        super().__init__(config)
        self._sizes = sizes_of(config.sincs())
        self._register_constant("weights", weights_of(config.sincs()))

    def _resampled(self, waveform: Tensor, lengths: Tensor | None, draws: Tensor | None) -> Tensor:
        rows, lengths, draws = _items(waveform, lengths, draws)
        require_device(rows, self.weights)
        if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips the block only in this form)
            if not (torch.jit.is_tracing() or torch.compiler.is_compiling()):
                warn_of_channels_last(waveform)
        weights = exact(self.weights, self.weights_residual, working_type(rows))
        if self._op_key is not None:
            result = torch.ops.melfront.resample(rows, lengths, draws, weights, self._op_key, "auto")
        elif torch.jit.is_scripting():
            result = resample(rows, lengths, draws, weights, self._sizes)
        else:
            result = RESAMPLE(self.backend, ResampleInputs(rows, lengths, draws, weights), self.op_use().plan)
        return result if waveform.dim() == 2 else result.reshape(list(waveform.shape[:-1]) + [result.shape[1]])

    def op_use(self) -> OpUse:
        return OpUse(RESAMPLE, ResamplePlan(tuple(self._sizes)))

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.config.options().items())


def _new_lengths(
    waveform: Tensor, lengths: Tensor | None, draws: Tensor | None, sizes: list[int], backend: str
) -> Tensor:
    """In the shape of `lengths`, or else one for each item along the first axis."""
    rows, own_lengths, draws = _items(waveform, lengths, draws)
    if torch.jit.is_scripting():
        counts = resampled_lengths(rows, own_lengths, draws, sizes)
    else:
        backend = backend if backend in ("auto", "cuda") else "portable"
        counts = RESAMPLED_LENGTHS(
            backend, LengthsInputs(rows.detach(), own_lengths, draws), ResamplePlan(tuple(sizes))
        )
    if waveform.dim() == 2:
        return counts
    counts, dims = counts.reshape(waveform.shape[:-1]), 1
    if lengths is not None:
        given = as_counts(lengths)
        counts, dims = counts.reshape(given.shape) if waveform.dim() == 1 else counts, given.dim()
    for _ in range(counts.dim() - dims):  # an item's channels share one length
        counts = counts.select(-1, 0)
    return counts


@documented(RatePairOptions, SincOptions, BackendOption)
class Resample(_Resampler):
    """(..., samples) -> (..., ceil(samples * new_freq / orig_freq)), with torchaudio's arguments and values.

    >>> melfront.Resample(44100, 16000)(torch.zeros(2, 44100)).shape
    torch.Size([2, 16000])
    """

    config: ResampleConfig

    def __init__(
        self,
        orig_freq: int = 16000,
        new_freq: int = 16000,
        resampling_method: ResamplingMethod = "sinc_interp_hann",
        lowpass_filter_width: int = 6,
        rolloff: float = 0.99,
        beta: float | None = None,
        *,
        backend: Backend = "auto",
    ) -> None:
        config = ResampleConfig(
            orig_freq=orig_freq,
            new_freq=new_freq,
            resampling_method=resampling_method,
            lowpass_filter_width=lowpass_filter_width,
            rolloff=rolloff,
            beta=beta,
        )
        super().__init__(config)
        self.orig_freq, self.new_freq = config.orig_freq, config.new_freq
        self.backend = backend

    @property
    def sample_rate(self) -> int:
        """The rate that it takes."""
        return self.orig_freq

    def forward(self, waveform: Tensor, lengths: Tensor | None = None) -> Tensor:
        return self._resampled(waveform, lengths, None)

    @torch.jit.export
    def forward_with_lengths(self, waveform: Tensor, lengths: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
        """The result, and each item's samples in it. The second is None if no lengths were given."""
        if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips the block only in this form)
            if isinstance(waveform, Proxy):
                return record_call(self, "forward_with_lengths", waveform, lengths)
        result = self(waveform, lengths)
        return result, None if lengths is None else _new_lengths(waveform, lengths, None, self._sizes, self.backend)

    @torch.jit.export
    def frame_lengths(self, lengths: Tensor) -> Tensor:
        """How many samples items of these many samples have afterwards."""
        if not torch.jit.is_scripting():  # noqa: SIM102
            if isinstance(lengths, Proxy):
                return record_call(self, "frame_lengths", lengths)
        return output_counts(as_counts(lengths), polyphases(self._sizes)[0])

    def _before_loading(self, state_dict: dict[str, Tensor], prefix: str) -> None:
        accept_torchaudio_kernel(self.config.sincs()[0], state_dict, prefix + "kernel")

    def traits(self) -> Traits:
        return Traits(gives_waveform=True, output_rate=self.new_freq)

    def streaming_step(self) -> Step:
        return ResamplingStep(self, polyphases(self._sizes)[0])


class ResamplingStep(Step):
    """The kept samples start at a whole period of the filter, so the layer gives them the right phases. The state's
    `origin` counts those periods."""

    filter: Polyphase

    def __init__(self, layer: Resample, filter: Polyphase) -> None:
        super().__init__()
        self.layer, self.filter = layer, filter

    def span(self, outputs: int) -> int:
        return -(-(outputs - 1) * self.filter.step // self.filter.phases) + self.filter.taps - self.filter.lead

    def inputs_for_first(self, outputs: int) -> int:
        return self._first_input(outputs - 1) + self.filter.taps

    def _first_input(self, output: int) -> int:
        return (output * self.filter.step + self.filter.bias) // self.filter.phases - self.filter.lead

    def forward(self, chunk: Tensor, state: State, final: bool) -> tuple[Tensor, State]:
        kept, origin, done, filter = joined(state, as_waveform(chunk)), max(state.origin, 0), state.done, self.filter
        seen = origin * filter.step + kept.shape[-1]
        ready = output_count(seen, filter)
        if not final:  # only the outputs whose last tap has arrived
            limit = (seen + filter.lead - filter.taps + 1) * filter.phases - filter.bias
            ready = min(ready, (limit + filter.step - 1) // filter.step)
        if ready <= done:
            return kept[..., :0], State(kept, origin, done)
        samples = self.layer(kept).narrow(-1, done - origin * filter.phases, ready - done)
        cut = max(min(self._first_input(ready), seen) // filter.step - origin, 0)
        return samples, State(kept[..., cut * filter.step :], origin + cut, ready)


@documented(FactorsOption, SincOptions, BackendOption)
class SpeedPerturb(_Resampler):
    """(..., samples) -> (..., ceil(samples / min(factors))): each item at a random speed, and then zeros.

    The first of several axes counts the items, and an item's channels share its speed. In `eval()` it does nothing.

    >>> perturbed, new_lengths = melfront.SpeedPerturb(factors=[0.9]).forward_with_lengths(torch.zeros(2, 16000))
    >>> new_lengths.tolist()
    [17778, 17778]
    """

    config: SpeedPerturbConfig

    def __init__(
        self, factors: Numbers = (0.9, 1.0, 1.1), *, backend: Backend = "auto", **options: Unpack[SincOptions]
    ) -> None:
        super().__init__(config := SpeedPerturbConfig.build({"factors": factors, **options}))
        self.factors = config.factors
        self.backend = backend

    def forward(self, waveform: Tensor, lengths: Tensor | None = None, _draws: Tensor | None = None) -> Tensor:
        """`_draws` is for `forward_with_lengths`, which needs them too, and calls the module so that hooks run."""
        if not self.training:
            return as_waveform(waveform)
        draws = self._draw(waveform) if _draws is None else _draws
        return self._resampled(waveform, lengths, draws)

    @torch.jit.export
    def forward_with_lengths(self, waveform: Tensor, lengths: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
        """The result, and each item's samples in it. In training mode these are returned even if none were given."""
        if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips the block only in this form)
            if isinstance(waveform, Proxy):
                return record_call(self, "forward_with_lengths", waveform, lengths)
        if not self.training:
            return self(waveform, lengths, None), None if lengths is None else as_counts(lengths)
        draws = self._draw(waveform)
        return self(waveform, lengths, draws), _new_lengths(waveform, lengths, draws, self._sizes, self.backend)

    def _draw(self, waveform: Tensor) -> Tensor:
        return uniform([waveform.shape[0] if as_samples(waveform).dim() > 1 else 1], waveform)

    @torch.jit.export
    def frame_lengths(self, lengths: Tensor) -> Tensor:
        """The same lengths, in `eval()`. In training mode they are random, so this raises."""
        if not torch.jit.is_scripting():  # noqa: SIM102
            if isinstance(lengths, Proxy):
                return record_call(self, "frame_lengths", lengths)
        if self.training:
            raise RuntimeError("SpeedPerturb draws new lengths in training mode: call forward_with_lengths, or eval()")
        return as_counts(lengths)

    def traits(self) -> Traits:
        return Traits(is_random=True, gives_waveform=True)

    def streaming_step(self) -> Step:
        if self.training:
            refuse_to_stream("SpeedPerturb in training mode", "call eval() first")
        return ContextStep(nn.Identity())
