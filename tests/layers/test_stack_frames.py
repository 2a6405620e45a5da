"""Stacks of frames, against a loop over each item alone."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import melfront


def stacked(item, size, stride, left, edge, order):
    rows, count = item.shape
    stacks = []
    for start in range(-left, count - left, stride):
        if edge == "drop" and start + size > count:
            break
        frames = [
            item[:, min(max(t, 0), count - 1)] if 0 <= t < count or edge == "replicate" else torch.zeros(rows)
            for t in range(start, start + size)
        ]
        stacks.append(torch.stack(frames, int(order == "rows")).flatten())
    return torch.stack(stacks, 1) if stacks else torch.zeros(rows * size, 0)


@given(
    st.integers(1, 7),
    st.integers(1, 7),
    st.integers(0, 6),
    st.sampled_from(["drop", "zeros", "replicate"]),
    st.sampled_from(["frames", "rows"]),
    st.lists(st.integers(0, 20), min_size=1, max_size=3),
)
def test_each_item_is_stacked_as_if_alone(size, stride, left, edge, order, counts):
    left = 0 if edge == "drop" else left % size
    layer = melfront.StackFrames(size, stride, left=left, edge=edge, order=order)
    features = torch.randn(len(counts), 3, max(counts))
    for item, count in zip(features, counts):
        item[:, count:] = float("nan")
    result = layer(features, counts)
    assert result.shape[-1] == layer.frame_lengths(counts).max()
    for ours, stacks, item, count in zip(result, layer.frame_lengths(counts), features, counts):
        expected = stacked(item[:, :count], size, stride, left, edge, order)
        assert torch.equal(ours[:, :stacks], expected)
        assert torch.equal(layer(item[:, :count]), expected)
        assert not ours[:, stacks:].any()


def test_the_gradient_counts_each_use_of_a_frame():
    features = torch.zeros(1, 8, requires_grad=True)
    melfront.StackFrames(7, 6, left=3, edge="replicate")(features).sum().backward()
    assert features.grad.tolist() == [[4, 1, 1, 2, 1, 1, 1, 3]]  # frames -3 ... 3 and 3 ... 9


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"left": 3, "edge": "zeros"}, "below size"), ({"left": 1}, "edge="), ({"stride": 0}, "from")],
)
def test_impossible_stacks_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        melfront.StackFrames(3, **options)
