"""An ESTIMATE of the forward pass on three GPUs, from counts and data sheets. Nothing here runs on a GPU.

python -m benchmarks.roofline
"""

import math
import re
from typing import Any, NamedTuple

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from benchmarks import peers
from benchmarks.cases import CASES, Case
from benchmarks.gpu_binaries import compile_for, cuobjdump
from benchmarks.timing import table, targets
from melfront.dsp.dft import two_stages
from melfront.kernels.gpu import tables


class Card(NamedTuple):
    target: str
    bytes_per_second: float
    operations_per_second: float  # float32; a multiplication and an addition are one each
    instructions_per_second: float  # multiprocessors * 128 threads * boost clock


CARDS = {
    "T4": Card("sm_75", 320e9, 8.1e12, 40 * 128 * 1.59e9),
    "A100": Card("sm_80", 1555e9, 19.5e12, 108 * 128 * 1.41e9),
    "RTX 4090": Card("sm_89", 1008e9, 82.6e12, 128 * 128 * 2.52e9),
}
_SECTOR = 32  # bytes: the least that memory moves


class ChainCount(TorchDispatchMode):
    """(bytes, operations) of each op that computes something."""

    def __init__(self) -> None:
        super().__init__()
        self.steps: list[tuple[float, float]] = []

    def __torch_dispatch__(self, op: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        result, name = op(*arguments, **(options or {})), op.__name__
        if not (op.is_view or "view" in name or name.split(".")[0] in ("transpose_", "squeeze_")):
            tensors = [leaf for leaf in tree_leaves((arguments, result)) if isinstance(leaf, torch.Tensor)]
            size, operations = tensors[0].shape[-1], result.numel()
            if "fft" in name:
                operations = arguments[0].numel() * 2.5 * math.log2(size)
            elif "mm" in name:
                operations *= 2 * size
            self.steps.append((sum(min(x.nbytes, x.untyped_storage().nbytes()) for x in tensors), operations))
        return result


def tile_operations(ir: str, trips: list[int]) -> int:
    """Float operations in the loop over tiles, with every option's branch; `trips` are its inner loops'."""
    body = ir[re.search(r"scf\.for %tile", ir).start() :].splitlines()[1:]
    total, loops = 0, []
    for line in body:
        depth = len(line) - len(line.lstrip())
        loops = [loop for loop in loops if loop[0] < depth]
        if "scf.for" in line:
            loops.append((depth, trips.pop(0)))
        elif found := re.search(r"(?:arith\.(?:add|sub|mul|div)f|math\.\w+|\}\)) .*?tensor<((?:\d+x)+)f32", line):
            total += math.prod(map(int, found[1][:-1].split("x"))) * math.prod(count for _, count in loops)
    assert not trips, "the kernel's loops have changed"
    return total


def kernel_counts(case: Case, card: Card) -> tuple[float, float, float]:
    """Bytes, operations and instructions. No sample or output sector is taken to be cached between tiles."""
    shape = tables.shape_of(case.n_fft, case.n_mels)
    binary, tiles = compile_for(card.target, "forward", shape), case.frames / shape.FRAMES
    widest = int((case.module().filterbank.matrix() != 0).sum(1).max())
    trips = [math.ceil(widest * shape.BANDS / (2 * shape.SLOTS)), math.ceil(case.n_mfcc / 8)]
    moved = 4 * ((shape.FRAMES - 1) * case.hop_length + case.win_length) + case.n_mfcc * max(4 * shape.FRAMES, _SECTOR)
    instructions = len(re.findall(r"^\s+/\*\w{4,5}\*/ ", cuobjdump(binary, "-sass"), re.MULTILINE))
    threads = 32 * tables.LAUNCH_OPTIONS["num_warps"]
    return tiles * moved, tiles * tile_operations(binary.asm["ttir"], trips), tiles * threads * instructions


def product_operations(case: Case) -> float:
    """The other design, by formula: the DFT as two matrix products, and dense filters."""
    first, second, _ = two_stages(case.n_fft)
    dft = first.size * case.n_fft // first.shape[1] + second.size
    return 2 * case.frames * (dft + case.n_mels * (case.n_fft // 2 + 1 + case.n_mfcc))


def main() -> None:
    case, rows, goals = CASES["speech"], [], []
    transform, wave = peers.torchaudio(case, "cpu"), case.wave()
    with ChainCount() as chain:
        least = transform(wave).nbytes + wave.nbytes
    for name, card in CARDS.items():
        moved, operations, instructions = kernel_counts(case, card)
        times = {}
        designs = {"melfront": [(moved, operations)], "as matrix products": [(moved, product_operations(case))]}
        for who, steps in {"torchaudio": chain.steps, **designs}.items():
            times[who] = sum(max(b / card.bytes_per_second, o / card.operations_per_second) for b, o in steps)
            rows.append((name, who, *(sum(column) / 1e6 for column in zip(*steps)), 1e6 * times[who]))
        issuing = instructions / card.instructions_per_second
        goals.append((f"{name}: roofline speed-up", times["torchaudio"] / times["melfront"], ">= 5"))
        goals.append((f"{name}: if each instruction of the binary ran once a tile", times["torchaudio"] / issuing, ""))
    print("ESTIMATE for the speech case, forward; not timed on a GPU.\n")
    print(table(["GPU", "chain", "MB moved", "million operations", "roofline, µs"], rows))
    print(targets([("traffic over input plus output", moved / least, "<= 1.5"), *goals]))


if __name__ == "__main__":
    main()
