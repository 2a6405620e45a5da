"""Seeded random cases for the kernels of the stages, each against its definition in float64. The host build, the
emulator and a GPU all run the same ones."""

import random

import torch

from melfront.config.postprocessing import PadFramesConfig, StackFramesConfig
from melfront.kernels.cuda import distance, rows
from melfront.portable import cmvn, deltas, pad_frames, pcen, stack_frames
from melfront.portable import distance as portable_distance
from melfront.portable.framing import keep_frames
from tests.helpers import relative_error

TOLERANCE = 1e-5


class Case:
    """Features with NaN in their padding, and counts that may lie outside the row, as they may on a device."""

    def __init__(self, seed, device="cpu", frames=None):
        self.draw, self.device = random.Random(seed), device
        self.generator = torch.Generator().manual_seed(seed)
        sizes = [(1, 5), (20, 70), (70, 200), (1025, 1100)][seed % 4]
        self.frames = frames or self.draw.randint(*sizes)
        self.leading, self.rows = self.draw.choice([((2,), 3), ((3,), 1), ((), 2), ((2, 2), 1)])
        if self.frames > 1000:
            self.leading, self.rows = (2,), 1
        self.counts = self.clamped = None
        if self.draw.random() < 0.8:
            count = torch.Size(self.leading).numel()
            odd = [0, 1, -3, self.frames, 2**40]
            counts = [self.draw.choice([self.draw.randint(1, self.frames)] * 7 + odd) for _ in range(count)]
            counts[0] = self.draw.randint(self.frames - self.frames // 20, self.frames)
            self.counts = torch.tensor(counts).view(self.leading)
            self.clamped = self.counts.clamp(0, self.frames)

    def normal(self, *shape):
        return torch.randn(shape or (*self.leading, self.rows, self.frames), generator=self.generator)

    def flag(self):
        return self.draw.random() < 0.5

    def on_device(self, values):
        return [value.to(self.device) if isinstance(value, torch.Tensor) else value for value in values]

    def check(self, kernel, adjoint, definition, features, *options, tolerance=TOLERANCE):
        exact = features.double().requires_grad_()
        expected = definition(exact, self.clamped, *options)
        grad = self.normal(*expected.shape)
        (expected_grad,) = torch.autograd.grad(expected, exact, grad.double())
        inputs = self.on_device([keep_frames(features, self.clamped, torch.nan), self.counts, *options])
        output, features_grad = kernel(*inputs), adjoint(grad.to(self.device), *inputs)
        assert relative_error(output, expected) <= tolerance
        # A window of two frames has a gradient of 0, so there the error is taken relative to what came in.
        error = (features_grad.cpu() - expected_grad).norm()
        assert error <= tolerance * max(expected_grad.norm(), grad.norm())
        assert torch.equal(keep_frames(features_grad.cpu(), self.clamped), features_grad.cpu())


def on_top_rows(definition):
    def stage(features, counts, *options):
        top = options[-1] or features.shape[-2]
        normalised = definition(features[..., :top, :], counts, *options[:-1])
        return torch.cat([normalised, keep_frames(features[..., top:, :], counts)], -2)

    return stage


def _check_cmvn(case, window, min_window, center):
    eps, eps_mode = case.draw.choice([1e-10, 1e-5, 0.5]), case.draw.choice(["floor", "variance", "std"])
    if 0 < min(window, case.frames if center else min_window) < 8:
        eps = 0.5  # a few frames can lie so close that no float32 gradient is exact
    options = case.draw.random() < 0.8, case.flag(), eps, eps_mode, window, min_window, center, case.draw.randint(0, 2)
    features = case.normal() + case.draw.choice([0, -16, 1000])
    case.check(rows.cmvn, rows.cmvn_adjoint, on_top_rows(cmvn.standardise), features, *options)


def item_cmvn(case):
    _check_cmvn(case, 0, 0, False)


def sliding_cmvn(case):
    sizes = [case.draw.randint(*case.draw.choice([(1, 8), (28, 36), (40, 130), (300, 600)])) for _ in range(2)]
    _check_cmvn(case, *sizes, case.flag())


def fixed_cmvn(case):
    top = case.draw.randint(0, case.rows)
    size = case.draw.choice([1, top or case.rows])
    options = case.normal(size, 1), case.normal(size, 1).exp(), top
    case.check(rows.fixed_cmvn, rows.fixed_cmvn_adjoint, on_top_rows(cmvn.standardise_by), case.normal(), *options)


def any_deltas(case):
    options = case.draw.choice([1, 2, 2, 3, 8]), case.draw.choice([1, 2, 3, 9]), case.flag()
    case.check(rows.deltas, rows.deltas_adjoint, deltas.append_deltas, case.normal(), *options)


def stacking(case):
    size, edge = case.draw.randint(1, 9), case.draw.choice(["drop", "zeros", "replicate"])
    left = 0 if edge == "drop" else case.draw.randrange(size)
    config = StackFramesConfig(size=size, stride=case.draw.choice([1, size, 4, 11]), left=left, edge=edge)
    options = size, config.stride, left, config.slack, edge == "replicate", case.flag()
    case.check(rows.stack_frames, rows.stack_frames_adjoint, stack_frames.stack_frames, case.normal(), *options)


def padding(case):
    fixed, multiple = case.draw.choice([(case.draw.randint(1, 2 * case.frames), 1), (0, case.draw.randint(1, 40))])
    slack = PadFramesConfig(multiple=multiple, round_down=case.flag()).slack
    options = fixed, multiple, slack, case.draw.choice([0.0, -11.5]), case.flag()
    case.check(rows.pad_frames, rows.pad_frames_adjoint, pad_frames.pad_frames, case.normal(), *options, tolerance=0)


def _energies(case):
    """They span 100 dB, with some silence."""
    return (4 * case.normal()).exp() * (case.normal() > -1)


def fixed_pcen(case):
    power, bias, form = case.draw.choice([(0.5, 2.0, "root"), (1.5, 0.1, "root"), (0, 2.0, "log"), (0.3, 0, "power")])
    settings = torch.tensor([[case.draw.uniform(0.3, 1), power, case.draw.choice([1e-5, 0.025, 0.6, 1]), bias]])

    def definition(features, counts, settings, offsets, reach, *options):
        return pcen.normalise_items(features, counts, settings.double().view(4, 1, 1), *options, 24, form)

    def adjoint(*inputs):
        return rows.pcen_adjoint(*inputs, False)[0]

    options = settings.view(4, 1, 1), None, 1.0, case.draw.choice([1.0, 2.0**31]), case.draw.choice([1e-6, 0.1])
    # With b = 1 and a gain near 1, the two paths from a frame to its own output nearly cancel.
    case.check(rows.pcen, adjoint, definition, _energies(case), *options, tolerance=1e-4)


def learned_pcen(case):
    start, offsets = torch.tensor([[0.9, 0.5, 0.025, 2.0]]), case.normal(4, case.draw.choice([1, case.rows]))
    features, grad = _energies(case), case.normal()
    exact = features.double().requires_grad_(), offsets.double().requires_grad_()
    settings = pcen.learned_settings(start.double().view(4, 1, 1), exact[1], 6.0)
    expected = pcen.normalise_items(exact[0], case.clamped, settings, 3.0, 1e-6, 24, "root")
    expected_grads = torch.autograd.grad(expected, [*exact, settings], grad.double())

    grad, *inputs = case.on_device(
        [keep_frames(one, case.clamped, torch.nan) for one in (grad, features)] + [case.counts]
    )
    as_offsets, as_settings = (start, offsets), (settings.detach().float(), None)
    for given, learned_grad in [(as_offsets, expected_grads[1]), (as_settings, expected_grads[2])]:
        arguments = *inputs, *case.on_device(given), 6.0, 3.0, 1e-6
        ours = rows.pcen(*arguments), *rows.pcen_adjoint(grad, *arguments, True)
        for result, right in zip(ours, (expected, expected_grads[0], learned_grad), strict=True):
            assert relative_error(result, right) <= TOLERANCE


def loss_distance(case):
    draw, items = case.draw, case.draw.randint(1, 3)
    terms = [draw.choice([0.0, 0.3, 2.0]) for _ in range(4)]
    weights = portable_distance.Weights(terms[0] or 1.0, *terms[1:], *(draw.choice([0.0, 0.5]) for _ in range(2)), 1e-3)
    lengths = torch.tensor([draw.choice([-1, 0, 1, 2**40, draw.randint(1, case.frames)]) for _ in range(items)])
    lengths[0] = draw.randint(1, case.frames)
    scales, exact, expected = [], [], 0
    for _ in range(draw.choice([1, 3, 8])):
        slack, step, fewest, n_rows = draw.randint(-2, 4), draw.randint(1, 4), draw.randint(0, 1), draw.randint(1, 3)
        frames = max((case.frames + slack) // step, fewest)
        counts = (
            (((lengths + slack) // step).clamp(fewest, frames) * (lengths > 0)) if case.counts is not None else None
        )
        pair = [case.normal(items, n_rows, frames).exp() for _ in range(2)]
        pair[1][..., ::3] = pair[0][..., ::3]  # where an absolute value has its kink
        exact += [one.double().requires_grad_() for one in pair]
        expected += portable_distance.distance(*(keep_frames(one, counts) for one in exact[-2:]), counts, weights)
        given = [keep_frames(one, counts, torch.nan) for one in pair]
        scales.append(distance.Scale(*case.on_device(given), slack, step, fewest))

    (lengths,) = case.on_device([None if case.counts is None else lengths])
    loss_grad = torch.tensor(-3.0, device=case.device)
    grads = distance.distance_adjoint(loss_grad, scales, lengths, weights, [True] * len(exact))
    assert relative_error(distance.distance(scales, lengths, weights), expected) <= TOLERANCE
    for ours, right in zip(grads, torch.autograd.grad(-3 * expected, exact), strict=True):
        assert relative_error(ours, right) <= TOLERANCE


CHECKS = {
    check.__name__: check
    for check in (
        item_cmvn,
        sliding_cmvn,
        fixed_cmvn,
        any_deltas,
        stacking,
        padding,
        fixed_pcen,
        learned_pcen,
        loss_distance,
    )
}
