import os

import pytest
import soundfile
import torch
from hypothesis import HealthCheck, settings

from tests.helpers import clip

settings.register_profile(
    "melfront", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("melfront")

if not torch.cuda.is_available():  # Triton reads this as it is imported
    os.environ["TRITON_INTERPRET"] = "1"

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="also run the tests that are marked exhaustive")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--all") and "exhaustive" not in config.getoption("markexpr"):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("exhaustive")])
        items[:] = [item for item in items if not item.get_closest_marker("exhaustive")]


@pytest.fixture(autouse=True, scope="session")
def own_caches(tmp_path_factory):
    """The workers of one run share what they compile. What another run or checkout has compiled must not serve."""
    base = tmp_path_factory.getbasetemp()
    run = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    with pytest.MonkeyPatch.context() as patch:
        for name in ("MELFRONT_CACHE_DIR", "TRITON_CACHE_DIR", "TORCHINDUCTOR_CACHE_DIR"):
            (run / name).mkdir(exist_ok=True)
            patch.setenv(name, str(run / name))
        yield


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["auto", "portable"])
def backend(request):
    return request.param


@pytest.fixture
def set_threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture
def corpus(tmp_path):
    """A folder of three recordings at 16 kHz, and their samples by id."""
    waves = {"a": clip()[:20000], "sub/b é": clip()[5000:], "c": clip()[30000:40000]}
    for (name, wave), suffix in zip(waves.items(), (".wav", ".flac", ".WAV")):
        (path := tmp_path / "audio" / (name + suffix)).parent.mkdir(exist_ok=True)
        soundfile.write(path, wave.numpy(), 16000)
    (tmp_path / "audio/notes.txt").write_text("not audio")
    return tmp_path / "audio", waves
