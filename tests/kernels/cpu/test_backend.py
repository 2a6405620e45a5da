"""What the back end does when Numba fails it."""

import ctypes
import sys

import numba
import pytest

import melfront
from melfront.kernels import backends
from melfront.kernels.cpu import compiler
from melfront.kernels.cpu.records import ENTRY
from melfront.kernels.cpu.vector import longs
from melfront.kernels.failures import KernelUnavailable
from tests.helpers import noise


def test_a_failed_import_names_its_cause(monkeypatch):
    monkeypatch.setitem(sys.modules, "melfront.kernels.cpu.backend", None)
    backends.load.cache_clear()
    with pytest.raises(KernelUnavailable, match="Numba failed to import: ModuleNotFoundError"):
        melfront.MFCC(16000, backend="numba")(noise(4000))


def test_a_failed_compilation_names_its_cause(monkeypatch):
    def broken(*_, **__):
        raise RuntimeError("LLVM gave up")

    def never_cached(address):
        pass

    monkeypatch.setattr(numba, "njit", broken)
    with pytest.raises(KernelUnavailable, match="failed to compile never_cached: RuntimeError: LLVM gave up"):
        compiler.compiled(never_cached, ENTRY)


def write_seven(address):
    longs(address)[0] = 7


def write_eight(address):
    longs(address)[0] = 8


DAMAGE = {
    "a sector of zeros": lambda content, other: content[:512] + bytes(512) + content[1024:],
    "one bit": lambda content, other: content[:-900] + bytes([content[-900] ^ 1]) + content[-899:],
    "cut short": lambda content, other: content[: len(content) // 2],
    "empty": lambda content, other: b"",
    "another function's": lambda content, other: other,
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_cache_costs_one_compilation(damage, tmp_path, monkeypatch):
    def is_cached_and_right():
        function, result = compiler._obtain(write_seven, ENTRY), ctypes.c_int64()
        ctypes.CFUNCTYPE(None, ctypes.c_int64)(function.address)(ctypes.addressof(result))
        assert result.value == 7
        return function.was_cached

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    compiler._obtain(write_eight, ENTRY)
    assert [is_cached_and_right() for _ in range(2)] == [False, True]
    other, own = sorted(path for path in tmp_path.rglob("*") if path.is_file())
    own.write_bytes(DAMAGE[damage](own.read_bytes(), other.read_bytes()))
    assert [is_cached_and_right() for _ in range(2)] == [False, True]
