"""What the user has said about the inputs, and where the audio that a manifest names lies."""

import contextlib
import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from melfront.corpus.inputs.columns import Columns
from melfront.corpus.items import Member
from melfront.messages import warn

_ARK_ENTRY = re.compile(r"(.+\.ark):(\d{1,18})")  # Kaldi's file:offset
_ANY_ENTRY = re.compile(r"(.+):(\d{1,18})")
_ZIP_SLICE = re.compile(r"(.+\.zip):(\d{1,18}):(\d{1,18})")  # fairseq's file:offset:length, of a stored member
_ADDRESS = re.compile(r"[a-z][a-z0-9+]+://", re.IGNORECASE)
NOT_FETCHED = "it is an address, and melfront reads only files: download it first"
_USUAL_FOLDERS = ("audio", "audios", "wav", "wavs", "clips", "flac")


@dataclass(frozen=True)
class Reading:
    root: str | None = None  # an absolute path
    columns: Columns = field(default_factory=dict)
    channel: int | None = None

    def folders(self, manifest: Path, working_folder_first: bool = False) -> list[str]:
        """Where a manifest's relative paths are looked for, in order."""
        if self.root:
            return [self.root]
        folders = [os.path.abspath(manifest.parent), os.getcwd()]
        return folders[::-1] if working_folder_first else folders

    def warn_of_columns(self, manifest: Path) -> None:
        """For a manifest whose fields are fixed."""
        if self.columns:
            warn(f"{manifest} is not a table, so --columns does not apply to it")


def is_address(name: str) -> bool:
    return _ADDRESS.match(name) is not None


def _spellings(name: str) -> Iterator[str]:
    yield name
    if (forward := os.path.expanduser(name.replace("\\", "/"))) != name:
        yield forward
    if not name.isascii():
        yield from (unicodedata.normalize(form, forward) for form in ("NFC", "NFD"))  # macOS keeps accents apart
        with contextlib.suppress(UnicodeError):
            yield os.fsdecode(name.encode("cp1252", "surrogateescape"))  # the bytes of a line that was not UTF-8


def locate(name: str, folders: Sequence[str]) -> str:
    """The absolute path of a name: in the first folder that has it, or else as it would be in the first."""
    for folder in folders:
        for spelling in _spellings(name):
            if os.path.lexists(path := os.path.abspath(os.path.join(folder, spelling))):
                return path
    return os.path.abspath(os.path.join(folders[0], name))


def locate_audio(name: str, folders: Sequence[str], is_kaldi: bool = False) -> tuple[str, Member | None]:
    """As `locate`, for a name that may point into an archive. To Kaldi, an archive may have any suffix."""
    if match := _ZIP_SLICE.fullmatch(name):
        return locate(match[1], folders), Member("bytes", int(match[2]), int(match[3]))
    if (match := (_ANY_ENTRY if is_kaldi else _ARK_ENTRY).fullmatch(name)) and not os.path.lexists(
        locate(name, folders)
    ):
        return locate(match[1], folders), Member("ark", int(match[2]), 0)
    return locate(name, folders), None


def advice_for_absent(name: str, folders: Sequence[str]) -> str:
    """How to reach a file that is not where a manifest says, if it lies close by; else ""."""
    homes = folders[0], os.path.dirname(folders[0])
    nearby = [os.path.join(home, folder) for home in homes for folder in _USUAL_FOLDERS]
    for root in (*nearby, homes[1]):
        if os.path.isfile(os.path.join(root, name)):
            return f"it is in {root}, so give that folder as --root"
    for root in (*folders, *nearby):
        for suffix in (".wav", ".flac", ".mp3"):
            if os.path.isfile(audio := os.path.join(root, name + suffix)):
                return f"{audio} is there, so add the suffix to the names, or give the audio's folder instead"
    return ""
