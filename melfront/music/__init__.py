"""Chord recognition, and the comparison of implementations and codecs. docs/music.md describes them."""

from melfront.music.codecs import compare_codecs
from melfront.music.features import segment_features
from melfront.music.implementations import compare_implementations
from melfront.music.labels import Segment
from melfront.music.model import ChordModel

__all__ = ["ChordModel", "Segment", "compare_codecs", "compare_implementations", "segment_features"]
