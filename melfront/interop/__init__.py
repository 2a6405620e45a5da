"""Front-ends from other programs' settings, one file a program."""

from melfront.interop.htk import from_htk
from melfront.interop.torchaudio import from_torchaudio

__all__ = ["from_htk", "from_torchaudio"]
