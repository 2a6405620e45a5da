"""Writing the C file and its header."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from torch import Tensor, nn

from melfront.c_export import header
from melfront.c_export.inverse import InverseCode
from melfront.c_export.layers import chain_code, require_known_code, spectrum_code
from melfront.c_export.program import Memory, program
from melfront.c_export.self_test import inverse_self_test, self_test
from melfront.c_export.text import identifier, source, with_prefix
from melfront.layers.front_end import FrontEnd
from melfront.layers.istft import ISTFT
from melfront.layers.pipeline import Pipeline, chain_of
from melfront.layers.stft import STFT
from melfront.ops import copy_of
from melfront.streaming import Stream, StreamStep

_PREFACE = """\
/* Exported by melfront. The header of the same name says what this code computes and how to use it. Its declarations
 * are repeated here, so that this file stands alone. Export it again rather than edit it. */
"""

# C99's own headers, and features.h, which those of glibc and musl include.
_SYSTEM_HEADERS = {
    *("assert", "complex", "ctype", "errno", "features", "fenv", "float", "inttypes", "iso646", "limits", "locale"),
    *("math", "setjmp", "signal", "stdarg", "stdbool", "stddef", "stdint", "stdio", "stdlib", "string", "tgmath"),
    *("time", "wchar", "wctype"),
}


class _Texts(NamedTuple):
    comment: str
    declarations: str
    code: list[str]


def _forward_texts(module: nn.Module, with_self_test: bool) -> _Texts:
    layers: Sequence[nn.Module]
    if isinstance(module, STFT):
        layers, chain, rate = [module], spectrum_code(module), module.config.sample_rate
    else:
        chain = chain_code(layers := chain_of(module).layers)
        rate = next(own for layer in layers if (own := getattr(layer, "sample_rate", 0)))
    memory = Memory(chain)
    constants, code = header.constants(chain, memory, rate), [program(chain, memory)]
    if with_self_test:
        test, constants["STEM_SELF_TEST_FLOATS"] = self_test(module, chain, memory)
        code.append(test)
    return _Texts(header.comment(layers, chain, rate), header.guarded(constants, source("declarations.h")), code)


def _inverse_texts(layer: ISTFT, with_self_test: bool) -> _Texts:
    require_known_code(layer)
    inverse, rate = InverseCode(layer), layer.config.sample_rate
    constants, code = header.inverse_constants(inverse, rate), [inverse.program()]
    if with_self_test:
        test, constants["STEM_SELF_TEST_FLOATS"] = inverse_self_test(layer, inverse)
        code.append(test)
    return _Texts(header.inverse_comment(layer, inverse, rate), header.guarded(constants, source("inverse.h")), code)


def _require_exportable_kind(module: nn.Module) -> None:
    if isinstance(module, STFT | ISTFT):
        return
    kind = type(module).__name__
    if isinstance(module, Stream | StreamStep):
        raise TypeError(f"give export_c the layer itself, not its {kind}: the C file has functions for streaming")
    if not isinstance(module, FrontEnd | Pipeline | nn.Sequential):
        raise TypeError(f"export_c takes an MFCC, LogMel, MelSpectrogram, Pipeline, STFT or ISTFT, not {kind}")
    for part in module if isinstance(module, nn.Sequential) else []:
        if isinstance(part, STFT | ISTFT):
            raise TypeError(f"{type(part).__name__} has a C form only on its own: export it to a file of its own")
    chain_of(module)  # it refuses anything else


def _require_finite_values(module: nn.Module) -> None:
    for name, values in module.state_dict().items():
        if not isinstance(values, Tensor):  # a foreign module may keep other state
            continue
        if values.is_meta:
            raise ValueError(f"{name} is on the meta device, so it has no values: load them before the export")
        if not values.isfinite().all():
            raise ValueError(f"{name} holds NaN or infinite values, so its training has probably diverged")


def _check_header_path(path: Path) -> None:
    """The caller named only the C file, and may not have thought of what the header's name does."""
    if path.exists() and (text := path.read_bytes()) and b"exported by melfront" not in text:
        raise FileExistsError(f"the export would overwrite {path}, which melfront did not write: choose another name")
    if path.stem.lower() in _SYSTEM_HEADERS:  # some file systems ignore case
        warnings.warn(
            f"{path.name} has the name of a header of the C library, and will hide it if its folder is on the "
            "include path: choose another name",
            stacklevel=3,
        )


def export_c(module: nn.Module, path: str | os.PathLike[str], *, self_test: bool = False) -> None:
    """Write a front-end, a Pipeline, an STFT or an ISTFT as one C99 file and its header.

    The code is of evaluation mode, with the learned values. The file's stem is the prefix of the C names.
    `self_test=True` adds a function that checks the compiled code against values from Python. A layer or an option that
    has no C form is refused before anything is written. So is overwriting a header that melfront did not write.

    >>> melfront.export_c(melfront.MFCC(16000), "kws.c")  # writes kws.c and kws.h
    >>> from pathlib import Path
    >>> "kws_compute" in Path("kws.h").read_text()
    True
    """
    path = Path(path)
    if path.suffix != ".c":
        raise ValueError(f"the name of a C file must end in .c, after a stem, and {path.name!r} does not")
    _require_exportable_kind(module)
    _require_finite_values(module)
    _check_header_path(path.with_suffix(".h"))
    exact = copy_of(module).cpu().double().eval()
    texts = _inverse_texts(exact, self_test) if isinstance(exact, ISTFT) else _forward_texts(exact, self_test)
    files = {
        path: [_PREFACE, texts.declarations, *texts.code],
        path.with_suffix(".h"): [texts.comment, texts.declarations],
    }
    for file, parts in files.items():
        file.write_text(with_prefix("\n".join(parts), identifier(path.stem)), "ascii", newline="\n")
