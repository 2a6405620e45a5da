"""The `melfront` command. Each file parses, calls and prints; torch loads only once a command runs."""

import os
import sys
import warnings

import typer

from melfront.cli import chords, compare, export, extract, live, options, plot
from melfront.cli.messages import explanation, printable

app = typer.Typer(
    help="A fast, exact, differentiable MFCC front-end for PyTorch.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.command()(extract.extract)
app.command()(export.export)
app.command()(options.presets)
app.command()(plot.plot)
app.command()(live.live)
app.add_typer(compare.app, name="compare")
app.add_typer(chords.app, name="chords")


def main() -> None:
    """Run a command. What the user can put right is reported in a line, with no traceback."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # NumPy's own pool would only crowd the workers
    warnings.formatwarning = lambda message, *_, **__: f"warning: {printable(str(message))}\n"  # type: ignore[assignment]
    try:
        app()
    except Exception as error:
        if (text := explanation(error)) is None:
            raise
        print(f"error: {printable(text)}", file=sys.stderr)
        sys.exit(1)
