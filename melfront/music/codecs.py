"""How much of each coefficient survives MP3."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from melfront.extras import require
from melfront.music import mp3, study
from melfront.plot import new_figure

# kbit/s by sample rate. At 22.05 kHz the format ends at 160, and LAME gives that when asked for 320.
ENCODINGS = {44100: (64, 128, 320), 22050: (64, 128, 160)}
_SIGNIFICANCE = 0.05
Results = dict[tuple[str, int, int], np.ndarray]  # by (preset, rate, bitrate): rows of r², KS statistic, acceptance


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
            decoded = mp3.round_trip(pcm, rate, bitrate)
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
    """Write r2.csv, ks.csv and their figures to the folder `out`. A piece is (name, samples, rate)."""
    require("matplotlib", "music")
    names, folder = study.checked_presets(presets, 1), Path(out)
    results = study.mean_over_pieces(pieces, lambda samples, rate: _measure(samples, rate, names))
    rows = [(*key, order, *row) for key in sorted(results) for order, row in enumerate(results[key].T.round(6), 1)]
    keys = "preset sample_rate bitrate coefficient"
    study.write_csv(folder / "r2.csv", f"{keys} r2", (row[:5] for row in rows))
    study.write_csv(folder / "ks.csv", f"{keys} statistic accepted", (row[:4] + row[5:] for row in rows))
    _plot(results, names, folder)
