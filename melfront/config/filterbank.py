"""Where the filters stand, and what shape they have."""

from collections.abc import Callable, Sequence
from typing import Annotated, Any, Literal, TypedDict

import numpy as np

from melfront.config.checks import BANDS, SAMPLE_RATE, Numbers, matrix, one_of, optional, real, sequence
from melfront.config.options import BandsOption, Config, FFTSizeOption, Option, RateOption
from melfront.config.stft import default_win_length, fft_size_for
from melfront.dsp.scales import SCALES, Warp, evenly_spaced, vtln_warp

FilterNorm = Literal["area", "slaney", None]
TriangleAxis = Literal["hz", "scale"]
Snap = Literal[None, "n_fft", "n_fft+1", "nearest"]
LowEdge = Literal["foot", "peak"]
AboveNyquist = Literal["error", "cut", "fold"]
VTLNStyle = Literal["kaldi", "htk"]
Scale = str | tuple[Callable[[Any], Any], Callable[[Any], Any]]


def _scale(name: str, value: Any) -> Any:
    if isinstance(value, str):
        return one_of(*SCALES, "custom")(name, value)
    if isinstance(value, tuple | list) and len(value) == 2 and all(map(callable, value)):
        return value
    raise TypeError(f"{name}={value!r} must be one of {', '.join(SCALES)}, or a pair (from_hz, to_hz)")


def _on_arrays(function: Callable[[Any], Any]) -> Warp:
    """Adapt a user's function, written for NumPy arrays, tensors or single numbers."""

    def call(values: np.ndarray) -> np.ndarray:
        import torch

        try:
            with np.errstate(all="ignore"):
                return np.array(function(values), dtype=np.float64)
        except (TypeError, ValueError, AttributeError):
            return np.array([float(function(value)) for value in torch.from_numpy(values)])

    return call


# fmt: off
class PlacementOptions(TypedDict, total=False):
    f_min: Annotated[float, Option(0.0, "The filterbank's lowest frequency in Hz.", real(0))]
    f_max: Annotated[float | None, Option(
        None, "The filterbank's highest frequency in Hz. By default it is the Nyquist frequency. A value of 0 or less "
        "counts down from there, as in Kaldi.", optional(real()))]
    scale: Annotated[Scale, Option(
        "slaney", "The axis on which the filters are evenly spaced: 'slaney', 'htk', 'bark', 'erb', 'davis', "
        "'auditory_toolbox', or a pair of functions (from Hz, to Hz).", _scale)]
    learnable: Annotated[bool, Option(False, "Learn the filters' centres.")]


class FilterOptions(TypedDict, total=False):
    corners: Annotated[Numbers | None, Option(
        None, "The n_mels + 2 frequencies in Hz on which the triangles stand, in place of a scale. Filter i rises from "
        "corner i, peaks at corner i + 1 and ends at corner i + 2.", optional(sequence))]
    filters: Annotated[Numbers | Sequence[Numbers] | None, Option(
        None, "A fixed (n_mels, n_fft // 2 + 1) matrix of your own. It replaces the triangles, so their options have "
        "no effect.", optional(matrix))]
    norm: Annotated[FilterNorm, Option(
        "area", "'area' scales each filter to an area of 1, and 'slaney' is librosa's name for the same. None gives "
        "each a peak of 1.")]
    triangles: Annotated[TriangleAxis, Option(
        "hz", "'hz' makes the filters' sides straight in Hz, as in librosa. 'scale' makes them straight on the scale, "
        "as in Kaldi and HTK.")]
    snap: Annotated[Snap, Option(
        None, "Move each corner onto an FFT bin. 'n_fft' takes bin floor(n_fft * f / sample_rate), as SuperCollider "
        "does. 'n_fft+1' has n_fft + 1 in that formula, as python_speech_features does. 'nearest' takes the nearest "
        "bin, as Sphinx does.")]
    low_edge: Annotated[LowEdge, Option(
        "foot", "'foot' starts the first filter at f_min. 'peak' puts its peak there, as SuperCollider does.")]
    drop_edge_bins: Annotated[bool, Option(
        False, "Leave out the FFT bins that lie nearest to f_min and to f_max, as HTK does.")]
    bin_hz: Annotated[float | None, Option(
        None, "The width of an FFT bin in Hz that the filters assume. By default it is sample_rate / n_fft, but some "
        "programs round it.", optional(real(1e-6)))]
    above_nyquist: Annotated[AboveNyquist, Option(
        "error", "What becomes of filters that reach past the Nyquist frequency. 'error' refuses them. 'cut' keeps the "
        "part below it, as librosa does. 'fold' mirrors the rest back, as a program that uses the two-sided spectrum "
        "does.")]
    vtln_warp: Annotated[float, Option(
        1.0, "The warping factor for vocal tract length normalisation. Between vtln_low and vtln_high, the filters' "
        "frequencies are divided by it.", real(0.1, 10))]
    vtln_low: Annotated[float, Option(
        100.0, "The frequency in Hz below which the warp fades, so that f_min stays in place.", real(0))]
    vtln_high: Annotated[float, Option(
        -500.0, "The frequency in Hz above which the warp fades, so that f_max stays in place. A negative value counts "
        "down from the Nyquist frequency.", real())]
    vtln_style: Annotated[VTLNStyle, Option(
        "kaldi", "Kaldi and HTK each shift vtln_low and vtln_high by their own rule, which depends on the factor. This "
        "chooses the rule.")]
# fmt: on


class FilterbankOptions(PlacementOptions, FilterOptions, total=False):
    """The keywords of `MelFilterbank`."""


class FilterbankConfig(Config, options=[RateOption, FFTSizeOption, BandsOption, FilterbankOptions]):
    sample_rate: int
    n_fft: int
    n_mels: int
    f_min: float
    f_max: float
    scale: str
    learnable: bool
    corners: tuple[float, ...] | None
    filters: tuple[tuple[float, ...], ...] | None
    norm: FilterNorm
    triangles: TriangleAxis
    snap: Snap
    low_edge: LowEdge
    drop_edge_bins: bool
    bin_hz: float
    above_nyquist: AboveNyquist
    vtln_warp: float
    vtln_low: float
    vtln_high: float
    vtln_style: VTLNStyle

    def resolve(self) -> None:
        SAMPLE_RATE("sample_rate", self.sample_rate)
        if self.n_fft is None:
            self._set("n_fft", fft_size_for(default_win_length(self.sample_rate)))
        if self.bin_hz is None:
            self._set("bin_hz", self.sample_rate / self.n_fft)
        if self.filters is not None:
            self._check_filters(len(self.filters), len(self.filters[0]))
        if self.corners is not None:
            self._set("f_min", real(0)("corners[0]", self.corners[0]))
            self._set("f_max", self.corners[-1])
        if self.f_max is None or self.f_max <= 0:
            self._set("f_max", self.nyquist + (self.f_max or 0))
        if self.f_max > self.nyquist * (1 + 1e-12) and self.above_nyquist == "error":
            raise ValueError(
                f"f_max={self.f_max:g} is above the Nyquist frequency, {self.nyquist:g} Hz at "
                f"sample_rate={self.sample_rate}: lower it, or pass None. above_nyquist='cut' keeps such a bank"
            )
        if self.f_min >= self.f_max:
            raise ValueError(f"f_min={self.f_min:g} must be below f_max={self.f_max:g}")
        if not isinstance(self.scale, str):
            self._tabulate_scale(self.scale)
        self._check_corners()

    @property
    def nyquist(self) -> float:
        return self.bin_hz * self.n_fft / 2

    @property
    def _spaced_count(self) -> int:
        return self.n_mels + (2 if self.low_edge == "foot" else 1)

    def _check_filters(self, bands: int, bins: int) -> None:
        wanted = self.n_fft // 2 + 1
        if bins != wanted:
            advice = "transpose it" if bands == wanted else "give the n_fft that it was made for"
            raise ValueError(f"filters is ({bands}, {bins}), but n_fft={self.n_fft} needs (n_mels, {wanted}): {advice}")
        if self.n_mels not in (bands, self.__dataclass_fields__["n_mels"].default):
            raise ValueError(f"filters has {bands} rows but n_mels={self.n_mels}")
        if self.learnable:
            raise ValueError(
                "learnable=True moves the corners of triangles, and a matrix given as filters has none: "
                "pass filters=None to learn plain triangles"
            )
        self._set("n_mels", BANDS("the rows of filters", bands))

    def _tabulate_scale(self, functions: Sequence[Callable[[Any], Any]]) -> None:
        """Keep a user's scale as the corners that it gives: numbers can be pickled, scripted and saved."""
        warp, unwarp = map(_on_arrays, functions)
        ends = np.array([self.f_min, self.f_max])
        warped = warp(ends)
        if not (np.isfinite(warped).all() and np.allclose(unwarp(warped), ends, rtol=1e-3, atol=0.1)):
            raise ValueError(
                f"scale must be (from_hz, to_hz), finite and inverse to each other at f_min={self.f_min:g} "
                f"and f_max={self.f_max:g}; these map to {warped.tolist()}"
            )
        self._set(
            "corners", sequence("scale", evenly_spaced((warp, unwarp), self.f_min, self.f_max, self._spaced_count))
        )
        self._set("scale", "custom")

    def _check_corners(self) -> None:
        if self.scale == "custom" and (self.corners is None or self.triangles == "scale"):
            raise ValueError("a scale of your own needs its pair of functions or corners, and triangles='hz'")
        if self.corners is not None:
            if len(self.corners) != self._spaced_count:
                raise ValueError(f"n_mels={self.n_mels} needs {self._spaced_count} corners, not {len(self.corners)}")
            if (np.diff(self.corners) <= 0).any():
                raise ValueError("the corners, given or made by scale, must rise from f_min to f_max")
        if self.vtln_warp != 1:
            low, high = self._vtln_cutoffs()
            moved = low / self.vtln_warp, high / self.vtln_warp
            if not (self.f_min < min(low, moved[0]) and low < high and max(high, moved[1]) < self.f_max):
                raise ValueError(
                    f"vtln_low={self.vtln_low:g} and vtln_high={self.vtln_high:g} must stay in order inside "
                    f"f_min={self.f_min:g} to f_max={self.f_max:g} under vtln_warp={self.vtln_warp:g}"
                )

    def _vtln_cutoffs(self) -> tuple[float, float]:
        warp, low = self.vtln_warp, self.vtln_low
        high = self.vtln_high if self.vtln_high > 0 else self.nyquist + self.vtln_high
        if self.vtln_style == "kaldi":
            return low * max(1, warp), high * min(1, warp)
        return 2 * low / (1 + 1 / warp), 2 * high / (1 + 1 / warp)

    def corner_bins(self) -> np.ndarray:
        """The n_mels + 2 corners of the fixed bank, in FFT bins."""
        if self.corners is None:
            hz = evenly_spaced(SCALES[self.scale], self.f_min, self.f_max, self._spaced_count)
        else:
            hz = np.array(self.corners)
        if self.vtln_warp != 1:
            hz = vtln_warp(hz, self.vtln_warp, self._vtln_cutoffs(), (self.f_min, self.f_max))
        bins = hz / self.bin_hz
        if self.snap == "nearest":
            bins = np.floor(bins + 0.5)
        elif self.snap is not None:
            stretch = 1 + (self.snap == "n_fft+1") / self.n_fft
            bins = np.floor(bins * stretch + 1e-9)  # a corner exactly on a bin stays there
        return bins if self.low_edge == "foot" else np.concatenate([[-1], bins])

    def on_axis(self, bins: np.ndarray) -> np.ndarray:
        """Bin positions on the axis along which the triangles are straight."""
        return SCALES[self.scale][0](bins * self.bin_hz) if self.triangles == "scale" else bins

    def bin_gains(self) -> np.ndarray:
        """1 for each bin that counts, 0 for the others."""
        bins = np.arange(self.n_fft // 2 + 1)
        if not self.drop_edge_bins:
            return np.ones(len(bins))
        first, last = np.floor(np.array([self.f_min, self.f_max]) / self.bin_hz + 0.5)
        return ((bins > first) & (bins < min(last, self.n_fft // 2))).astype(np.float64)
