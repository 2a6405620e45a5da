"""Timing, memory and tables, for every benchmark."""

import ctypes
import platform
import re
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import torch

Key = TypeVar("Key")
Result = tuple[str, float, str]  # what, its value, and a target: ">= 7", "<= 1.5" or ""


def set_threads(count: int) -> None:
    from threadpoolctl import threadpool_limits

    threadpool_limits(count)
    torch.set_num_threads(count)
    for peer in filter(None, map(sys.modules.get, ("auvux.dsp", "specux"))):
        peer.set_num_threads(count)


def seconds(call: Callable[[], Any], repeats: int) -> float:
    """The mean time of so many calls in a row."""
    wait = torch.cuda.synchronize if torch.cuda.is_initialized() else lambda: None
    wait()
    start = time.perf_counter()
    for _ in range(repeats):
        call()
    wait()
    return (time.perf_counter() - start) / repeats


def interleaved(
    calls: Mapping[Key, Callable[[], Any]], rounds: int = 15, before: Callable[[Key], Any] = lambda _: None
) -> dict[Key, float]:
    """Each call's best time in seconds: other work on the machine can only add to it. They take turns, so that a quiet
    spell comes to all of them.
    """

    def timed(name: Key, repeats: int) -> float:
        before(name)
        return seconds(calls[name], repeats)

    repeats = {name: max(1, round(0.02 / min(timed(name, 1) for _ in range(3)))) for name in calls}
    times = [{name: timed(name, repeats[name]) for name in calls} for _ in range(rounds)]
    return {name: min(row[name] for row in times) for name in calls}


def _status_mb(field: str) -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def peak_mb(call: Callable[[], Any], on_gpu: bool = False) -> float:
    """The most memory that the call adds, its result included. On the CPU this needs Linux."""
    if on_gpu:
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        call()
        return (torch.cuda.max_memory_allocated() - before) / 2**20
    try:
        ctypes.CDLL(None).malloc_trim(0)  # or the call would reuse pages that are already counted
        Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
    except (OSError, AttributeError, TypeError):
        return float("nan")
    before, result = _status_mb("VmRSS"), call()
    peak = max(_status_mb("VmHWM"), _status_mb("VmRSS"))
    del result
    return peak - before


def table(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    """Markdown, with floats to three figures."""

    def cell(value: Any) -> str:
        return (f"{value:.0f}" if value >= 100 else f"{value:.3g}") if isinstance(value, float) else str(value)

    names = list(header)
    return "".join(f"| {' | '.join(map(cell, row))} |\n" for row in (names, ["---"] * len(names), *rows))


def targets(rows: Iterable[Result]) -> str:
    def verdict(value: float, target: str) -> str:
        if not target:
            return ""
        return "met" if (value >= float(target[2:]) if target[0] == ">" else value <= float(target[2:])) else "MISSED"

    return table(["", "measured", "target", ""], [(*row, verdict(*row[1:])) for row in rows])


def machine() -> str:
    from melfront.kernels.cpu.vector import LANES

    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    gpu = f", {torch.cuda.get_device_name()}" if torch.cuda.is_initialized() else ""
    return f"{names[0] if names else platform.processor()}, {LANES} lanes{gpu}, torch {torch.__version__}"


def run_sections(*sections: Callable[[], Iterable[Result]]) -> None:
    """Run the sections that the command line names, or all of them, on one thread."""
    known = {section.__name__: section for section in sections}
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"there is no section {', '.join(unknown)}; choose from {', '.join(known)}")
    set_threads(1)
    print(machine(), targets([row for name in sys.argv[1:] or known for row in known[name]()]), sep="\n\n")
