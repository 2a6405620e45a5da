"""The classifier that the paper compares with: one hidden Markov model a chord, over frames."""

import numpy as np
import torch
from torch import Tensor

from melfront.extras import require

_STATES = 3


def log_likelihoods(examples: list[Tensor], classes: list[int], n_classes: int, targets: list[Tensor]) -> Tensor:
    """(targets, n_classes), for sequences of (frames, values). A class with no example gets minus infinity."""
    hmm, result = require("hmmlearn.hmm", "music"), torch.full((len(targets), n_classes), -torch.inf)
    spread = torch.cat(examples).std(0).clamp(min=1e-9)
    for chord in set(classes):
        own = [(frames / spread).numpy() for frames, label in zip(examples, classes) if label == chord]
        # The priors keep a state that Baum-Welch starves from becoming singular.
        priors = {"covars_prior": 0.5, "covars_weight": 3, "means_weight": 0.01, "transmat_prior": 1.1}
        model = hmm.GaussianHMM(_STATES, "diag", n_iter=10, random_state=0, startprob_prior=1.1, **priors)
        model.fit(np.concatenate(own), [len(frames) for frames in own])
        result[:, chord] = torch.tensor([model.score((frames / spread).numpy()) for frames in targets])
    return result
