"""What the user has said about the inputs."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from melfront.corpus.inputs.columns import Columns
from melfront.messages import warn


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
