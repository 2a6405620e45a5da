"""The old home of melfront.audio."""

from melfront.audio import AudioError, decode, read, read_blocks

__all__ = ["AudioError", "decode", "read", "read_blocks"]
