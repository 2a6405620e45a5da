"""From a configuration to a compiled binary: its constants, and the headers that hold them."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import torch

from melfront.config.plan import Plan, decode
from melfront.kernels.cuda import butterflies, compiler
from melfront.kernels.cuda.device import Device
from melfront.kernels.cuda.geometry import (
    WARP,
    Geometry,
    ceil_div,
    geometry_of,
    with_half_the_tile,
    with_more_registers,
)
from melfront.kernels.cuda.spills import spills

SAMPLE_TYPES = {torch.float32: "float", torch.int16: "short", torch.float16: "Half", torch.bfloat16: "BFloat16"}


class Task(NamedTuple):
    """All that a binary is specialised to, but for the device."""

    key: str  # the encoded plan
    sample_type: torch.dtype
    bands: int | None  # None for no filters
    coefficients: int | None  # None for no DCT
    wave_grad: bool = False
    weight_grad: bool = False
    inset: int = 0  # these two concern the complex spectrum alone
    inverse: bool = False


class Program(NamedTuple):
    cubin: bytes
    geometry: Geometry


def _declarations(constants: Mapping[str, bool | int | float]) -> str:
    kinds = {bool: "bool", int: "int", float: "float"}
    return "".join(
        f"constexpr {kinds[type(value)]} {name.upper()} = {str(value).lower()};\n" for name, value in constants.items()
    )


def gather_threads(plan: Plan, geometry: Geometry) -> int:
    """Enough that each takes some 8 samples of a tile's stride."""
    return WARP * min(ceil_div(geometry.frames * plan.frames.hop, 8 * WARP), 4)


def _constants(task: Task, geometry: Geometry) -> str:
    """plan.cuh lists these."""
    plan = decode(task.key)
    frames, log, choices = plan.frames, plan.log, geometry._asdict()
    numbers = {
        **{name: getattr(frames, name) for name in ("n_fft", "win", "hop", "lead", "slack", "min_frames", "pad")},
        "duration": frames.duration,
        "signal_emphasis": float(frames.signal_emphasis),
        "remove_dc": frames.remove_dc,
        "frame_emphasis": float(frames.frame_emphasis),
        "power": float(frames.power),
        "power_offset": float(frames.power_offset),
        "has_filters": task.bands is not None,
        "bands": task.bands or frames.n_fft // 2 + 1,
        "has_log": plan.log_place != "none",
        **{f"log_{name}": float(value) for name, value in log._asdict().items()},
        "has_top_db": log.has_top_db,
        "has_dct": task.coefficients is not None,
        "coefficients": task.coefficients or 0,
        "dct_shift": float(plan.dct_shift),
        "energy_first": plan.energy_first,
        "energy_gain": float(plan.energy_gain),
        "energy_floor": float(plan.energy_floor),
        "wave_grad": task.wave_grad,
        "weight_grad": task.weight_grad,
        "inset": task.inset,
        "inverse": task.inverse,
        **choices.pop("radices")._asdict(),
        **choices,
        "gather_threads": gather_threads(plan, geometry),
    }
    return (
        f"using Sample = {SAMPLE_TYPES[task.sample_type]};\n"
        f"constexpr PadMode PAD_MODE = PadMode::{frames.pad_mode};\n"
        f"constexpr Energy ENERGY = Energy::{plan.energy};\n" + _declarations(numbers)
    )


def _program(source: str, task: Task, geometry: Geometry, device: Device) -> Program:
    frames, radices = decode(task.key).frames, geometry.radices
    headers = {
        "constants.h": _constants(task, geometry),
        "butterflies.h": butterflies.header(radices, ceil_div(frames.win, radices.columns)),
        "turns.h": butterflies.inset_turns(frames.n_fft, task.inset),
    }
    return Program(compiler.cubin(source, headers, device.arch), geometry)


def _without_spills(source: str, task: Task, geometries: list[Geometry], device: Device) -> Program:
    """With the first geometry that does not spill. If they all do, the first is kept."""
    for geometry in geometries:
        if not spills((built := _program(source, task, geometry, device)).cubin):
            return built
    return _program(source, task, geometries[0], device)


def _front_end(source: str, task: Task, device: Device) -> Program:
    """Its tile keeps its size, on which top_db.cu relies."""
    return _without_spills(source, task, with_more_registers(_geometry(task, device)), device)


def _spectrum(source: str, task: Task, backward: bool, device: Device) -> Program:
    usual = _geometry(task._replace(wave_grad=backward), device)
    smaller = with_half_the_tile(usual, backward, device.shared_limit)
    return _without_spills(source, task, with_more_registers(usual) + with_more_registers(smaller), device)


def _geometry(task: Task, device: Device) -> Geometry:
    n_fft, backward = decode(task.key).frames.n_fft, task.wave_grad or task.weight_grad
    return geometry_of(n_fft, task.bands, task.coefficients is not None, backward, device.shared_limit)


@functools.cache
def forward(task: Task, device: Device) -> Program:
    return _front_end("forward.cu", task, device)


@functools.cache
def backward(task: Task, device: Device) -> Program:
    return _front_end("backward.cu", task, device)


@functools.cache
def analysis(task: Task, device: Device) -> Program:
    return _spectrum("analysis.cu", task, backward=False, device=device)


@functools.cache
def synthesis(task: Task, device: Device) -> Program:
    """From bins to samples, with the backward kernel's geometry."""
    source = "inverse.cu" if task.inverse else "synthesis.cu"
    return _spectrum(source, task, backward=True, device=device)


@functools.cache
def top_db(task: Task, device: Device) -> Program:
    """It reads the peaks of the tiles of the launch before it, which has no DCT."""
    return _program("top_db.cu", task, _geometry(task._replace(coefficients=None), device), device)


@functools.cache
def bank(bands: int, bins: int, axis_points: int, area_bin_hz: float, fold: bool, curved: bool, arch: int) -> bytes:
    sizes = {"bands": bands, "bins": bins, "axis_points": axis_points}
    constants = _declarations({**sizes, "area_bin_hz": float(area_bin_hz), "fold": fold, "curved": curved})
    return compiler.cubin("bank.cu", {"constants.h": constants}, arch)
