"""Decoding by FFmpeg, through PyAV. Few codecs seek exactly, so all but MP3 are read from their start."""

import contextlib
import copy
import itertools
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import av
import numpy as np

from melfront.audio import decoded
from melfront.audio.decoded import AudioError, Decoded, FileView, check_limits
from melfront.audio.headers import Header, id3_size
from melfront.audio.mp3_seeking import Mp3Seeker

# Single-file containers only: FFmpeg's playlist formats would open other files and addresses.
_CONTAINERS = (
    "wav,w64,mp3,flac,ogg,mov,aac,aiff,caf,au,nistsphere,shn,matroska,asf,amr,ape,wv,tta,ac3,eac3,dts,voc,ircam,"
    "avi,flv,mpeg,mpegts,mxf"
)
_BARE_STREAMS = ("mp3", "aac", "ac3", "eac3", "mpeg", "mpegts")  # they may start and end in the middle of a frame
_COUNTING_SAMPLES = ("flac", "wv", "ape", "tta", "ogg")  # their stated length is no estimate
_OGG_DELAY = 0.15  # seconds that its stated length may count, and a decoder drops
_TAGS = (b"TAG", b"APETAGEX", b"LYRICSBEGIN", b"\0\0\0\0")
_LONGEST_FRAME = 4096  # bytes


def _end_of_tags(packet: Any) -> int:
    """Where the tags or padding in this packet end in the file, or 0 if it holds none."""
    data, position = bytes(packet), packet.pos or 0
    if (start := data.find(b"ID3")) >= 0 and (size := id3_size(data[start:])):
        return position + start + size
    return position + len(data) if data.startswith(_TAGS) else 0


def _frames(container: Any, stream: Any) -> Iterator[Any]:
    """Tags between joined files are passed over, as is junk at either end. Junk amid the audio is damage."""
    has_begun, is_broken, tags_end = False, False, 0
    for packet in container.demux(stream):
        try:
            frames = packet.decode()
        except av.FFmpegError:
            if container.format.name not in _BARE_STREAMS:
                raise
            tags_end = max(tags_end, _end_of_tags(packet))
            is_broken |= has_begun and not (tags_end and (packet.pos or 0) < tags_end + _LONGEST_FRAME)
            continue
        if frames and is_broken:
            raise AudioError("it is damaged: a part in the middle cannot be decoded")
        has_begun |= bool(frames)
        yield from frames


def _form(frame: Any) -> tuple[str, str, int]:
    return frame.format.name, frame.layout.name, frame.sample_rate


def _in_form(frames: Iterator[Any], form: tuple[str, str, int]) -> Iterator[Any]:
    """Where the rate or the channels change midway, convert to those of the start, as the ffmpeg command does."""
    for found, run in itertools.groupby(frames, _form):
        if found == form:
            yield from run
        else:
            converter = av.AudioResampler(*form)
            for frame in itertools.chain(run, [None]):
                yield from converter.resample(frame)


def _as_float(frame: Any) -> np.ndarray:
    values = frame.to_ndarray()
    values = values.T if frame.format.is_planar else values.reshape(frame.samples, -1)
    if values.dtype.kind == "f":
        return values.astype(np.float32, copy=False)
    full_scale = 2.0 ** (8 * values.itemsize - 1)
    return values.astype(np.float32) / full_scale - np.float32(values.dtype.kind == "u")


def _blocks(first: Any, rest: Iterator[Any], stated_seconds: float) -> Iterator[np.ndarray]:
    rate, channels = first.sample_rate, first.layout.nb_channels
    # PyAV miscounts eight planes or more, and has no arrays of 64-bit integers.
    sample_format = "flt" if channels >= 8 or first.format.name.startswith("s64") else first.format.name
    gathered, count, tick = av.AudioFifo(), 0, Fraction(1, rate)
    try:
        for frame in _in_form(itertools.chain([first], rest), (sample_format, first.layout.name, rate)):
            frame.pts, frame.time_base = None, tick  # the buffer would refuse the jump in time at a join
            gathered.write(frame)
            count += frame.samples
            if gathered.samples * channels >= decoded.BLOCK:
                check_limits(rate, channels, count)
                yield _as_float(gathered.read())
    except av.error.PatchWelcomeError:
        raise AudioError("it changes midway in a way that FFmpeg cannot follow, such as chained Ogg's rate") from None
    except av.FFmpegError as error:
        raise AudioError(f"it is damaged or cut short: {error.strerror}") from None
    if count < round(stated_seconds * rate):
        raise AudioError(f"it is damaged or cut short: {count / rate:.2f} of its {stated_seconds:.2f} s are there")
    if gathered.samples:
        yield _as_float(gathered.read())


def _start(container: Any, header: Header) -> Decoded:
    if not container.streams.audio:
        raise AudioError("it holds no audio")
    stream = container.streams.audio[0]
    if stream.codec_context is None:
        raise AudioError("it uses an encoding with no decoder, such as integers of 33 to 63 bits")
    stream.codec_context.thread_count = 1  # the workers fill the cores
    seconds = header.seconds
    if container.format.name in _COUNTING_SAMPLES and stream.duration:
        seconds = float(stream.duration * stream.time_base) - _OGG_DELAY * (container.format.name == "ogg")
    frames = _frames(container, stream)
    if (first := next(frames, None)) is None:
        raise AudioError("it holds no samples that can be decoded")
    rate, channels = first.sample_rate, first.layout.nb_channels
    check_limits(rate, channels, round(seconds * rate))
    is_stated = (container.format.name in _COUNTING_SAMPLES or "mp4" in container.format.name) and stream.duration
    stated = round(rate * (stream.duration * stream.time_base if is_stated else header.seconds))
    return Decoded(rate, channels, _blocks(first, frames, seconds), stated_samples=stated or None)


def _open(file: FileView, header: Header) -> Any:
    options = {"format_whitelist": _CONTAINERS, "ignore_length": str(int(header.is_open_ended))}
    file = copy.copy(file)  # with a position of its own
    file.seek(0)
    return av.open(file, "r", container_options=options, metadata_errors="ignore")


@contextlib.contextmanager
def open_audio(file: FileView, header: Header) -> Iterator[Decoded]:
    """The file's first audio track."""
    with contextlib.ExitStack() as stack:
        try:
            container = stack.enter_context(_open(file, header))
            audio = _start(container, header)
        except av.ArgumentError:
            raise AudioError("it is not audio, or its container is not one that melfront opens") from None
        except av.FFmpegError as error:
            raise AudioError(f"it is not audio that can be decoded: {error.strerror}") from None
        if container.format.name == header.kind == "mp3":
            seeker = Mp3Seeker(file, audio, round(header.seconds * audio.rate), lambda: _open(file, header))
            audio = audio._replace(blocks=seeker.blocks_from(0), blocks_from=seeker.blocks_from)
        yield audio
