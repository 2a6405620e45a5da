"""Export to ONNX."""

import copy
import os
import warnings

import torch
from torch import nn

from melfront.extras import require
from melfront.layers.pipeline import Pipeline, split_stages
from melfront.training import freeze


def export_onnx(module: nn.Module, path: str | os.PathLike[str], *, lengths: bool = False) -> None:
    """Write a front-end or a Pipeline as one ONNX file, for any batch size and length.

    The input is "waveform", float32 (batch, samples), and the output "features". With `lengths=True` there is
    a second input "lengths", int64 (batch,).
    """
    require("onnxscript", "onnx")
    from onnxscript import optimizer

    front_end, stages = split_stages(copy.deepcopy(module))
    if front_end.config.stft.dither and front_end.config.stft.dither_seed is not None:
        raise ValueError("dither_seed has no ONNX form: export with dither=0, or with dither_seed=None")
    model = freeze(Pipeline(front_end, *stages)).cpu().float().eval().requires_grad_(False)
    frames = front_end.plan.frames
    samples = 4 * frames.n_fft + 16 * frames.hop
    example = (torch.zeros(2, samples, device="cpu"), torch.full((2,), samples, device="cpu"))
    dynamic = torch.export.Dim.DYNAMIC
    inputs = 2 if lengths else 1
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # the exporter's own use of torch
        program = torch.onnx.export(
            model,
            example[:inputs],
            input_names=["waveform", "lengths"][:inputs],
            output_names=["features"],
            dynamic_shapes=({0: "batch", 1: "samples"}, {0: dynamic})[:inputs],
            dynamo=True,
            optimize=False,  # its rewrites drop the addition of a tiny constant, such as a log offset
            verbose=False,
        )
    assert program is not None
    optimizer.fold_constants(program.model)
    optimizer.remove_unused_nodes(program.model)
    program.save(os.fspath(path), external_data=False)
