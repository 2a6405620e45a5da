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

    def fail(self, item: Item, cause: str) -> None:
        named = item.is_command or item.offset or Path(item.id).name != Path(item.source).stem
        self.failures.append((f"{item.source} ({item.id})" if named else item.source, cause))
