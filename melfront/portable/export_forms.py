"""Steps of the definition that torch.export needs in another form. Each ends with the plain one."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from melfront.portable.capture import is_onnx
from melfront.portable.onnx_forms import frames_from_hops


def split_frames(padded: Tensor, count: int, win: int, hop: int) -> Tensor:
    """(batch, samples) -> (batch, count, win)."""
    if not torch.jit.is_scripting():
        if is_onnx():
            return frames_from_hops(padded, count, win, hop)
        if isinstance(count, torch.SymInt):  # torch.export cannot prove that so many frames fit, but need not here
            frames = pad(padded, [0, win + 2 * hop]).unfold(1, win, hop)
            return frames.index_select(1, torch.arange(count, device=padded.device))
    return padded.unfold(1, win, hop).narrow(1, 0, count)
