"""A lone STFT and a lone ISTFT, compiled, against the portable path in float64 and against torch's transforms."""

import io
import random
from typing import NamedTuple

import numpy as np
import pytest
import torch

import melfront
from tests.c_export.random_chains import FFT_SIZES
from tests.c_export.targets import (
    DRIVER,
    TARGETS,
    Exported,
    as_16_bits,
    as_frames,
    assert_matches,
    build,
    portable_copy,
    rms,
)
from tests.c_export.test_values import by_default, clips
from tests.helpers import best_clip, noise

FRAMINGS = ["center", "valid", "snip", "midpoint", "cover", "causal", "same", "any"]
SIZES = [*FFT_SIZES, 11 * 13, 16 * 17, 23 * 31, 8 * 37, 37 * 41]


class Samples(NamedTuple):
    floats: np.ndarray
    integers: np.ndarray
    before_flush: np.ndarray
    streamed: np.ndarray
    streamed_integers: np.ndarray


class ExportedInverse(Exported):
    driver = DRIVER.with_name("inverse_driver.c")

    def __call__(self, cases, chunk=0):
        """A case is a complex (bins, frames), and the length to ask for."""
        data = [
            np.int32([spectrum.shape[1], length, chunk]).tobytes() + as_frames(spectrum).numpy().tobytes()
            for spectrum, length in cases
        ]
        output = io.BytesIO(self._run(b"".join(data)))

        def samples():
            return np.frombuffer(output.read(4 * int.from_bytes(output.read(4), "little")), np.float32)

        return [Samples(*(samples() for _ in Samples._fields)) for _ in cases]


def random_options(seed):
    """Options that can be undone. The seeds go through the framings and the sizes in turn."""
    draw, n_fft = random.Random(seed), SIZES[(seed + 9) % len(SIZES)]
    win = draw.choice([n_fft, draw.randint(max(n_fft // 3, 2), n_fft)])
    window = draw.choice(["hann", "sqrt_hann", "hamming", "rectangular"]) if win > 3 else "hamming"
    hop = draw.randint(max(win // 8, 1), win // 2 if "hann" in window else win)
    own = {"same": ((win - hop) // 2, 0), "any": (draw.randint(-win, 2 * win), draw.randint(-2 * win, 2 * win))}
    framing = FRAMINGS[seed % len(FRAMINGS)]
    return {
        "n_fft": n_fft,
        "win_length": win,
        "hop_length": hop,
        "window": window,
        "framing": own.get(framing, framing),
        "drop_last": draw.random() < 0.2,
        "pad": draw.choice([0, 0, 0, 3, win + 5]),
        "pad_mode": draw.choice(["constant", "reflect", "symmetric", "replicate"]),
        "input_gain": draw.choice([1.0, 32768.0]),
        "spectrum_norm": draw.choice([None, "n_fft", "window"]),
    }


def random_waves(plan):
    lengths = [0, 1, 5, plan.win - 1, plan.win, plan.win + plan.hop]
    lengths += [frames * (plan.hop + 1) + 3 * plan.win for frames in range(20)]
    return [as_16_bits(noise(length)) for length in lengths]


def masked_spectra(options):
    """The mask is complex, so the lowest and highest bins get imaginary parts too."""
    stft = melfront.STFT(power=None, backend="portable", **options)
    spectra = [(stft(wave), len(wave)) for wave in random_waves(stft.plan)]
    spectra += [(spectra[-1][0], length) for length in (0, 3, 2 * spectra[-1][1])]
    return [(spectrum * torch.randn_like(spectrum), length) for spectrum, length in spectra]


def in_16_bits(samples):
    return np.clip(np.rint(samples * 32768), -32768, 32767)


def window_weights(layer, frames, length):
    """The root of each sample's summed squared windows. The inverse divides an FFT's rounding error by this."""
    squares = layer.window.square().numpy()
    places = (np.arange(frames)[:, None] * layer.plan.hop - layer.plan.lead + np.arange(len(squares))).ravel()
    inside = (places >= 0) & (places < length)
    return np.sqrt(np.bincount(places[inside], np.tile(squares, frames)[inside], minlength=length))


def assert_inverts(exported, cases, chunk=0):
    """Every entry point gives the same samples, and they are at most 3 times as far from float64 as those of the
    float32 portable path.

    The errors are weighted, so that all samples count alike. Otherwise the one under a window's faint end would decide.
    """
    in_float32, in_float64 = (portable_copy(exported.module, dtype) for dtype in (torch.float32, torch.float64))
    hop, delay = exported.constants["HOP_LENGTH"], exported.constants["DELAY"]
    ours, theirs = [], []
    for (spectrum, length), result in zip(cases, exported(cases, chunk)):
        for samples, width in ((result.floats, length), (result.streamed, None)):
            expected = in_float64(spectrum.cdouble(), length=width).numpy()
            assert samples.shape == expected.shape
            assert not samples[expected == 0].any()
            weights = window_weights(in_float64, spectrum.shape[1], len(samples))
            ours.append(weights * (samples - expected))
            theirs.append(weights * (in_float32(spectrum, length=width).numpy() - expected))
        np.testing.assert_array_equal(result.streamed[:length], result.floats[: len(result.streamed)])
        np.testing.assert_array_equal(result.integers, in_16_bits(result.floats))
        np.testing.assert_array_equal(result.streamed_integers, in_16_bits(result.streamed))
        if frames := spectrum.shape[1]:
            assert len(result.before_flush) == max(frames * hop - delay, 0)
            assert len(result.before_flush) == len(melfront.Stream(in_float32).push(spectrum))
    assert rms(np.concatenate(ours)) <= 3 * rms(np.concatenate(theirs))


@pytest.mark.parametrize("seed", by_default([0, 3], range(63)))
def test_random_transforms(seed, tmp_path):
    draw = random.Random(-seed)
    options = random_options(seed) | {"remove_dc": draw.random() < 0.3, "preemphasis": draw.choice([0.0, 0.97])}
    options |= {"preemphasis_scope": draw.choice(["signal", "frame"])}
    layer = melfront.STFT(power=[None, None, 2.0, 0.3, None, 1.0, None, 3.0, None, None, 2.0][seed % 11], **options)
    exported, waves = Exported(layer, tmp_path, "sanitized", self_test=True), random_waves(layer.plan)
    assert_matches(exported, waves)
    hop, delay = exported.constants["HOP_LENGTH"], exported.constants["DELAY"]
    waves = [as_16_bits(noise(delay + frame * hop)) for frame in range(4)]
    assert all(len(result.before_flush) > frame for frame, result in enumerate(exported(waves, chunk=1)))
    assert not len(exported([waves[0][:-1]])[0].before_flush)


@pytest.mark.exhaustive
@pytest.mark.parametrize("options", [{"power": None}, {"power": 0.5, "power_offset": 1e-3}], ids=str)
def test_a_transform_with_a_duration_and_dither(options, tmp_path):
    layer = melfront.STFT(8000, duration=0.2, dither=0.01, dither_seed=5, **options)
    exported = Exported(layer, tmp_path, "sanitized", self_test=True)
    assert exported.constants["SAMPLE_RATE"] == 8000
    assert_matches(exported, clips(8000))


@pytest.mark.parametrize("seed", by_default([1, 7], range(84)))
def test_random_inverses(seed, tmp_path):
    options = random_options(seed)
    exported = ExportedInverse(melfront.ISTFT(**options), tmp_path, "sanitized", self_test=True)
    assert_inverts(exported, masked_spectra(options), chunk=seed % 3)


@pytest.mark.exhaustive
@pytest.mark.parametrize("sizes", [(512, 400, 160), (551, 551, 137)], ids=str)
@pytest.mark.parametrize("target", [target for target in TARGETS if target not in ("quick", "sanitized")])
def test_both_on_each_target(target, sizes, tmp_path):
    options = dict(zip(("n_fft", "win_length", "hop_length"), sizes))
    assert_matches(Exported(melfront.STFT(power=None, **options), tmp_path, target, self_test=True), clips())
    inverse = ExportedInverse(melfront.ISTFT(**options), tmp_path, target, self_test=True)
    assert_inverts(inverse, masked_spectra(options))


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(100, 121))
def test_optimisers_find_nothing_to_warn_of(seed, tmp_path):
    target, options = ["gcc", "clang", "g++", "gcc baseline", "one lane"][seed % 5], random_options(seed)
    layer = melfront.STFT(power=None, **options)
    assert_matches(Exported(layer, tmp_path, target, self_test=True), random_waves(layer.plan))
    inverse = ExportedInverse(melfront.ISTFT(**options), tmp_path, target, self_test=True)
    assert_inverts(inverse, masked_spectra(options))


@pytest.mark.parametrize("target", by_default(["clang++"], ["clang++", "sanitized", "gcc"]))
def test_two_files_link_and_mask_a_stream_as_torch_does(target, tmp_path):
    sizes = {"n_fft": 256, "win_length": 200, "hop_length": 80}
    options = {"window": "hann", "periodic": True, "pad_mode": "reflect", **sizes}
    files = [tmp_path / "analysis.c", tmp_path / "synthesis.c"]
    for layer, file in zip((melfront.STFT(power=None, **options), melfront.ISTFT(**options)), files):
        melfront.export_c(layer, file, self_test=True)
    wave = best_clip(16000)[:20011]
    output = build(tmp_path, target, *files, DRIVER.with_name("masking.c"))(wave.numpy().tobytes())

    def by_torch(wave):
        window = torch.hann_window(200, dtype=wave.dtype)
        spectrum = torch.stft(wave, window=window, return_complex=True, **sizes)
        mask = (3 * torch.arange(spectrum.shape[1]) + 5 * torch.arange(129)[:, None]) % 8 / 8
        return torch.istft(spectrum * mask, window=window, **sizes).numpy()

    exact = by_torch(wave.double())
    assert rms(np.frombuffer(output, np.float32) - exact) <= 3 * rms(by_torch(wave) - exact)


@pytest.fixture(scope="module")
def sparse(tmp_path_factory):
    """Its hop is more than half of its window."""
    return ExportedInverse(melfront.ISTFT(n_fft=64, hop_length=40), tmp_path_factory.mktemp("sparse"))


def test_samples_in_no_frame_are_zero(sparse):
    wave = noise(10 * 40 + 39)
    (result,) = sparse([(melfront.STFT(n_fft=64, hop_length=40, power=None, backend="portable")(wave), len(wave))])
    np.testing.assert_allclose(result.floats[:-7], wave[:-7], atol=1e-4)
    assert len(result.streamed) == 400 and not result.floats[-7:].any()


def test_a_nan_spoils_only_its_own_frame_and_none_where_it_is_ignored(sparse):
    spectrum = 100 * torch.randn(33, 10, dtype=torch.complex64)
    spoiled = spectrum.clone()
    spoiled.imag[0] = spoiled.imag[-1] = spoiled.real[5, 4] = float("nan")
    clean, result = sparse([(spectrum, 360), (spoiled, 360)])
    in_frame = (np.arange(360) >= 4 * 40 - 32) & (np.arange(360) < 4 * 40 + 32)
    np.testing.assert_array_equal(result.floats, np.where(in_frame, np.nan, clean.floats))
    np.testing.assert_array_equal(result.integers, np.where(in_frame, 0, in_16_bits(clean.floats)))
    assert (result.integers.min(), result.integers.max()) == (-32768, 32767)


@pytest.mark.parametrize(
    ("old", "new", "code"),
    [("sample * 32768", "sample", 2), ("reversed(real + imag)", "reversed(real - imag)", 7)],
    ids=["scale", "sign"],
)
def test_the_inverses_self_test_catches_a_broken_port(old, new, code, tmp_path):
    layer = melfront.ISTFT(n_fft=64)
    broken = ExportedInverse(layer, tmp_path, edit=lambda text: text.replace(old, new), self_test=True)
    with pytest.raises(AssertionError, match=f"the self-test returned {code}"):
        broken([])
