"""Decoding by libsndfile, which is the quicker to open a file and seeks exactly in PCM and FLAC."""

import contextlib
import io
import os
from collections.abc import Iterator

import numpy as np
import soundfile

from melfront.audio import decoded
from melfront.audio.decoded import AudioError, Decoded, FileView, check_limits

_PLAIN_ENCODINGS = ("PCM_", "FLOAT", "DOUBLE", "ULAW", "ALAW")  # FLAC's are listed as PCM too
_LEFT_TO_FFMPEG = ("MPEG_", "VORBIS", "OPUS", "MS_ADPCM", "IMA_ADPCM")  # the two differ in length or rounding
_UNKNOWN_LENGTH = 1 << 62


class _ForwardReader(soundfile.SoundFile):
    def seekable(self) -> bool:
        return False  # else soundfile seeks after every read, which costs time


def _blocks(sound: soundfile.SoundFile, position: int, dtype: str) -> Iterator[np.ndarray]:
    try:
        if 0 < position < sound.frames:
            sound.seek(position)
        while position < sound.frames:
            size = min(sound.frames - position, decoded.BLOCK // sound.channels)
            block = np.empty((size, sound.channels), dtype)
            block = block[: sound.buffer_read_into(block, dtype)]  # `read` adds as much again on a short clip
            if not len(block):
                raise AudioError(f"it is cut short: {position} of its {sound.frames} samples are there")
            position += len(block)
            yield block
    except soundfile.LibsndfileError as error:
        raise AudioError(f"it is damaged or cut short: {error.error_string}") from None


def _is_for_libsndfile(sound: soundfile.SoundFile) -> bool:
    if sound.subtype == "GSM610" and sound.format == "WAV":  # it may add a block that is not in the file
        return False
    return sound.frames < _UNKNOWN_LENGTH and not sound.subtype.startswith(_LEFT_TO_FFMPEG)


@contextlib.contextmanager
def open_audio(file: io.FileIO | FileView, is_open_ended: bool, keep_int16: bool = False) -> Iterator[Decoded | None]:
    """None if libsndfile does not know the format, or the length, or if FFmpeg is the better decoder of it."""
    file.seek(0)
    try:  # never by name, which must play no part
        sound = _ForwardReader(file if isinstance(file, FileView) else os.dup(file.fileno()))
    except soundfile.LibsndfileError:
        sound = None
    with contextlib.nullcontext() if sound is None else sound:
        if sound is None or not _is_for_libsndfile(sound) or (is_open_ended and not sound.frames):
            yield None
            return
        check_limits(sound.samplerate, sound.channels, sound.frames)
        dtype = "int16" if keep_int16 and sound.subtype == "PCM_16" else "float32"
        seek = (lambda start: _blocks(sound, start, dtype)) if sound.subtype.startswith(_PLAIN_ENCODINGS) else None
        yield Decoded(sound.samplerate, sound.channels, _blocks(sound, 0, dtype), seek, sound.frames)
