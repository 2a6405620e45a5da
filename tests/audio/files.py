"""Audio files in many formats, and a plain decoding of them to compare with."""

import functools
import io
import shutil
import subprocess

import av
import numpy as np
import pytest
import soundfile

from melfront.audio import decode

# name: (container, codec, rate, options of the container and the codec)
BY_FFMPEG = {
    "mp3": ("mp3", "libmp3lame", 44100, {}),
    "vbr mp3": ("mp3", "libmp3lame", 22050, {"abr": "1", "b": "40k"}),
    "bare mp3": ("mp3", "libmp3lame", 16000, {"write_xing": "0"}),
    "opus": ("ogg", "libopus", 48000, {}),
    "m4a": ("mp4", "aac", 44100, {}),
    "alac": ("mp4", "alac", 16000, {}),
    "aac": ("adts", "aac", 32000, {}),
    "ac3": ("ac3", "ac3", 48000, {}),
    "wma": ("asf", "wmav2", 44100, {"b": "64k"}),
    "wavpack": ("wv", "wavpack", 16000, {}),
    "voc": ("voc", "pcm_s16le", 16000, {}),
    "mkv": ("matroska", "aac", 48000, {}),
    "webm": ("webm", "libopus", 48000, {}),
    "mov": ("mov", "aac", 48000, {}),
    "avi": ("avi", "libmp3lame", 44100, {}),
    "flv": ("flv", "libmp3lame", 44100, {}),
    "ts": ("mpegts", "aac", 48000, {}),
    "mpg": ("mpeg", "mp2", 48000, {}),
}
# name: (format, subtype, rate)
BY_LIBSNDFILE = {
    "wav": ("WAV", "PCM_16", 16000),
    "float wav": ("WAVEX", "FLOAT", 44100),
    "adpcm wav": ("WAV", "MS_ADPCM", 8000),
    "gsm wav": ("WAV", "GSM610", 8000),
    "rf64": ("RF64", "PCM_24", 16000),
    "w64": ("W64", "PCM_16", 16000),
    "aiff": ("AIFF", "PCM_16", 22050),
    "caf": ("CAF", "PCM_16", 16000),
    "au": ("AU", "ULAW", 8000),
    "sphere": ("NIST", "PCM_16", 16000),
    "flac": ("FLAC", "PCM_16", 16000),
    "vorbis": ("OGG", "VORBIS", 22050),
}
FORMATS = [*BY_LIBSNDFILE, *BY_FFMPEG]


def sweep(seconds, rate, channels=2):
    """No stretch of it is like another, so a shift of one sample shows."""
    time = np.arange(round(seconds * rate))[:, None] / rate
    noise = np.random.default_rng(0).uniform(-0.03, 0.03, (len(time), channels)) * (time % 1 > 0.5)
    return (0.3 * np.sin(2 * np.pi * (200 + 150 * np.arange(channels) + 90 * time) * time) + noise).astype(np.float32)


def by_ffmpeg(samples, container_name, codec, rate, options):
    file, layout = io.BytesIO(), ("mono", "stereo")[samples.shape[1] - 1]
    of_container = {name: value for name, value in options.items() if name == "write_xing"}
    with av.open(file, "w", container_name, container_options=of_container) as container:
        stream = container.add_stream(codec, rate, options, layout=layout)
        frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(samples.T), "fltp", layout)
        frame.rate, frame.pts = rate, 0
        container.mux(stream.encode(frame) + stream.encode(None))
    return file.getvalue()


@functools.cache
def encoded(name, seconds=3, channels=2):
    if name in BY_FFMPEG:
        return by_ffmpeg(sweep(seconds, BY_FFMPEG[name][2], channels), *BY_FFMPEG[name])
    file, (kind, subtype, rate) = io.BytesIO(), BY_LIBSNDFILE[name]
    soundfile.write(file, sweep(seconds, rate, 1 if subtype == "GSM610" else channels), rate, subtype, format=kind)
    return file.getvalue()


def ours(source):
    """(samples, channels), of bytes or a path."""
    with decode(io.BytesIO(source) if isinstance(source, bytes) else source) as audio:
        return np.concatenate([np.zeros((0, audio.channels), np.float32), *audio.blocks])


def plain_decode(content):
    """FFmpeg's libraries, with none of melfront's checks or choices."""
    with av.open(io.BytesIO(content)) as container:
        to_float = av.AudioResampler("flt")
        frames = [part for frame in container.decode(audio=0) for part in to_float.resample(frame)]
    return np.concatenate([frame.to_ndarray().reshape(frame.samples, -1) for frame in frames])


def ffmpeg_command(*arguments):
    if not shutil.which("ffmpeg"):
        pytest.skip("the ffmpeg command is absent")
    return subprocess.run(["ffmpeg", "-v", "error", *map(str, arguments), "-"], capture_output=True, check=True).stdout
