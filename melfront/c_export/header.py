"""The header's constants, and the comment that tells its reader how to use the code."""

import math
from collections.abc import Sequence
from typing import Any

from torch import nn

from melfront.c_export.chain import ChainCode
from melfront.c_export.program import Memory
from melfront.c_export.text import comment_lines, defines

_INTRODUCTION = """\
/* An audio front-end, exported by melfront. Compile the .c file of the same name as C99 or C++, and link with libm.
 * The code allocates nothing and has no global state.
 *
 * Samples are mono, at {rate} Hz. Floats lie between -1 and 1. The int16 functions take the whole 16-bit range and
 * divide it by 32768. Any gain of the front-end is applied inside, so do not scale the samples yourself.
 * Features are frames of {rows} floats, one frame after another: the transpose of the Python layer's output.
 *
 * A whole clip:
 *
 *     float *features = (float *)malloc(sizeof(float) * stem_frames(count) * STEM_ROWS);
 *     float *work = (float *)malloc(sizeof(float) * stem_work_floats(count));
 *     stem_compute(samples, count, features, work);
 *
"""

_STREAM = """\
 * A stream, here in chunks of up to 160 samples:
 *
 *     static stem_stream stream;
 *     static float frames[STEM_MAX_PUSH_FRAMES(160) * STEM_ROWS], last[STEM_MAX_FLUSH_FRAMES * STEM_ROWS];
 *     stem_reset(&stream);
 *     size_t written = stem_push(&stream, chunk, 160, frames);    (for each chunk)
 *     written = stem_flush(&stream, last);                        (at the end)
"""


def _shown(value: Any) -> str:
    if isinstance(value, tuple) and (len(value) > 8 or any(isinstance(one, tuple) for one in value)):
        return f"<{len(value)} entries>"
    return repr(value)


def _described(layer: Any) -> str:
    options = layer.config.options() if hasattr(layer, "config") else {}
    return f"{type(layer).__name__}({', '.join(f'{name}={_shown(value)}' for name, value in options.items())})"


def comment(layers: Sequence[nn.Module], chain: ChainCode, rate: int) -> str:
    stream = f" * There are no streaming functions, because {chain.needs_clip} needs the whole clip.\n"
    config = "\n".join(comment_lines(_described(layer), "     ") for layer in layers)
    return (
        _INTRODUCTION.format(rate=rate, rows=chain.rows)
        + (stream if chain.needs_clip else _STREAM)
        + f" *\n * The layers, whose learned values are in the tables:\n *\n{config}\n */\n"
    )


def constants(chain: ChainCode, memory: Memory, rate: int) -> dict[str, Any]:
    values: dict[str, Any] = {
        "STEM_SAMPLE_RATE": rate,
        "STEM_ROWS": chain.rows,
        "STEM_CAN_STREAM": not chain.needs_clip,
    }
    if chain.needs_clip:
        return values
    frames_per_sample, extra = chain.push_limit()
    # Rounding the rate up to a whole number, or to one over a whole number, keeps the macro from overflowing.
    scale = f"* {math.ceil(frames_per_sample)}" if frames_per_sample > 1 else f"/ {math.floor(1 / frames_per_sample)}"
    return values | {
        "STEM_MAX_PUSH_FRAMES(count)": f"((count) {scale} + {extra})",
        "STEM_MAX_FLUSH_FRAMES": max(chain.flush_limit(), 1),
        "STEM_STREAM_STEPS": 1 + len(chain.stages) + len(chain.resamplers),
        "STEM_STREAM_FLOATS": memory.stream_floats,
    }


def guarded(values: dict[str, Any], declarations: str) -> str:
    return f"#ifndef STEM_H_INCLUDED\n#define STEM_H_INCLUDED\n\n{defines(values)}\n{declarations}\n#endif\n"
