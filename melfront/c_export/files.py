"""Writing the C file and its header."""

import copy
import os
from pathlib import Path

from torch import nn

from melfront.c_export import header
from melfront.c_export.layers import chain_code
from melfront.c_export.program import Memory, program
from melfront.c_export.self_test import self_test as self_test_code
from melfront.c_export.text import identifier, source, with_prefix
from melfront.layers.pipeline import chain_of

_PREFACE = """\
/* An audio front-end, exported by melfront. The header of the same name says how to use it. Its declarations are
 * repeated here, so that this file stands alone. Export it again rather than edit it. */
"""


def export_c(module: nn.Module, path: str | os.PathLike[str], *, self_test: bool = False) -> None:
    """Write a front-end or a Pipeline, in evaluation mode and with its learned values, as one C99 file and its header.

    The file's stem is the prefix of the C names. `self_test=True` adds a function that checks the compiled code against
    values from Python. A layer or an option that has no C form is refused before anything is written.

    >>> export_c(MFCC(16000), "kws.c")  # writes kws.c and kws.h, with kws_compute and kws_push
    """
    path = Path(path)
    if path.suffix != ".c":
        raise ValueError(f"the name of a C file must end in .c, and {path.name!r} does not")
    chain_of(module)  # it refuses anything else before the copy is made
    exact = copy.deepcopy(module).cpu().double().eval()
    layers = chain_of(exact).layers
    rate = next(own for layer in layers if (own := getattr(layer, "sample_rate", 0)))
    chain = chain_code(layers)
    memory = Memory(chain)

    constants, code = header.constants(chain, memory, rate), [program(chain, memory)]
    if self_test:
        test, constants["STEM_SELF_TEST_FLOATS"] = self_test_code(exact, chain, memory)
        code.append(test)
    declarations, prefix = header.guarded(constants, source("declarations.h")), identifier(path.stem)
    texts = {
        path: "\n".join([_PREFACE, declarations, *code]),
        path.with_suffix(".h"): "\n".join([header.comment(layers, chain, rate), declarations]),
    }
    for file, text in texts.items():
        file.write_text(with_prefix(text, prefix), "ascii", newline="\n")
