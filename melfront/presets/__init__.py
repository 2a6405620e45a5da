"""Other programs' front-ends and losses, as tables of options."""

from collections.abc import Iterable, Mapping
from typing import Any

from melfront.config.checks import SAMPLE_RATE, SAMPLES, matrix, nearest, optional
from melfront.config.stft import with_framing
from melfront.presets.classics import CLASSICS
from melfront.presets.losses import LOSSES, LossPreset
from melfront.presets.models import MODELS
from melfront.presets.rows import Preset, Row

PRESETS: dict[str, Preset] = CLASSICS | MODELS


def _check_name(name: str, table: Mapping[str, Any], others: Mapping[str, Any], advice: str) -> str:
    """`others` is the other table of presets. A name from there is no misspelling, and gets the `advice`."""
    if not isinstance(name, str):
        raise TypeError(f"a preset's name must be a string, not {name!r}")
    if name not in table:
        raise ValueError(f"there is no preset {name!r}. {advice if name in others else nearest(name, table)}")
    return name


def find(name: str) -> Preset:
    return PRESETS[_check_name(name, PRESETS, LOSSES, f"For the loss, call SpectralLoss.preset({name!r}).")]


def find_loss(name: str) -> LossPreset:
    advice = f"That is a front-end; the losses are {', '.join(LOSSES)}. BigVGAN-v2's is 'dac'."
    return LOSSES[_check_name(name, LOSSES, PRESETS, advice)]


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
