"""The examples of version 0.1 import `read` from here, and so do programs that began as copies of them."""

from melfront.audio import AudioError, read, read_blocks

__all__ = ["AudioError", "read", "read_blocks"]
