"""NVRTC, behind a cache on disk."""

import contextlib
import functools
import hashlib
import json
import os
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

from melfront.deleting import Stored, by_name, write_whole
from melfront.kernels.failures import KernelUnavailable

# -default-device spares every function its __device__ mark. Line numbers let a profiler name the source.
_OPTIONS = ("--std=c++17", "-default-device", "--ftz=true", "-lineinfo")
_EMBEDDED_ARCHS = (53, 62, 72, 87, 101)  # Tegra, which shares no binaries with other GPUs
_DIGEST_BYTES = hashlib.sha256().digest_size


@functools.cache
def sources() -> dict[str, str]:
    files = resources.files("melfront.kernels.cuda").joinpath("source").iterdir()
    return {file.name: file.read_text("utf-8") for file in files if file.name.endswith((".cu", ".cuh"))}


@functools.cache
def _nvrtc() -> tuple[Any, list[int]]:
    """The bindings, and the compiler's version."""
    try:
        from cuda.bindings import nvrtc

        return nvrtc, list(nvrtc.nvrtcVersion()[1:])  # the first call loads the library
    except Exception as error:  # which one, depends on the release of the bindings
        raise KernelUnavailable(f"NVRTC could not be loaded: {type(error).__name__}: {error}") from error


@functools.cache
def _supported_archs() -> list[int]:
    status, archs = _nvrtc()[0].nvrtcGetSupportedArchs()
    if status != 0:
        raise KernelUnavailable(f"NVRTC could not list its architectures: {status.name}")
    return archs


def target_for(arch: int) -> str:
    """What to compile for a GPU. A binary also runs on the later GPUs of its major version. A GPU that is newer than
    that gets PTX, which its driver compiles."""
    known = _supported_archs()
    if arch in known:
        return f"sm_{arch}"
    older = [other for other in known if other < arch and other not in _EMBEDDED_ARCHS]
    if not older:
        version = ".".join(map(str, _nvrtc()[1]))
        raise KernelUnavailable(f"NVRTC {version} needs the architecture sm_{min(known)} or later, not sm_{arch}")
    nearest = max(older)
    return f"sm_{nearest}" if nearest // 10 == arch // 10 and arch not in _EMBEDDED_ARCHS else f"compute_{nearest}"


def _compile(name: str, files: Mapping[str, str], options: list[str], as_ptx: bool) -> bytes:
    nvrtc = _nvrtc()[0]

    def checked(status: Any, result: Any = None) -> Any:
        if status != nvrtc.nvrtcResult.NVRTC_SUCCESS:
            raise KernelUnavailable(f"NVRTC failed on {name} with {status.name}")
        return result

    names, texts = [file.encode() for file in files], [text.encode() for text in files.values()]
    program = checked(*nvrtc.nvrtcCreateProgram(files[name].encode(), name.encode(), len(files), texts, names))
    try:
        (status,) = nvrtc.nvrtcCompileProgram(program, len(options), [option.encode() for option in options])
        if status != nvrtc.nvrtcResult.NVRTC_SUCCESS:
            log = bytearray(checked(*nvrtc.nvrtcGetProgramLogSize(program)))
            checked(*nvrtc.nvrtcGetProgramLog(program, log))
            raise KernelUnavailable(f"NVRTC failed on {name} with {status.name}: {log[:-1].decode(errors='replace')}")
        kind = "PTX" if as_ptx else "CUBIN"  # the size of PTX counts the zero at its end, which the driver needs
        image = bytearray(checked(*getattr(nvrtc, f"nvrtcGet{kind}Size")(program)))
        checked(*getattr(nvrtc, f"nvrtcGet{kind}")(program, image))
        return bytes(image)
    finally:
        nvrtc.nvrtcDestroyProgram(program)


def _cache_folder() -> Path:
    if own := os.environ.get("MELFRONT_CACHE_DIR"):
        return Path(own)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "melfront"


def _digest(name: str, image: bytes) -> bytes:
    """It covers the name, so that another kernel's file does not pass for this one's."""
    return hashlib.sha256(name.encode() + image).digest()


def _load(name: str) -> bytes | None:
    """A file is its image's digest, and then the image. The driver would trust a damaged one."""
    try:
        data = (_cache_folder() / name).read_bytes()
    except (OSError, RuntimeError):  # the second is for a user with no home
        return None
    image = data[_DIGEST_BYTES:]
    return image if _digest(name, image) == data[:_DIGEST_BYTES] else None


def _store(name: str, image: bytes) -> None:
    """Many processes may do this at once. Where nothing can be written, each compiles for itself."""
    with contextlib.suppress(OSError, RuntimeError):
        folder = _cache_folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_whole(Stored(folder, name, by_name), _digest(name, image) + image)


def cubin(source: str, headers: Mapping[str, str], arch: int) -> bytes:
    """The machine code, or else the PTX, of a file of source/, given the headers that were written for it."""
    target = target_for(arch)
    files, options = {**sources(), **headers}, [*_OPTIONS, f"--gpu-architecture={target}"]
    identity = json.dumps([source, files, options, _nvrtc()[1]], sort_keys=True)
    name = f"{hashlib.sha256(identity.encode()).hexdigest()[:32]}.cubin"
    if (image := _load(name)) is None:
        image = _compile(source, files, options, as_ptx=target.startswith("compute"))
        _store(name, image)
    return image
