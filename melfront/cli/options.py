"""The options that choose a front-end, for every command that takes one, and the command that lists presets."""

import json
import re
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
    Option(help="A file from melfront.to_json, or a feature folder whose settings to use.", rich_help_panel=_PANEL),
]
Checkpoint = Annotated[
    Path | None, Option(help="A state_dict that holds the front-end's learned values.", rich_help_panel=_PANEL)
]
Channel = Annotated[int | None, Option(help="Take this channel, counted from 0, not the average.")]


def feature_option(text: str, *names: str) -> Any:
    return Option(*names, help=text, rich_help_panel=_PANEL)


def _from_options(preset: str | None, kind: str | None, options: dict[str, Any]) -> Any:
    import melfront
    from melfront import presets
    from melfront.layers.presets import later_stages

    if not preset:
        return getattr(melfront, kind or "MFCC")(**{"sample_rate": 16000, **options})
    if kind is None or (kind == presets.find(preset).layer and "n_mfcc" not in options):
        return melfront.preset(preset, **options)
    front_end, stages = getattr(melfront, kind).preset(preset, **options), later_stages(preset)
    return melfront.Pipeline(front_end, *stages) if stages else front_end


def _from_config(path: Path) -> Any:
    import melfront
    from melfront.corpus.inputs.text import lines
    from melfront.json_text import parse_json

    path = path / "melfront.json" if path.is_dir() else path
    text = "".join(lines(path))
    if re.search(r"^\s*--[a-z-]+=", text, re.MULTILINE):
        raise ValueError(f"{path} looks like a Kaldi conf file: convert it with melfront.from_kaldi and to_json")
    record = parse_json(text, str(path))
    if isinstance(record, dict) and "feature_extractor_type" in record:
        raise ValueError(f"{path} is a config of transformers, not of melfront: see `melfront presets`")
    is_folders = isinstance(record, dict) and "config" in record  # a feature folder's melfront.json
    return melfront.from_json(json.dumps(record["config"] if is_folders else record))


def build_module(
    preset: str | None,
    config: Path | None,
    checkpoint: Path | None,
    kind: str | None = None,
    forced: dict[str, Any] | None = None,
    backend: str | None = None,
    **options: Any,
) -> Any:
    """`options` that are None were not given; `forced` ones apply unless there is a config."""
    from melfront.checkpoints import load_learned

    given = {name: value for name, value in options.items() if value is not None}
    if config is None:
        module = _from_options(preset, kind, given | (forced or {}))
    elif preset or kind or given:
        raise ValueError("--config holds every setting: leave out --preset and the size options")
    else:
        module = _from_config(config)
    if backend:
        module.backend = backend
    if checkpoint is not None:
        load_learned(module, checkpoint)
    return module


def presets() -> None:
    """List the front-ends that melfront reproduces: the classics, then today's models."""
    from melfront.config.front_end import STAGES, FrontEndConfig, option_names
    from melfront.presets import PRESETS, options

    line = "{:<24}{:>6}{:>7}{:>8}{:>6}{:>7}{:>8}  {}".format
    print(line("name", "Hz", "n_fft", "window", "hop", "bands", "coeffs", "equals"))
    for name, preset in PRESETS.items():
        stages = [stage for stage in STAGES if stage != "dct" or preset.layer == "MFCC"]
        row = FrontEndConfig.build(stages, options(name, {}, option_names(stages)), name).options()
        sizes = (row.get(key, "-") for key in ("sample_rate", "n_fft", "win_length", "hop_length", "n_mels", "n_mfcc"))
        later = f" (with {', '.join(kind for kind, _ in preset.stages)})" if preset.stages else ""
        print(line(name, *sizes, preset.equals + later))
