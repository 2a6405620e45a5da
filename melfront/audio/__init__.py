"""Decoding and resampling. Nothing here knows of features."""

from melfront.audio.decoding import AudioError, decode, read, read_blocks

__all__ = ["AudioError", "decode", "read", "read_blocks"]
