"""The text of the C file: the files of source/ in order, with one chain's sizes and tables between them."""

from itertools import accumulate
from typing import Any

from melfront.c_export.chain import ChainCode
from melfront.c_export.text import defines, literal, source, structure

_RESAMPLER_STEP = 256  # new inputs in a resampler's buffer, beyond those that it keeps
MOST_FLOATS = 2**28


class Memory:
    """Where each step's floats lie. A whole clip uses the first `clip_floats`, and only a stream has the rings."""

    def __init__(self, chain: ChainCode) -> None:
        self.chain = chain
        buffers = [resampler.taps + _RESAMPLER_STEP for resampler in chain.resamplers]
        states = [stage.state_floats for stage in chain.stages]
        rings = [stage.kept * rows for stage, rows in zip(chain.stages, chain.row_counts)]
        *self.buffers_at, end = accumulate(buffers, initial=chain.front_end.memory_floats)
        *self.states_at, self.clip_floats = accumulate(states, initial=end)
        *self.rings_at, self.stream_floats = accumulate(rings, initial=self.clip_floats)
        if self.stream_floats > MOST_FLOATS:
            raise ValueError(
                f"these stages keep {self.stream_floats:,} floats, and the limit in C is {MOST_FLOATS:,}: "
                "give them shorter windows"
            )

    def work_floats(self, samples: int) -> int:
        """What stem_work_floats returns."""
        inputs = [count * rows for count, rows in zip(self.chain.frame_counts(samples), self.chain.row_counts)][:-1]
        return self.clip_floats + min(len(inputs), 2) * max(inputs, default=0)


def _stage_table(chain: ChainCode, memory: Memory) -> str:
    settings, entries = [], []
    for index, stage in enumerate(chain.stages):
        settings.append(structure(stage.settings_type, f"stage_{index}", stage.settings))
        fields: list[Any] = [stage.function, f"&stage_{index}", chain.row_counts[index], stage.rows]
        fields += [stage.fixed, stage.stride, stage.multiple, stage.slack, stage.lag, stage.warm_up, stage.kept]
        entries.append([*fields, memory.states_at[index], memory.rings_at[index]])
    unused = ["NULL", "NULL", 0, 0, 0, 1, 1, 0, 0, 0, 1, 0, 0]  # C has no empty arrays
    lines = "".join(f"    {{{', '.join(map(literal, entry))}}},\n" for entry in entries or [unused])
    return "\n".join(
        ["/* ---- The stages' tables ---- */\n", *settings, f"static const stage stages[] = {{\n{lines}}};\n"]
    )


def _resampler_table(chain: ChainCode, memory: Memory) -> str:
    parts = []
    for index, (one, at) in enumerate(zip(chain.resamplers, memory.buffers_at)):
        fields = {"step": one.step, "phases": len(one.weights), "taps": one.taps, "lead": one.lead, "bias": one.bias}
        parts.append(structure("resampler", f"resampler_{index}", fields | {"buffer_at": at, "weights": one.weights}))
    names = ", ".join(f"&resampler_{index}" for index in range(len(parts)))
    parts.append(f"static const resampler *const resamplers[] = {{{names}}};\n")
    return "\n".join([*parts, "static const resampler *resampler_at(int index) { return resamplers[index]; }\n"])


def program(chain: ChainCode, memory: Memory) -> str:
    """All that follows the declarations."""
    front_end = chain.front_end
    sizes = {
        "STAGES": len(chain.stages),
        "RESAMPLERS": len(chain.resamplers),
        "RESAMPLER_STEP": _RESAMPLER_STEP,
        "CLIP_MEMORY": memory.clip_floats,
    }
    parts = [
        "/* ---- Sizes and options ---- */\n\n" + defines(front_end.sizes() | sizes),
        source("vectors.c"),
        source("bands.c"),
        front_end.tables(),
        front_end.fft.code(),
        source("frame.c"),
        source("stage.c"),
        *(source(f"stages/{file}.c") for file in dict.fromkeys(stage.file for stage in chain.stages)),
        _stage_table(chain, memory),
        source("chain.c"),
        source("framing.c"),
        *([source("resampling.c"), _resampler_table(chain, memory)] if chain.resamplers else []),
        source("entry_points.c"),
    ]
    return "\n".join(parts)
