"""The sparse representation classifier."""

import torch
from torch import Tensor
from torch.nn.functional import normalize, one_hot

_GAP, _MOST_STEPS, _BATCH = 1e-8, 60, 64
_ERROR_COST = 0.7


def _longest_step(values: Tensor, change: Tensor) -> Tensor:
    """The largest step up to 1 that keeps each row positive."""
    return 1 / (-change / values).amax(1, keepdim=True).clamp(min=1)


def _interior_point(rows: Tensor, outer: Tensor, goal: Tensor) -> Tensor:
    """Mehrotra's predictor-corrector for min sum(z) with [rows, -rows] z = goal and z >= 0, for each goal at once.

    `rows` are orthonormal, so the start below is feasible for the problem and its dual, and every step stays so.
    """
    both, (rank, count) = torch.cat([rows, -rows], 1), rows.shape
    z = goal @ both
    z = z.clamp(min=0) + z.abs().mean(1, keepdim=True) + 1e-12
    slack = torch.ones_like(z)
    for _ in range(_MOST_STEPS):
        gap = (z * slack).sum(1, keepdim=True)
        if not (live := gap > _GAP * (1e-3 + z.sum(1, keepdim=True))).any():
            break
        ratio, missing = z / slack, goal - z @ both.t()
        normal = ((ratio[:, :count] + ratio[:, count:]) @ outer).reshape(-1, rank, rank)
        normal.diagonal(dim1=1, dim2=2).mul_(1 + 1e-14)
        factor, aim = torch.linalg.lu_factor_ex(normal)[:2], -z
        for is_predictor in (True, False):
            dual_change = torch.linalg.lu_solve(*factor, (missing - aim @ both.t()).unsqueeze(2)).squeeze(2)
            slack_change = -dual_change @ both
            z_change = aim - ratio * slack_change
            z_step, slack_step = _longest_step(z, z_change), _longest_step(slack, slack_change)
            if is_predictor:
                reached = ((z + z_step * z_change) * (slack + slack_step * slack_change)).sum(1, keepdim=True)
                aim = ((reached / gap) ** 3 * gap / (2 * count) - z_change * slack_change) / slack - z
        z = torch.where(live, z + 0.99 * z_step * z_change, z)
        slack = torch.where(live, slack + 0.99 * slack_step * slack_change, slack)
    return z[:, :count] - z[:, count:]


def least_l1(atoms: Tensor, targets: Tensor) -> Tensor:
    """(targets, atoms): for each row of `targets`, the x of least L1 norm for which x @ atoms is nearest to it."""
    basis, singular, rows = torch.linalg.svd(atoms.t(), full_matrices=False)
    kept = singular > 1e-7 * singular[0]
    rows, goals = rows[kept], targets @ basis[:, kept] / singular[kept]
    outer = (rows[:, None] * rows[None]).flatten(0, 1).t().contiguous()
    return torch.cat([_interior_point(rows, outer, batch) for batch in goals.split(_BATCH)])


def class_residuals(examples: Tensor, classes: Tensor, n_classes: int, targets: Tensor) -> Tensor:
    """(targets, n_classes): what is left of each unit target when only one class's part of x rebuilds it.

    Noise gets atoms of its own, one for each value, so that the examples need not explain it: the problem is
    min |x| + _ERROR_COST |e| with target = x @ examples + e.
    """
    atoms, members = normalize(examples, dim=1), one_hot(classes, n_classes).bool().t()
    pieces, with_errors = [], torch.cat([atoms, torch.eye(atoms.shape[1], dtype=atoms.dtype) / _ERROR_COST])
    for batch in normalize(targets, dim=1).split(16 * _BATCH):
        x = least_l1(with_errors, batch)[:, : len(atoms)]
        pieces.append(torch.stack([(batch - x[:, own] @ atoms[own]).norm(dim=1) for own in members], 1))
    return torch.cat(pieces).masked_fill(~members.any(1), torch.inf)
