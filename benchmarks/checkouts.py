"""This checkout's CPU kernel against another's, on one thread. Each has a process of its own, and they take turns.

git worktree add ../before COMMIT
python -m benchmarks.checkouts ../before [--cases speech clip] [--rounds 30]
"""

import argparse
import functools
import hashlib
import multiprocessing
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch
from torch import Tensor

from benchmarks import timing

# This file imports melfront only inside its functions, after a process has chosen its checkout.
CASES = ("speech", "asr", "music", "clip", "kaldi", "whisper")
PASSES = ("forward", "forward + backward")


def use_checkout(root: Path) -> None:
    sys.path.insert(0, str(root))
    import melfront

    sys.path.pop(0)  # the cases are this checkout's on both sides
    if not Path(melfront.__file__).is_relative_to(root):
        raise ImportError(f"melfront came from {melfront.__file__}, not from {root}")
    timing.set_threads(1)


@functools.lru_cache(maxsize=1)
def _call(case: str, task: str) -> Callable[[], Tensor]:
    import melfront
    from benchmarks import cases

    if case in cases.CASES:
        module, wave = cases.CASES[case].module(backend="numba"), cases.CASES[case].wave()
    else:
        kind = melfront.LogMel if case == "whisper" else melfront.MFCC
        module, wave = kind.preset(case, backend="numba"), cases.CASES["speech"].wave()
    if task == "forward":
        return lambda: module(wave)
    grad, tracked = module(wave), wave.requires_grad_()
    return lambda: torch.autograd.grad(module(tracked), tracked, grad)[0]


def _digest(case: str, task: str) -> str:
    return hashlib.sha256(_call(case, task)().numpy().tobytes()).hexdigest()


def _seconds(case: str, task: str, repeats: int) -> float:
    return timing.seconds(_call(case, task), repeats)


def compare(trees: list[ProcessPoolExecutor], case: str, task: str, rounds: int) -> tuple[float, float, bool]:
    """Each tree's best time, and whether their results have the same bits."""
    digests = {tree.submit(_digest, case, task).result() for tree in trees}
    repeats = max(1, round(0.02 / trees[0].submit(_seconds, case, task, 3).result()))
    times = [[tree.submit(_seconds, case, task, repeats).result() for tree in trees] for _ in range(rounds)]
    ours, theirs = map(min, zip(*times))
    return ours, theirs, len(digests) == 1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("other", type=Path, help="the folder that holds the other melfront/")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--rounds", type=int, default=30)
    given, spawn = parser.parse_args(), multiprocessing.get_context("spawn")
    if not (given.other / "melfront/__init__.py").is_file():
        parser.error(f"{given.other} holds no melfront/")
    roots = Path(__file__).resolve().parents[1], given.other.resolve()
    trees = [ProcessPoolExecutor(1, spawn, use_checkout, (root,)) for root in roots]
    with trees[0], trees[1]:
        results = {
            f"{case}, {task}": compare(trees, case, task, given.rounds) for case in given.cases for task in PASSES
        }
    rows = [(name, 1e3 * ours, 1e3 * other, "yes" if same else "NO") for name, (ours, other, same) in results.items()]
    ratios = [(f"{name}: time over the other's", ours / other, "<= 1.05") for name, (ours, other, _) in results.items()]
    print(timing.machine() + "\n", timing.table(["", "this, ms", "other, ms", "same bits"], rows), sep="\n")
    print(timing.targets(ratios))


if __name__ == "__main__":
    main()
