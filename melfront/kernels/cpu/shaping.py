"""What Kaldi and HTK do to each frame on its own: remove its mean, take its energy, pre-emphasise it.

Sums rotate through four accumulators, so that no addition waits for the one before.
"""

from typing import Any

from melfront.kernels.cpu.compiler import helper
from melfront.kernels.cpu.records import RAW, WINDOWED
from melfront.kernels.cpu.vector import LANES, fma, ints, load, splat, store


@helper
def frame_mean(layout: Any, table: Any) -> Any:
    a = b = c = d = splat(0)
    if layout.remove_dc:
        places = ints(layout.places)
        for n in range(layout.win):
            a, b, c, d = b, c, d, a + load(table, places[n])
    return ((a + b) + (c + d)) / splat(layout.win)


@helper
def shape_frames(layout: Any, table: Any, mean: Any, window: Any, frame: Any) -> Any:
    """Write the frames, ready for the window, to `frame`; return their energy."""
    places, emphasis = ints(layout.places), splat(-layout.frame_emphasis)
    a = b = c = d = splat(0)
    previous = load(table, places[0]) - mean
    for n in range(layout.win):
        sample = load(table, places[n]) - mean
        store(frame, n * LANES, fma(emphasis, previous, sample))
        a, b, c, d, previous = b, c, d, fma(sample, sample, a), sample
    if layout.energy == WINDOWED:
        a = b = c = d = splat(0)
        for n in range(layout.win):
            sample = load(frame, n * LANES) * splat(window[n])
            a, b, c, d = b, c, d, fma(sample, sample, a)
    return (a + b) + (c + d)


@helper
def shape_frames_adjoint(
    layout: Any, table: Any, mean: Any, window: Any, frame: Any, energy_grad: Any, grad: Any
) -> None:
    """Turn `grad` from the shaped frames' gradient into the raw frames'."""
    win, places, emphasis = layout.win, ints(layout.places), splat(-layout.frame_emphasis)
    twice, raw = energy_grad + energy_grad, layout.energy == RAW
    if layout.energy == WINDOWED:
        for n in range(win):
            gain = twice * splat(window[n] * window[n])
            store(grad, n * LANES, fma(gain, load(frame, n * LANES), load(grad, n * LANES)))
    store(grad, win * LANES, splat(0))
    store(grad, 0, fma(emphasis, load(grad, 0), load(grad, 0)))
    a = b = c = d = splat(0)
    for n in range(win):
        value = fma(emphasis, load(grad, (n + 1) * LANES), load(grad, n * LANES))
        if raw:
            value = fma(twice, load(table, places[n]) - mean, value)
        store(grad, n * LANES, value)
        a, b, c, d = b, c, d, a + value
    if layout.remove_dc:
        mean_grad = ((a + b) + (c + d)) / splat(win)
        for n in range(win):
            store(grad, n * LANES, load(grad, n * LANES) - mean_grad)
