"""The C form of each kind of layer. `_FORMS` chooses it by the class of the layer's config."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from melfront.c_export.chain import ChainCode, ResamplerCode, StageCode
from melfront.c_export.front_end import FrontEndCode, filter_matrix, log_settings
from melfront.config.cepstrum import DCTConfig, LogConfig
from melfront.config.front_end import FrontEndConfig
from melfront.config.plan import Plan, log_plan, spectrum_plan
from melfront.config.postprocessing import CMVNConfig, DeltasConfig, PadFramesConfig, PCENConfig, StackFramesConfig
from melfront.config.resampling import ResampleConfig, SpeedPerturbConfig
from melfront.config.spec_augment import SpecAugmentConfig
from melfront.dsp.polyphase import polyphases, sizes_of
from melfront.layers.stft import STFT
from melfront.portable.cmvn import divisor_terms
from melfront.torch_private import is_hooked


def _array(values: Tensor) -> np.ndarray:
    return values.detach().numpy()


def _require_rows(layer: nn.Module, wanted: int, given: int) -> None:
    if wanted != given:
        raise ValueError(f"{type(layer).__name__} takes {wanted} rows, but it is given {given}")


def _dense(matrix: np.ndarray, shift: np.ndarray) -> StageCode:
    rows = len(matrix)
    weights = np.pad(np.vstack([matrix.T, shift]), [(0, 0), (0, -rows % 8)])
    settings = {"rows": rows, "stride": weights.shape[1], "weights": weights}
    return StageCode("matrices", "write_dense", "dense_settings", settings, rows)


def _top_db(first: int, end: int, rows: int, span: float) -> StageCode:
    settings = {"first": first, "end": end, "span": float(span), "scale": 1.0}
    return StageCode("peaks", "write_limited", "peak_settings", settings, rows, state_floats=1, needs_clip="top_db")


def _passing_energy(matrix: np.ndarray, plan: Plan) -> np.ndarray:
    """With one more row and column, which hand the energy on."""
    if plan.energy == "none":
        return matrix
    larger, corner = np.pad(matrix, (1, 0) if plan.energy_first else (0, 1)), 0 if plan.energy_first else -1
    larger[corner, corner] = 1
    return larger


def _resample(layer: Any, chain: ChainCode) -> None:
    if hasattr(chain, "front_end"):
        raise TypeError("Resample has a C form only before the front-end")
    (filter,) = polyphases(sizes_of(layer.config.sincs()))
    weights = _array(layer.weights)[: filter.taps * filter.phases].reshape(filter.taps, filter.phases).T
    extra = -filter.taps % 8  # zeros fill whole vectors; they go in front, so that no output waits for them
    weights = np.pad(weights, [(0, 0), (extra, 0)])
    chain.resamplers.append(ResamplerCode(filter.step, filter.lead + extra, filter.bias, weights))


def _front_end(layer: Any, chain: ChainCode) -> None:
    if hasattr(chain, "front_end"):
        raise TypeError(f"{type(layer).__name__} has no C form after another front-end")
    config, plan, energy = layer.config, layer.plan, layer.config.energy
    weights = _array(layer.filterbank.matrix(torch.float64))
    chain.front_end = code = FrontEndCode(config.stft, plan, _array(layer.stft.window), weights, energy.energy_silence)
    has_energy = plan.energy != "none"
    first = int(has_energy and plan.energy_first)  # of the rows that are not the energy
    if plan.log_place != "none" and plan.log.span >= 0:
        chain.stages.append(_top_db(first, first + code.rows - has_energy, code.rows, plan.log.span))
    if plan.log_place == "bins":
        filters = filter_matrix(_passing_energy(weights, plan), code.fft.split.lanes)
        chain.stages.append(StageCode("matrices", "write_filtered", "filter_matrix", filters, filters["rows"]))
    if config.dct:
        basis = _array(layer.dct.matrix(torch.float64))
        if has_energy and energy.energy_position == "c0":
            basis = basis[1:] if plan.energy_first else basis[:-1]
        shift = np.pad(np.full(len(basis), float(plan.dct_shift)), (first, has_energy - first))
        chain.stages.append(_dense(_passing_energy(basis, plan), shift))
    if has_energy and energy.energy_top_db is not None:
        row, span = 0 if first else chain.rows - 1, energy.energy_top_db * math.log(10) / 10
        settings = {"first": row, "end": row + 1, "span": span, "scale": float(energy.energy_scale)}
        stage = StageCode("peaks", "write_relative_energy", "peak_settings", settings, chain.rows, state_floats=1)
        chain.stages.append(stage._replace(needs_clip="energy_top_db"))


def _log_compression(layer: Any, chain: ChainCode) -> None:
    plan, rows = log_plan(layer.config), chain.rows
    chain.stages.append(StageCode("matrices", "write_logs", "log_settings", log_settings(plan), rows))
    if plan.span >= 0:
        chain.stages.append(_top_db(0, rows, rows, plan.span))


def _dct(layer: Any, chain: ChainCode) -> None:
    config = layer.config
    _require_rows(layer, config.n_mels, chain.rows)
    chain.stages.append(_dense(_array(layer.matrix(torch.float64)), np.full(config.n_mfcc, float(config.dct_shift))))


def _cmvn(layer: Any, chain: ChainCode) -> None:
    config = layer.config
    rows = min(config.rows or chain.rows, chain.rows)
    if config.mean is not None:
        moments = config.moments().astype(np.float64)
        _require_rows(layer, moments.shape[1] if moments.ndim == 2 else rows, rows)
        mean, deviation = np.broadcast_to(moments.reshape(2, -1), (2, rows))
        fixed = {"rows": rows, "mean": mean, "deviation": deviation}
        chain.stages.append(StageCode("cmvn", "write_fixed_cmvn", "fixed_cmvn_settings", fixed, chain.rows))
        return
    window = config.window or 0
    floor, inside, outside = divisor_terms(config.eps, config.eps_mode)
    settings = {"rows": rows, "window": window}
    settings |= {name: getattr(config, name) for name in ("min_window", "center", "variance", "unbiased")}
    settings |= {"inside": repr(inside), "lowest": repr(floor), "outside": repr(outside)}  # these are doubles
    stage = StageCode("cmvn", "write_cmvn", "cmvn_settings", settings, chain.rows, state_floats=10 * rows)
    if not window:
        stage = stage._replace(needs_clip="CMVN over the utterance")
    elif config.center:  # the ring also holds the frame that has just left the window
        stage = stage._replace(lag=(window - 1) // 2, warm_up=window, kept=window + 1)
    else:
        stage = stage._replace(warm_up=config.min_window, kept=max(window + 2, config.min_window))
    chain.stages.append(stage)


def _pcen(layer: Any, chain: ChainCode) -> None:
    config, rows = layer.config, chain.rows
    _require_rows(layer, config.n_mels if config.n_mels > 1 else rows, rows)
    gain, power, b, bias = np.broadcast_to(_array(layer.settings()), (4, rows))
    bands = np.stack([gain, power, b, bias, bias**power], 1)
    settings = {"input_gain": float(config.input_gain), "eps": float(config.eps), "bands": bands}
    chain.stages.append(StageCode("pcen", "write_pcen", "pcen_settings", settings, rows, state_floats=2 * rows))


def _deltas(layer: Any, chain: ChainCode) -> None:
    order, window, rows = layer.config.order, layer.config.window, chain.rows
    slope = np.arange(-window, window + 1) / (window * (window + 1) * (2 * window + 1) / 3)
    if layer.config.style == "htk":  # each order repeats the end frames of the one before, so each is a stage
        banks = [[slope]] * order
    else:  # only the input's end frames repeat, so each order is one longer filter on the input
        filters = [slope]
        while len(filters) < order:
            filters.append(np.convolve(filters[-1], slope))
        banks = [[np.pad(taps, (len(filters[-1]) - len(taps)) // 2) for taps in filters]]
    for bank in banks:
        reach = len(bank[0]) // 2
        settings = {"rows": rows, "blocks": len(bank), "reach": reach, "taps": np.array(bank)}
        stage = StageCode("neighbours", "write_deltas", "delta_settings", settings, chain.rows + len(bank) * rows)
        chain.stages.append(stage._replace(lag=reach, kept=2 * reach + 1))


def _stack_frames(layer: Any, chain: ChainCode) -> None:
    config = layer.config
    size, stride, left = config.size, config.stride, config.left
    settings = {"size": size, "stride": stride, "left": left}
    settings |= {"replicate": config.edge == "replicate", "by_row": config.order == "rows"}
    stage = StageCode("neighbours", "write_stack", "stack_settings", settings, chain.rows * size)
    chain.stages.append(stage._replace(stride=stride, slack=config.slack, lag=size - 1 - left, kept=size))


def _pad_frames(layer: Any, chain: ChainCode) -> None:
    config = layer.config
    stage = StageCode("neighbours", "write_padded", "pad_settings", {"fill": float(config.fill)}, chain.rows)
    kept = config.multiple if config.round_down else 1
    chain.stages.append(
        stage._replace(fixed=config.frames or 0, multiple=config.multiple, slack=config.slack, kept=kept)
    )


def _nothing(layer: Any, chain: ChainCode) -> None:
    """For a layer that passes its input on in evaluation mode."""


# Each form adds a layer to the chain. torch's own modules have no config, and stand here by their class.
_FORMS: dict[type, Callable[[Any, ChainCode], None]] = {
    ResampleConfig: _resample,
    SpeedPerturbConfig: _nothing,
    FrontEndConfig: _front_end,
    LogConfig: _log_compression,
    DCTConfig: _dct,
    CMVNConfig: _cmvn,
    PCENConfig: _pcen,
    DeltasConfig: _deltas,
    StackFramesConfig: _stack_frames,
    PadFramesConfig: _pad_frames,
    SpecAugmentConfig: _nothing,
    nn.Identity: _nothing,
    nn.Dropout: _nothing,
    nn.Dropout1d: _nothing,
    nn.Dropout2d: _nothing,
}


def require_known_code(layer: nn.Module) -> None:
    """A hook, a wrapper or a subclass's own `forward` runs Python that the C would leave out in silence."""
    for path, part in layer.named_modules():
        name = f"{type(layer).__name__}.{path}".rstrip(".")
        if is_hooked(part):
            raise ValueError(f"{name} has a hook, which has no C form: remove it before the export")
        for kind in type(part).__mro__:
            is_ours = kind.__module__.startswith("melfront.") or kind in (nn.Module, nn.ModuleList, *_FORMS)
            if not is_ours and vars(kind).keys() & {"forward", "forward_with_lengths", "complex", "__call__"}:
                raise TypeError(f"{name} runs the forward of {kind.__name__}, which has no C form")


def chain_code(layers: Sequence[nn.Module]) -> ChainCode:
    """`layers` are in float64, on the CPU."""
    chain = ChainCode()
    for layer in layers:
        form = _FORMS.get(type(getattr(layer, "config", layer)))
        if form is None:
            raise TypeError(f"{type(layer).__name__} has no C form: export the chain without it")
        require_known_code(layer)
        form(layer, chain)
    return chain


def spectrum_code(layer: STFT) -> ChainCode:
    """A lone STFT, in float64 and on the CPU, as a front-end that has no filters."""
    require_known_code(layer)
    chain = ChainCode()
    chain.front_end = FrontEndCode(layer.config, spectrum_plan(layer.config), _array(layer.window))
    return chain
