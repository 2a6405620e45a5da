"""SpecAugment's masks (Park et al., 2019), drawn for each item from its own length.

A random stage calls torch.rand once. Every back end turns those draws into the same choices, because `pick` works in
integers. `SpeedPerturb` picks its factors in the same way.
"""

import torch
from torch import Tensor

from melfront.portable.framing import within


def uniform(shape: list[int], like: Tensor) -> Tensor:
    """Draws from the generator of the input's device. They are float32, whatever the input and the default type are."""
    return torch.rand(shape, dtype=torch.float32, device=like.device)


def pick(draws: Tensor, choices: Tensor) -> Tensor:
    """For each draw in [0, 1), one of 0 ... choices - 1, by the draw's first 24 bits."""
    return (draws * 16777216).long().clamp(0, 16777215) * choices // 16777216


def _covered(draws: Tensor, sizes: Tensor, limits: Tensor, width: int) -> Tensor:
    """(batch, width): True under any mask. A mask's first draw picks its width, and its second picks its start."""
    widths = pick(draws[:, :, 0], torch.minimum(limits, sizes).unsqueeze(1) + 1)
    starts = pick(draws[:, :, 1], sizes.unsqueeze(1) - widths + 1)
    return (within(starts + widths, width) & ~within(starts, width)).any(1)


@torch.jit.script_if_tracing
def mask_features(
    features: Tensor,
    counts: Tensor | None,
    draws: Tensor,
    freq_masks: int,
    freq_width: int,
    time_masks: int,
    time_width: int,
    time_millionths: int,
    fill: float | None,
) -> Tensor:
    """(batch, rows, frames), masked with `fill`, or with each item's mean if that is None. Padding stays as it is.

    `draws` is (batch, freq_masks + time_masks, 2), and the frequency masks come first.
    """
    batch, rows, frames = features.shape
    if counts is None:
        counts = torch.full([batch], frames, dtype=torch.long, device=features.device)
    counts = counts.clamp(0, frames)
    freq_draws, time_draws = draws.split([freq_masks, time_masks], 1)
    bands = _covered(freq_draws, torch.full_like(counts, rows), torch.full_like(counts, freq_width), rows)
    times = _covered(time_draws, counts, (counts * time_millionths // 1000000).clamp(max=time_width), frames)
    valid = within(counts, frames).unsqueeze(1)
    masked = (bands.unsqueeze(2) | times.unsqueeze(1)) & valid
    if fill is not None:
        return features.masked_fill(masked, fill)
    means = features.masked_fill(~valid, 0.0).sum([1, 2]) / (counts * rows).clamp(min=1)
    return torch.where(masked, means[:, None, None], features)
