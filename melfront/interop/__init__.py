"""Front-ends from other programs' settings, one file a program. `lhotse` is imported only by those who want it."""

from melfront.interop.htk import from_htk
from melfront.interop.kaldi import from_kaldi
from melfront.interop.torchaudio import from_torchaudio
from melfront.interop.transformers import from_transformers

__all__ = ["from_htk", "from_kaldi", "from_torchaudio", "from_transformers"]
