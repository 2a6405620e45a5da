"""Decoding."""

import io
import struct

import av
import librosa
import numpy as np
import pytest
import scipy.io.wavfile
import soundfile
import soxr
import torch

import melfront
from melfront.audio import AudioError, read
from melfront.music import codecs
from tests.helpers import clip, max_error, shared


def test_the_ordinary_forms_of_wav():
    paths = sorted(shared("audio/wav_formats").glob("*.wav"))
    assert len(paths) == 18
    for path in paths:
        if any(f"{bits}bit" in path.name for bits in (36, 45, 53)):
            with pytest.raises(AudioError, match="33 to 63 bits"):
                read(path, 8000)
        elif "ulaw" in path.name:
            assert max_error(read(path, 8000), librosa.load(path, sr=8000)[0]) == 0
        else:
            rate, data = scipy.io.wavfile.read(path)
            full = 1 if data.dtype.kind == "f" else 2.0 ** (8 * data.itemsize - 1)
            expected = (data.reshape(len(data), -1) / full - (data.dtype.kind == "u")).mean(1)
            assert max_error(read(path, rate), expected) < 1e-6, path.name


@pytest.mark.parametrize(
    ("container", "subtype"),
    [("WAVEX", "PCM_24"), ("FLAC", "PCM_24"), ("AIFF", "PCM_16"), ("NIST", "ULAW"), ("AU", "ALAW"), ("OGG", "VORBIS")],
)
def test_content_decides_and_the_samples_are_librosas(container, subtype, tmp_path):
    stereo = torch.stack([clip("synthetic", 96000), 0.2 * clip("synthetic", 96000).flip(0)], 1)[:50001].numpy()
    soundfile.write(path := tmp_path / "misnamed.MP3", stereo, 96000, subtype, format=container)
    with path.open("rb") as file:
        expected = librosa.load(file, sr=16000)[0]
    assert max_error(read(path, 16000), expected) < 1e-6
    assert max_error(read(path, 96000, channel=1), soundfile.read(io.BytesIO(path.read_bytes()))[0][:, 1]) < 1e-6


@pytest.mark.parametrize(
    ("name", "codec"), [("a.m4a", "aac"), ("a.opus", "libopus"), ("a.mp3", "libmp3lame"), ("a.webm", "libopus")]
)
def test_lossy_formats_keep_their_time(name, codec, tmp_path):
    wave = soxr.resample(clip().numpy(), 16000, 48000)  # with nothing above the codecs' cut-off
    with av.open(tmp_path / name, "w") as container:
        stream = container.add_stream(codec, 48000, layout="mono", bit_rate=192000)
        frame = av.AudioFrame.from_ndarray(wave[None], "fltp", "mono")
        frame.rate, frame.pts = 48000, 0
        container.mux(stream.encode(frame) + stream.encode(None))
    decoded = read(tmp_path / name, 48000)
    assert 0 <= len(decoded) - len(wave) < 1024
    assert np.std(decoded[: len(wave)] - wave) < 0.2 * np.std(wave)


def test_a_tone_through_lame_is_aligned(tmp_path):
    seconds = np.arange(4 * 44100) / 44100
    tone = 0.5 * np.sin(2 * np.pi * 440 * seconds) * np.where(seconds % 1 < 0.5, 1, 0.05)
    for name in ("tone.wav", "tone.mp3"):
        soundfile.write(tmp_path / name, tone, 44100)
    wav, coded = (
        melfront.LogMel(16000)(torch.from_numpy(read(tmp_path / name, 16000))) for name in ("tone.wav", "tone.mp3")
    )
    assert wav.shape == coded.shape == (40, 401)
    assert max_error(wav[5], coded[5]) < 1
    # With no header that states the length and the delay, none of it may be lost.
    (tmp_path / "bare.mp3").write_bytes(codecs.encode((tone[:, None] * 32767).astype(np.int16), 44100, 128))
    assert 0 <= len(read(tmp_path / "bare.mp3", 44100)) - len(tone) < 2304


def wav_header(rate=16000, channels=1, size=2000):
    fields = (
        b"RIFF",
        36 + size,
        b"WAVEfmt ",
        16,
        1,
        channels,
        rate,
        rate * 2 % 2**32,
        2 * channels % 65536,
        16,
        b"data",
        size,
    )
    return struct.pack("<4sI8sIHHIIHH4sI", *fields) + bytes(2000)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (wav_header(rate=1), "sample rate of 1 Hz"),
        (wav_header(rate=2_000_000_000), "sample rate"),
        (wav_header(channels=500), "500 channels"),
        (wav_header(channels=30000), "not audio|channels"),
        (wav_header(size=2_000_000_000), "cut short"),
        (b"", "empty"),
        (b"plain text, not sound" * 20, "not audio"),
    ],
    ids=range(7),
)
def test_absurd_files_are_refused_by_name(content, cause, tmp_path):
    (tmp_path / "bad.wav").write_bytes(content)
    with pytest.raises(AudioError, match=f"bad.wav: .*({cause})"):
        read(tmp_path / "bad.wav", 16000)


def test_a_flac_that_claims_weeks(tmp_path):
    soundfile.write(path := tmp_path / "a.flac", clip().numpy(), 16000)
    data = bytearray(path.read_bytes())
    data[21] |= 0x0F  # the top bits of the sample count
    path.write_bytes(data)
    with pytest.raises(AudioError, match="past the limit of 48"):
        read(path, 16000)


def test_a_streamed_header_and_nan(tmp_path):
    (tmp_path / "streamed.wav").write_bytes(wav_header(size=0x7FFFF000))
    assert len(read(tmp_path / "streamed.wav", 16000)) == 1000
    soundfile.write(tmp_path / "nan.wav", np.array([0, np.nan]), 16000, "FLOAT")
    with pytest.raises(AudioError, match="NaN"):
        read(tmp_path / "nan.wav", 16000)


def test_the_import_that_the_first_examples_used(tmp_path):
    from melfront.corpus import audio

    soundfile.write(path := tmp_path / "a.flac", clip().numpy(), 16000)
    assert max_error(audio.read(path, 16000), clip()) == 0
    assert max_error(np.concatenate(list(audio.read_blocks(path, 16000, None, 1, 0.5))), clip()[16000:24000]) == 0
