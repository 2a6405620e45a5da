"""The distance of a spectral loss, summed over up to eight scales: their features -> a scalar.

The scales share an op so that they can share its launches. An op's tensors have fixed names, so each scale has its own.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from melfront.kernels.cuda import distance as launchers
from melfront.kernels.cuda.distance import MOST_SCALES, Scale
from melfront.kernels.op import Kernel, Op, Probe, require_tensor
from melfront.kernels.ops.frame_counts import CountInputs, CountPlan
from melfront.kernels.probe import noise
from melfront.portable.distance import Weights, distance
from melfront.portable.framing import keep_frames


class DistancePlan(NamedTuple):
    weights: Weights
    rules: tuple[tuple[int, int, int], ...]  # each scale's slack, step and fewest, which count its frames


class DistanceInputs(NamedTuple):
    estimate_0: Tensor  # (items, rows, frames)
    target_0: Tensor
    estimate_1: Tensor | None = None
    target_1: Tensor | None = None
    estimate_2: Tensor | None = None
    target_2: Tensor | None = None
    estimate_3: Tensor | None = None
    target_3: Tensor | None = None
    estimate_4: Tensor | None = None
    target_4: Tensor | None = None
    estimate_5: Tensor | None = None
    target_5: Tensor | None = None
    estimate_6: Tensor | None = None
    target_6: Tensor | None = None
    estimate_7: Tensor | None = None
    target_7: Tensor | None = None
    lengths: Tensor | None = None  # (items)

    def scales(self, plan: DistancePlan) -> list[Scale]:
        features: Any = self[:-1]
        return [Scale(features[2 * index], features[2 * index + 1], *rule) for index, rule in enumerate(plan.rules)]

    def check(self, plan: DistancePlan) -> None:
        if not 1 <= len(plan.rules) <= MOST_SCALES or any(step < 1 for _, step, _ in plan.rules):
            raise ValueError(f"rules={plan.rules} must be 1 to {MOST_SCALES} rules, each with a step of at least 1")
        first = self.estimate_0
        for estimate, target, *_ in self.scales(plan):
            if estimate is None or estimate.dim() != 3:
                raise ValueError("each rule needs an estimate of the shape (items, rows, frames)")
            require_tensor("an estimate", estimate, (first.shape[0], *estimate.shape[1:]), first.dtype, first)
            require_tensor("its target", target, estimate.shape, first.dtype, first)
        if self.lengths is not None:
            require_tensor("lengths", self.lengths, first.shape[:1], torch.int64, first)

    def output_shape(self, plan: DistancePlan) -> tuple[int, ...]:
        return ()

    def portable(self, plan: DistancePlan) -> Tensor:
        terms, counts = [], None
        for estimate, target, slack, step, fewest in self.scales(plan):
            if self.lengths is not None:
                counts = CountInputs(self.lengths).portable(CountPlan(slack, step, fewest)).clamp(max=target.shape[-1])
            terms.append(distance(keep_frames(estimate, counts), keep_frames(target, counts), counts, plan.weights))
        return torch.stack(terms).sum()


_FEATURES = DistanceInputs._fields[:-1]


class _OnCuda:
    @staticmethod
    def forward(inputs: DistanceInputs, plan: DistancePlan) -> Tensor:
        return launchers.distance(inputs.scales(plan), inputs.lengths, plan.weights)

    @staticmethod
    def backward(grad: Tensor, inputs: DistanceInputs, plan: DistancePlan, wanted: tuple[str, ...]) -> dict[str, Any]:
        needed = [name in wanted for name in _FEATURES]
        return dict(
            zip(_FEATURES, launchers.distance_adjoint(grad, inputs.scales(plan), inputs.lengths, plan.weights, needed))
        )


def _inputs(features: Sequence[Tensor], lengths: Tensor | None) -> DistanceInputs:
    absent = [None] * (len(_FEATURES) - len(features))
    tensors: list[Any] = [*features, *absent, lengths]
    return DistanceInputs(*tensors)


def _example(plan: DistancePlan, *_: Any) -> DistanceInputs:
    steps = [step for _, step, _ in plan.rules]
    features = [noise(3, 8, 150, seed=seed).exp() for seed in range(2 * len(steps))]
    return _inputs(features, torch.tensor([200 * max(steps), 70 * max(steps), 70 * min(steps)]))


_WEIGHTS = tuple(f"weights.{name}" for name in ("l1", "l2", "log_l1", "log_l2", "convergence", "floor", "offset"))
DISTANCE = Op(
    "distance",
    DistanceInputs,
    DistancePlan,
    {"cuda": Kernel(_OnCuda, (*_WEIGHTS, "rules"), gradients=_FEATURES)},
    probe=Probe(_example),
)


def distances(backend: str, scales: Sequence[Scale], lengths: Tensor | None, weights: Weights) -> list[Tensor]:
    """Terms that add up to the distance at all these scales."""
    terms = []
    for first in range(0, len(scales), MOST_SCALES):
        group = scales[first : first + MOST_SCALES]
        plan = DistancePlan(weights, tuple([(scale.slack, scale.step, scale.fewest) for scale in group]))
        features = [one for scale in group for one in (scale.estimate, scale.target)]
        terms.append(DISTANCE(backend, _inputs(features, lengths), plan))
    return terms
