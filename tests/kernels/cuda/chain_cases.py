"""Checks of the ops and of whole chains that need the emulator. test_emulated.py runs them in a process of their own."""

from unittest import mock

import torch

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


def probe_faults():
    """What the probe of "auto" holds against each op's kernel, with all its gradients."""
    faults = {}
    for op, plan in PROBED:
        wanted = op.kernels["cuda"].gradients[:4]
        with mock.patch.object(probe, "_ROUNDS", 0):  # an emulator's time means nothing
            faults[op.name] = probe.verdict(
                probe.Case(op, "cuda", plan, (), torch.float32, torch.device("cpu"), wanted)
            ).fault
    return faults
