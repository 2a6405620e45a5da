"""Whether a compiled kernel ran out of registers. Only the binary can tell: it depends on the compiler and the GPU."""

import struct

_CUDA_INFO = 0x70000000  # the type of the ELF sections that hold the kernels' attributes
_SIZED, _FRAME_SIZE = 4, 0x11  # the format of an attribute with data after it, and the attribute for a stack frame


def spills(binary: bytes) -> bool:
    """Whether any kernel in it has a stack frame. PTX has no registers yet, and gives False."""
    if not binary.startswith(b"\x7fELF\x02"):  # 64-bit ELF, to which the offsets below belong
        return False
    table, entry_bytes, entries = struct.unpack_from("<Q10xHH", binary, 0x28)
    for entry in range(entries):
        kind, place, size = struct.unpack_from("<4xI16xQQ", binary, table + entry * entry_bytes)
        stop = place + size
        while kind == _CUDA_INFO and place < stop:
            form, attribute, data_bytes = struct.unpack_from("<BBH", binary, place)
            if (form, attribute) == (_SIZED, _FRAME_SIZE) and struct.unpack_from("<8xI", binary, place)[0] > 0:
                return True
            place += 4 + (data_bytes if form == _SIZED else 0)
    return False
