"""What only a real NVIDIA GPU can show of `extract`. scripts/gpu runs these."""

import multiprocessing

import numpy as np
import pytest
import torch
from torchaudio import functional

import melfront
from melfront.corpus import slots
from melfront.corpus.gpu import Gpu
from tests.corpus.slow_gpu import assert_stored, write_clips
from tests.helpers import run_python

pytestmark = pytest.mark.skipif(
    not torch.cuda.is_available() or bool(torch.version.hip), reason="there is no NVIDIA GPU"
)
LENGTHS = np.random.default_rng(0).integers(1000, 400_000, 200).tolist()


@pytest.mark.filterwarnings("error:memory cannot be pinned")
def test_shared_memory_is_pinned_and_each_copy_waits_its_turn():
    ours, theirs = multiprocessing.Pipe()
    written, memory, gpu = slots.share_memory(ours), slots.receive_memory(theirs), Gpu(0)

    def late(values):
        torch.cuda._sleep(10**8)
        return values + 1

    with gpu.pinned(memory):
        assert memory.is_pinned()
        for index, slot in enumerate(written.chunk(2)):
            slot.fill_(10 * index)
        for wait in [gpu.start(slot, late, slot) for slot in memory.chunk(2)]:
            wait()
    assert [slot.unique().tolist() for slot in written.chunk(2)] == [[1], [11]]


def test_the_command_on_every_gpu(tmp_path):
    """A new process has not used CUDA, so it forks its workers and feeders."""
    waves = write_clips(tmp_path / "audio", LENGTHS) | write_clips(tmp_path / "audio", LENGTHS[:50], subtype="FLOAT")
    run_python("-m", "melfront", "extract", tmp_path / "audio", "-o", tmp_path / "out", "--device", "cuda:all")
    assert_stored(tmp_path / "out", {name: melfront.MFCC(16000)(wave) for name, wave in waves.items()}, 2e-3)


def test_a_chain_with_resample_in_a_program_that_has_used_cuda(tmp_path):
    torch.zeros(1, device="cuda")
    later, expected = melfront.Pipeline(melfront.MFCC(16000), melfront.CMVN()), {}
    for rate in (48000, 44100, 16000):
        for name, wave in write_clips(tmp_path / "audio", [rate + length for length in LENGTHS[:10]], rate).items():
            expected[name] = later(functional.resample(wave, rate, 16000))
    chain = melfront.Pipeline(melfront.Resample(48000, 16000), melfront.MFCC(16000), melfront.CMVN())
    assert not melfront.extract(tmp_path / "audio", tmp_path / "out", chain, device="cuda:all", jobs=2).failures
    assert_stored(tmp_path / "out", expected, 2e-3)
