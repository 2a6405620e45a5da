"""Seeded random cases for the complex STFT and its inverse, which run on the host and in the emulator alike."""

import random

import torch

import melfront
from melfront.kernels.ops.complex_spectrum import COMPLEX_SPECTRUM, SpectrumInputs, SpectrumPlan
from melfront.kernels.ops.inverse_spectrum import INVERSE_SPECTRUM, InverseInputs
from tests.helpers import max_error
from tests.kernels.cpu.test_complex import inverse_by_hand, with_gradient

# The seed chooses the size. They have two passes or three, and odd, even or prime radices.
SIZES = [64, 551, 27, 1102, 16, 17, 31, 34, 50, 98, 121, 400, 441, 512, 961, 2048, 32, 45, 120, 8192]
FRAMINGS = ["center", "valid", "snip", "midpoint", "cover", "causal"]


def random_framing(seed):
    """The generators, the STFT's options, and lengths that reach from nothing to several tiles."""
    draw, n_fft = random.Random(seed), SIZES[seed % len(SIZES)]
    win = draw.choice([n_fft, draw.randint(n_fft // 2, n_fft), draw.randint(3, n_fft)])
    hop = draw.randint(1 + n_fft // 100, draw.choice([win // 2, win, 2 * n_fft]) + 1 + n_fft // 100)
    own_framing = draw.randint(-n_fft, 2 * n_fft), draw.randint(-n_fft, 3 * hop)
    options = {
        "sample_rate": 8000,
        "n_fft": n_fft,
        "win_length": win,
        "hop_length": hop,
        "window": "hamming",
        "framing": draw.choice([*FRAMINGS, "center", own_framing, own_framing]),
        "drop_last": draw.random() < 0.2,
        "pad": draw.choice([0, 0, 5]),
        "pad_mode": draw.choice(["constant", "reflect", "symmetric", "replicate"]),
        "input_gain": draw.choice([1, 32768]),
    }
    samples = 2 * n_fft + draw.randint(2 * hop, (70 if n_fft < 100 else 20 if n_fft < 2000 else 5) * hop)
    lengths = torch.tensor([samples, draw.randint(1, samples), draw.choice([0, 1, draw.randint(1, n_fft)])])
    return draw, torch.Generator().manual_seed(seed), options, lengths if draw.random() < 0.8 else None, samples


def plan_and_window(stft):
    return SpectrumPlan(stft.plan, stft.config.window_inset()), torch.from_numpy(stft.config.taper())


def assert_close(ours, expected):
    for result, right in zip(ours, expected, strict=True):
        assert result.shape == right.shape
        assert max_error(result, right) <= 1e-5 * max_error(right, 0 * right)


def check_transform(seed):
    draw, generator, options, lengths, samples = random_framing(seed)
    stft = melfront.STFT(
        **options,
        preemphasis=draw.choice([0, 0.5]),
        preemphasis_scope=draw.choice(["signal", "frame"]),
        remove_dc=draw.random() < 0.3,
        duration=draw.choice([None, None, samples / 9000, samples / 6000]),
    )
    (plan, window), wave = plan_and_window(stft), torch.randn(3, samples, generator=generator)
    if lengths is not None:
        wave[torch.arange(samples) >= lengths[:, None]] = torch.nan

    def by(backend, x):
        return with_gradient(lambda x: COMPLEX_SPECTRUM(backend, SpectrumInputs(x, lengths, window.to(x)), plan), x)

    assert_close(by("cuda", wave), by("portable", wave.double()))


def check_inverse(seed):
    """No signal has this spectrum, and its lowest and highest bins have imaginary parts."""
    draw, generator, options, lengths, samples = random_framing(seed)
    stft = melfront.STFT(**options)
    (plan, window), width = plan_and_window(stft), draw.choice([samples, samples, samples // 2, samples + 700])
    n_frames = max(int(stft.frame_lengths(torch.tensor([samples]))) + draw.choice([0, 0, 3, -1]), 1)
    spectrum = torch.randn(3, stft.n_fft // 2 + 1, n_frames, dtype=torch.complex64, generator=generator)
    spectrum = spectrum.mT.contiguous().mT if draw.random() < 0.5 else spectrum
    counts = [n_frames] * 3 if lengths is None else stft.frame_lengths(lengths).tolist()
    for item, count in zip(spectrum, counts):
        item[:, count:] = torch.nan

    def invert(backend, z, lengths=lengths, width=width):
        parts = torch.view_as_real(z.mT)
        return INVERSE_SPECTRUM(backend, InverseInputs(parts, lengths, window.to(parts), torch.empty(0, width)), plan)

    ours = with_gradient(lambda z: invert("cuda", z), spectrum)
    assert_close(ours, with_gradient(lambda z: invert("portable", z), spectrum.cdouble()))
    size, alone = width if lengths is None else min(int(lengths[1]), width), spectrum[1:2, :, : counts[1]]
    assert_close([ours[0][1, :size]], [inverse_by_hand(stft, alone[0], size)])
    assert torch.equal(ours[0][1, :size], invert("cuda", alone, None, size)[0])


# Each gives options, a number of frames, the `length` to ask for, and the width to expect.
WELL_KNOWN = {
    "no centring": ({"n_fft": 1024, "hop_length": 256, "center": False}, 20, None, 5888),
    "an end in no frame": ({"n_fft": 512, "hop_length": 320}, 469, 150079, 150079),
    "same": ({"n_fft": 1024, "hop_length": 256, "framing": (384, 0)}, 100, None, 25600),
    "centred": ({"n_fft": 1024, "hop_length": 256, "window": "sqrt_hann"}, 100, None, 25344),
}


def check_well_known(name):
    """A masked round trip through the layers, with windows that start at 0."""
    options, n_frames, length, width = WELL_KNOWN[name]
    stft, istft = melfront.STFT(power=None, backend="cuda", **options), melfront.ISTFT(backend="cuda", **options)
    generator = torch.Generator().manual_seed(0)
    wave = torch.randn(width, generator=generator)
    spectrum = stft(wave)
    assert spectrum.shape[1] == n_frames
    masked = spectrum * torch.rand(spectrum.shape, generator=generator)
    ours, expected = istft(masked, length=length), inverse_by_hand(stft, masked, width)
    assert_close([ours, ours[512:-512]], [expected, expected[512:-512]])  # the ends can be far larger than the rest

    restored, covered = istft(spectrum, length=length), inverse_by_hand(stft, spectrum, width) != 0
    assert not restored[~covered].any()
    assert int((~covered).sum()) == {"no centring": 1, "an end in no frame": 63}.get(name, 0)
    assert max_error(restored[512:-512], wave[512:-512]) < 1e-5
