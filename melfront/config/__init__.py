"""Frozen, validated settings: one dataclass a stage. Nothing here imports torch."""
