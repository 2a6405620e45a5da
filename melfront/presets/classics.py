"""The classic implementations."""

from melfront.config.stft import fft_size_for
from melfront.presets import keywords
from melfront.presets.rows import (
    Preset,
    Row,
    at_most_the_bands,
    bins_up_to_nyquist,
    half_rate,
    half_window,
    milliseconds,
    whole_fft,
)


def _htk_bin_hz(row: Row) -> float:
    """HCopy cuts the sample period to a whole number of 100 ns."""
    return 1e7 / (10**7 // row["sample_rate"]) / row["n_fft"]


def _supercollider_bin_hz(row: Row) -> float:
    """The UGen has two tables of bins, and halves a high rate before it picks one."""
    return (44100 if row["sample_rate"] in (44100, 88200) else 48000) / 1024


_FLOAT32_EPSILON, _FLOAT64_EPSILON = 2.0**-23, 2.0**-52

_LIBROSA = Preset("librosa.feature.mfcc", {
    "sample_rate": 22050, "n_fft": 2048, "win_length": whole_fft, "hop_length": 512,
    "n_mels": 128, "top_db": 80.0, "n_mfcc": at_most_the_bands(20),
}, readers=(keywords.librosa_hop,), cepstral_readers=(keywords.librosa_lifter, keywords.scipy_dct))  # fmt: skip

_HAMMING_FRAMES: Row = {"framing": "snip", "window": "hamming", "periodic": False, "norm": None, "log": "ln"}

_SIGURDSSON: Row = {
    **_HAMMING_FRAMES, "sample_rate": 44100, "win_length": milliseconds(20, rounding=500),
    "hop_length": half_window, "n_fft": lambda row: row["win_length"], "power": 1.0,
    "above_nyquist": "fold", "c0": None, "dct_norm": None,
}  # fmt: skip

# fmt: off
CLASSICS: dict[str, Preset] = {
    "librosa": _LIBROSA,
    "torchaudio": Preset("torchaudio.transforms.MFCC", {
        "sample_rate": 16000, "n_fft": 400, "win_length": whole_fft, "hop_length": half_window,
        "pad_mode": "reflect", "n_mels": 128, "scale": "htk", "norm": None,
        "bin_hz": bins_up_to_nyquist, "f_max": half_rate, "top_db": 80.0, "n_mfcc": 40,
    }, readers=(keywords.torchaudio_bins,), cepstral_readers=(keywords.scipy_dct,)),
    "kaldi": Preset("Kaldi's compute-mfcc-feats and compute-fbank-feats", {
        "sample_rate": 16000, "win_length": milliseconds(25), "hop_length": milliseconds(10),
        "framing": "snip", "pad_mode": "symmetric", "window": "povey", "periodic": False,
        "input_gain": 32768.0, "remove_dc": True, "preemphasis": 0.97, "preemphasis_scope": "frame",
        "n_mels": 23, "f_min": 20.0, "scale": "htk", "triangles": "scale", "norm": None,
        "log": "ln", "log_floor": _FLOAT32_EPSILON, "energy_floor": _FLOAT32_EPSILON,
        "energy_position": "first", "lifter": 22.0,
    }, cepstral={"energy": "raw", "energy_position": "c0"}, readers=(keywords.kaldi_energy_floor,)),
    "whisper": Preset("Whisper's log-mel", {
        "sample_rate": 16000, "n_fft": 400, "win_length": whole_fft, "hop_length": 160,
        "pad_mode": "reflect", "drop_last": True, "n_mels": 80, "f_max": 8000.0, "above_nyquist": "cut",
        "log": "log10", "log_gain": 0.25, "log_shift": 1.0, "top_db": 80.0,
    }, layer="LogMel", readers=(keywords.torchaudio_bins,)),
    "python_speech_features": Preset("python_speech_features.mfcc", {
        "sample_rate": 16000, "n_fft": 512, "truncate": True,
        "win_length": milliseconds(25, rounding=500), "hop_length": milliseconds(10, rounding=500),
        "framing": "cover", "window": "rectangular", "input_gain": 32768.0, "preemphasis": 0.97,
        "spectrum_norm": "n_fft", "n_mels": 26, "scale": "htk", "snap": "n_fft+1", "norm": None,
        "log": "ln", "log_floor": _FLOAT64_EPSILON, "energy_floor": _FLOAT64_EPSILON, "lifter": 22.0,
        "n_mfcc": at_most_the_bands(13),
    }, cepstral={"energy": "spectrum", "energy_position": "c0"}, readers=(keywords.numpy_windows,)),
    "htk": Preset("HTK's HCopy, MFCC_0 and FBANK", {
        **_HAMMING_FRAMES, "sample_rate": 16000, "win_length": milliseconds(25), "hop_length": milliseconds(10),
        "n_fft": lambda row: fft_size_for(row["win_length"]),
        "input_gain": 32768.0, "preemphasis": 0.97, "preemphasis_scope": "frame", "power": 1.0,
        "n_mels": 26, "scale": "htk", "triangles": "scale", "drop_edge_bins": True, "bin_hz": _htk_bin_hz,
        "vtln_style": "htk", "log_floor": 1.0, "energy_silence": -1e10,
        "c0": "last", "dct_norm": "htk", "lifter": 22.0,
    }),
    "auditory_toolbox": Preset("mfcc.m of Slaney's Auditory Toolbox", {
        "sample_rate": 16000, "n_fft": 512, "win_length": 256, "hop_length": milliseconds(10),
        "framing": "snip", "drop_last": True, "window": "hamming", "preemphasis": 0.97, "power": 1.0,
        "n_mels": 40, "scale": "auditory_toolbox", "f_min": 133.3333,
        "f_max": (133.3333 + 12 * 66.66666666) * 1.0711703**29, "above_nyquist": "fold", "log": "log10",
    }),
    "supercollider": Preset("SuperCollider's MFCC UGen", {
        "sample_rate": 44100, "n_fft": lambda row: 2048 if row["sample_rate"] > 66150 else 1024,
        "win_length": whole_fft, "hop_length": half_window, "hop_multiple": 64, "framing": "causal",
        "window": "sine", "n_mels": 42, "scale": "htk", "f_min": 80.0, "f_max": 18000.0, "low_edge": "peak",
        "snap": "n_fft", "norm": None, "bin_hz": _supercollider_bin_hz, "log_floor": 1e-5, "log_shift": 50.0,
        "c0": None, "dct_norm": None, "dct_gain": 0.0025, "dct_shift": 0.25,
    }),
    "davis": Preset("Davis and Mermelstein's 20 filters", {
        **_SIGURDSSON, "n_mels": 20, "scale": "davis", "f_max": 1000 * 2 ** (11 / 5),
        "n_mfcc": lambda row: row["n_mels"],
    }),
    "isp": Preset("Sigurdsson, Petersen and Lehn-Schiøler 2006", {
        **_SIGURDSSON, "n_mels": 30, "scale": "htk", "f_max": 11025.0, "n_mfcc": lambda row: row["n_mels"],
    }),
    "logan": _LIBROSA._replace(
        equals="Logan 2000: the logarithm before the filters", options=_LIBROSA.options | {"log_first": True}
    ),
    "li_qin": Preset("Li and Qin 2015", {
        **_HAMMING_FRAMES, "sample_rate": 11025, "n_fft": 512, "win_length": whole_fft,
        "hop_length": half_window, "preemphasis": 0.97, "n_mels": 24, "scale": "htk", "c0": None,
        "n_mfcc": lambda row: row["n_mels"],
    }),
}
# fmt: on
