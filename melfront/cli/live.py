"""melfront live"""

import sys
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from melfront.cli.options import Channel, Checkpoint, Config, Preset, SampleRate, build_module

if TYPE_CHECKING:
    import numpy as np


def _from_standard_input() -> Iterator["np.ndarray"]:
    import numpy as np

    data = b""
    while arrived := sys.stdin.buffer.read1(8192):  # type: ignore[union-attr,attr-defined]
        data += arrived
        yield np.frombuffer(data, "<i2", len(data) // 2).astype(np.int16)
        data = data[len(data) // 2 * 2 :]


def _from_file(path: str, rate: int, channel: int | None, paced: bool) -> Iterator["np.ndarray"]:
    from melfront.audio import AudioError, read_blocks

    step, due = max(rate // 30, 1), time.monotonic()
    try:
        for block in read_blocks(path, rate, channel):
            for start in range(0, len(block), step):
                due += len(block[start : start + step]) / rate
                time.sleep(max(due - time.monotonic(), 0) if paced else 0)
                yield block[start : start + step]
    except AudioError as error:
        raise AudioError(f"{path}: {error}") from None


def _frames(stream: Any, chunks: Iterator["np.ndarray"]) -> Iterator["np.ndarray"]:
    import torch

    for chunk in chunks:
        yield stream.push(torch.from_numpy(chunk)).t().numpy()
    yield stream.flush().t().numpy()


def _draw(batches: Iterator["np.ndarray"], seconds_per_frame: float) -> None:
    """One bar a row, from the centre line; each row is scaled by its own largest value so far."""
    import numpy as np
    from rich.bar import Bar
    from rich.live import Live
    from rich.table import Table

    reach, count = np.float32(1e-6), 0
    with Live(auto_refresh=False) as screen:
        for frames in filter(len, batches):
            reach, count = np.maximum(reach, np.abs(frames).max(0)), count + len(frames)
            table = Table("", "", f"{count * seconds_per_frame:.1f} s", box=None, expand=True)
            table.columns[1].justify, table.columns[1].min_width, table.columns[2].ratio = "right", 8, 1
            for row, (value, share) in enumerate(zip(frames[-1], frames[-1] / reach)):
                bar = Bar(2, 1 + min(share, 0), 1 + max(share, 0), color="cyan" if share > 0 else "magenta")
                table.add_row(str(row), f"{value:.2f}", bar)
            screen.update(table, refresh=True)


def live(
    audio: Annotated[
        str, Argument(help="An audio file, or - for raw mono 16-bit little-endian PCM on standard input.")
    ],
    preset: Preset = None,
    sample_rate: SampleRate = None,
    config: Config = None,
    checkpoint: Checkpoint = None,
    channel: Channel = None,
    fast: Annotated[bool, Option("--fast", help="Do not slow a file to its playing speed.")] = False,
) -> None:
    """Show the coefficients as moving bars. Piped, print a line a frame. A preset's top_db is left out."""
    import torch

    import melfront
    from melfront.layers.pipeline import chain_of

    module = build_module(preset, config, checkpoint, sample_rate=sample_rate, forced={"top_db": None}).eval()
    stream, rate = melfront.Stream(module), module.sample_rate
    module(torch.zeros(rate))  # the kernel loads before the clock starts
    batches = _frames(stream, _from_standard_input() if audio == "-" else _from_file(audio, rate, channel, not fast))
    if sys.stdout.isatty():
        _draw(batches, chain_of(module).frame_period)
    else:
        for frames in batches:
            sys.stdout.writelines(" ".join(f"{value:.4f}" for value in frame) + "\n" for frame in frames)
            sys.stdout.flush()
