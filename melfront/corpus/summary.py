"""What a run reports."""

from dataclasses import dataclass, field
from pathlib import Path

from melfront.corpus.items import Item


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

    def fail(self, item: Item, cause: str) -> None:
        named = item.is_command or item.offset or Path(item.id).name != Path(item.source).stem
        self.failures.append((f"{item.label} ({item.id})" if named else item.label, cause))
