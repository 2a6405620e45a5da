"""How far the coefficients of different implementations agree."""

import itertools
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from melfront.extras import require
from melfront.music import study
from melfront.plot import new_figure

_RATE = 44100
Results = dict[tuple[str, str, str], np.ndarray]  # by ("pairs" or "given", preset, other preset)


def conditional_r2(targets: np.ndarray, given: np.ndarray) -> np.ndarray:
    """The share of each standardised target's variance that a linear fit to all of `given` explains."""
    return 1 - np.var(targets - given @ np.linalg.lstsq(given, targets, rcond=None)[0], axis=0)


def _measure(samples: np.ndarray, rate: int, names: list[str]) -> Results:
    channels, results = study.resample(samples, rate, _RATE), {}
    values = {name: study.coefficients(name, _RATE, channels, channels) for name in names}
    for one, other in itertools.permutations(names, 2):
        results["pairs", one, other] = (values[one].T @ values[other] / len(values[one])) ** 2
        results["given", one, other] = conditional_r2(values[one], values[other])
    return results


def _plot(results: Results, names: list[str], out: Path) -> None:
    banks, given = new_figure(9, 1.8 * len(names)), new_figure(3.2 * len(names), 3.2)
    for name, bank, fit in zip(
        names, banks.subplots(len(names), sharex=True), given.subplots(1, len(names), sharey=True)
    ):
        filters = study.implementation(name, _RATE).filterbank
        weights, hz = filters.matrix().numpy(), np.fft.rfftfreq(filters.config.n_fft, 1 / _RATE)
        end = np.flatnonzero(weights.any(0))[-1] + 2
        bank.plot(hz[:end], weights[:, :end].T, linewidth=0.7)
        bank.set(title=f"{name}: {len(weights)} filters", ylabel="weight")
        for colour, other in enumerate(names):
            if other != name:
                r2 = results["given", name, other]
                fit.plot(np.arange(len(r2)) + 1, r2, f"C{colour}.-", label=other)
        fit.set(title=name, xlabel="coefficient", ylim=(0, 1.02))
        fit.legend(title="given all of")
    banks.axes[-1].set_xlabel("Hz")
    given.axes[0].set_ylabel("r²")
    size = len(names) - 1
    pairs = new_figure(3 * size + 1, 3 * size)
    grid = pairs.add_gridspec(size, size)
    for (column, other), (row, one) in itertools.combinations(enumerate(names), 2):
        r2, panel = results["pairs", one, other], pairs.add_subplot(grid[row - 1, column])
        image = panel.imshow(r2, vmin=0, vmax=1, aspect="auto", extent=(0.5, r2.shape[1] + 0.5, len(r2) + 0.5, 0.5))
        panel.set(xlabel=other, ylabel=one)
    pairs.colorbar(image, ax=pairs.axes, label="r² between two coefficients")
    for name, figure in (("filterbanks", banks), ("pairs", pairs), ("conditional", given)):
        figure.savefig(out / f"{name}.png", dpi=110)


def compare_implementations(
    pieces: Iterable[study.Piece], out: str | os.PathLike[str], presets: Sequence[str] = study.PAPER_PRESETS
) -> None:
    """Compare the MFCCs of presets, and write pairs.csv, conditional.csv and three figures to the folder `out`.

    A piece is its name, its mono samples as an array of the shape (samples,), and their rate.

    >>> noise = (0.1 * torch.randn(5 * 44100)).numpy()
    >>> melfront.music.compare_implementations([("noise", noise, 44100)], "presets", presets=["htk", "kaldi"])
    """
    require("matplotlib", "music")
    names, folder = study.checked_presets(presets, 2), Path(out)
    results = study.mean_over_pieces(pieces, lambda samples, rate: _measure(samples, rate, names))
    pairs = (
        (one, row + 1, other, column + 1, round(r2, 6))
        for one, other in itertools.combinations(names, 2)
        for (row, column), r2 in np.ndenumerate(results["pairs", one, other])
    )
    given = (
        (one, order, other, round(r2, 6))
        for one, other in itertools.permutations(names, 2)
        for order, r2 in enumerate(results["given", one, other], 1)
    )
    study.write_csv(folder / "pairs.csv", "preset coefficient other other_coefficient r2", pairs)
    study.write_csv(folder / "conditional.csv", "preset coefficient given r2", given)
    _plot(results, names, folder)
