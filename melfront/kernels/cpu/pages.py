"""Large results on huge pages. Faulting in a fresh 40 MB gradient 4 KB at a time takes as long as a forward pass."""

import ctypes
import functools
import mmap

from torch import Tensor

_HUGE_PAGE = 1 << 21


@functools.cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)


def on_huge_pages(fresh: Tensor) -> Tensor:
    """Advise Linux, as NumPy does for its own arrays. A refusal changes nothing."""
    if fresh.nbytes >= 2 * _HUGE_PAGE and hasattr(mmap, "MADV_HUGEPAGE"):
        skipped = -fresh.data_ptr() % _HUGE_PAGE
        size = (fresh.nbytes - skipped) // _HUGE_PAGE * _HUGE_PAGE
        _libc().madvise(ctypes.c_void_p(fresh.data_ptr() + skipped), ctypes.c_size_t(size), mmap.MADV_HUGEPAGE)
    return fresh
