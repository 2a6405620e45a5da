"""The old home of melfront.corpus.store.dataset."""

from melfront.corpus.store.dataset import FeatureDataset

__all__ = ["FeatureDataset"]
