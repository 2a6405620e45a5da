"""The items that a run extracts, and its report on them."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

_SOUND = (
    "wav wave flac mp3 mp2 ogg oga opus m4a m4b aac aif aiff aifc caf au snd sph nist wv1 wv2 shn w64 rf64 bwf mka "
    "wma amr ape wv ac3 eac3 dts tta voc"
)
_VIDEO = "mp4 m4v mov mkv webm avi flv ts mts m2ts mpg mpeg wmv 3gp mxf ogv"
AUDIO_SUFFIXES = frozenset(f".{suffix}" for suffix in f"{_SOUND} {_VIDEO}".split())


class Member(NamedTuple):
    """Where an audio file lies inside an archive."""

    kind: Literal["bytes", "gz", "bz2", "xz", "ark", "parquet"]  # plain bytes, bytes of a compressed stream, ...
    position: int  # the first byte, counted after decompression; for Parquet, the row
    size: int  # in bytes; for Parquet an estimate, and 0 for an ark, whose entries state their own
    name: str = ""  # in a tar, the member's; for Parquet, the column's


class Item(NamedTuple):
    id: str
    source: str  # an absolute path, or a shell command that writes audio
    offset: float = 0.0
    duration: float | None = None
    is_command: bool = False
    member: Member | None = None  # set if `source` is an archive
    in_samples: bool = False  # offset and duration count samples at the audio's own rate, not seconds
    channel: int | None = None  # the manifest's choice, which goes before the run's
    labels: str = ""  # as inputs/labels.py encodes them
    stated_seconds: float | None = None  # the audio's length, where a manifest tells it without cutting there

    @property
    def is_archived(self) -> bool:
        return self.member is not None

    @property
    def is_in_shard(self) -> bool:
        """In a tar or Parquet file, as opposed to an archive that a manifest points into."""
        return self.member is not None and bool(self.member.name)

    @property
    def rough_seconds(self) -> float | None:
        """A segment's length, for sizing work before its audio is opened: a count of samples is taken as 16 kHz."""
        return self.duration / 16000 if self.duration and self.in_samples else self.duration

    @property
    def recording(self) -> tuple[str, Member | None]:
        """Equal for all segments of the same audio."""
        return self.source, self.member

    @property
    def label(self) -> str:
        """The source as messages and the index show it."""
        if self.member is None:
            return self.source
        is_named = self.member.name and self.member.kind != "parquet"
        return f"{self.source}:{self.member.name if is_named else self.member.position}"

    @property
    def name_in_messages(self) -> str:
        """With the id, unless the source tells it."""
        needs_id = self.is_command or self.offset or Path(self.id).name != Path(self.source).stem
        return f"{self.label} ({self.id})" if needs_id else self.label


class Refused(NamedTuple):
    """Something that an input lists, but that cannot be extracted. Without an id, the rest of the input is unknown."""

    id: str | None
    source: str
    cause: str


class PassedOver(NamedTuple):
    """A file in a folder or an archive that is not audio by name."""

    path: str
    may_hide_audio: bool = False  # a shard, or a link to what may be a folder on an unmounted disk

    @staticmethod
    def warning(paths: list[str]) -> str:
        """For those that may hide audio."""
        return f"broken links, and shards that lie beside audio files, are not read ({len(paths)}), such as {paths[0]}"


def is_audio_name(name: str) -> bool:
    """By suffix, in any case. macOS leaves `._name.wav` beside a file on foreign disks, and that is not audio."""
    return os.path.splitext(name)[1].lower() in AUDIO_SUFFIXES and not os.path.basename(name).startswith("._")


def id_below(path: str, folder: str) -> str:
    """Both are absolute and normalised, so slicing does what the far slower relpath would."""
    return os.path.splitext(path[len(folder) :].lstrip(os.sep))[0].replace(os.sep, "/")


def shard_names(source: str) -> list[str]:
    """["0", "train/0", "data/train/0"] for /data/train/0.tar.gz."""
    parts = id_below(source, Path(source).anchor).removesuffix(".tar").split("/")
    return ["/".join(parts[-count:]) for count in range(1, len(parts) + 1)]


def longer_ids(item: Item, origin: str, as_stored: Callable[[str], str] = str) -> list[str]:
    """The ids to try for an item of the input `origin` whose own is taken. Each shard may count from 0, so its items
    get the shard's name in front, and then its folders'."""
    if not item.is_in_shard:
        return []
    own = id_below(item.source, os.path.dirname(origin) if origin == item.source else origin)
    rest = item.id.removeprefix(as_stored(own) + "/")  # a nameless row's id has the shard's name already
    return [as_stored(f"{shard}/{rest}") for shard in shard_names(item.source)[own.count("/") :]]


@dataclass
class Summary:
    """How a run stands."""

    written: int = 0
    skipped: int = 0  # done by an earlier run
    failures: list[tuple[str, str]] = field(default_factory=list)  # (source, cause)
    hours: float = 0.0  # of the audio behind what this run wrote
    fraction: float = 0.0  # of this run's work, by the sources' size
    repeated: int = 0  # rows that list the same id and audio as an earlier one
    passed_over: int = 0  # files in folders and archives that are not audio by name
    unlisted: int = 0  # items that are kept, though the input that they came from no longer lists them
    pruned: int = 0  # such items that were deleted
    relabelled: int = 0  # finished items whose labels have changed

    def fail(self, item: Item, cause: str) -> None:
        self.failures.append((item.name_in_messages, cause))
