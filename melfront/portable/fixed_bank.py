"""A filterbank's constants, in float64."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from melfront.config.filterbank import FilterbankConfig
from melfront.portable.corners import curve, movable_part, shifts
from melfront.portable.triangles import filter_matrix


def triangle_settings(config: FilterbankConfig) -> tuple[float, bool, bool]:
    """The last three fields of `Centres`."""
    fold = config.above_nyquist == "fold" and config.f_max > config.nyquist
    return config.bin_hz if config.norm else 0.0, fold, config.triangles == "scale"


def bank_constants(config: FilterbankConfig, offsets: Sequence[float] = ()) -> dict[str, np.ndarray]:
    """The weights, and the tables of `Centres`. With `offsets`, the bank stands where those learned values put it."""
    corners, index = config.corner_bins(), np.arange(config.n_fft // 2 + 1.0)
    mirror = config.n_fft - index
    has_mirror = (index > 0) & (mirror > index)
    tables: dict[str, Any] = {
        "bins": np.stack([config.on_axis(index), config.bin_gains(), config.on_axis(mirror), has_mirror]),
        # Two gaps of over half a bin hold one; where the bins at the limits are dropped, it takes 1.5.
        "movable": movable_part(corners, 0.8 if config.drop_edge_bins else 0.55),
        "axis": curve(config.on_axis(np.arange(max(corners[-1], 0) + 2))),
    }
    if offsets:
        corners = corners + shifts(torch.from_numpy(np.array(offsets)), torch.from_numpy(tables["movable"])).numpy()
    placed: Any = np.stack([corners, config.on_axis(corners)])
    weights: Any = config.filters
    if weights is None:
        weights = filter_matrix(placed[0], placed[1], tables["bins"], *triangle_settings(config)[:2])
    return {"corners": placed, **tables, "weights": np.array(weights) + 0.0}  # adding 0 turns -0 into 0
