"""How much of each coefficient survives MP3."""

import io
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from melfront.extras import require
from melfront.music import study
from melfront.plot import new_figure

# kbit/s by sample rate. At 22.05 kHz the format ends at 160, and LAME gives that when asked for 320.
ENCODINGS = {44100: (64, 128, 320), 22050: (64, 128, 160)}
_SIGNIFICANCE = 0.05
_LONGEST_DELAY = 4096  # samples; the encoder's and decoder's come to about 1,105
Results = dict[tuple[str, int, int], np.ndarray]  # by (preset, rate, bitrate): rows of r², KS statistic, acceptance


def encode(pcm: np.ndarray, rate: int, bitrate: int) -> bytes:
    """int16 (samples, 1 or 2) -> a constant-rate MP3 of `bitrate` kbit/s."""
    encoder = require("lameenc", "music").Encoder()
    encoder.set_in_sample_rate(rate)
    encoder.set_out_sample_rate(rate)  # LAME would resample at a low bit rate
    encoder.set_channels(pcm.shape[1])
    encoder.set_bit_rate(bitrate)
    encoder.set_quality(2)
    encoder.silence()
    return bytes(encoder.encode(pcm.astype("<i2").tobytes()) + encoder.flush())


def round_trip(pcm: np.ndarray, rate: int, bitrate: int) -> np.ndarray:
    """The decoded floats, shifted to where they correlate best with the original, and of its shape."""
    import av

    signal = require("scipy.signal", "music")
    with av.open(io.BytesIO(encode(pcm, rate, bitrate)), "r", format="mp3") as container:
        frames = container.decode(audio=0)
        decoded = np.concatenate([frame.to_ndarray() for frame in frames], 1).T
    decoded = np.pad(decoded, [(0, max(len(pcm) + _LONGEST_DELAY - len(decoded), 0)), (0, 0)])
    correlation = signal.correlate(decoded[: len(pcm) + _LONGEST_DELAY].mean(1), pcm.mean(1), "valid", "fft")
    return decoded[correlation.argmax() :][: len(pcm)]


def _regress(original: np.ndarray, coded: np.ndarray) -> np.ndarray:
    """For standardised columns, the regression's slope is r."""
    r = np.mean(original * coded, 0)
    residuals = coded - r * original
    test = require("scipy.stats", "music").kstest(residuals / np.maximum(residuals.std(0), 1e-300), "norm", axis=0)
    return np.stack([r**2, test.statistic, test.pvalue > _SIGNIFICANCE])


def _measure(samples: np.ndarray, source_rate: int, names: list[str]) -> Results:
    results = {}
    for rate, bitrates in ENCODINGS.items():
        channels = study.resample(samples, source_rate, rate)
        channels = channels if channels.shape[1] <= 2 else channels.mean(1, keepdims=True)
        pcm = np.clip(np.round(channels * 32768), -32768, 32767).astype(np.int16)
        original = pcm.astype(np.float32) / 32768
        expected = {name: study.coefficients(name, rate, original, original) for name in names}
        for bitrate in bitrates:
            decoded = round_trip(pcm, rate, bitrate)
            for name in names:
                results[name, rate, bitrate] = _regress(
                    expected[name], study.coefficients(name, rate, decoded, original)
                )
    return results


def _plot(results: Results, names: list[str], out: Path) -> None:
    for row, file, label in ((0, "r2", "r², original against MP3"), (2, "ks", "share of pieces with normal residuals")):
        figure = new_figure(3.4 * len(names) + 2, 3.6)
        for name, panel in zip(names, figure.subplots(1, len(names), sharey=True, squeeze=False)[0]):
            for line, (rate, bitrates) in zip(("-", "--"), ENCODINGS.items()):
                for colour, bitrate in enumerate(bitrates):
                    values, caption = results[name, rate, bitrate][row], f"{bitrate} kbit/s, {rate / 1000:g} kHz"
                    panel.plot(np.arange(len(values)) + 1, values, f"C{colour}{line}", label=caption)
            panel.set(title=name, xlabel="coefficient")
        figure.axes[0].set_ylabel(label)
        figure.legend(handles=figure.axes[0].lines, loc="outside right upper")
        figure.savefig(out / f"{file}.png", dpi=110)


def compare_codecs(
    pieces: Iterable[study.Piece], out: str | os.PathLike[str], presets: Sequence[str] = study.PAPER_PRESETS
) -> None:
    """Measure how much MP3 changes each MFCC, and write r2.csv, ks.csv and their figures to the folder `out`.

    A piece is its name, its mono samples as an array of the shape (samples,), and their rate.

    >>> noise = (0.1 * torch.randn(5 * 44100)).numpy()
    >>> melfront.music.compare_codecs([("noise", noise, 44100)], "codecs", presets=["htk"])
    """
    require("matplotlib", "music")
    names, folder = study.checked_presets(presets, 1), Path(out)
    results = study.mean_over_pieces(pieces, lambda samples, rate: _measure(samples, rate, names))
    rows = [(*key, order, *row) for key in sorted(results) for order, row in enumerate(results[key].T.round(6), 1)]
    keys = "preset sample_rate bitrate coefficient"
    study.write_csv(folder / "r2.csv", f"{keys} r2", (row[:5] for row in rows))
    study.write_csv(folder / "ks.csv", f"{keys} statistic accepted", (row[:4] + row[5:] for row in rows))
    _plot(results, names, folder)
