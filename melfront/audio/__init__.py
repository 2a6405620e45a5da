"""Decoding and resampling. Nothing here knows of features."""

from melfront.audio.decoding import MAX_CHANNELS, AudioError, decode, read, read_blocks

__all__ = ["MAX_CHANNELS", "AudioError", "decode", "read", "read_blocks"]
