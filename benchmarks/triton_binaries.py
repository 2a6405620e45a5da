"""Compile the Triton kernels for GPUs that are not here, and read their resources off the binaries.

python -m benchmarks.triton_binaries [--target sm_80] [--n-fft 512]    # prints one JSON object a binary
"""

import argparse
import itertools
import json
import re
import subprocess
import tempfile
from typing import Any

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from melfront.kernels.triton import programs, tables
from melfront.kernels.triton.tables import GPU_BANDS

# Each target, and the most shared memory in KB that it gives a block.
TARGETS = {
    "sm_75": (GPUTarget("cuda", 75, 32), 64),
    "sm_80": (GPUTarget("cuda", 80, 32), 163),
    "sm_89": (GPUTarget("cuda", 89, 32), 99),
    "sm_90": (GPUTarget("cuda", 90, 32), 227),
    "gfx942": (GPUTarget("hip", "gfx942", 64), 64),
}
KERNELS = ("forward", "limit", "backward")
_TYPES = {"lengths": "*i64", "plan": tables.Settings(*["fp32"] * len(tables.Settings._fields)), "picks": "*i32"}


def compile_for(target: str, name: str, shape: tables.Shape) -> Any:
    """The binary that a launch on that GPU would build."""
    kernel = getattr(programs, name)
    signature = {
        one.name: "constexpr" if one.is_constexpr else one.annotation_type or _TYPES.get(one.name, "*fp32")
        for one in kernel.params
    }
    constants = {one.name: getattr(shape, one.name) for one in kernel.params if one.is_constexpr}
    aligned = {(one.num,): [["tt.divisibility", 16]] for one in kernel.params if one.name in ("turns", "picks")}
    source = ASTSource(kernel, signature, constants, aligned)
    return triton.compile(source, target=TARGETS[target][0], options=tables.LAUNCH_OPTIONS)


def cuobjdump(binary: Any, flag: str) -> str:
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(binary.asm["cubin"])
        file.flush()
        return subprocess.check_output(
            [triton.knobs.nvidia.cuobjdump.path, flag, file.name], text=True, stderr=subprocess.DEVNULL
        )


def resources(binary: Any) -> dict[str, int]:
    if "cubin" in binary.asm:
        text, patterns = cuobjdump(binary, "-res-usage"), (r"REG:(\d+)", r"STACK:(\d+)")
    else:
        text, patterns = binary.asm["amdgcn"], (r"\.vgpr_count:\s+(\d+)", r"\.private_segment_fixed_size:\s+(\d+)")
    registers, spilled = (int(re.findall(pattern, text)[0]) for pattern in patterns)
    return {"registers": registers, "spilled_bytes": spilled, "shared_bytes": binary.metadata.shared}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--target", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--n-fft", nargs="+", type=int, choices=GPU_BANDS, default=list(GPU_BANDS))
    given = parser.parse_args()
    sizes = [(n_fft, bands) for n_fft in given.n_fft for bands in GPU_BANDS[n_fft]]
    for target, (n_fft, bands), name in itertools.product(given.target, sizes, KERNELS):
        found = resources(compile_for(target, name, tables.shape_of(n_fft, bands)))
        print(json.dumps({"target": target, "n_fft": n_fft, "bands": bands, "kernel": name, **found}), flush=True)


if __name__ == "__main__":
    main()
