"""What each model's preset must equal: the original package, or its definition written out in float64.

Each function takes a float32 array at the preset's rate, and returns (rows, frames). None of them uses melfront.
"""

from itertools import pairwise

import librosa
import numpy as np
import pytest
import scipy.fft
import torch
import torchaudio
from scipy.signal import get_window

from tests import helpers
from tests.originals import cosines, emphasised, mel_corners, triangles, whole_frames


def clip(name="synthetic", rate=16000):
    """The usual clips, the synthetic one made hoarse. Below its pure harmonics, pre-emphasis leaves bands that float32
    cannot resolve: there lhotse itself is 2.4e-3 from float64."""
    wave = helpers.clip(name, rate)
    if name != "synthetic":
        return wave
    return wave * (1 + 0.2 * torch.randn(len(wave), generator=torch.Generator().manual_seed(0)))


def extractor(kind, y):
    features = getattr(pytest.importorskip("transformers"), f"{kind}FeatureExtractor")()(y, sampling_rate=16000)
    values = np.array(next(iter(features.values()))[0])
    return values[: int(features["attention_mask"][0].sum())].T if "attention_mask" in features else values.T


def hamming_fbank(y):
    wave = torch.from_numpy(y)[None].double() * 32768
    return torchaudio.compliance.kaldi.fbank(wave, num_mel_bins=80, window_type="hamming").numpy().T


def wespeaker(y):
    bands = hamming_fbank(y)
    return bands - bands.mean(1, keepdims=True)


def funasr(y):
    frames = hamming_fbank(y).T
    around = [np.clip(np.arange(centre - 3, centre + 4), 0, len(frames) - 1) for centre in range(0, len(frames), 6)]
    return np.array([frames[index].ravel() for index in around]).T


def magnitudes(y, window, hop, n_fft=None):
    """(bins, frames), of every whole window."""
    return np.abs(np.fft.rfft(whole_frames(y, len(window), hop) * window, n_fft)).T


def vocoder(y, rate, n_mels, f_max=None, offset=1e-9, n_fft=1024, hop=256, win=1024):
    window = librosa.util.pad_center(get_window("hann", win), size=n_fft)
    spectrum = magnitudes(np.pad(y, (n_fft - hop) // 2, "reflect"), window, hop)
    bank = librosa.filters.mel(sr=rate, n_fft=n_fft, n_mels=n_mels, fmax=f_max, dtype=np.float64)
    return np.log(np.maximum(bank @ np.sqrt(spectrum**2 + offset), 1e-5))


def speechbrain(y, n_mels=40):
    corners, hz = mel_corners(0, 8000, n_mels + 2), np.arange(201) * 40.0
    bank = np.array([np.interp(hz, [low, peak, 2 * peak - low], [0, 1, 0]) for low, peak in pairwise(corners[:-1])])
    return librosa.power_to_db(bank @ magnitudes(np.pad(y, 200), get_window("hamming", 400), 160) ** 2)


def vocos(y):
    transform = torchaudio.transforms.MelSpectrogram(24000, 1024, hop_length=256, n_mels=100, power=1).double()
    return transform(torch.from_numpy(y).double()).clamp(min=1e-7).log()


def librosa_bands(y, rate, n_fft, hop, **bank):
    options = {"n_fft": n_fft, "hop_length": hop, "pad_mode": "reflect", **bank}
    return np.maximum(librosa.feature.melspectrogram(y=y.astype(np.float64), sr=rate, **options), 1e-10)


def mel_triangles(low, high, count, n_fft, rate):
    """Sides that are straight in mel."""
    return triangles(
        np.log1p(mel_corners(low, high, count + 2) / 700), np.log1p(np.fft.rfftfreq(n_fft, 1 / rate) / 700)
    )


def audioset(y, offset):
    return np.log(mel_triangles(125, 7500, 64, 512, 16000) @ magnitudes(y, get_window("hann", 400), 160, 512) + offset)


def tensorflow(y):
    bands = mel_triangles(80, 7600, 80, 1024, 16000) @ magnitudes(y, get_window("hann", 1024), 256)
    return np.sqrt(2 / 80) * cosines(range(13), 80) @ np.log(bands + 1e-6)


def essentia(y):
    window, bank = np.hanning(2048), mel_triangles(0, 11000, 40, 2048, 44100)
    power = magnitudes(np.pad(y, (0, 1023)), 2 * window / window.sum(), 1024) ** 2
    bands = bank / bank.sum(1, keepdims=True) @ power
    return scipy.fft.dct(20 * np.log10(np.maximum(bands, 1e-10)), axis=0, norm="ortho")[:13]


def sphinx(y):
    corners = np.round(mel_corners(130, 6800, 27) / 31.25) * 31.25
    bank = triangles(corners, np.arange(257) * 31.25) * 2 / (corners[2:] - corners[:-2])[:, None]
    power = magnitudes(np.pad(emphasised(y * 32768), (0, 160)), np.hamming(410), 160, 512) ** 2
    lifter = 1 + 11 * np.sin(np.pi * np.arange(13)[:, None] / 22)
    return lifter * scipy.fft.dct(np.log(bank @ power + 1e-4), axis=0, norm="ortho")[:13]


# name: (function, the largest error allowed, its rate)
MODEL_ORIGINALS = {
    "nemo": (lambda y: extractor("Parakeet", y), 3e-4, 16000),
    "wespeaker": (wespeaker, 1e-3, 16000),
    "lhotse": (lambda y: pytest.importorskip("lhotse").Fbank().extract(y, 16000).T, 2e-3, 16000),
    "w2v_bert": (lambda y: extractor("SeamlessM4T", y), 5e-4, 16000),
    "ast": (lambda y: extractor("AST", y), 3e-4, 16000),
    "funasr": (funasr, 1e-3, 16000),
    "hifigan": (lambda y: vocoder(y, 22050, 80, 8000), 2e-3, 22050),
    "bigvgan": (lambda y: vocoder(y, 24000, 100), 2e-3, 24000),
    "vits": (lambda y: vocoder(y, 22050, 80, offset=1e-6), 2e-3, 22050),
    "speechbrain": (speechbrain, 3e-3, 16000),
    "vocos": (vocos, 5e-3, 24000),
    "panns": (lambda y: 10 * np.log10(librosa_bands(y, 32000, 1024, 320, n_mels=64, fmin=50, fmax=14000)), 1e-2, 32000),
    "espnet": (lambda y: np.log(librosa_bands(y, 16000, 512, 128, n_mels=80)), 5e-3, 16000),
    "vggish": (lambda y: audioset(y, 0.01), 2e-4, 16000),
    "yamnet": (lambda y: audioset(y, 0.001), 2e-3, 16000),
    "tensorflow": (tensorflow, 5e-4, 16000),
    "essentia": (essentia, 2e-3, 44100),
    "sphinx": (sphinx, 5e-4, 16000),
}

# The programs' own outputs in ../shared/reference/models: (file, preset, overrides, the largest error allowed)
RECORDED = [
    ("nemo/a", "nemo", {}, 3e-4),
    ("nemo/a_128", "nemo", {"n_mels": 128}, 3e-4),
    ("nemo/a_first20011", "nemo", {}, 3e-4),
    ("lhotse/a", "lhotse", {}, 2e-3),
    ("lhotse/a_mfcc", "lhotse", {"n_mfcc": 13}, 1e-3),
    ("funasr/a", "funasr", {}, 1e-3),
    ("hifigan/a", "hifigan", {}, 2e-3),
    ("hifigan/a_fullband", "hifigan", {"f_max": None}, 2e-3),
    ("hifigan/a_first20170", "hifigan", {}, 2e-3),
    ("bigvgan/a", "bigvgan", {}, 2e-3),
    ("speechbrain/a", "speechbrain", {}, 3e-3),
    ("speechbrain/a_80", "speechbrain", {"n_mels": 80}, 3e-3),
    ("speechbrain/a_mfcc", "speechbrain", {"n_mfcc": 20}, 3e-3),
    ("vocos/a", "vocos", {}, 5e-3),
    ("vocos/a_same", "vocos", {"framing": (384, 0)}, 5e-3),
    ("panns/a", "panns", {}, 1e-2),
    ("espnet/a", "espnet", {}, 5e-3),
    ("espnet/a_win400", "espnet", {"win_length": 400, "hop_length": 160}, 5e-3),
    ("vggish/a", "vggish", {}, 2e-4),
    ("vggish/a_yamnet", "yamnet", {}, 2e-3),
    ("tf_signal/a", "tensorflow", {}, 5e-4),
    ("essentia/a", "essentia", {}, 2e-3),
    ("sphinx/a_25", "sphinx", {}, 5e-4),
    ("sphinx/a_dct", "sphinx", {"n_mels": 40, "f_min": 133.33334, "f_max": 6855.4976, "lifter": 0}, 5e-4),
]
