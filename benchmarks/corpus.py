"""`melfront extract` beside a librosa loop, with a process on each core. It needs Linux and 3 GB of disk.

python -m benchmarks.corpus [--clips FOLDER] [--hours 10]
"""

import argparse
import functools
import multiprocessing
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import soundfile
import soxr

import melfront
from benchmarks.timing import Result, machine, set_threads, targets
from melfront.corpus.inputs import audio_files
from melfront.corpus.workers import available_cores


def _with_librosa(out: str, path: str) -> None:
    import librosa

    sizes = {"n_fft": 512, "win_length": 400, "hop_length": 160, "n_mels": 40}
    power = librosa.feature.melspectrogram(y=librosa.load(path, sr=16000)[0], sr=16000, **sizes)
    np.save(f"{out}/{Path(path).stem}", librosa.feature.mfcc(S=librosa.power_to_db(power, top_db=None), n_mfcc=13).T)


def _decode_and_write(out: str, path: str) -> None:
    samples, rate = soundfile.read(path, dtype="float32")
    samples = samples if rate == 16000 else soxr.resample(samples, rate, 16000)
    np.save(f"{out}/{Path(path).stem}", np.zeros((len(samples) // 160 + 1, 13), np.float32))


def _loop(step: Callable[[str, str], None], folder: Path, out: str) -> None:
    with multiprocessing.get_context("fork").Pool(available_cores()) as pool:
        pool.map(functools.partial(step, out), list(audio_files(folder)))


def against_librosa(name: str, folder: Path) -> Iterator[Result]:
    """Imports and compiling are done before the clock starts; starting the processes is not."""
    runs = {
        "melfront": lambda out: melfront.extract(folder, out, jobs=available_cores()),
        "librosa": functools.partial(_loop, _with_librosa, folder),
        "floor": functools.partial(_loop, _decode_and_write, folder),
    }
    times: dict[str, list[float]] = {key: [] for key in runs}
    for _ in range(3):
        for key, run in runs.items():
            with tempfile.TemporaryDirectory() as out:
                start = time.perf_counter()
                run(out)
                times[key].append(time.perf_counter() - start)
    ours, theirs, floor = map(statistics.median, times.values())
    yield f"{name}: seconds", ours, ""
    yield f"{name}: times the librosa loop", theirs / ours, ">= 3"
    yield f"{name}: time over decoding and writing alone", ours / floor, "" if theirs >= 3 * ours else "<= 1.3"


def in_new_process(source: Path) -> tuple[float, float]:
    """Seconds after start-up, and the peak resident MB, with one job."""
    code = (
        "import re, sys, time, torch, melfront; melfront.MFCC(16000)(torch.zeros(9999)); extract = melfront.extract; "
        "start = time.perf_counter(); assert not extract(*sys.argv[1:]).failures; "
        r"print(time.perf_counter() - start, re.findall(r'VmHWM:\s+(\d+)', open('/proc/self/status').read())[0])"
    )
    with tempfile.TemporaryDirectory() as out:
        seconds, kilobytes = map(float, subprocess.check_output([sys.executable, "-c", code, source, out]).split())
    return seconds, kilobytes / 1024


def _noise_files(folder: Path, count: int, seconds: float) -> Path:
    folder.mkdir()
    samples = np.random.default_rng(0).integers(-3000, 3000, round(16000 * seconds), np.int16)
    for index in range(count):
        soundfile.write(folder / f"{index}.wav", samples, 16000)
    return folder


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--clips", type=Path, help="a folder of short recordings, such as the Free Spoken Digit Dataset"
    )
    parser.add_argument("--hours", type=float, default=10)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        long = _noise_files(Path(scratch, "long"), round(240 * given.hours), 15)
        _with_librosa(scratch, next(audio_files(given.clips or long)))
        melfront.extract(long / "0.wav", Path(scratch, "warm"))
        set_threads(1)
        rows = list(against_librosa(given.clips.name, given.clips)) if given.clips else []
        rows += against_librosa(f"{given.hours:g} hours in 15 s files", long)
        rows.append(
            ("a three-hour file: peak MB", in_new_process(_noise_files(Path(scratch, "one"), 1, 10800))[1], "<= 1500")
        )
        few, many = (in_new_process(_noise_files(Path(scratch, str(count)), count, 0.5)) for count in (3000, 30000))
        rows.append(("30,000 files over 3,000: time", many[0] / few[0], "<= 11"))
        rows.append(("30,000 files over 3,000: peak memory", many[1] / few[1], "<= 1.1"))
    print(machine(), targets(rows), sep="\n\n")


if __name__ == "__main__":
    main()
