"""What the back end does when Numba fails it."""

import sys

import numba
import pytest

import melfront
from melfront.kernels import backends
from melfront.kernels.cpu import compiler
from melfront.kernels.cpu.records import ENTRY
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
