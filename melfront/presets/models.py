"""The front-ends of today's models and toolkits."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from melfront.config.filterbank import FilterbankConfig
from melfront.config.options import Config
from melfront.config.stft import STFTConfig
from melfront.dsp.scales import symmetric_triangles, unit_sum_triangles
from melfront.presets import keywords
from melfront.presets.classics import CLASSICS
from melfront.presets.rows import Preset, Reader, Row, half_window, milliseconds, whole_fft

C = TypeVar("C", bound=Config)


def _config(kind: type[C], row: Row) -> C:
    return kind(**{name: row[name] for name in kind.names() if name in row})


def _filters(shape: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> Callable[[Row], np.ndarray]:
    """Filters of another shape, on the corners that the row's options give."""

    def rule(row: Row) -> np.ndarray:
        bank = _config(FilterbankConfig, row)
        return shape(bank.on_axis(bank.corner_bins()), bank.on_axis(np.arange(bank.n_fft // 2 + 1.0)))

    return rule


def _vocoder_framing(row: Row) -> tuple[int, int]:
    """(n_fft - hop) / 2 samples are added at each end, and every whole n_fft frame is taken."""
    n_fft, hop = row["n_fft"], row["hop_length"]
    added = (n_fft - hop) // 2
    return added - (n_fft - row["win_length"]) // 2, 2 * added + hop - n_fft


def _essentia_gain(row: Row) -> float:
    """Its window sums to 2."""
    return 2 / _config(STFTConfig, row).taper().sum()


def _sphinx_framing(row: Row) -> tuple[int, int]:
    """Every whole frame, then one of whatever is left."""
    return 0, 2 * row["hop_length"] - row["win_length"]


def _log_mel(
    equals: str, options: Row, *stages: tuple[str, Row], cepstral: Row | None = None, reader: Reader | None = None
) -> Preset:
    return Preset(equals, options, cepstral or {}, "LogMel", stages, (reader,) if reader else ())


def _vocoder(equals: str, options: Row) -> Preset:
    return _log_mel(equals, _HIFIGAN | options, reader=keywords.vocoder_center)


AST_MEAN, AST_STD = -4.2677393, 4.5689974  # of AudioSet
_NO_FLOOR = 1e-30  # where the original adds an offset instead

# fmt: off
_FBANK: Row = {**CLASSICS["kaldi"].options, "n_mels": 80}

_REFLECTED_1024: Row = {"n_fft": 1024, "win_length": whole_fft, "hop_length": 256, "pad_mode": "reflect"}

_HIFIGAN: Row = {
    **_REFLECTED_1024, "sample_rate": 22050, "framing": _vocoder_framing, "power": 1.0, "power_offset": 1e-9,
    "n_mels": 80, "log": "ln", "log_floor": 1e-5,
}

_TF_SIGNAL: Row = {
    "sample_rate": 16000, "framing": "snip", "power": 1.0, "scale": "htk", "triangles": "scale", "norm": None,
    "log": "ln", "log_floor": _NO_FLOOR, "dct_norm": "htk",
}

_AUDIOSET: Row = {
    **_TF_SIGNAL, "win_length": milliseconds(25, rounding=500), "hop_length": milliseconds(10, rounding=500),
    "n_mels": 64, "f_min": 125.0, "f_max": 7500.0,
}

MODELS: dict[str, Preset] = {
    "nemo": _log_mel("NeMo's and Parakeet's preprocessor", {
        "sample_rate": 16000, "win_length": milliseconds(25), "hop_length": milliseconds(10), "periodic": False,
        "drop_last": True, "dither_in_eval": False, "preemphasis": 0.97, "n_mels": 80,
        "log": "ln", "log_offset": 2.0**-24, "log_floor": _NO_FLOOR,
    }, ("CMVN", {"unbiased": True, "eps": 1e-5, "eps_mode": "std"})),
    "wespeaker": _log_mel(
        "WeSpeaker's fbank, as pyannote calls it", {**_FBANK, "window": "hamming"}, ("CMVN", {"variance": False}),
    ),
    "lhotse": _log_mel(
        "lhotse's Fbank, and as MFCC its Mfcc", {**_FBANK, "input_gain": 1.0, "framing": "midpoint", "f_max": -400.0},
        cepstral={"n_mels": 23}, reader=keywords.lhotse_departures,
    ),
    "w2v_bert": _log_mel(
        "w2v-BERT's and SeamlessM4T's extractor", _FBANK,
        ("CMVN", {"unbiased": True, "eps": 1e-7, "eps_mode": "variance"}), ("StackFrames", {"size": 2}),
    ),
    "ast": _log_mel(
        "the Audio Spectrogram Transformer's extractor", {**_FBANK, "n_mels": 128, "window": "hann", "input_gain": 1.0},
        ("PadFrames", {"frames": 1024}), ("CMVN", {"mean": AST_MEAN, "std": 2 * AST_STD}),
    ),
    "funasr": _log_mel(
        "FunASR's WavFrontend, before its CMVN file", {**_FBANK, "window": "hamming"},
        ("StackFrames", {"size": 7, "stride": 6, "left": 3, "edge": "replicate"}),
    ),
    "hifigan": _vocoder("HiFi-GAN's mel_spectrogram", {"f_max": 8000.0}),
    "bigvgan": _vocoder("BigVGAN's and UnivNet's mel_spectrogram", {"sample_rate": 24000, "n_mels": 100}),
    "vits": _vocoder("VITS's mel_spectrogram_torch", {"power_offset": 1e-6}),
    "speechbrain": _log_mel("SpeechBrain's Fbank, and as MFCC its MFCC", {
        "sample_rate": 16000, "n_fft": 400, "win_length": milliseconds(25, rounding=500),
        "hop_length": milliseconds(10, rounding=500), "window": "hamming", "n_mels": 40, "scale": "htk",
        "norm": None, "filters": _filters(symmetric_triangles), "top_db": 80.0,
    }, cepstral={"n_mels": 23, "n_mfcc": 20}, reader=keywords.speechbrain_units),
    "vocos": _log_mel("Vocos's MelSpectrogramFeatures", {
        **_REFLECTED_1024, "sample_rate": 24000, "power": 1.0, "n_mels": 100, "scale": "htk", "norm": None,
        "log": "ln", "log_floor": 1e-7,
    }, reader=keywords.torchaudio_bins),
    "panns": _log_mel("PANNs' log-mel, from torchlibrosa", {
        **_REFLECTED_1024, "sample_rate": 32000, "hop_length": 320, "n_mels": 64, "f_min": 50.0, "f_max": 14000.0,
    }),
    "espnet": _log_mel("ESPnet's DefaultFrontend", {
        "sample_rate": 16000, "n_fft": 512, "win_length": whole_fft, "hop_length": 128, "pad_mode": "reflect",
        "n_mels": 80, "log": "ln",
    }),
    "vggish": _log_mel("VGGish's log-mel, before its patches", {**_AUDIOSET, "log_offset": 0.01}),
    "yamnet": _log_mel("YAMNet's log-mel, before its patches", {**_AUDIOSET, "log_offset": 0.001}),
    "tensorflow": Preset("tf.signal's MFCC recipe", {
        **_TF_SIGNAL, "n_fft": 1024, "win_length": whole_fft, "hop_length": 256,
        "n_mels": 80, "f_min": 80.0, "f_max": 7600.0, "log_offset": 1e-6,
    }),
    "essentia": Preset("Essentia's MFCC", {
        "sample_rate": 44100, "n_fft": 2048, "win_length": whole_fft, "hop_length": half_window, "framing": "cover",
        "periodic": False, "input_gain": _essentia_gain, "n_mels": 40, "f_max": 11000.0, "scale": "htk",
        "triangles": "scale", "filters": _filters(unit_sum_triangles), "log_gain": 2.0,
    }),
    "sphinx": Preset("sphinx_fe -transform dct", {
        "sample_rate": 16000, "win_length": milliseconds(25.625, rounding=500),
        "hop_length": milliseconds(10, rounding=500), "framing": _sphinx_framing,
        "window": "hamming", "periodic": False, "input_gain": 32768.0, "preemphasis": 0.97,
        "n_mels": 25, "f_min": 130.0, "f_max": 6800.0, "scale": "htk", "snap": "nearest",
        "log": "ln", "log_offset": 1e-4, "log_floor": _NO_FLOOR, "lifter": 22.0,
    }, cepstral_readers=(keywords.sphinx_lifter,)),
}
# fmt: on
