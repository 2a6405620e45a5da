"""The CUDA kernels of resampling and SpecAugment: their source on the host under the sanitizers, and NVRTC's binaries
in the emulator, for which this file runs as a program."""

import sys
import warnings

import pytest
import torch

import melfront
from melfront.kernels import probe
from melfront.kernels.ops.resample import RESAMPLED_LENGTHS
from tests.helpers import noise
from tests.kernels.augmentation_cases import check_kernel, random_masker, random_resampler
from tests.kernels.cuda.test_emulated import with_gpusim


def few_of(count, in_default):
    return [seed if seed in in_default else pytest.param(seed, marks=pytest.mark.exhaustive) for seed in range(count)]


@pytest.mark.parametrize("seed", few_of(8, {0}))
def test_resampling_on_the_host(seed, host):
    wave, lengths = noise(4, 9001), torch.tensor([9001, 4000, 1, 0])
    check_kernel(random_resampler(seed), "cuda", (wave * 32768).short() if seed % 4 == 1 else wave, lengths)
    assert set(host.launched) == {"melfront_resample", "melfront_resampled_lengths"}


@pytest.mark.parametrize("seed", few_of(10, {0, 1}))
def test_masks_on_the_host(seed, host):
    check_kernel(random_masker(seed), "cuda", noise(3, 21 + seed, 290) + 1, torch.tensor([290, 77, 0]))
    assert host.launched == ["melfront_spec_augment"] * 2


@pytest.mark.parametrize(
    "target", ["sm_89", *(pytest.param(t, marks=pytest.mark.exhaustive) for t in ("sm_75", "sm_90"))]
)
def test_the_binaries(target):
    with_gpusim("-m", "tests.kernels.cuda.test_augmentation", target)


def test_the_probes_pass(host):
    """The two large examples go to the CPU kernels, which are quicker here."""
    speed, masks = melfront.SpeedPerturb().op_use(), melfront.SpecAugment(fill="mean").op_use()
    for op, backend, plan, dtype, wanted in (
        (speed.op, "numba", speed.plan, torch.float32, ("wave",)),
        (speed.op, "numba", speed.plan, torch.int16, ()),
        (masks.op, "numba", masks.plan, torch.float32, ("features",)),
        (RESAMPLED_LENGTHS, "cuda", speed.plan, torch.float32, ()),
    ):
        assert probe.verdict(probe.Case(op, backend, plan, (), dtype, torch.device("cpu"), wanted)).fault == ""


@pytest.mark.exhaustive
def test_the_whole_chain_queues_little():
    ((forward, backward),) = (
        chain["counts"] for chain in with_gpusim("-m", "gpusim.melfront_chains", "training_input")
    )
    assert 0 < forward <= 12
    assert 0 < backward <= 10


def check_binaries(target):
    import gpusim

    warnings.simplefilter("error", gpusim.Hazard)
    wave, lengths = noise(3, 5000), torch.tensor([5000, 1234, 0])
    with gpusim.cuda_on(target) as launches:
        check_kernel(melfront.Resample(44100, 16000), "cuda", wave, lengths)
        check_kernel(melfront.Resample(48000, 16000), "cuda", (wave * 32768).short())
        check_kernel(melfront.SpeedPerturb(), "cuda", wave, lengths)
        for fill in (0.5, "mean"):
            check_kernel(melfront.SpecAugment(fill=fill), "cuda", noise(3, 40, 100), lengths // 50)
    names = [launch.name.removeprefix("melfront_") for launch in launches]
    assert list(map(names.count, ("resample", "resampled_lengths", "spec_augment"))) == [5, 2, 4]
    assert not any(launch.counts["atomic_lanes"] for launch in launches)


if __name__ == "__main__":
    check_binaries(sys.argv[1])
