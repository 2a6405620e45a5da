"""Polyphase resampling, with one filter for each item.

A run of neighbouring outputs reads a short run of inputs, so it is a product with a small banded matrix. The runs are
about as long as the filter. The work therefore stays near twice the filter's own, and the memory a few times the
signal's, whatever the two rates are. A convolution would need a weight for every input of a period in every phase.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from melfront.dsp.polyphase import Polyphase, output_count, polyphases, slowest
from melfront.portable.export import is_capturing, split_frames
from melfront.portable.framing import within
from melfront.portable.products import matmul
from melfront.portable.spec_augment import pick


def output_counts(lengths: Tensor, filter: Polyphase) -> Tensor:
    return (lengths * filter.phases + (filter.step - 1)) // filter.step


def _banded(weights: Tensor, filter: Polyphase, runs: int, run: int, span: int) -> tuple[Tensor, Tensor]:
    """The inputs that each run reads, (runs, span), and their weights in its outputs, (runs, span, run)."""
    outputs = torch.arange(runs * run, device=weights.device).view(runs, 1, run)
    firsts = (outputs * filter.step + filter.bias) // filter.phases
    inputs = firsts[:, :, :1] + torch.arange(span, device=weights.device).view(1, span, 1)
    taps = inputs - firsts
    places = filter.offset + taps.clamp(0, filter.taps - 1) * filter.phases + outputs % filter.phases
    return inputs.squeeze(2), weights[places].masked_fill((taps < 0) | (taps >= filter.taps), 0.0)


def _first_columns(values: Tensor, count: int) -> Tensor:
    if is_capturing():  # a compiler cannot prove that so many columns exist, but need not here
        return values.index_select(1, torch.arange(count, device=values.device))
    return values[:, :count]


def _filtered(wave: Tensor, weights: Tensor, filter: Polyphase, width: int) -> Tensor:
    """(batch, samples) -> (batch, width), with silence before and after the samples."""
    step, phases = filter.step, filter.phases
    run = output_count(filter.taps, filter)
    period = (run + phases - 1) // phases * phases  # outputs after which the runs' matrices repeat
    if phases <= run:
        run = period
    runs, hop = (period + run - 1) // run, period // phases * step
    span = (run - 1) * step // phases + 1 + filter.taps
    window = ((runs - 1) * run * step + filter.bias) // phases + span
    inputs, matrices = _banded(weights, filter, runs, run, span)

    # In a captured graph, a size that may be 1 would tie the graph to one of the two cases.
    periods = width // period + 2 if is_capturing() else (width + period - 1) // period
    padded = pad(wave, [filter.lead, periods * hop + window - wave.shape[1]])
    frames = split_frames(padded, periods, window, hop).index_select(2, inputs.flatten())
    outputs = matmul(frames.unflatten(2, [runs, span]).transpose(1, 2), matrices)  # (batch, runs, periods, run)
    return _first_columns(outputs.transpose(1, 2).flatten(2)[:, :, :period].flatten(1), width)


@torch.jit.script_if_tracing
def resampled_lengths(wave: Tensor, lengths: Tensor | None, draws: Tensor | None, sizes: list[int]) -> Tensor:
    """(batch): the samples that each item has after `resample`."""
    if lengths is None:
        lengths = torch.full([wave.shape[0]], wave.shape[1], dtype=torch.long, device=wave.device)
    filters, lengths = polyphases(sizes), lengths.clamp(0, wave.shape[1])
    counts = output_counts(lengths, filters[0])
    if draws is not None:
        choices = pick(draws, torch.full_like(lengths, len(filters)))
        for index in range(1, len(filters)):
            counts = torch.where(choices == index, output_counts(lengths, filters[index]), counts)
    return counts


@torch.jit.script_if_tracing
def resample(wave: Tensor, lengths: Tensor | None, draws: Tensor | None, weights: Tensor, sizes: list[int]) -> Tensor:
    """(batch, samples) -> (batch, width), with zeros past each item's new length.

    Each item's draw picks its filter; without draws, all take the first. The slowest filter sets the width.
    """
    filters = polyphases(sizes)
    width = output_count(wave.shape[1], slowest(filters))
    if wave.dtype == torch.int16:
        wave = wave.float() / 32768
    if lengths is not None:
        wave = wave.masked_fill(~within(lengths, wave.shape[1]), 0.0)
    output = _filtered(wave, weights, filters[0], width)
    if draws is not None:
        choices = pick(draws, torch.full_like(draws, len(filters), dtype=torch.long)).unsqueeze(1)
        for index in range(1, len(filters)):
            output = torch.where(choices == index, _filtered(wave, weights, filters[index], width), output)
    return output.masked_fill(~within(resampled_lengths(wave, lengths, draws, sizes), width), 0.0)
