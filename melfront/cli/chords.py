"""melfront chords"""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

app = typer.Typer(help="Recognise major and minor chords.", no_args_is_help=True)


@app.command()
def train(
    folder: Annotated[Path, Argument(help="Audio files, each with a .lab beside it.")],
    out: Annotated[Path, Option("--out", "--output", "-o", help="The model, a JSON file.")],
) -> None:
    """Learn the 24 major and minor chords from labelled audio."""
    from melfront.music import ChordModel
    from melfront.music.pieces import read_annotated

    if out.is_dir():
        raise ValueError(f"{out} is a folder: the model is one file")
    model = ChordModel.train(read_annotated(folder))
    out.parent.mkdir(parents=True, exist_ok=True)
    model.save(out)
    print(f"{len(model.chords)} examples of {len(model.chords.unique())} chords: {out}")


@app.command()
def label(
    audio: Annotated[Path, Argument(help="An audio file.")],
    model: Annotated[Path | None, Option(help="From `chords train`; by default, synthesised chords.")] = None,
) -> None:
    """Print a piece's chords as .lab lines: start, end, chord."""
    from rich import progress as bars
    from rich.console import Console

    from melfront.music import ChordModel
    from melfront.music.labelling import label_blocks
    from melfront.music.labels import as_lab
    from melfront.music.pieces import stream_piece

    console = Console(stderr=True)
    columns = bars.BarColumn(), bars.TaskProgressColumn(), "{task.description}", bars.TimeRemainingColumn()
    bar = bars.Progress(*columns, console=console, auto_refresh=False, transient=True, disable=not console.is_terminal)
    task = bar.add_task("loading the model", total=None)

    def report(done: float, total: float | None) -> None:
        if total is None:
            bar.update(task, description=f"{done / 60:.1f} minutes read", refresh=True)
        else:
            bar.update(task, completed=done, total=total, description="labelled", refresh=True)

    with bar:
        recogniser = ChordModel.synthetic() if model is None else ChordModel.load(model)
        segments = label_blocks(lambda: stream_piece(audio), recogniser.residuals, recogniser.profile, report)
    print(as_lab(segments), end="")
