"""The four cases beside every peer that is installed: a table, a chart and the targets.

python -m benchmarks.speed [--device cuda] [--cases speech clip] [--threads 1] [--out FOLDER]
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from benchmarks import timing
from benchmarks.cases import CASES
from benchmarks.peers import PEERS, Extractor
from melfront.plot import new_figure

FORWARD, TRAINING = "forward", "forward + backward"
# The least speed-up over each peer on one thread, by device, pass and case.
_MAIN = {
    FORWARD: {"NumPy": 10, "torchaudio": 20, "auvux-dsp": 4},
    TRAINING: {"torchaudio": 20, "auvux-dsp": 4},
}
_GOALS = {
    "cpu": {
        "speech": _MAIN,
        "music": _MAIN,
        "asr": {FORWARD: {"NumPy": 4, "torchaudio": 8, "auvux-dsp": 8}},
        "clip": {FORWARD: {"NumPy": 4, "torchaudio": 6, "auvux-dsp": 2}},
    },
    "cuda": {"speech": {FORWARD: {"torchaudio": 5, "flashmel": 1}, TRAINING: {"torchaudio": 3}}},
}


class Key(NamedTuple):
    case: str
    task: str
    threads: int
    peer: str


class Row(NamedTuple):
    ms: float
    error: float  # forward: the largest, against float64; with backward: the gradient's, over its norm
    peak_mb: float


def _step(extractor: Extractor, wave: Tensor, task: str) -> Callable[[], Any]:
    if task == FORWARD:
        return lambda: extractor(wave)
    tracked = wave.detach().requires_grad_()
    parameters = extractor.parameters() if isinstance(extractor, torch.nn.Module) else ()
    inputs = [tracked, *(parameter for parameter in parameters if parameter.requires_grad)]  # a learnable bank's too
    return lambda: torch.autograd.grad(extractor(tracked).square().sum(), inputs)[0]


def measure(name: str, task: str, device: str, threads: list[int], rounds: int) -> dict[Key, Row]:
    case, calls, facts = CASES[name], {}, {}
    wave = case.wave()
    for peer, (build, devices, trains, pad_mode) in PEERS.items():
        expected = _step(case.module(pad_mode=pad_mode), wave[:1].double(), task)()[0]
        place = "cpu" if peer == "NumPy" else device
        if place not in devices or (task == TRAINING and not trains):
            continue
        try:
            call = _step(build(case, place), wave.to(place), task)
            difference = torch.as_tensor(call())[0].detach().cpu() - expected
        except Exception as error:
            if peer.startswith("melfront") and "cannot serve" not in str(error):  # as CUDA's kernel on an AMD card
                raise
            print(f"skipped {peer} on {name}: {type(error).__name__}: {error}")
            continue
        error = difference.abs().max() if task == FORWARD else difference.norm() / expected.norm()
        facts[peer] = float(error), timing.peak_mb(call, place != "cpu")
        calls |= {Key(name, task, count, peer): call for count in threads}
    seconds = timing.interleaved(calls, rounds, before=lambda key: timing.set_threads(key.threads))
    return {key: Row(1e3 * value, *facts[key.peer]) for key, value in seconds.items()}


def _goals(results: dict[Key, Row], device: str) -> list[tuple[str, float, str]]:
    rows = []
    for key, row in results.items():
        ours = results[key._replace(peer="melfront")]
        if key.threads == 1 and (goal := _GOALS[device].get(key.case, {}).get(key.task, {}).get(key.peer)):
            rows.append((f"{key.case}, {key.task}: times {key.peer}", row.ms / ours.ms, f">= {goal}"))
        if key[2:] == (2, "melfront") and key.case != "clip" and (one := results.get(key._replace(threads=1))):
            rows.append((f"{key.case}, {key.task}: two threads over one", one.ms / row.ms, ">= 1.7"))
        if key[1:] == (FORWARD, 1, "melfront"):
            output = 4 * CASES[key.case].frames * CASES[key.case].n_mfcc / 2**20
            rows.append((f"{key.case}: MB beyond input and output", max(row.peak_mb - output, 0.0), "<= 16"))
    return rows


def chart(results: dict[Key, Row], threads: int, title: str) -> Any:
    cases, figure = list(dict.fromkeys(key.case for key in results)), new_figure(1 + 4 * len(CASES), 7)
    for task, panels in zip((FORWARD, TRAINING), figure.subplots(2, len(cases), squeeze=False, height_ratios=[8, 6])):
        for case, panel in zip(cases, panels):
            times = {key.peer: row.ms for key, row in results.items() if key[:3] == (case, task, threads)}
            names = sorted(times, key=lambda name: -times[name])
            bars = panel.barh(
                names, [times[name] for name in names], color=["C0" if "melfront" in n else "C7" for n in names]
            )
            panel.bar_label(bars, fmt=lambda ms: f"{ms:.0f}" if ms >= 100 else f"{ms:.3g}", padding=2)
            panel.set(title=f"{case}, {task}", xlabel="ms", xlim=(0, 1.3 * max(times.values())))
    figure.suptitle(title)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=("cpu", "cuda"), default="cpu")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--threads", nargs="+", type=int, default=[1, 2])
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--out", type=Path, default=Path("benchmarks/results"))
    given, results = parser.parse_args(), {}
    if given.device == "cuda" and not torch.cuda.is_available():
        parser.error("--device cuda needs a GPU, and torch finds none")
    threads = given.threads if given.device == "cpu" else [1]
    for name in given.cases:
        for task in (FORWARD, TRAINING):
            results |= measure(name, task, given.device, threads, given.rounds)
    rows = [
        (
            key.case,
            key.task,
            key.peer,
            *(results[key._replace(threads=n)].ms for n in threads),
            f"{row.error:.0e}",
            f"{row.peak_mb:.0f}",
        )
        for key, row in results.items()
        if key.threads == threads[0]
    ]
    header = ["case", "pass", "", *(f"ms, {n} thread{'s' * (n > 1)}" for n in threads), "error", "peak MB"]
    report = "\n".join(
        [timing.machine() + "\n", timing.table(header, rows), timing.targets(_goals(results, given.device))]
    )
    print(report)
    given.out.mkdir(parents=True, exist_ok=True)
    (given.out / f"speed-{given.device}.md").write_text(report, "utf-8")
    chart(results, threads[0], f"{timing.machine()}, {threads[0]} thread").savefig(
        given.out / f"speed-{given.device}.png", dpi=90
    )


if __name__ == "__main__":
    main()
