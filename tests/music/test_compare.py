"""The comparisons of implementations and of codecs."""

import csv
import io

import av
import numpy as np
import pytest
import scipy.stats
import soundfile

from melfront.music import codecs, study
from melfront.music.codecs import ENCODINGS
from melfront.presets import CLASSICS
from tests import originals
from tests.helpers import clip, melfront_command, noise


@pytest.fixture
def piece(tmp_path):
    wave = (clip("synthetic", 44100) + 0.1 * noise(2, 132300)).t().numpy()
    soundfile.write(tmp_path / "piece.wav", wave, 44100)
    return tmp_path / "piece.wav"


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def davis_and_isp(samples):
    corners = originals.DAVIS_CORNERS, originals.mel_corners(0, 11025, 32)
    return (originals.sigurdsson(samples.mean(1), 44100, one)[:-1] for one in corners)


def test_implementations(piece, tmp_path):
    assert melfront_command("compare", "implementations", piece, "-o", tmp_path / "out")[0] == 0
    davis, isp = davis_and_isp(soundfile.read(piece)[0])
    pairs = [
        float(row["r2"])
        for row in rows(tmp_path / "out/pairs.csv")
        if (row["preset"], row["other"]) == ("davis", "isp")
    ]
    assert np.allclose(pairs, np.corrcoef(davis, isp)[:19, 19:].ravel() ** 2, atol=1e-4)
    given = [
        float(row["r2"])
        for row in rows(tmp_path / "out/conditional.csv")
        if (row["preset"], row["given"]) == ("davis", "isp")
    ]
    across = np.corrcoef(davis, isp)[19:, :19]  # the multiple correlation is c' R^-1 c
    assert np.allclose(given, np.diag(across.T @ np.linalg.solve(np.corrcoef(isp), across)), atol=1e-4)
    assert {path.name for path in (tmp_path / "out").glob("*.png")} == {
        "filterbanks.png",
        "pairs.png",
        "conditional.png",
    }


def test_codecs(piece, tmp_path):
    assert melfront_command("compare", "codecs", piece, "-o", tmp_path / "out", "--preset", "davis,htk")[0] == 0
    r2, ks = rows(tmp_path / "out/r2.csv"), rows(tmp_path / "out/ks.csv")
    assert list(r2[0]) == ["preset", "sample_rate", "bitrate", "coefficient", "r2"]
    assert len(r2) == len(ks) == 6 * (19 + 25)
    pcm = soundfile.read(piece, dtype="int16")[0]
    before, after = (next(davis_and_isp(x))[2] for x in (pcm / 32768, codecs.round_trip(pcm, 44100, 64)))
    fit = scipy.stats.linregress(before, after)
    place = [list(row.values())[:4] for row in r2].index(["davis", "44100", "64", "3"])
    assert float(r2[place]["r2"]) == pytest.approx(fit.rvalue**2, abs=1e-4)
    expected = scipy.stats.kstest(scipy.stats.zscore(after - fit.slope * before), "norm").statistic
    assert float(ks[place]["statistic"]) == pytest.approx(expected, abs=1e-3)
    low, middle, high = np.reshape([float(row["r2"]) for row in r2[57:114]], (3, 19))  # davis at 44.1 kHz
    assert (low < middle).all() and (middle < high).all()


@pytest.mark.parametrize(("rate", "bitrate"), [(rate, one) for rate, bitrates in ENCODINGS.items() for one in bitrates])
def test_lame_gives_the_stated_rates_in_time(rate, bitrate):
    pcm = (clip("synthetic", rate)[:rate, None].repeat(1, 2).numpy() * 32768).astype(np.int16)
    with av.open(io.BytesIO(codecs.encode(pcm, rate, bitrate))) as container:
        assert (container.streams.audio[0].rate, container.streams.audio[0].bit_rate) == (rate, 1000 * bitrate)
    decoded = codecs.round_trip(pcm, rate, bitrate)
    errors = [np.std(np.roll(decoded, shift, 0) - pcm / 32768) for shift in (-1, 0, 1)]
    assert errors[1] == min(errors) < 0.3 * np.std(pcm / 32768)


@pytest.mark.parametrize("name", [*CLASSICS, "nemo", "speechbrain", "essentia"])
def test_any_preset_takes_the_papers_frames(name):
    for rate in ENCODINGS:
        samples = noise(3 * rate, 1).numpy()
        values = study.coefficients(name, rate, samples, samples)
        assert len(values) == 299
        assert np.allclose(values.std(0), 1)


def test_filters_follow_the_larger_fft():
    """torchaudio's 400 points cannot hold 20 ms at 44.1 kHz."""
    assert study.implementation("torchaudio", 44100).config.options()["bin_hz"] == 44100 / 1024


def test_a_preset_that_does_not_fit_is_named():
    with pytest.raises(ValueError, match=r"panns cannot be compared at 22050 Hz.*Nyquist"):
        study.implementation("panns", 22050)


@pytest.mark.parametrize("command", ["implementations", "codecs"])
def test_silent_and_short_pieces(command, piece, tmp_path):
    soundfile.write(tmp_path / "silent.wav", np.zeros(88200), 44100)
    soundfile.write(tmp_path / "short.wav", noise(3000).numpy(), 44100)
    options = "-o", tmp_path / "out", "--preset", "davis", "--preset", "isp"
    with pytest.warns(UserWarning) as caught:
        status, _, complaint = melfront_command(
            "compare", command, tmp_path / "silent.wav", tmp_path / "short.wav", *options
        )
        assert (status, "no piece to compare" in complaint) == (1, True)
        assert melfront_command("compare", command, tmp_path, *options)[0] == 0
    said = " ".join(str(warning.message) for warning in caught)
    assert "silent.wav is left out, as it is silent" in said
    assert "short.wav is left out, as it is too short" in said
    assert all("nan" not in path.read_text() for path in (tmp_path / "out").glob("*.csv"))
