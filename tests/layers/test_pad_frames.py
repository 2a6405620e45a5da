"""Cutting and padding of frames."""

import pytest
import torch

import melfront

NAN = float("nan")


@pytest.mark.parametrize(
    ("options", "expected", "counts"),
    [
        ({"frames": 4}, [[1, 2, 3, 4], [6, 9, 9, 9], [9, 9, 9, 9]], [4, 4, 4]),
        ({"frames": 6}, [[1, 2, 3, 4, 5, 9], [6, 9, 9, 9, 9, 9], [9] * 6], [6, 6, 6]),
        ({"frames": 4, "keep_lengths": True}, [[1, 2, 3, 4], [6, 9, 9, 9], [9, 9, 9, 9]], [4, 1, 0]),
        ({"multiple": 3}, [[1, 2, 3, 4, 5, 9], [6, 9, 9, 0, 0, 0], [0] * 6], [6, 3, 0]),
        ({"multiple": 3, "keep_lengths": True}, [[1, 2, 3, 4, 5, 9], [6, 9, 9, 9, 9, 9], [9] * 6], [5, 1, 0]),
        ({"multiple": 2, "round_down": True}, [[1, 2, 3, 4], [0] * 4, [0] * 4], [4, 0, 0]),
    ],
)
def test_the_fill_and_the_counts(options, expected, counts):
    features = torch.tensor([[1, 2, 3, 4, 5], [6, NAN, NAN, NAN, NAN], [NAN] * 5]).unsqueeze(1)
    layer = melfront.PadFrames(fill=9, **options)
    assert layer(features, [5, 1, 0]).squeeze(1).tolist() == expected
    assert layer.frame_lengths([5, 1, 0]).tolist() == counts
    assert layer(features[0]).tolist() == expected[:1]


def test_no_frames_become_the_fill():
    assert melfront.PadFrames(2, fill=1)(torch.zeros(1, 0)).tolist() == [[1, 1]]


def test_contradictions_are_refused():
    with pytest.raises(ValueError, match="give one"):
        melfront.PadFrames(8, multiple=4)
    with pytest.raises(ValueError, match="must come after"):
        melfront.Pipeline(melfront.MFCC(16000), melfront.PadFrames(8, keep_lengths=True), melfront.CMVN())
