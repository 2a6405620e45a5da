"""The driver calls, through the real bindings, against a stand-in library. The bindings load a driver once, so the
calls are made in a process of their own."""

import json
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.helpers import run_python

pytest.importorskip("cuda.bindings")

CALLS = r"""
import ctypes, json, sys, threading
library = ctypes.CDLL(sys.argv[1])
import numpy as np, torch, melfront
from melfront import torch_private
from melfront.kernels.cuda import compiler, device as devices

def say(**facts):
    print(json.dumps(facts), flush=True)

def expect(sizes):
    (ctypes.c_char * 32).in_dll(library, "parameter_sizes").value = sizes

def fail_with(status):
    ctypes.c_int.in_dll(library, "next_launch_status").value = status
    try:
        launch(first)
    except RuntimeError as error:
        say(error=type(error).__name__, message=str(error), depth=library.context_depth())

def launch(device, shared=0):
    arguments = tensor[1:], np.int32(-5), np.int64(2**40), None, np.float32(1.5)
    device.launch(b"\x7fELF\0 and the rest", "kernel", (70000, 2, 3), (64, 4, 1), arguments, shared)

torch_private.current_stream = lambda index: 2**45 + index
first, second, tensor = devices.Device(0), devices.Device(1), torch.zeros(3)
expect(b"84884")
say(case="attributes", found=[first.arch, first.multiprocessors, first.shared_limit])
say(case="arguments", address=tensor.data_ptr()); launch(first)
say(case="thread"); thread = threading.Thread(target=launch, args=[first]); thread.start(); thread.join()
say(case="second"); launch(second); launch(first); say(depth=library.context_depth())
say(case="shared"); launch(first, 48 * 1024 + 16)
say(case="ptx"); expect(b"")
first.launch(b"// PTX\n.target sm_80\n\0", "kernel", (1, 1, 1), (32, 1, 1), []); expect(b"84884")
say(case="errors"); fail_with(2); fail_with(719)

devices.device_for, torch_private.current_stream = lambda tensor: first, lambda index: 0
compiler.cubin = lambda *_: b"\x7fELF"  # NVRTC would ask the driver for more than the stand-in has
layer, wave = melfront.MFCC(16000, backend="cuda"), torch.zeros(3, 20000)[:, :16000]
expect(b"88844488888")
say(case="layer"); features = layer(wave); say(wave=wave.data_ptr(), features=features.data_ptr())
"""


@pytest.fixture(scope="module")
def heard(tmp_path_factory):
    """For each case, its own line and those that follow."""
    if shutil.which("g++") is None:
        pytest.skip("g++ is absent")
    library = tmp_path_factory.mktemp("driver") / "libcuda.so.1"
    source = Path(__file__).with_name("stand_in_driver.cpp")
    subprocess.run(["g++", "-shared", "-fPIC", "-Wl,-soname,libcuda.so.1", source, "-o", library], check=True)
    cases = {}
    for line in map(json.loads, run_python("-c", CALLS, library).stdout.splitlines()):
        if "case" in line:
            lines = cases[line["case"]] = []
        lines.append(line)
    return cases


def test_the_driver_hears_each_call_as_its_documentation_wants(heard):
    assert heard["attributes"][0]["found"] == [89, 36, 101376]

    given, loaded, launch = heard["arguments"]
    assert loaded == {"loaded_in": 1000}
    assert launch == {
        **{"name": "kernel", "context": 1000, "grid": [70000, 2, 3], "block": [64, 4, 1], "shared": 0},
        **{"stream": 2**45, "arguments": [given["address"] + 4, -5, 2**40, 0, 0x3FC00000]},
    }
    assert heard["thread"][1:] == [launch]  # in the context, though the thread had none; and with no second load
    on_second = launch | {"context": 1001, "stream": 2**45 + 1}
    assert heard["second"][1:] == [{"loaded_in": 1001}, on_second, launch, {"depth": 0}]
    assert heard["shared"][1:] == [launch | {"shared": 48 * 1024 + 16}]

    assert [line.get("loaded_in") or line["name"] for line in heard["ptx"][1:]] == [1000, "kernel"]

    memory, other = heard["errors"][1:]
    assert (memory["error"], other["error"]) == ("OutOfMemoryError", "RuntimeError")
    assert "cuLaunchKernel gave CUDA_ERROR_LAUNCH_FAILED" in other["message"]
    assert memory["depth"] == other["depth"] == 0

    _, _, launch, tensors = heard["layer"]
    assert (launch["name"], launch["stream"], launch["grid"]) == ("melfront_forward", 0, [3 * 13, 1, 1])
    assert launch["arguments"][:6] == [tensors["wave"], 20000, 0, 3, 16000, 101]
    assert launch["arguments"][-2:] == [tensors["features"], 0]
