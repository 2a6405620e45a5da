import shutil

import pytest
import torch

from melfront.kernels.backends import BACKENDS
from melfront.kernels.cuda import compiler, device, program
from tests.kernels.cuda.host import HostDevice


@pytest.fixture(scope="session")
def builds(tmp_path_factory):
    return tmp_path_factory.mktemp("host")


@pytest.fixture
def host(builds, monkeypatch):
    """backend="cuda" runs on the host. Under deterministic algorithms, whatever it leaves unwritten is NaN."""
    if shutil.which("g++") is None:
        pytest.skip("g++ is absent")
    stand_in = HostDevice(builds)
    monkeypatch.setitem(BACKENDS, "cuda", BACKENDS["cuda"]._replace(why_absent=lambda: ""))
    monkeypatch.setattr(device, "device_for", lambda tensor: stand_in)
    monkeypatch.setattr(compiler, "cubin", stand_in.cubin)
    torch.set_deterministic_debug_mode("error")
    yield stand_in
    torch.set_deterministic_debug_mode("default")
    program.bank.cache_clear()
