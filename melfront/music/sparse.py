"""The sparse representation classifier."""

import torch
from torch import Tensor
from torch.nn.functional import normalize, one_hot

_GAP, _MOST_STEPS, _BATCH = 1e-8, 60, 64
_ERROR_COST = 0.7


def _step_length(values: Tensor, direction: Tensor) -> Tensor:
    """The largest step up to 1 that keeps each row positive."""
    return 1 / (-direction / values).amax(1, keepdim=True).clamp(min=1)


def _interior_point(rows: Tensor, outer_products: Tensor, b: Tensor) -> Tensor:
    """Mehrotra's predictor-corrector for min sum(z) with A z = b and z >= 0, for each row of `b` at once.

    A is [rows, -rows], so z holds the positive and the negative part of the answer. `rows` are orthonormal, so the
    start below is feasible for the problem and its dual, and every step stays so.
    """
    a, (rank, count) = torch.cat([rows, -rows], 1), rows.shape
    z = b @ a
    z = z.clamp(min=0) + z.abs().mean(1, keepdim=True) + 1e-12
    slack = torch.ones_like(z)
    for _ in range(_MOST_STEPS):
        gap = (z * slack).sum(1, keepdim=True)
        if not (active := gap > _GAP * (1e-3 + z.sum(1, keepdim=True))).any():
            break
        # The normal equations' matrix, A diag(ratio) A', is a weighted sum of the columns' outer products.
        ratio, primal_residual = z / slack, b - z @ a.t()
        normal = ((ratio[:, :count] + ratio[:, count:]) @ outer_products).reshape(-1, rank, rank)
        normal.diagonal(dim1=1, dim2=2).mul_(1 + 1e-14)
        # `complementarity` is the wanted change in z * slack, over slack. The predictor aims at a gap of zero.
        lu, complementarity = torch.linalg.lu_factor_ex(normal)[:2], -z
        for is_predictor in (True, False):
            right_side = primal_residual - complementarity @ a.t()
            d_slack = -torch.linalg.lu_solve(*lu, right_side.unsqueeze(2)).squeeze(2) @ a
            d_z = complementarity - ratio * d_slack
            primal_step, dual_step = _step_length(z, d_z), _step_length(slack, d_slack)
            if is_predictor:
                affine_gap = ((z + primal_step * d_z) * (slack + dual_step * d_slack)).sum(1, keepdim=True)
                centring = (affine_gap / gap) ** 3
                complementarity = (centring * gap / (2 * count) - d_z * d_slack) / slack - z
        z = torch.where(active, z + 0.99 * primal_step * d_z, z)
        slack = torch.where(active, slack + 0.99 * dual_step * d_slack, slack)
    return z[:, :count] - z[:, count:]


def basis_pursuit(atoms: Tensor, targets: Tensor) -> Tensor:
    """(targets, atoms): for each row of `targets`, the x of least L1 norm for which x @ atoms is nearest to it."""
    basis, singular, rows = torch.linalg.svd(atoms.t(), full_matrices=False)
    kept = singular > 1e-7 * singular[0]
    rows, b = rows[kept], targets @ basis[:, kept] / singular[kept]
    outer_products = (rows[:, None] * rows[None]).flatten(0, 1).t().contiguous()
    return torch.cat([_interior_point(rows, outer_products, batch) for batch in b.split(_BATCH)])


def class_residuals(examples: Tensor, classes: Tensor, n_classes: int, targets: Tensor) -> Tensor:
    """(targets, n_classes): what is left of each unit target when only one class's part of x rebuilds it.

    Noise gets atoms of its own, one for each value, so that the examples need not explain it: the problem is
    min |x| + _ERROR_COST |e| with target = x @ examples + e.
    """
    atoms, members = normalize(examples, dim=1), one_hot(classes, n_classes).bool().t()
    pieces, with_errors = [], torch.cat([atoms, torch.eye(atoms.shape[1], dtype=atoms.dtype) / _ERROR_COST])
    for batch in normalize(targets, dim=1).split(16 * _BATCH):
        x = basis_pursuit(with_errors, batch)[:, : len(atoms)]
        pieces.append(torch.stack([(batch - x[:, own] @ atoms[own]).norm(dim=1) for own in members], 1))
    return torch.cat(pieces).masked_fill(~members.any(1), torch.inf)
