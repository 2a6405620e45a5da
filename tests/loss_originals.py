"""The published losses, written out in torch. Each takes (batch, samples) twice, and none uses melfront."""

import librosa
import pytest
import torch
import torchaudio
from torch.nn.functional import l1_loss, mse_loss, pad


def _spectrum(wave, n_fft, center):
    window = torch.hann_window(n_fft, dtype=wave.dtype)
    return torch.stft(wave, n_fft, n_fft // 4, window=window, center=center, return_complex=True)


def _slaney(wave, rate, n_fft, n_mels):
    return torch.from_numpy(librosa.filters.mel(sr=rate, n_fft=n_fft, n_mels=n_mels, dtype=float)).to(wave)


def dac(estimate, target, rate=44100):
    def log_mel(wave, n_fft, n_mels):
        return (_slaney(wave, rate, n_fft, n_mels) @ _spectrum(wave, n_fft, True).abs()).clamp(min=1e-5).log10()

    scales = zip((32, 64, 128, 256, 512, 1024, 2048), (5, 10, 20, 40, 80, 160, 320))
    return sum(l1_loss(log_mel(estimate, *scale), log_mel(target, *scale)) for scale in scales)


def hifigan(estimate, target, rate=22050):
    def log_mel(wave):
        power = torch.view_as_real(_spectrum(pad(wave, [384, 384], "reflect"), 1024, False)).square().sum(-1)
        return (_slaney(wave, rate, 1024, 80) @ (power + 1e-9).sqrt()).clamp(min=1e-5).log()

    return 45 * l1_loss(log_mel(estimate), log_mel(target))


def encodec(estimate, target, rate=24000):
    def mel(wave, n_fft):
        padded = pad(pad(wave, [3 * n_fft // 8] * 2, "reflect"), [0, -wave.shape[-1] % (n_fft // 4)])
        options = {"hop_length": n_fft // 4, "f_min": 64, "n_mels": 64, "normalized": True, "center": False}
        return torchaudio.transforms.MelSpectrogram(rate, n_fft, **options).to(wave.dtype)(padded)

    pairs = [(mel(estimate, n_fft), mel(target, n_fft)) for n_fft in (64, 128, 256, 512, 1024)]
    return sum(l1_loss(x, y) + mse_loss((x + 1e-5).log10(), (y + 1e-5).log10()) for x, y in pairs) / 10


def auraloss(estimate, target):
    return pytest.importorskip("auraloss").freq.MultiResolutionSTFTLoss()(estimate[:, None], target[:, None])


# name: (function, its rate)
LOSS_ORIGINALS = {
    "dac": (dac, 44100),
    "hifigan": (hifigan, 22050),
    "encodec": (encodec, 24000),
    "auraloss": (auraloss, 44100),
}
