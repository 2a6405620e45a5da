"""The peak memory of `melfront chords label`, for a minute of audio and for hours of it. It needs Linux.

python -m benchmarks.chords_memory [--minutes 120]
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import soundfile
import soxr

from melfront.music.profiles import SAMPLE_RATE
from melfront.music.synthesis import synthesise

TARGET = 1.15  # the long piece's peak over that of one minute
_RATE = 44100


def write_piece(path: Path, minutes: int) -> None:
    """16-bit stereo at 44.1 kHz, with a new chord every two seconds."""
    random = np.random.default_rng(0)
    chords = np.concatenate([synthesise(chord % 24, 2, random).numpy() for chord in range(30)])
    minute = soxr.resample(0.5 * chords / np.abs(chords).max(), SAMPLE_RATE, _RATE)
    with soundfile.SoundFile(path, "w", _RATE, 2) as file:
        for _ in range(minutes):
            file.write(np.stack([minute, minute], 1))


def peak_megabytes(audio: Path) -> float:
    """The command's largest resident set."""
    command = [sys.executable, "-m", "melfront", "chords", "label", str(audio)]
    discard_output = (os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0)
    _, status, usage = os.wait4(os.posix_spawn(sys.executable, command, os.environ, file_actions=[discard_output]), 0)
    if status:
        raise SystemExit("the command failed")
    return usage.ru_maxrss * 1024 / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=int, default=120)
    peaks = []
    for minutes in (1, parser.parse_args().minutes):
        with tempfile.TemporaryDirectory() as folder:
            write_piece(audio := Path(folder, "piece.wav"), minutes)
            peaks.append(peak_megabytes(audio))
        print(f"{minutes} min: {peaks[-1]:.0f} MB", flush=True)
    print(f"ratio {peaks[1] / peaks[0]:.2f}; the target is at most {TARGET}")
    sys.exit(peaks[1] > TARGET * peaks[0])


if __name__ == "__main__":
    main()
