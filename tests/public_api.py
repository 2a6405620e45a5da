"""The public surface as lines of text. After adding to it: python -m tests.public_api > tests/fixtures/api.txt"""

import dataclasses
import inspect

import typer
from torch import nn

import melfront
from melfront.cli import app
from melfront.config import cqt, loss, postprocessing
from melfront.config.front_end import STAGES
from melfront.corpus.run import Summary
from melfront.presets import PRESETS
from melfront.presets.losses import LOSSES

# Methods that one layer offers to another. They are no promise to users.
INTERNAL = {
    *("constant", "for_kernel", "prepare", "resume", "weights_by", "window_for", "without_dither_and_duration"),
    *("fixed_for_clip", "frame_plan", "has_kernel", "op_use", "output_frames", "output_rows", "streaming_step"),
    *("keep_op", "traits", "window_with_residual", "with_levels"),
}
CONFIGS = [
    *STAGES.values(),
    postprocessing.CMVNConfig,
    postprocessing.PCENConfig,
    postprocessing.StackFramesConfig,
    postprocessing.PadFramesConfig,
    cqt.CQTConfig,
    loss.LossConfig,
]


def _parameters(name, function):
    """One line each, with its position where it has one, so that a new argument changes no old line."""
    yield name
    for place, one in enumerate(inspect.signature(function).parameters.values()):
        default = "" if one.default is one.empty else f"={one.default!r}"
        kind = place if one.kind == one.POSITIONAL_OR_KEYWORD else one.kind.name.lower()
        if one.name != "self" and not one.name.startswith("_"):
            yield f"{name} [{kind}] {one.name}{default}"


def _members(name, value):
    yield from _parameters(name, value)
    bases = [base for base in getattr(value, "__mro__", ()) if base.__module__.startswith("melfront")]
    from_torch = set(vars(nn.Module)) - {"forward"} if nn.Module in getattr(value, "__mro__", ()) else set()
    for member in sorted(
        {key for base in bases for key in vars(base) if not key.startswith("_")} - INTERNAL - from_torch
    ):
        found = getattr(value, member)
        if isinstance(found, property):
            yield f"{name}.{member}"
        elif callable(found):
            yield from _parameters(f"{name}.{member}", found)


def _flags(name, command):
    for one in command.params:
        yield from (f"{name} {flag}" for flag in (*one.opts, *one.secondary_opts))
    for child, subcommand in getattr(command, "commands", {}).items():
        yield f"{name} {child}"
        yield from _flags(f"{name} {child}", subcommand)


def lines():
    from melfront.interop import lhotse

    for module in (melfront, melfront.music, melfront.plot, lhotse):
        for name in sorted(module.__all__):
            yield from _members(f"{module.__name__}.{name}", getattr(module, name))
    for config in (*CONFIGS, Summary):
        for field in dataclasses.fields(config):
            default = "" if field.default is dataclasses.MISSING else f"={field.default!r}"
            yield f"{config.__name__} {field.name}{default}"
    yield from (f"preset {name}" for name in PRESETS)
    yield from (f"loss preset {name}" for name in LOSSES)
    yield from _flags("melfront", typer.main.get_command(app))


if __name__ == "__main__":
    print(*lines(), sep="\n")
