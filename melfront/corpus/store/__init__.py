"""The feature folder: its own files, the matrices, the journal, and reading it back."""
