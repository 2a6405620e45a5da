"""Which devices a run computes on. Nothing here starts CUDA, so the run's own process may still fork."""

import os
import sys
from collections.abc import Sequence
from multiprocessing.connection import Listener

import torch

_ALL = "cuda:all"
_claims: list[Listener] = []  # held until the process ends


def is_gpu(device: str) -> bool:
    return device.startswith("cuda")


def gpus_of(device: str) -> list[int]:
    """The indices of the GPUs on this machine that a checked name stands for. A bare "cuda" leaves the choice open."""
    count = torch.cuda.device_count()
    if not count:
        raise ValueError(f"device={device!r} cannot be used: torch finds no GPU")
    if device in ("cuda", _ALL):
        return list(range(count))
    indices = [torch.device(name).index for name in device.split(",")]
    if max(indices) >= count:
        raise ValueError(f"device={device!r} cannot be used: the last GPU that torch finds is cuda:{count - 1}")
    return indices


def _parsed(device: str | torch.device) -> str:
    if device == _ALL:
        return _ALL
    if not isinstance(device, str) or "," not in device:
        try:
            return str(torch.device(device))
        except RuntimeError:  # torch's message lists every kind of device that it has heard of
            raise ValueError(
                f"device={device!r} cannot be used: give 'cpu', 'cuda', GPUs as in 'cuda:0,cuda:1', or {_ALL!r}"
            ) from None
    names = [name.strip() for name in device.split(",")]
    if not all(name.startswith("cuda:") and name[5:].isdecimal() for name in names):
        raise ValueError(f"device={device!r} cannot be used: list GPUs as in 'cuda:0,cuda:1', or give {_ALL!r}")
    return ",".join(dict.fromkeys(str(torch.device(name)) for name in names))


def check_device(device: str | torch.device, is_local: bool) -> str:
    """The device's name, or several with commas between them. A cluster's devices cannot be checked from here."""
    try:
        name = _parsed(device)
        if is_local and not is_gpu(name):
            torch.zeros(1, device=name).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"device={str(device)!r} cannot be used: {str(error).splitlines()[0]}") from None
    if is_local and is_gpu(name):
        gpus_of(name)
        if name == "cuda":
            return f"cuda:{torch.cuda.current_device() if torch.cuda.is_initialized() else 0}"
    return name


def local_address(name: str) -> str:
    """An address on this machine that has no file, and is free again once its listener dies. CUDA runs only on Linux
    and Windows, and both have such addresses."""
    return rf"\\.\pipe\melfront-{name}" if sys.platform == "win32" else f"\0melfront-{name}"


def claim(names: Sequence[str]) -> int:
    """The position of a name that the fewest living processes of this machine have claimed."""
    for turn in range(1 << 12):
        for position, name in enumerate(names):
            try:
                _claims.append(Listener(local_address(f"{name}-claim-{turn}")))
            except OSError:
                continue
            return position
    raise OSError("this process cannot open a local socket, by which workers share out the GPUs")


def claim_gpu(device: str) -> int:
    """A GPU for a worker of a cluster. The workers on a machine may each see its GPUs in another order."""
    visible = [name.strip() for name in os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",") if name.strip()]
    indices = gpus_of(device)
    return indices[claim([f"gpu-{visible[index] if index < len(visible) else index}" for index in indices])]
