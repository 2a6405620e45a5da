"""Where the CPU kernel's forward pass spends its time, from a clock read after each of a tile's steps.

python -m benchmarks.stages
"""

from typing import Any
from unittest import mock

import numpy as np
from llvmlite import ir

from benchmarks.cases import CASES, Case
from benchmarks.timing import machine, set_threads, table
from melfront.kernels.cpu import compiler
from melfront.kernels.cpu.fields import Address, Index
from melfront.kernels.cpu.program import Program, Steps
from melfront.kernels.cpu.records import Job, Step, Tile
from melfront.kernels.cpu.vector import call, integer, longs, primitive

# Each column's stages, by the start of their names. A step that does nothing shows what a clock read costs.
_COLUMNS = {
    "Load": ("load_samples",),
    "First pass": ("first",),
    "Middle passes": ("middle",),
    "Last pass and filters": ("fill_bands", "last", "apply_filters"),
    "Check for quiet bands": ("refine",),
    "Logarithm": ("take_logs",),
    "DCT": ("dct",),
    "Store": ("write_rows",),
}
_NOTHING, _OUTSIDE, _LAST_READ = range(len(_COLUMNS), len(_COLUMNS) + 3)


@primitive(integer)
def _clock(builder: Any) -> Any:
    return call(builder, "llvm.readcyclecounter", ir.IntType(64))


def add_ticks(job: Job, tile: Tile, work: Any, address: Address, counter: Index) -> None:
    """Add the ticks since the last read to one of the counters at `address`."""
    counters, now = longs(address), _clock()
    counters[counter] += now - counters[_LAST_READ]
    counters[_LAST_READ] = now


def _column(step: Step) -> int:
    name = next(name for name, function in compiler._compiled.items() if function.address == step.stage)
    return next(index for index, starts in enumerate(_COLUMNS.values()) if name.startswith(starts))


def shares(case: Case, rounds: int = 100) -> np.ndarray:
    """The percentage of a tile's time in each column."""
    counters, reads, plain = np.zeros(_LAST_READ + 1, np.int64), np.zeros(len(_COLUMNS)), Program.forward

    def tick(counter: int) -> Step:
        return compiler.step(add_ticks, address=counters.ctypes.data, counter=counter)

    def with_ticks(program: Program) -> Steps:
        steps = plain(program)
        np.add.at(reads, [_column(step) for step in steps.tile], 1)
        timed = [one for step in steps.tile for one in (step, tick(_column(step)))]
        return steps._replace(tile=[tick(_OUTSIDE), tick(_NOTHING), *timed])

    module, wave, runs = case.module(), case.wave(), []
    with mock.patch.object(Program, "forward", with_ticks):
        for _ in range(rounds):
            counters[:] = 0
            module(wave)
            runs.append(counters.copy())
    best = np.min(runs, 0)
    ticks = best[:_NOTHING] - reads * best[_NOTHING]
    return 100 * ticks / ticks.sum()


if __name__ == "__main__":
    set_threads(1)
    rows = [(name, *(round(share) for share in shares(CASES[name]))) for name in ("speech", "asr", "music")]
    print(machine(), table(["% of the time", *_COLUMNS], rows), sep="\n\n")
