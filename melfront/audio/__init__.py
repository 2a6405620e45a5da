"""Decoding and resampling. Nothing here knows of features."""

from melfront.audio.decoded import MAX_CHANNELS, AudioError
from melfront.audio.decoding import decode
from melfront.audio.reading import read, read_blocks

__all__ = ["MAX_CHANNELS", "AudioError", "decode", "read", "read_blocks"]
