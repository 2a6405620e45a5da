"""Export to ONNX."""

import copy
import os
import warnings
from typing import Any

import torch
from torch import nn

from melfront.extras import require
from melfront.layers.cqt import CQT
from melfront.layers.front_end import FrontEnd
from melfront.layers.pipeline import Pipeline, split_stages
from melfront.layers.stft import STFT
from melfront.training import freeze


def _for_export(module: nn.Module) -> nn.Module:
    model = copy.deepcopy(module)
    if isinstance(model, nn.Sequential) and len(model) and isinstance(model[0], FrontEnd | Pipeline):
        front_end, stages = split_stages(model)
        model = Pipeline(front_end, *stages)  # which can take lengths
    for stft in (layer.config for layer in model.modules() if isinstance(layer, STFT)):
        if stft.dither and stft.dither_in_eval and stft.dither_seed is not None:
            raise ValueError("dither_seed has no ONNX form: export with dither=0, or with dither_seed=None")
    return freeze(model).cpu().float().eval().requires_grad_(False)


def _example_samples(model: nn.Module) -> int:
    """Enough frames for the layers that may follow."""
    plans = [layer.plan for layer in model.modules() if isinstance(layer, STFT | CQT)]
    if not plans:
        raise TypeError(
            f"expected a melfront layer that takes a waveform, or a model with one, not {type(model).__name__}"
        )
    return max(4 * plan.n_fft + 128 * plan.hop + max(-plan.slack, 0) for plan in plans)


def _forget_sources(model: Any) -> None:
    """The exporter notes the stack trace of each node, with the paths of this machine."""
    for node in model.graph.all_nodes():
        node.metadata_props.clear()
        node.doc_string = None
    model.graph.metadata_props.clear()


def export_onnx(module: nn.Module, path: str | os.PathLike[str], *, lengths: bool = False) -> None:
    """Write a front-end, a Pipeline or a model that holds one as one ONNX file, for any batch size and length.

    The input is "waveform", float32 (batch, samples), and the output "features". With `lengths=True` there is
    a second input "lengths", int64 (batch,).
    """
    require("onnxscript", "onnx")
    from onnxscript import optimizer

    model = _for_export(module)
    samples = _example_samples(model)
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
            optimize=False,  # its rewrites drop the addition of a tiny constant, such as an epsilon in a user's layer
            verbose=False,
        )
    assert program is not None
    optimizer.fold_constants(program.model)
    optimizer.remove_unused_nodes(program.model)
    _forget_sources(program.model)
    program.save(os.fspath(path), external_data=False)
