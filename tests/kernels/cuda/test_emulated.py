"""NVRTC's real binaries on real recordings, in the emulator of ../shared. It cannot share a process with Triton's
interpreter, so each test runs this file as a program."""

import json
import sys
import warnings

import pytest
import torch

import melfront
from tests.helpers import RECORDINGS, ROOT, clip, relative_error, run_python, shared, values_and_gradients
from tests.kernels.cuda import chain_cases
from tests.kernels.cuda.spectrum_cases import WELL_KNOWN, check_inverse, check_transform, check_well_known
from tests.kernels.cuda.stage_cases import CHECKS, Case

LAYERS = {
    "speech": ("speech", lambda **more: melfront.MFCC(16000, **more)),
    "music": ("music", lambda **more: melfront.MFCC.preset("librosa", **more)),
    "whisper": ("speech", lambda **more: melfront.LogMel.preset("whisper", **more)),
    "kaldi": ("speech", lambda **more: melfront.MFCC.preset("kaldi", **more)),
    "551": ("music", lambda **more: melfront.LogMel(22050, 40, n_fft=551, power=0.3, **more)),
    "1102": ("music", lambda **more: melfront.LogMel(22050, 80, n_fft=1102, **more)),
    "hifigan": ("music", lambda **more: melfront.LogMel.preset("hifigan", **more)),
}
IN_CI = {("sm_89", "kaldi")}
MOST_QUEUED = {"nemo": 4, "w2v_bert": 6, "deltas": 4, "pcen": 4, "learnable_pcen": 4, "sliding_cmvn": 4, "dac": 24}
CHAINS_IN_CI = ["w2v_bert"]


def errors(target, name):
    """For the values and both gradients: the kernel's error, and the float32 portable path's."""
    import gpusim

    warnings.simplefilter("error", gpusim.Hazard)
    torch.manual_seed(0)
    recording, make = LAYERS[name]
    fused, portable = make(backend="cuda", learnable=True), make(backend="portable", learnable=True)
    fused.filterbank.offsets.data.normal_(std=0.05)
    portable.load_state_dict(fused.state_dict())
    wave, lengths = clip(recording, fused.sample_rate)[8000:24000].reshape(2, -1), torch.tensor([8000, 4321])
    with gpusim.cuda_on(target) as launches:
        ours = values_and_gradients(fused, wave, lengths)
    assert {"melfront_bank", "melfront_forward", "melfront_backward"} <= {launch.name for launch in launches}
    single, double = (values_and_gradients(portable, x, lengths) for x in (wave, wave.double()))
    return [(relative_error(a, right), relative_error(b, right)) for a, b, right in zip(ours, single, double)]


def check_stages(target, first_seed, stop_seed):
    """It gives the kernels that ran."""
    import gpusim

    warnings.simplefilter("error", gpusim.Hazard)
    torch.set_deterministic_debug_mode("error")  # whatever is left unwritten is then NaN
    with gpusim.cuda_on(target) as launches:
        for check in CHECKS.values():
            for seed in range(int(first_seed), int(stop_seed)):
                check(Case(seed))
    return sorted({launch.name for launch in launches})


def check_chains(*names):
    import gpusim

    warnings.simplefilter("error", gpusim.Hazard)
    with gpusim.cuda_on("sm_80") as launches:
        counts = {name: chain_cases.queued(name, launches) for name in names if name in MOST_QUEUED}
        return counts, {name: chain_cases.errors_of(name) for name in names}


def check_probes():
    import gpusim

    with gpusim.cuda_on("sm_89"):
        return chain_cases.probe_faults()


def check_spectra(target, *seeds):
    """It gives the kernels that ran."""
    import gpusim

    warnings.simplefilter("error", gpusim.Hazard)
    torch.set_deterministic_debug_mode("error")
    with gpusim.cuda_on(target) as launches:
        for seed in map(int, seeds):
            check_transform(seed)
            check_inverse(seed)
    return sorted({launch.name for launch in launches})


def check_well_known_spectra():
    import gpusim

    warnings.simplefilter("error", gpusim.Hazard)
    with gpusim.cuda_on("sm_89") as launches:
        for name in WELL_KNOWN:
            check_well_known(name)
    return len(launches)


def with_gpusim(*arguments):
    pytest.importorskip("cuda.bindings")
    pytest.importorskip("triton", reason="the emulator needs the disassembler in Triton's wheel")
    path = f"{ROOT}:{shared('tools/gpusim').parent}"
    return map(json.loads, run_python(*arguments, PYTHONPATH=path, TRITON_INTERPRET="0").stdout.splitlines())


@pytest.mark.parametrize(
    ("target", "name"),
    [
        pytest.param(target, name, marks=[pytest.mark.exhaustive] * ((target, name) not in IN_CI))
        for target in ("sm_75", "sm_89", "sm_90")
        for name in LAYERS
    ],
)
def test_values_and_both_gradients(target, name):
    shared(RECORDINGS[LAYERS[name][0]])
    ((values, wave_grad, centres_grad),) = with_gpusim("-m", __name__, "errors", target, name)
    for ours, portable in (values, wave_grad, centres_grad):
        assert ours <= max(3 * portable, 1e-4)


@pytest.mark.parametrize(
    ("target", "seeds"),
    [("sm_89", (3, 4)), *(pytest.param(f"sm_{arch}", (4, 44), marks=pytest.mark.exhaustive) for arch in (75, 89, 90))],
)
def test_the_stages_and_the_loss(target, seeds):
    (kernels,) = with_gpusim("-m", __name__, "check_stages", target, *seeds)
    assert len(kernels) == 16, kernels


@pytest.mark.parametrize(
    "names",
    [CHAINS_IN_CI, pytest.param(sorted({*chain_cases.ALL_CHAINS} - {*CHAINS_IN_CI}), marks=pytest.mark.exhaustive)],
)
def test_whole_chains_are_right_and_queue_little(names):
    ((counts, all_errors),) = with_gpusim("-m", __name__, "check_chains", *names)
    for name, (forward, backward, forward_with_lengths, backward_with_lengths) in counts.items():
        assert max(forward, backward) <= MOST_QUEUED[name], counts
        assert forward_with_lengths <= forward + 2, counts
        assert backward_with_lengths == backward, counts
    for name in names:
        assert all(ours <= max(3 * portable, 1e-4) for ours, portable in all_errors[name]), all_errors


@pytest.mark.exhaustive
def test_each_stages_kernel_passes_its_probe():
    (faults,) = with_gpusim("-m", __name__, "check_probes")
    assert faults == {op.name: "" for op, _ in chain_cases.PROBED}


@pytest.mark.parametrize(
    ("target", "seeds"),
    [
        ("sm_89", [1]),
        *(
            pytest.param(f"sm_{arch}", range(first, 20, 3), marks=pytest.mark.exhaustive)
            for first, arch in enumerate([75, 90, 89])
        ),
    ],
)
def test_the_complex_spectrum_and_its_inverse(target, seeds):
    (kernels,) = with_gpusim("-m", __name__, "check_spectra", target, *seeds)
    assert len(kernels) == 4, kernels


@pytest.mark.exhaustive
def test_well_known_sizes_of_the_inverse():
    assert list(with_gpusim("-m", __name__, "check_well_known_spectra")) == [3 * len(WELL_KNOWN)]


def test_a_warm_call_queues_little():
    counts = [case["total"] for case in with_gpusim("-m", "gpusim.melfront_calls", "--backend", "cuda")]
    assert all(0 < count <= most for count, most in zip(counts, [1, 2, 1, 3, 7, 7], strict=True)), counts


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
