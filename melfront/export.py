"""Export to ONNX."""

import inspect
import logging
import math
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from melfront.extras import require
from melfront.layers.base import Layer
from melfront.layers.cqt import CQT
from melfront.layers.front_end import FrontEnd
from melfront.layers.istft import ISTFT
from melfront.layers.pipeline import Pipeline, chain_of
from melfront.layers.resample import Resample
from melfront.layers.stft import STFT
from melfront.onnx_stream import TensorStep
from melfront.ops import copy_of
from melfront.streaming import Stream, StreamStep
from melfront.training import freeze

OLDEST_OPSET = 18  # torch writes none older, and ONNX cannot convert its Pad and its reductions back
_ONE_SIZE = (
    "the ONNX input is (batch, samples), of any size, but the model can be captured at only one: it may take the batch "
    "for channels, or loop over an axis in Python. For one fixed size, use torch.onnx.export with an example of it"
)


class _WithFrameLengths(nn.Module):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model: Any = model

    def forward(self, waveform: Tensor, lengths: Tensor | None = None) -> tuple[Tensor, Tensor]:
        if lengths is None:
            lengths = torch.full(waveform.shape[:1], waveform.shape[1], device=waveform.device)
        return self.model.forward_with_lengths(waveform, lengths)


def _check_module(module: Any) -> None:
    if not isinstance(module, nn.Module):
        raise TypeError(f"export_onnx takes a torch module, not {type(module).__name__}")
    if not isinstance(module, StreamStep) and any(isinstance(part, StreamStep) for part in module.modules()):
        raise TypeError("export_onnx takes a stream only on its own: export the rest of the model as a second file")
    if any(isinstance(part, torch.jit.ScriptModule) for part in module.modules()):
        raise TypeError("export_onnx does not take TorchScript: give the model as it was before scripting or tracing")


def _check_opset(opset: int | None) -> None:
    newest = require("onnx.defs", "onnx").onnx_opset_version()
    if opset is not None and (type(opset) is not int or not OLDEST_OPSET <= opset <= newest):
        raise ValueError(
            f"opset is {opset!r}, but it must be a whole number from {OLDEST_OPSET}, the oldest that torch's exporter "
            f"writes, to {newest}, the newest that the installed onnx knows"
        )


def _check_arguments(model: nn.Module, lengths: bool) -> None:
    def takes(count: int) -> bool:
        try:
            inspect.signature(model.forward).bind(*range(count))
        except TypeError:
            return False
        return True

    name = f"{type(model).__name__}.forward"
    if lengths and not takes(2):
        raise TypeError(f"with lengths=True, {name} must take the waveform and then the lengths, and nothing more")
    if not lengths and not takes(1):
        hint = ": if the second is the lengths, pass lengths=True" if takes(2) else ""
        raise TypeError(f"{name} must take the waveform alone, but it needs other arguments{hint}")


def _for_export(module: nn.Module) -> nn.Module:
    model = copy_of(module)
    for layer in model.modules():
        if isinstance(layer, Layer):
            layer.keep_op(False)  # ONNX cannot call a kernel
    if isinstance(model, nn.Sequential) and len(model) and isinstance(model[0], FrontEnd | Pipeline):
        model = Pipeline(*chain_of(model).layers)  # which can take lengths
    for stft in (layer.config for layer in model.modules() if isinstance(layer, STFT)):
        if stft.dither and stft.dither_in_eval and stft.dither_seed is not None:
            raise ValueError("dither_seed has no ONNX form: export with dither=0, or with dither_seed=None")
    return freeze(model).cpu().float().eval().requires_grad_(False)


def _example_samples(model: nn.Module) -> int:
    """Enough frames for the layers that may follow."""
    plans = [layer.plan for layer in model.modules() if isinstance(layer, STFT | CQT)]
    resamplers = [layer for layer in model.modules() if isinstance(layer, Resample)]
    if not plans and not resamplers:
        raise TypeError(
            f"expected a melfront layer that takes a waveform, or a model with one, not {type(model).__name__}"
        )
    samples = max((4 * plan.n_fft + 128 * plan.hop + max(-plan.slack, 0) for plan in plans), default=1000)
    return samples * math.prod(-(-layer.orig_freq // layer.new_freq) for layer in resamplers)


def _own_classes(model: nn.Module) -> set[str]:
    """The full names of the model's classes that are melfront's, or users' subclasses of its layers."""
    kinds = {_WithFrameLengths, *map(type, model.modules())}
    own = (kind for kind in kinds if kind.__module__.startswith("melfront.") or issubclass(kind, Layer))
    return {f"{kind.__module__}.{kind.__qualname__}" for kind in own}


def _explain(error: BaseException, model: nn.Module, example: tuple[Tensor, ...]) -> None:
    """Raise the cause of the exporter's error in plain words, if it is one that we know."""
    try:
        model(*example)
    except Exception as plain_error:
        raise ValueError(
            f"the ONNX input is (batch, samples), of any length, but the model fails on {tuple(example[0].shape)}: "
            f"{plain_error}. If it needs a channel axis, add that in its forward, with waveform.unsqueeze(1). "
            "If it needs one fixed length, use torch.onnx.export with an example of that length"
        ) from plain_error
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, torch.fx.experimental.symbolic_shapes.GuardOnDataDependentSymNode):
            raise ValueError(
                "the model takes a branch or a size from a tensor's values, as in `if x.max() > 0` or "
                "`x[: int(lengths[0])]`, which one graph cannot do: use torch.where or a mask"
            ) from cause
        if "inferred a static shape" in str(cause):  # torch gives this no class of its own
            raise ValueError(_ONE_SIZE) from cause
        cause = cause.__cause__


@contextmanager
def _quiet_exporter() -> Iterator[None]:
    """Hide what torch's exporter says of itself, and so of every model: its use of torch, and a missing torchvision."""

    def is_relevant(record: logging.LogRecord) -> bool:
        return not record.getMessage().startswith("torchvision is not installed")  # torch gives this no class

    logger = logging.getLogger("torch.onnx._internal.exporter._registration")
    logger.addFilter(is_relevant)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            yield
    finally:
        logger.removeFilter(is_relevant)


def _converted(
    model: nn.Module,
    example: tuple[Tensor, ...],
    sizes: list[Any],
    inputs: list[str],
    outputs: list[str],
    opset: int | None,
) -> Any:
    with _quiet_exporter():
        return torch.onnx.export(
            model,
            example,
            input_names=inputs,
            output_names=outputs,
            dynamic_shapes=tuple(sizes),
            opset_version=opset,
            dynamo=True,
            optimize=False,  # its rewrites drop the addition of a tiny constant, such as a user's epsilon
            verbose=False,
        )


def _captured(model: nn.Module, inputs: list[str], outputs: list[str], opset: int | None) -> Any:
    if inputs[0] == "spectrum":
        plan = next(layer.plan for layer in model.modules() if isinstance(layer, ISTFT))
        shape, axes = [2, plan.n_fft // 2 + 1, 128 + abs(plan.slack) // plan.hop, 2], {0: "batch", 2: "frames"}
    else:
        shape, axes = [2, _example_samples(model)], {0: "batch", 1: "samples"}
    example = (torch.zeros(shape, device="cpu"), torch.full((2,), shape[1], device="cpu"))[: len(inputs)]
    sizes = [axes, {0: torch.export.Dim.DYNAMIC}][: len(inputs)]
    try:
        return _converted(model, example, sizes, inputs, outputs, opset)
    except torch.onnx.OnnxExporterError as error:
        _explain(error, model, example)
        raise


def _clip_program(model: nn.Module, lengths: bool, frame_lengths: bool, opset: int | None) -> Any:
    first, result = ("spectrum", "waveform") if isinstance(model, ISTFT) else ("waveform", "features")
    if frame_lengths and isinstance(model, ISTFT):
        raise TypeError("an ISTFT gives samples, not frames: leave out frame_lengths=True")
    if not frame_lengths:
        _check_arguments(model, lengths)
    elif hasattr(model, "forward_with_lengths"):
        model = _WithFrameLengths(model).eval()
    else:
        raise TypeError(
            f"with frame_lengths=True, {type(model).__name__} needs a method forward_with_lengths(waveform, lengths) "
            "that returns its output and each item's number of frames"
        )
    inputs = [first, "lengths"] if lengths else [first]
    return _captured(model, inputs, [result, "frame_lengths"] if frame_lengths else [result], opset)


def _step_program(step: TensorStep, width: int, opset: int | None) -> Any:
    first, result = ("spectrum", "waveform") if step.takes_spectrum else ("waveform", "features")
    axes = {0: "batch", 2: "frames"} if step.takes_spectrum else {0: "batch", 1: "samples"}
    inputs, outputs = [first, "state", "position", "final"], [result, "next_state", "next_position"]
    sizes = [axes, {0: torch.export.Dim.DYNAMIC}, None, None]
    program = _converted(step, step.zeros(2, width), sizes, inputs, outputs, opset)
    shape = program.model.graph.outputs[0].shape.copy()
    shape[min(len(shape) - 1, 2)] = "new_samples" if len(shape) == 2 else "new_frames"
    program.model.graph.outputs[0].shape = shape
    return program


def _check_graph(graph: Any, opset: int | None) -> None:
    """The exporter may settle for a fixed size, or another opset, rather than fail."""
    shape = list(graph.inputs[0].shape)
    if any(isinstance(size, int) for size in (shape[::2] if graph.inputs[0].name == "spectrum" else shape)):
        raise ValueError(_ONE_SIZE)
    if opset is not None and graph.opset_imports[""] != opset:
        raise ValueError(f"this model cannot be converted to opset {opset}: opset={graph.opset_imports['']} works")


def export_onnx(
    module: nn.Module | Stream,
    path: str | os.PathLike[str],
    *,
    lengths: bool = False,
    frame_lengths: bool = False,
    opset: int | None = None,
) -> None:
    """Write a front-end, a Pipeline or a model that holds one as one ONNX file, for any batch size and length.

    The input is "waveform", float32 (batch, samples), and the output "features". With `lengths=True` there is
    a second input "lengths", int64 (batch,). With `frame_lengths=True` there is a second output "frame_lengths",
    int64 (batch,), from the module's `forward_with_lengths`. `opset` is 18 or more, and by default torch's choice.

    A complex output gets a last axis of two. An `ISTFT` on its own takes "spectrum", float32 (batch, bins, frames, 2),
    and gives "waveform".

    Of a `Stream` or a `StreamStep` it writes one step. The further inputs are "state", float32 (batch, size), and
    "position", int64 (1,), which both start as zeros, and "final", bool (1,), which ends the signal. The outputs
    "next_state" and "next_position" go into the next call.

    >>> import onnxruntime
    >>> melfront.export_onnx(melfront.MFCC(16000), "mfcc.onnx")
    >>> session = onnxruntime.InferenceSession("mfcc.onnx")
    >>> session.run(["features"], {"waveform": torch.zeros(2, 16000).numpy()})[0].shape
    (2, 13, 101)
    """
    require("onnxscript", "onnx")
    from melfront.onnx_graph import finish

    module = module.step if isinstance(module, Stream) else module
    _check_module(module)
    _check_opset(opset)
    if not os.path.isdir(folder := os.path.dirname(os.path.abspath(path))):
        raise FileNotFoundError(f"there is no folder {folder} to write the ONNX file in")
    model = _for_export(module)
    if not isinstance(model, StreamStep):
        program = _clip_program(model, lengths, frame_lengths, opset)
    elif lengths or frame_lengths:
        option = "lengths" if lengths else "frame_lengths"
        raise TypeError(f"{option}=True does not apply to a stream, whose items all advance by the same chunk size")
    else:
        width, model = 2 * model.first_frame_at + 100, TensorStep(model).eval()
        program = _step_program(model, width, opset)
    _check_graph(program.model.graph, opset)
    finish(program.model, _own_classes(model))
    program.save(os.fspath(path), external_data=False)
