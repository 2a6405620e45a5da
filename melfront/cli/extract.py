"""melfront extract"""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from melfront.cli.messages import printable
from melfront.cli.options import Channel, Checkpoint, Config, Preset, SampleRate, build_module, feature_option


def _input_option(text: str, *names: str) -> Any:
    return Option(*names, help=text, rich_help_panel="Inputs")


def _totals(summary: Any) -> str:
    rarer = {
        "listed twice": summary.repeated,
        "passed over as not audio": summary.passed_over,
        "no longer listed": summary.unlisted,
        "pruned": summary.pruned,
        "relabelled": summary.relabelled,
    }
    return (
        f"{summary.written} written ({summary.hours:.2f} hours), {summary.skipped} already done, "
        f"{len(summary.failures)} failed" + "".join(f", {count} {what}" for what, count in rarer.items() if count)
    )


def extract(
    inputs: Annotated[list[Path], Argument(help="Audio files, folders, manifests, shards or Kaldi data directories.")],
    out: Annotated[Path, Option("--out", "--output", "-o", help="The feature folder.")],
    preset: Preset = None,
    sample_rate: SampleRate = None,
    log_mel: Annotated[bool | None, feature_option("Stop before the DCT, or not.", "--log-mel/--mfcc")] = None,
    n_mfcc: Annotated[int | None, feature_option("Coefficients.")] = None,
    n_mels: Annotated[int | None, feature_option("Bands.")] = None,
    n_fft: Annotated[int | None, feature_option("FFT size.")] = None,
    win_length: Annotated[int | None, feature_option("Window, in samples.")] = None,
    hop_length: Annotated[int | None, feature_option("Hop, in samples.")] = None,
    f_min: Annotated[float | None, feature_option("Lowest frequency, in Hz.")] = None,
    f_max: Annotated[float | None, feature_option("Highest frequency, in Hz.")] = None,
    cmvn: Annotated[bool, feature_option("Normalise each item's mean and variance.", "--cmvn")] = False,
    deltas: Annotated[int, feature_option("Then append this many orders of deltas.")] = 0,
    config: Config = None,
    checkpoint: Checkpoint = None,
    file_format: Annotated[str, Option("--format", help="npy, ark or htk.")] = "npy",
    dtype: Annotated[str, Option(help="float32, or float16 to halve a folder of npy files.")] = "float32",
    cmvn_stats: Annotated[bool, Option("--cmvn-stats", help="Also write the corpus's CMVN statistics.")] = False,
    channel: Channel = None,
    root: Annotated[Path | None, _input_option("The folder that a manifest's relative paths start from.")] = None,
    columns: Annotated[
        str | None, _input_option("Which column is the path, id, start, end or duration: path=file,start=begin:ms")
    ] = None,
    allow_pipes: Annotated[bool, _input_option("Run the shell commands in a manifest.", "--allow-pipes")] = False,
    prune: Annotated[bool, _input_option("Delete the items that no input lists any more.", "--prune")] = False,
    jobs: Annotated[int | None, Option("--jobs", "-j", help="Worker processes; by default one a core.")] = None,
    device: Annotated[
        str | None, Option(help="cpu, cuda, cuda:0,cuda:1 or cuda:all. By default cpu, or cuda for a GPU back end.")
    ] = None,
    backend: Annotated[str | None, Option(help="auto, portable, numba, cuda or triton.")] = None,
    scheduler: Annotated[str | None, Option(help="The address of a dask scheduler to run on.")] = None,
) -> None:
    """Turn audio into a folder of features. Run it again to finish an interrupted run."""
    from rich import progress as bars
    from rich.console import Console

    import melfront
    from melfront.corpus.workers import available_cores
    from melfront.layers.pipeline import chain_of

    sizes = {"n_mfcc": n_mfcc, "n_mels": n_mels, "n_fft": n_fft, "win_length": win_length, "hop_length": hop_length}
    kind = None if log_mel is None else "LogMel" if log_mel else "MFCC"
    module = build_module(
        preset, config, checkpoint, kind, {}, backend, sample_rate=sample_rate, f_min=f_min, f_max=f_max, **sizes
    )
    stages = chain_of(module).layers
    device = device or ("cuda" if backend in ("cuda", "triton") else "cpu")
    if cmvn:
        stages.append(melfront.CMVN())
    if deltas:
        stages.append(melfront.Deltas(deltas, style="kaldi" if preset == "kaldi" else "htk"))

    console, reported, has_begun = Console(stderr=True), 0, False
    parts = bars.BarColumn(), bars.TaskProgressColumn(), "{task.description}", bars.TimeRemainingColumn(), "left"
    bar = bars.Progress(*parts, console=console, auto_refresh=False, transient=True, disable=not console.is_terminal)
    task = bar.add_task("listing", total=1.0)

    def report(summary: Any) -> None:
        nonlocal reported, has_begun
        has_begun = True
        for source, cause in summary.failures[reported:]:
            print(printable(f"failed: {source}: {cause}"), file=sys.stderr)
        reported = len(summary.failures)
        bar.update(task, completed=summary.fraction, description=f"{summary.hours:.2f} hours done,", refresh=True)

    try:
        with bar:
            summary = melfront.extract(
                inputs, out, melfront.Pipeline(*stages), format=file_format, device=device,
                jobs=available_cores() if jobs is None else jobs, scheduler=scheduler, channel=channel,
                allow_pipes=allow_pipes, cmvn_stats=cmvn_stats, progress=report, root=root, columns=columns,
                prune=prune, dtype=dtype,
            )  # fmt: skip
            report(summary)
    except OSError as error:
        if not has_begun:  # the same command would meet the same fault
            raise
        raise OSError(f"stopped: {error}. What is finished is kept; run the same command to go on") from None
    print(f"{_totals(summary)}: {printable(str(out))}")
    if summary.failures:
        raise typer.Exit(1)
