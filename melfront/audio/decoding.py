"""Decoding audio by its content: libsndfile where it can, FFmpeg for the rest."""

import contextlib
import math
import os
import re
import stat
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import soundfile
import soxr

RATES, MAX_CHANNELS, MAX_HOURS = (1000, 768_000), 64, 48
_BLOCK = 1 << 20  # samples of all channels
_OVERSHOOT = 0.5  # seconds by which a segment may end past its recording, as in Kaldi

# Single-file containers only: FFmpeg's playlist formats would open other files and addresses.
_CONTAINERS = "wav,w64,mp3,flac,ogg,mov,aac,aiff,caf,au,nistsphere,shn,matroska,asf,amr,ape,wv,ac3,voc,ircam"
# What writers put in the header when they stream, and so cannot know the size.
_UNKNOWN_SIZES = (0x7FFFF000, 0x7FFFFFFF, 0x80000000, 0xFFFFFFFF)


class AudioError(ValueError):
    """The audio cannot be used. The message gives the cause, but not the file's name."""


class Decoded(NamedTuple):
    rate: int
    channels: int
    blocks: Iterator[np.ndarray]  # float32, (samples, channels)
    seekable: bool


def _check_header(rate: int, channels: int, seconds: float) -> None:
    if not RATES[0] <= rate <= RATES[1]:
        raise AudioError(f"its sample rate of {rate} Hz is outside the limits, {RATES[0]} to {RATES[1]}")
    if not 1 <= channels <= MAX_CHANNELS:
        raise AudioError(f"it has {channels} channels, and the limit is {MAX_CHANNELS}")
    if seconds > MAX_HOURS * 3600:
        raise AudioError(f"its length of {seconds / 3600:.0f} hours is past the limit of {MAX_HOURS}")


class _ForwardReader(soundfile.SoundFile):
    def seekable(self) -> bool:
        return False  # else soundfile seeks after every read, which costs time and upsets the MP3 decoder


def _states_its_length(file: BinaryIO) -> bool:
    """Whether an MP3 starts with a Xing frame. Without one libsndfile stops at a guess."""
    head = os.pread(file.fileno(), 10, 0) if hasattr(os, "pread") else b""
    tag = 10 + sum(byte << shift for byte, shift in zip(head[6:], (21, 14, 7, 0))) if head[:3] == b"ID3" else 0
    return bool(head) and re.search(b"Xing|Info", os.pread(file.fileno(), 64, tag)) is not None


def _with_libsndfile(sound: soundfile.SoundFile, offset: float, streamed: bool) -> Decoded:
    _check_header(sound.samplerate, sound.channels, sound.frames / max(sound.samplerate, 1))
    sizes = None if streamed else re.search(r"(?:data|SSND) : (\d+) \(should be (\d+)", sound.extra_info)
    if sizes and int(sizes[1]) > int(sizes[2]) + 1 and int(sizes[1]) not in _UNKNOWN_SIZES:
        raise AudioError(f"it is cut short: its header claims a length of {sizes[1]} bytes, and {sizes[2]} are there")

    def blocks() -> Iterator[np.ndarray]:
        position = min(round(offset * sound.samplerate), sound.frames)
        if position:
            sound.seek(position)
        while position < sound.frames:
            block = np.empty((min(sound.frames - position, _BLOCK // sound.channels), sound.channels), np.float32)
            block = block[: sound.buffer_read_into(block, "float32")]  # `read` adds as much again on a short clip
            if not len(block):
                raise AudioError(f"it is cut short: {position} of its {sound.frames} samples are there")
            position += len(block)
            yield block

    return Decoded(sound.samplerate, sound.channels, blocks(), True)


def _with_ffmpeg(container: Any, offset: float) -> Decoded:
    import av

    if not container.streams.audio or container.streams.audio[0].codec_context is None:
        raise AudioError("it holds no audio, or uses an encoding with no decoder, such as integers of 33 to 63 bits")
    stream = container.streams.audio[0]
    rate, channels = stream.rate, stream.channels
    _check_header(rate, channels, (container.duration or 0) / av.time_base if container.format.name != "wav" else 0)

    def blocks() -> Iterator[np.ndarray]:
        to_float, skip = av.AudioResampler("flt", rate=rate, frame_size=_BLOCK // 8 // channels), round(offset * rate)
        for frame in _then_none(container.decode(stream)):
            for part in to_float.resample(frame):
                block = part.to_ndarray().reshape(part.samples, -1)
                if skip < len(block):
                    yield block[skip:]
                skip = max(skip - len(block), 0)

    return Decoded(rate, channels, blocks(), False)


def _then_none(frames: Iterator[Any]) -> Iterator[Any]:
    yield from frames
    yield None  # which flushes a resampler


@contextlib.contextmanager
def decode(path: str | os.PathLike[str], offset: float = 0.0, streamed: bool = False) -> Iterator[Decoded]:
    """The file's samples from `offset` seconds on. `streamed` says that its header may lack the true length."""
    try:
        status = os.stat(path)
        if not stat.S_ISREG(status.st_mode) or status.st_size == 0:
            raise AudioError("it is empty" if stat.S_ISREG(status.st_mode) else "it is not a regular file")
        file = open(path, "rb", buffering=0)  # noqa: SIM115 (closed below)
    except OSError as error:
        raise AudioError(f"it cannot be opened: {error.strerror}") from None
    with file:
        try:
            sound = _ForwardReader(os.dup(file.fileno()))  # by descriptor, so that the name plays no part
        except soundfile.LibsndfileError as error:
            complaint = error.error_string
        else:
            with sound:
                unknown_length = sound.frames >= 2**62 or (sound.format == "MP3" and not _states_its_length(file))
                complaint = "its length is not stated"
                if not unknown_length:
                    try:
                        yield _with_libsndfile(sound, offset, streamed)
                    except soundfile.LibsndfileError as error:
                        raise AudioError(f"it is damaged: {error.error_string}") from None
                    return
        import av

        file.seek(0)
        try:
            with av.open(file, options={"format_whitelist": _CONTAINERS}, metadata_errors="ignore") as container:
                yield _with_ffmpeg(container, offset)
        except av.FFmpegError as error:
            raise AudioError(
                f"it is not audio that can be decoded (libsndfile: {complaint} FFmpeg: {error.strerror})"
            ) from None


def _mono(audio: Decoded, channel: int | None, offset: float, duration: float | None) -> Iterator[np.ndarray]:
    if channel is not None and channel >= audio.channels:
        raise AudioError(f"it has no channel {channel}: its {audio.channels} are counted from 0")
    wanted = None if duration is None else round((offset + duration) * audio.rate) - round(offset * audio.rate)
    count = 0
    for block in audio.blocks:
        block = block if wanted is None else block[: wanted - count]
        samples = block.mean(1) if channel is None and block.shape[1] > 1 else block[:, channel or 0]
        if not np.isfinite(samples).all():
            raise AudioError("it holds samples that are NaN or infinite")
        count += len(samples)
        _check_header(audio.rate, audio.channels, count / audio.rate)
        yield np.ascontiguousarray(samples)
        if count == wanted:
            return
    if (offset and not count) or (wanted is not None and wanted - count > _OVERSHOOT * audio.rate):
        raise AudioError(f"the segment from {offset:g} s reaches past the recording's end")


def _resampled(blocks: Iterator[np.ndarray], source: int, target: int) -> Iterator[np.ndarray]:
    """As librosa.load: soxr's high quality, and the length rounded up."""
    resampler, taken, given = soxr.ResampleStream(source, target, 1, quality="HQ"), 0, 0
    step = max(_BLOCK * source // target, 1)
    for block in blocks:
        for start in range(0, len(block), step):
            result = resampler.resample_chunk(block[start : start + step])
            given += len(result)
            yield result
        taken += len(block)
    rest = np.zeros(math.ceil(taken * (target / source)) - given, np.float32)
    tail = resampler.resample_chunk(rest[:0], last=True)[: len(rest)]
    rest[: len(tail)] = tail
    yield rest


def read_blocks(
    path: str | os.PathLike[str], sample_rate: int, channel: int | None = None, offset: float = 0.0,
    duration: float | None = None, streamed: bool = False,
) -> Iterator[np.ndarray]:  # fmt: skip
    """Mono float32 at `sample_rate`, a bounded block at a time. Channels are averaged unless one is chosen."""
    with decode(path, offset, streamed) as audio:
        blocks = _mono(audio, channel, offset, duration)
        yield from blocks if audio.rate == sample_rate else _resampled(blocks, audio.rate, sample_rate)


def read(
    path: str | os.PathLike[str], sample_rate: int, channel: int | None = None, duration: float | None = None
) -> np.ndarray:
    """A whole file, or at most its first `duration` seconds. An error names the file."""
    blocks, limit = [np.zeros(0, np.float32)], None if duration is None else round(duration * sample_rate)
    try:
        for block in read_blocks(path, sample_rate, channel):
            blocks.append(block)
            if limit is not None and sum(map(len, blocks)) >= limit:
                break
    except AudioError as error:
        raise AudioError(f"{os.fspath(path)}: {error}") from None
    return np.concatenate(blocks)[:limit]
