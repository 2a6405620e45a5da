"""Other programs' front-ends and losses, as tables of options."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from contextvars import ContextVar
from typing import Any

from melfront.config.checks import SAMPLE_RATE, SAMPLES, matrix, optional
from melfront.config.hints import nearest
from melfront.config.stft import with_framing
from melfront.presets.classics import CLASSICS
from melfront.presets.losses import LOSSES, SHARED, LossPreset
from melfront.presets.models import MODELS
from melfront.presets.rows import Preset, Row

PRESETS: dict[str, Preset] = CLASSICS | MODELS
_uses_readers = ContextVar("uses_readers", default=True)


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
    preset, wanted, given = find(name), set(known), dict(overrides)
    has_dct = "n_mfcc" in wanted
    row = preset.options | (preset.cepstral if has_dct else {})
    if _uses_readers.get():
        for reader in preset.readers + (preset.cepstral_readers if has_dct else ()):
            reader(given, row)
    return {key: value for key, value in resolve(row, given).items() if key in wanted or key in overrides}


def scale_options(loss: LossPreset, scale: Row, overrides: Mapping[str, Any]) -> Row:
    """The options of one of a loss's layers, under the overrides."""
    given, row = dict(overrides), SHARED | scale
    for reader in loss.readers:
        reader(given, row)
    return resolve(row, given)


@contextlib.contextmanager
def as_in_config_version(version: int) -> Iterator[None]:
    """Read presets' keywords as a stored config meant them. Before version 3, each had melfront's own meaning."""
    token = _uses_readers.set(version >= 3)
    try:
        yield
    finally:
        _uses_readers.reset(token)
