"""`melfront extract` beside a librosa loop, its memory, and the cost of segments. It needs Linux and 3 GB of disk.

python -m benchmarks.corpus [--clips FOLDER] [--hours 10] [--minutes 60] [--only speed|memory|segments]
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

import av
import numpy as np
import soundfile
import soxr

import melfront
from benchmarks.timing import Result, machine, set_threads, targets
from melfront.corpus.inputs import audio_files
from melfront.corpus.workers import available_cores

# suffix: (FFmpeg's encoder, rate). Those that are not at 16 kHz are resampled, segment by segment.
_ENCODINGS = {
    "wav": ("pcm_s16le", 16000),
    "flac": ("flac", 16000),
    "44k.flac": ("flac", 44100),
    "mp3": ("libmp3lame", 16000),
    "m4a": ("aac", 44100),
    "opus": ("libopus", 48000),
}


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


def in_new_process(source: Path, module: str = "melfront.MFCC(16000)") -> tuple[float, float]:
    """Seconds after start-up, and the peak resident MB, with one job."""
    code = (
        f"import re, sys, time, torch, melfront; module = {module}; module(torch.zeros(9999)); "
        "extract = melfront.extract; "
        "start = time.perf_counter(); assert not extract(*sys.argv[1:], module).failures; "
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


def speed(scratch: Path, clips: Path | None, hours: float) -> Iterator[Result]:
    long = _noise_files(scratch / "long", round(240 * hours), 15)
    _with_librosa(str(scratch), next(audio_files(clips or long)))
    if clips:
        yield from against_librosa(clips.name, clips)
    yield from against_librosa(f"{hours:g} hours in 15 s files", long)


def memory(scratch: Path) -> Iterator[Result]:
    yield "a three-hour file: peak MB", in_new_process(_noise_files(scratch / "one", 1, 10800))[1], "<= 1500"
    wide = "melfront.Pipeline(melfront.LogMel(16000, 128, hop_length=1), melfront.Deltas())"
    yield (
        "1.5 GB of features from a minute: peak MB",
        in_new_process(_noise_files(scratch / "wide", 1, 60), wide)[1],
        "<= 1500",
    )
    few, many = (in_new_process(_noise_files(scratch / str(count), count, 0.5)) for count in (3000, 30000))
    yield "30,000 files over 3,000: time", many[0] / few[0], "<= 11"
    yield "30,000 files over 3,000: peak memory", many[1] / few[1], "<= 1.1"


def _recording(path: Path, codec: str, rate: int, seconds: int) -> None:
    noise = np.random.default_rng(0).integers(-3000, 3000, (1, rate), np.int16)
    with av.open(path, "w") as container:
        stream = container.add_stream(codec, rate, layout="mono")
        for second in range(seconds):
            frame = av.AudioFrame.from_ndarray(noise, "s16", "mono")
            frame.rate, frame.pts = rate, second * rate
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))


def _cpu_seconds(source: Path, file_format: str) -> float:
    with tempfile.TemporaryDirectory() as out:
        start = time.process_time()
        assert not melfront.extract(source, out, format=file_format).failures
        return time.process_time() - start


def segments(scratch: Path, minutes: float) -> Iterator[Result]:
    """CPU time for a segment of 0.9 s from each second, over that for the whole file; the best of three runs each."""
    seconds = round(60 * minutes)
    for suffix, encoding in _ENCODINGS.items():
        _recording(audio := scratch / f"a.{suffix}", *encoding, seconds)
        table = scratch / "segments.csv"
        table.write_text("path,offset,duration\n" + "".join(f"{audio.name},{start},0.9\n" for start in range(seconds)))
        for file_format in ("ark", "npy"):
            runs = [[_cpu_seconds(source, file_format) for source in (audio, table)] for _ in range(3)]
            whole, parts = np.min(runs, 0).tolist()
            yield f"{suffix} to {file_format}: CPU seconds, whole", whole, ""
            yield f"{suffix} to {file_format}: {seconds} segments over the whole", parts / whole, "<= 3"
        audio.unlink()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--clips", type=Path, help="a folder of short recordings, such as the Free Spoken Digit Dataset"
    )
    parser.add_argument("--hours", type=float, default=10, help="of audio, for the speed")
    parser.add_argument("--minutes", type=float, default=60, help="of the recording that is cut into segments")
    parser.add_argument("--only", choices=["speed", "memory", "segments"])
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        melfront.extract(_noise_files(scratch / "warm", 1, 15), scratch / "warm-features")
        set_threads(1)
        sections = {
            "speed": speed(scratch, given.clips, given.hours),
            "memory": memory(scratch),
            "segments": segments(scratch, given.minutes),
        }
        rows = [row for key, section in sections.items() if given.only in (None, key) for row in section]
    print(machine(), targets(rows), sep="\n\n")


if __name__ == "__main__":
    main()
