"""What each preset must equal: the original package, or its definition written out in float64.

Each function takes a float32 array and a rate, and returns (rows, frames). None of them uses melfront.
"""

import librosa
import numpy as np
import pytest
import scipy.fft
import torch
import torchaudio

FLOOR = 1e-10  # where a definition has none, and so gives minus infinity for digital silence


def librosa_default(y, rate, n_fft, win_length, hop_length, n_mels=40, n_mfcc=13, **mel):
    sizes = {"n_fft": n_fft, "win_length": win_length, "hop_length": hop_length, "n_mels": n_mels}
    power = librosa.feature.melspectrogram(y=y, sr=rate, **sizes, **mel)
    return librosa.feature.mfcc(S=librosa.power_to_db(power, top_db=None), n_mfcc=n_mfcc)


def kaldi(y, rate, cepstral=True, frame=None, mel=None, **top):
    native = pytest.importorskip("kaldi_native_fbank")
    options = native.MfccOptions() if cepstral else native.FbankOptions()
    groups = (
        (options.frame_opts, {"samp_freq": rate, "dither": 0, **(frame or {})}),
        (options.mel_opts, {"num_bins": 23, **(mel or {})}),
    )
    for target, values in (*groups, (options, top)):
        for name, value in values.items():
            setattr(target, name, value)
    computer = (native.OnlineMfcc if cepstral else native.OnlineFbank)(options)
    computer.accept_waveform(rate, (y * 32768).tolist())
    computer.input_finished()
    return np.array([computer.get_frame(index) for index in range(computer.num_frames_ready)]).T


def whisper(y, rate, n_mels=80):
    extractor = pytest.importorskip("transformers").WhisperFeatureExtractor(feature_size=n_mels, sampling_rate=rate)
    return extractor(y, sampling_rate=rate, padding="longest").input_features[0]


def speech_features(y, rate, **options):
    return pytest.importorskip("python_speech_features").mfcc(y.astype(np.float64) * 32768, rate, **options).T


def logan(y, rate):
    decibels = librosa.power_to_db(np.abs(librosa.stft(y.astype(np.float64))) ** 2)
    return scipy.fft.dct(librosa.filters.mel(sr=rate, n_fft=2048, dtype=np.float64) @ decibels, axis=0, norm="ortho")[
        :20
    ]


def mel_corners(low, high, count):
    return 700 * np.expm1(np.linspace(np.log1p(low / 700), np.log1p(high / 700), count))


def triangles(corners, points):
    return np.array([np.interp(points, corners[b : b + 3], [0, 1, 0]) for b in range(len(corners) - 2)])


def cosines(orders, count):
    return np.cos(np.pi * np.outer(orders, np.arange(count) + 0.5) / count)


def whole_frames(y, length, hop):
    return np.array([y[start : start + length] for start in range(0, len(y) - length + 1, hop)], dtype=np.float64)


def emphasised(y):
    return y - 0.97 * np.concatenate([[0], y[:-1]]).astype(np.float64)


def sigurdsson(y, rate, corners):
    length, count = int(0.02 * rate + 0.5), len(corners) - 2
    spectrum = np.abs(np.fft.fft(whole_frames(y, length, length // 2) * np.hamming(length)))
    bands = triangles(corners, np.arange(length) * rate / length) @ spectrum.T
    return cosines(range(1, count + 1), count) @ np.log(np.maximum(bands, FLOOR))


def li_qin(y, rate):
    power = np.abs(np.fft.rfft(whole_frames(emphasised(y), 512, 256) * np.hamming(512))) ** 2
    bands = triangles(mel_corners(0, rate / 2, 26), np.fft.rfftfreq(512, 1 / rate)) @ power.T
    return np.sqrt(2 / 24) * cosines(range(1, 25), 24) @ np.log(np.maximum(bands, FLOOR))


def auditory_toolbox(y, rate):
    corners = 133.3333 + 66.66666666 * np.arange(13)
    corners = np.concatenate([corners, corners[-1] * 1.0711703 ** np.arange(1, 30)])
    frames = whole_frames(emphasised(y), 256, rate // 100)[:-1] * np.hamming(257)[:-1]
    weights = triangles(corners, np.arange(512) * rate / 512) * 2 / (corners[2:] - corners[:-2])[:, None]
    bands = weights @ np.abs(np.fft.fft(frames, 512)).T
    return scipy.fft.dct(np.log10(np.maximum(bands, FLOOR)), axis=0, norm="ortho")[:13]


def htk(y, rate):
    length, assumed = rate // 40, 1e7 / (10**7 // rate)
    size, frames = 2 ** int(np.ceil(np.log2(length))), whole_frames(y * 32768.0, length, rate // 100)
    frames = np.column_stack([0.03 * frames[:, 0], frames[:, 1:] - 0.97 * frames[:, :-1]])
    spectrum = np.abs(np.fft.rfft(frames * np.hamming(length), size))[:, 1:-1]
    weights = triangles(
        np.linspace(0, np.log1p(assumed / 1400), 28), np.log1p(np.arange(1, size // 2) * assumed / size / 700)
    )
    orders = np.array([*range(1, 13), 0])
    lifter = 1 + 11 * np.sin(np.pi * orders[:, None] / 22)
    return lifter * np.sqrt(2 / 26) * cosines(orders, 26) @ np.log(np.maximum(weights @ spectrum.T, 1))


DAVIS_CORNERS = np.concatenate([100.0 * np.arange(11), 1000 * 2 ** (np.arange(1, 12) / 5)])

# name: (function, the largest error allowed, the preset's rate and others)
ORIGINALS = {
    "librosa": (lambda y, rate: librosa.feature.mfcc(y=y, sr=rate), 2e-3, (22050, 16000)),
    "torchaudio": (lambda y, rate: torchaudio.transforms.MFCC(rate)(torch.from_numpy(y)), 5e-3, (16000, 11025)),
    "kaldi": (kaldi, 5e-3, (16000, 8000, 22050)),
    "whisper": (whisper, 1e-3, (16000, 8000)),
    "python_speech_features": (speech_features, 2e-3, (16000, 8000, 44100)),
    "htk": (htk, 2e-3, (16000, 22050)),
    "auditory_toolbox": (auditory_toolbox, 1e-3, (16000, 8000)),
    "davis": (lambda y, rate: sigurdsson(y, rate, DAVIS_CORNERS), 2e-3, (44100, 22050)),
    "isp": (lambda y, rate: sigurdsson(y, rate, mel_corners(0, 11025, 32)), 2e-3, (44100, 16000)),
    "logan": (logan, 2e-3, (22050,)),
    "li_qin": (li_qin, 2e-3, (11025, 16000)),
}


def read_htk(path):
    """(rows, frames) from an HTK parameter file, compressed or not."""
    data = path.read_bytes()
    frames, size, kind = int.from_bytes(data[:4], "big"), *np.frombuffer(data, ">u2", 2, 8).tolist()
    if not kind & 0x400:
        return np.frombuffer(data, ">f4", frames * size // 4, 12).reshape(frames, -1).T.astype(np.float64)
    scale, bias = np.frombuffer(data, ">f4", size, 12).reshape(2, -1)
    values = np.frombuffer(data, ">i2", (frames - 4) * size // 2, 12 + 4 * size).reshape(frames - 4, -1)
    return ((values + bias) / scale).T.astype(np.float64)
