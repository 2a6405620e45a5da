"""Other programs' front-ends and losses, as tables of options."""

from collections.abc import Iterable, Mapping
from typing import Any

from melfront.config.checks import SAMPLE_RATE, SAMPLES, matrix, nearest, optional
from melfront.config.stft import with_framing
from melfront.presets.classics import CLASSICS
from melfront.presets.models import MODELS
from melfront.presets.rows import Preset, Row

PRESETS: dict[str, Preset] = CLASSICS | MODELS


def check_name(name: str, table: Mapping[str, Any]) -> str:
    if not isinstance(name, str):
        raise TypeError(f"a preset's name must be a string, not {name!r}")
    if name not in table:
        raise ValueError(f"there is no preset {name!r}. {nearest(name, table)}")
    return name


def find(name: str) -> Preset:
    return PRESETS[check_name(name, PRESETS)]


def resolve(row: Row, overrides: Mapping[str, Any]) -> Row:
    """The row under the overrides, with each rule replaced by its value."""
    given = with_framing(overrides)
    # The rules do arithmetic on these, so they are checked first; None asks for the preset's own.
    for key in ("sample_rate", "n_fft", "win_length", "hop_length"):
        size = optional(SAMPLE_RATE if key == "sample_rate" else SAMPLES)(key, given.pop(key, None))
        if size is not None:
            given[key] = size
    if given.get("filters") is not None:
        given.setdefault("n_mels", len(matrix("filters", given["filters"])))
    resolved = {key: value for key, value in row.items() if not callable(value)} | given
    for key, rule in row.items():
        if key not in resolved:
            resolved[key] = rule(resolved)
    return resolved


def options(name: str, overrides: Mapping[str, Any], known: Iterable[str]) -> Row:
    """The preset's values for the `known` options, under the overrides."""
    preset, wanted = find(name), set(known)
    resolved = resolve(preset.options | (preset.cepstral if "n_mfcc" in wanted else {}), overrides)
    return {key: value for key, value in resolved.items() if key in wanted or key in overrides}
