"""melfront export"""

import warnings
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from melfront.cli.messages import printable
from melfront.cli.options import Checkpoint, Config, Preset, build_module, feature_option

_SUFFIXES = (".c", ".onnx", ".pt", ".ts")


def _save_script(module: Any, path: Path, keep_kernels: bool) -> None:
    import torch

    import melfront

    frozen = melfront.freeze(module).eval().requires_grad_(False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*torch.jit.*deprecated")  # the suffix asked for this format
        script = torch.jit.script(melfront.keep_kernels(frozen) if keep_kernels else frozen)
        with path.open("wb") as file:
            torch.jit.save(script, file)


def export(
    out: Annotated[
        Path,
        Option("--out", "--output", "-o", help="The file: .c (with its .h), .onnx, or .pt or .ts for TorchScript."),
    ],
    preset: Preset = None,
    sample_rate: Annotated[int | None, feature_option("In Hz; by default the preset's rate, or 16000.")] = None,
    log_mel: Annotated[bool | None, feature_option("Stop before the DCT, or not.", "--log-mel/--mfcc")] = None,
    n_mfcc: Annotated[int | None, feature_option("Coefficients.")] = None,
    n_mels: Annotated[int | None, feature_option("Bands.")] = None,
    config: Config = None,
    checkpoint: Checkpoint = None,
    self_test: Annotated[bool, Option("--self-test", help="C: add a check against values from Python.")] = False,
    lengths: Annotated[bool, Option("--lengths", help="ONNX: add an input for the items' lengths.")] = False,
    frame_lengths: Annotated[
        bool, Option("--frame-lengths", help="ONNX: add an output for the items' numbers of frames.")
    ] = False,
    opset: Annotated[int | None, Option(help="ONNX: the operator set, from 18 up; by default torch's choice.")] = None,
    keep_kernels: Annotated[
        bool,
        Option("--keep-kernels", help="TorchScript: call melfront's kernels. Load it after `import melfront.ops`."),
    ] = False,
    stream: Annotated[
        bool, Option("--stream", help="ONNX and TorchScript: write one step of a stream, which takes a chunk.")
    ] = False,
) -> None:
    """Write a front-end as C, ONNX or TorchScript. The result runs without melfront, unless it keeps the kernels."""
    if out.suffix not in _SUFFIXES:
        raise ValueError(f"the suffix of {out} chooses the format, so it must be one of {', '.join(_SUFFIXES)}")
    if stream and out.suffix == ".c":
        raise ValueError("a .c file needs no --stream: it has the streaming functions whenever the chain can stream")
    for flag, is_given, suffixes in (
        ("--self-test", self_test, [".c"]),
        ("--lengths", lengths, [".onnx"]),
        ("--frame-lengths", frame_lengths, [".onnx"]),
        ("--opset", opset is not None, [".onnx"]),
        ("--keep-kernels", keep_kernels, [".pt", ".ts"]),
    ):
        if is_given and out.suffix not in suffixes:
            raise ValueError(f"{flag} applies only to a {' or '.join(suffixes)} file")
    if checkpoint is not None and out.exists() and out.samefile(checkpoint):
        raise ValueError(f"{out} is the checkpoint, which the export would overwrite: choose another name")

    import melfront

    kind = None if log_mel is None else "LogMel" if log_mel else "MFCC"
    module = build_module(preset, config, checkpoint, kind, sample_rate=sample_rate, n_mfcc=n_mfcc, n_mels=n_mels)
    module = melfront.StreamStep(module.eval()) if stream else module
    out.parent.mkdir(parents=True, exist_ok=True)
    if out.suffix == ".c":
        melfront.export_c(module, out, self_test=self_test)
        print(printable(str(out.with_suffix(".h"))))
    elif out.suffix == ".onnx":
        melfront.export_onnx(module, out, lengths=lengths, frame_lengths=frame_lengths, opset=opset)
    else:
        _save_script(module, out, keep_kernels)
    print(printable(str(out)))
