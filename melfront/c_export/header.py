"""The header's constants, and the comment that tells its reader how to use the code."""

import math
from collections.abc import Sequence
from typing import Any

from torch import nn

from melfront.c_export.chain import ChainCode
from melfront.c_export.front_end import FrontEndCode
from melfront.c_export.inverse import InverseCode
from melfront.c_export.program import Memory
from melfront.c_export.text import comment_lines, defines

_INTRODUCTION = """\
/* {subject}, exported by melfront.
 * Compile the .c file of the same name as C99 or C++, and link with libm. The code allocates nothing and has no
 * global state.
 *
 * Samples are mono, at {rate}. Floats lie between -1 and 1.
"""

_PAIRS = " * A frame holds {bins} bins, from the lowest up. Each is its real part followed by its imaginary part.\n"

_FEATURES = """\
 * The int16 functions take the whole 16-bit range and divide it by 32768. Any gain of the front-end is applied
 * inside, so do not scale the samples yourself.
 * Features are frames of {rows} floats, one frame after another: the transpose of the Python layer's output.
"""

_CLIP = """\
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

_DELAY = """\
 *
 * Frame t, counted from 0, has been written once t * {hop} + {delay} samples have been pushed{unless}.
 * These numbers are STEM_HOP_LENGTH and STEM_DELAY.
"""

_INVERSE = """\
 * The int16 functions multiply them by 32768, round them, and clip them to the 16-bit range. Any gain of the STFT is
 * undone inside. A sample that no window covers is 0.
 * A spectrum is frames of {rows} floats, one frame after another, as an exported STFT with power=None writes them.
{pairs} * The imaginary parts of the lowest bin, and of the highest bin of an even n_fft, are ignored.
 *
 * A whole clip:
 *
 *     size_t length = stem_length(count);    (or the length of the signal that the frames were made from)
 *     float *samples = (float *)malloc(sizeof(float) * length);
 *     float *work = (float *)malloc(sizeof(float) * STEM_WORK_FLOATS);
 *     stem_compute(spectrum, count, samples, length, work);
 *
 * A stream, here one frame at a time:
 *
 *     static stem_stream stream;
 *     static float chunk[STEM_MAX_PUSH_SAMPLES(1)], last[STEM_MAX_FLUSH_SAMPLES];
 *     stem_reset(&stream);
 *     size_t written = stem_push(&stream, frame, 1, chunk);    (for each frame)
 *     written = stem_flush(&stream, last);                     (at the end)
 *
 * After f > 0 frames, the stream has written f * STEM_HOP_LENGTH - STEM_DELAY samples, or none if that is negative.
 * The hop is {hop} samples, and the delay {delay}. The samples come late, but are not shifted.
"""


def _shown(value: Any) -> str:
    if isinstance(value, tuple) and (len(value) > 8 or any(isinstance(one, tuple) for one in value)):
        return f"<{len(value)} entries>"
    return repr(value)


def _described(layer: Any) -> str:
    options = layer.config.options() if hasattr(layer, "config") else {}
    return f"{type(layer).__name__}({', '.join(f'{name}={_shown(value)}' for name, value in options.items())})"


def _comment(subject: str, rate: int | None, usage: str, layers: Sequence[nn.Module]) -> str:
    introduction = _INTRODUCTION.format(subject=subject, rate=f"{rate} Hz" if rate else "any rate")
    config = "\n".join(comment_lines(_described(layer), "     ") for layer in layers)
    return f"{introduction}{usage} *\n * The layers, whose values are in the tables:\n *\n{config}\n */\n"


def comment(layers: Sequence[nn.Module], chain: ChainCode, rate: int | None) -> str:
    code = chain.front_end
    no_stream = f" * There are no streaming functions, because {chain.needs_clip} needs the whole clip.\n"
    usage = _FEATURES.format(rows=chain.rows) + (_PAIRS.format(bins=code.fft.bins) if code.fft.is_complex else "")
    usage += _CLIP + (no_stream if chain.needs_clip else _STREAM)
    if not code.is_spectrum:
        return _comment("An audio front-end", rate, usage, layers)
    unless = ", unless that is past the duration" if code.frames.duration else ""
    usage += _DELAY.format(hop=code.frames.hop, delay=code.delay, unless=unless)
    return _comment("A short-time Fourier transform", rate, usage, layers)


def inverse_comment(layer: nn.Module, code: InverseCode, rate: int | None) -> str:
    pairs = _PAIRS.format(bins=code.fft.bins)
    usage = _INVERSE.format(rows=code.rows, pairs=pairs, hop=code.frames.hop, delay=code.delay)
    return _comment("An inverse short-time Fourier transform", rate, usage, [layer])


def _rate(rate: int | None) -> dict[str, Any]:
    return {"STEM_SAMPLE_RATE": rate} if rate else {}


def _spectrum_sizes(code: FrontEndCode | InverseCode) -> dict[str, Any]:
    return {"STEM_BIN_COUNT": code.fft.bins, "STEM_HOP_LENGTH": code.frames.hop, "STEM_DELAY": code.delay}


def constants(chain: ChainCode, memory: Memory, rate: int | None) -> dict[str, Any]:
    values = _rate(rate) | {"STEM_ROWS": chain.rows, "STEM_CAN_STREAM": not chain.needs_clip}
    if chain.front_end.is_spectrum:
        values |= _spectrum_sizes(chain.front_end)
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


def inverse_constants(code: InverseCode, rate: int | None) -> dict[str, Any]:
    hop, delay = code.frames.hop, code.delay
    return {
        **_rate(rate),
        "STEM_ROWS": code.rows,
        "STEM_CAN_STREAM": True,
        **_spectrum_sizes(code),
        "STEM_MAX_PUSH_SAMPLES(count)": f"((count) * {hop} + {max(-delay, 0)})",
        "STEM_MAX_FLUSH_SAMPLES": max(delay - code.frames.slack, 1),
        "STEM_WORK_FLOATS": code.memory_floats,
    }


def guarded(values: dict[str, Any], declarations: str) -> str:
    return f"#ifndef STEM_H_INCLUDED\n#define STEM_H_INCLUDED\n\n{defines(values)}\n{declarations}\n#endif\n"
