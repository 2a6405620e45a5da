"""melfront compare"""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

app = typer.Typer(help="Compare MFCCs across implementations, or under MP3.", no_args_is_help=True)

Inputs = Annotated[list[Path], Argument(help="Audio files and folders, lossless if possible.")]
Out = Annotated[Path, Option("--out", "--output", "-o", help="The folder for CSV files and figures.")]
Presets = Annotated[
    list[str] | None,
    Option("--preset", "--presets", help="Repeat it, or use commas; by default davis, htk, auditory_toolbox and isp."),
]


def _run(comparison: str, inputs: list[Path], out: Path, presets: list[str] | None) -> None:
    from melfront import music
    from melfront.music.pieces import read_pieces
    from melfront.music.study import PAPER_PRESETS

    if out.exists() and not out.is_dir():
        raise ValueError(f"{out} is a file: the output must be a folder")
    names = [name.strip() for given in presets or PAPER_PRESETS for name in given.split(",")]
    getattr(music, comparison)(read_pieces(inputs), out, names)
    print(out)


@app.command()
def implementations(inputs: Inputs, out: Out, presets: Presets = None) -> None:
    """Correlate the coefficients of several implementations, one with one and one with all."""
    _run("compare_implementations", inputs, out, presets)


@app.command()
def codecs(inputs: Inputs, out: Out, presets: Presets = None) -> None:
    """Correlate each coefficient before and after LAME: 64, 128 and 320 kbit/s at 44.1 kHz, and at 22.05 kHz 64, 128
    and 160, the most that MP3 has there."""
    _run("compare_codecs", inputs, out, presets)
