"""The check that a converted layer has its original's matrices, which a user may have edited."""

import torch
from torch import Tensor


def require_same(ours: Tensor, theirs: Tensor, name: str) -> None:
    theirs = theirs.detach().cpu().float()
    if ours.shape != theirs.shape or not torch.allclose(ours, theirs, rtol=0, atol=2e-3 * float(theirs.abs().max())):
        raise ValueError(f"cannot honour {name}: it differs from what the other arguments give")
