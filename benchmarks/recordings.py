"""The CPU kernel on real audio beside noise, on one thread: what the float64 pass for quiet bands costs and buys.

python -m benchmarks.recordings FOLDER_OR_FILE... [--clips 32] [--rounds 15]

The recordings of each are resampled, joined, and cut into clips of 10 s; too few of them are repeated.
"""

import argparse
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import melfront
from benchmarks import timing
from melfront.audio import AudioError, read
from melfront.corpus.inputs import audio_files

SECONDS = 10
FRONT_ENDS = {
    "80 log-mel bands, 16 kHz": functools.partial(melfront.LogMel, 16000, n_mels=80),
    "kaldi, 80 bands, 16 kHz": functools.partial(melfront.LogMel.preset, "kaldi", n_mels=80, log="db"),
    "128 log-mel bands, 44.1 kHz": functools.partial(melfront.LogMel, 44100, n_mels=128, n_fft=2048, hop_length=512),
}
TIMES = ["ms", "over noise", "unrefined, over noise"]
ERRORS = ["largest error, dB", "unrefined", "unrefined, 99.9% within", "portable float32"]


def clips_of(source: Path, rate: int, count: int) -> Tensor:
    pieces, missing = [], count * SECONDS * rate
    for path in audio_files(source) if source.is_dir() else [source]:
        pieces.append(read(path, rate, duration=missing / rate))
        if (missing := missing - len(pieces[-1])) <= 0:
            break
    if not any(map(len, pieces)):
        raise AudioError(f"{source} holds no audio")
    return torch.from_numpy(np.resize(np.concatenate(pieces), (count, SECONDS * rate)))


def rows(name: str, sources: list[Path], count: int, rounds: int) -> Iterator[tuple[Any, ...]]:
    build = FRONT_ENDS[name]
    refined, unrefined = build(backend="numba"), build(backend="numba", refine_quiet_bands=False)
    portable, rate = build(backend="portable"), refined.sample_rate
    waves = {"noise": 0.1 * torch.randn(count, SECONDS * rate, generator=torch.Generator().manual_seed(0))}
    waves |= {str(source): clips_of(source, rate, count) for source in sources}
    calls = {
        (audio, one): functools.partial(one, wave) for audio, wave in waves.items() for one in (refined, unrefined)
    }
    times = timing.interleaved(calls, rounds)
    for audio, wave in waves.items():
        exact = portable(wave.double())
        ours, quick, plain = ((one(wave) - exact).abs().numpy() for one in (refined, unrefined, portable))
        errors = ours.max(), quick.max(), np.quantile(quick, 0.999), plain.max()
        ratios = (times[audio, one] / times["noise", refined] for one in (refined, unrefined))
        yield name, audio, 1e3 * times[audio, refined], *ratios, *(f"{error:.1e}" for error in errors)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sources", nargs="+", type=Path, metavar="FOLDER_OR_FILE")
    parser.add_argument("--clips", type=int, default=32)
    parser.add_argument("--rounds", type=int, default=15)
    given = parser.parse_args()
    timing.set_threads(1)
    try:
        found = [row for name in FRONT_ENDS for row in rows(name, given.sources, given.clips, given.rounds)]
    except AudioError as error:
        parser.error(str(error))
    ratios = [(f"{name}, {audio}: unrefined, over noise", ratio, "<= 1.05") for name, audio, _, _, ratio, *_ in found]
    print(
        timing.machine() + "\n", timing.table(["", "audio", *TIMES, *ERRORS], found), timing.targets(ratios), sep="\n"
    )


if __name__ == "__main__":
    main()
