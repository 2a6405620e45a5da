"""melfront plot"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from melfront.cli.options import Channel, Checkpoint, Config, Preset, SampleRate, build_module


def plot(
    audio: Annotated[Path, Argument(help="An audio file.")],
    out: Annotated[Path, Option("--out", "--output", "-o", help="The picture: .png, .pdf or .svg.")] = Path(
        "stages.png"
    ),
    preset: Preset = None,
    sample_rate: SampleRate = None,
    config: Config = None,
    checkpoint: Checkpoint = None,
    channel: Channel = None,
    seconds: Annotated[float, Option(help="Draw at most this much, from the start.", min=0.01, max=600)] = 60.0,
    filterbank: Annotated[bool, Option("--filterbank", help="Draw the filters, fixed beside learned.")] = False,
) -> None:
    """Draw each stage from the waveform to the coefficients."""
    import torch

    import melfront.plot
    from melfront.audio import read

    module = build_module(preset, config, checkpoint, sample_rate=sample_rate)
    if filterbank:
        figure = melfront.plot.filterbank(module)
    else:
        figure = melfront.plot.stages(module, torch.from_numpy(read(audio, module.sample_rate, channel, seconds)))
    if not out.suffix[1:]:  # else Matplotlib would add this itself
        out = out.with_name(out.name.rstrip(".") + ".png")
    out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(out, dpi=110)
    print(out)
