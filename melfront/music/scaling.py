"""The scaling of features before they are classified."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from melfront.music.features import N_MFCC


class Scaling:
    """Puts the two halves on one footing. The profile gets zero mean and unit norm, so that a noise floor plays
    no part; the MFCCs are standardised by the training set, to a norm near `mfcc_weight`."""

    def __init__(self, training: Tensor, mfcc_weight: float) -> None:
        self._mean = training[:, :N_MFCC].mean(0)
        self._gain = mfcc_weight / N_MFCC**0.5 / training[:, :N_MFCC].std(0, correction=0).clamp(min=0.1)

    def __call__(self, features: Tensor) -> Tensor:
        """(items, 36) -> the same shape."""
        profile = normalize(features[:, N_MFCC:] - features[:, N_MFCC:].mean(1, keepdim=True), dim=1)
        return torch.cat([(features[:, :N_MFCC] - self._mean) * self._gain, profile], 1)
