"""The options that choose a front-end, for every command that takes one."""

import json
from pathlib import Path
from typing import Annotated, Any

from typer import Option

_PANEL = "Features"
Preset = Annotated[str | None, Option(help="A name from `melfront presets`.", rich_help_panel=_PANEL)]
SampleRate = Annotated[
    int | None, Option(help="Resample to this, in Hz; by default the preset's rate, or 16000.", rich_help_panel=_PANEL)
]
Config = Annotated[
    Path | None,
    Option(help="A file from melfront.to_json, or a feature folder's melfront.json.", rich_help_panel=_PANEL),
]
Checkpoint = Annotated[
    Path | None, Option(help="A state_dict that holds the front-end's learned values.", rich_help_panel=_PANEL)
]
Channel = Annotated[int | None, Option(help="Take this channel, counted from 0, not the average.")]


def feature_option(text: str, *names: str) -> Any:
    return Option(*names, help=text, rich_help_panel=_PANEL)


def build_module(
    preset: str | None,
    config: Path | None,
    checkpoint: Path | None,
    kind: str | None = None,
    forced: dict[str, Any] | None = None,
    **options: Any,
) -> Any:
    """`options` that are None were not given; `forced` ones apply unless there is a config."""
    import melfront
    from melfront.storage import load_learned

    given = {name: value for name, value in options.items() if value is not None}
    if config is not None:
        if preset or kind or given:
            raise ValueError("--config holds every setting: leave out --preset and the size options")
        module = melfront.from_json(_config_text(config))
    else:
        given |= forced or {}
        # Whisper's original ends at the log-mel.
        layer = getattr(melfront, kind or ("LogMel" if preset == "whisper" and "n_mfcc" not in given else "MFCC"))
        module = layer.preset(preset, **given) if preset else layer(**{"sample_rate": 16000, **given})
    if checkpoint is not None:
        load_learned(module, checkpoint)
    return module


def _config_text(path: Path) -> str:
    from melfront.corpus.inputs.text import lines

    text = "".join(lines(path))
    try:
        return json.dumps(json.loads(text)["config"])  # a feature folder's record
    except (ValueError, KeyError, TypeError):
        return text
