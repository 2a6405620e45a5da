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


@pytest.fixture(autouse=True, scope="session")
def own_caches(tmp_path_factory):
    """What another checkout has compiled must not serve here."""
    with pytest.MonkeyPatch.context() as patch:
        for name in ("MELFRONT_CACHE_DIR", "TRITON_CACHE_DIR", "TORCHINDUCTOR_CACHE_DIR"):
            patch.setenv(name, str(tmp_path_factory.mktemp("cache")))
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
