"""Checks of the ops and of whole chains, for the emulator and for a GPU."""

from functools import partial
from unittest import mock

import torch

import melfront
from benchmarks.gpu_chains import CHAINS, AgainstReversed
from melfront.kernels import probe
from melfront.kernels.ops import (
    cmvn,
    deltas,
    distance,
    fixed_cmvn,
    frame_counts,
    learned_pcen,
    pad_frames,
    pcen,
    sliding_cmvn,
    stack_frames,
)
from melfront.portable.distance import Weights
from tests.helpers import noise, relative_error, values_and_gradients

PROBED = [
    (cmvn.CMVN, cmvn.CMVNPlan(top=2)),
    (sliding_cmvn.SLIDING_CMVN, sliding_cmvn.SlidingCMVNPlan(window=1, min_window=1)),
    (fixed_cmvn.FIXED_CMVN, fixed_cmvn.FixedCMVNPlan(top=2)),
    (deltas.DELTAS, deltas.DeltasPlan()),
    (pcen.PCEN, pcen.PCENPlan(input_gain=2.0**31, steps=7)),
    (learned_pcen.LEARNED_PCEN, learned_pcen.LearnedPCENPlan(steps=20)),
    (stack_frames.STACK_FRAMES, stack_frames.StackPlan(4096, 100, 4000, 99, True)),
    (pad_frames.PAD_FRAMES, pad_frames.PadPlan(10**6, fill=-3.0)),
    (frame_counts.FRAME_COUNTS, frame_counts.CountPlan(-240, 160)),
    (distance.DISTANCE, distance.DistancePlan(Weights(1, 1, 1, 1, 1, 0.1, 1e-5), ((8, 8, 0), (-40, 512, 1)))),
]


def probe_faults(device="cpu"):
    """What the probe of "auto" holds against each op's kernel, with all its gradients."""
    faults = {}
    for op, plan in PROBED:
        wanted = op.kernels["cuda"].gradients[:4]
        with mock.patch.object(probe, "_ROUNDS", 0):  # an emulator's time means nothing
            faults[op.name] = probe.verdict(
                probe.Case(op, "cuda", plan, (), torch.float32, torch.device(device), wanted)
            ).fault
    return faults


def _many_stages(backend):
    stages = [melfront.CMVN(rows=3, window=20), melfront.Deltas(1), melfront.CMVN(mean=[1, 2], std=[3, 4], rows=2)]
    stages += [melfront.StackFrames(3, 2, left=1, edge="replicate"), melfront.PadFrames(multiple=4, fill=-1)]
    chain = melfront.Pipeline(melfront.MFCC(16000), *stages, melfront.CMVN(variance=False))
    chain.backend = backend
    return chain


def _mixed_loss(backend):
    """The kernel counts the frames of the first scale, and is given those of the second."""
    chain = AgainstReversed("hifigan", backend)
    scales = melfront.MFCC(16000, backend=backend), _many_stages(backend)
    chain.loss = melfront.SpectralLoss(scales, l1=0, l2=1, convergence=1)
    return chain


ALL_CHAINS = CHAINS | {"many_stages": _many_stages, "mixed_loss": _mixed_loss}


def lengths_as_on_a_gpu():
    """Nothing may then look at them, so they reach the kernels unchecked."""
    return mock.patch("melfront.layers.inputs.is_readable", lambda values: False)


def errors_of(name, device="cpu", backend="cuda"):
    """For the values and each gradient: the error with the kernels, and that of the float32 portable path."""
    torch.manual_seed(0)
    ours, portable = ALL_CHAINS[name](backend=backend).to(device), ALL_CHAINS[name](backend="portable")
    wave, lengths = noise(3, 2400), torch.tensor([9999, 1500, -1])
    with lengths_as_on_a_gpu():
        found = values_and_gradients(ours, wave.to(device), lengths.to(device))
        if isinstance(ours, melfront.Pipeline):
            counts = ours.forward_with_lengths(wave.to(device), lengths.to(device))[1]
            assert counts.tolist() == portable.frame_lengths(lengths.clamp(0, 2400)).tolist()
    single, double = (values_and_gradients(portable, x, lengths.clamp(0, 2400)) for x in (wave, wave.double()))
    return [(relative_error(a, right), relative_error(b, right)) for a, b, right in zip(found, single, double)]


def queued(name, launches):
    """The launches and torch operations of a warm call, forward and backward: without lengths, and then with them."""
    from gpusim.melfront_chains import _queued

    chain, wave, target = CHAINS[name](backend="cuda"), noise(1, 2400).requires_grad_(), noise(1, 2400)
    arguments = (wave, target) if isinstance(chain, AgainstReversed) else (wave,)
    chain, counts = getattr(chain, "loss", chain), []
    chain(*arguments)
    for lengths in (None, torch.tensor([2000])):
        with lengths_as_on_a_gpu():
            result, forward = _queued(partial(chain, *arguments, lengths), launches)
        gradients = partial(torch.autograd.grad, result, [wave, *chain.parameters()], torch.ones_like(result))
        counts += len(forward), len(_queued(gradients, launches)[1])
    return counts
