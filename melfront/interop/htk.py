"""Front-ends from HTK's configurations."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import nn
from typing_extensions import Unpack

from melfront.config.checks import SAMPLE_RATE, real
from melfront.config.front_end import OptionsButRate
from melfront.config.hints import nearest
from melfront.config.stft import fft_size_for
from melfront.interop.kaldi import conf_lines
from melfront.layers.cmvn import CMVN
from melfront.layers.deltas import Deltas
from melfront.layers.mfcc import MFCC, LogMel
from melfront.layers.pipeline import Pipeline

_HTK_DEFAULTS: dict[str, Any] = {
    "TARGETKIND": "MFCC_0", "TARGETRATE": 100000.0, "WINDOWSIZE": 256000.0, "USEHAMMING": True, "PREEMCOEF": 0.97,
    "ZMEANSOURCE": False, "USEPOWER": False, "NUMCHANS": 20, "NUMCEPS": 12, "CEPLIFTER": 22, "LOFREQ": -1,
    "HIFREQ": -1, "WARPFREQ": 1.0, "WARPLCUTOFF": 0.0, "WARPUCUTOFF": 0.0, "RAWENERGY": True, "ENORMALISE": True,
    "ESCALE": 0.1, "SILFLOOR": 50.0, "DELTAWINDOW": 2, "ACCWINDOW": 2, "SIMPLEDIFFS": False, "ADDDITHER": 0.0,
    "THIRDWINDOW": 2, "SOURCEKIND": "WAVEFORM", "SOURCERATE": 0.0,
}  # fmt: skip
_HTK_BOOLEANS = {"T": True, "TRUE": True, "F": False, "FALSE": False}
_HTK_FILE_SETTINGS = ("SOURCEFORMAT", "SOURCELABEL", "TARGETFORMAT", "SAVE", "BYTEORDER", "NATURAL", "TRACE")
_USUAL_RATES = (11025, 12000, 22050, 24000, 32000, 44100, 48000, 88200, 96000)  # with no whole period


class _Default(int):
    """An argument that the caller left out."""


_DEFAULT_RATE = _Default(16000)


def _parse(name: str, text: str, is_flag: bool) -> bool | float:
    try:
        return _HTK_BOOLEANS[text.strip().upper()] if is_flag else float(text)
    except (KeyError, ValueError):
        raise ValueError(f"{name}={text!r} must be {'T or F' if is_flag else 'a number'}") from None


def _read_config(path: Path) -> dict[str, str]:
    """Lines of NAME = VALUE, with comments after #. A value may stand in quotes."""
    settings = {}
    for number, line in enumerate(conf_lines(path, "an HTK configuration"), 1):
        if re.match(r"""\s*#include\s*["']""", line):
            raise ValueError(f"{path}, line {number}: cannot honour #include: copy that file's settings into this one")
        if text := line.partition("#")[0].strip():
            name, _, value = (part.strip() for part in text.partition("="))
            if not (name and value):
                raise ValueError(f"{path}, line {number}: expected NAME = VALUE, not {text[:40]!r}")
            settings[name] = value.strip("\"'")
    return settings


def _htk_settings(settings: Any) -> dict[str, Any]:
    if isinstance(settings, os.PathLike) or (isinstance(settings, str) and "\n" not in settings):
        settings = _read_config(Path(settings))
    if not hasattr(settings, "items"):
        raise TypeError(f'settings must be a path, or a dict such as {{"NUMCHANS": 26}}, not {settings!r:.60}')
    result = dict(_HTK_DEFAULTS)
    for name, value in settings.items():
        key = str(name).rpartition(":")[2].strip().upper()  # a module's name may stand first, as in HPARM: NUMCHANS
        if key.startswith(_HTK_FILE_SETTINGS):
            continue
        if key not in result:
            raise ValueError(f"cannot honour {name}. {nearest(key, result)}")
        default = _HTK_DEFAULTS[key]
        if isinstance(default, str):
            result[key] = str(value).strip().upper()
        elif isinstance(default, bool):
            result[key] = _parse(name, value, True) if isinstance(value, str) else bool(value)
        else:
            result[key] = real()(name, _parse(name, value, False) if isinstance(value, str) else value)
    for key in ("SIMPLEDIFFS", "ADDDITHER"):
        if result[key]:
            raise ValueError(f"cannot honour {key}={result[key]}, only {_HTK_DEFAULTS[key]}")
    if result["SOURCEKIND"] not in ("WAVEFORM", "ANON", "HAUDIO"):
        raise ValueError(f"cannot honour SOURCEKIND={result['SOURCEKIND']}: a front-end takes a waveform")
    return result


def _rate(period: float, sample_rate: int) -> int:
    """The rate in Hz. `period` is SOURCERATE, in 100 ns, which people round; it is 0 if the audio file is to say."""
    if period <= 0:
        return SAMPLE_RATE("sample_rate", sample_rate)
    if sample_rate is _DEFAULT_RATE:
        usual = [rate for rate in _USUAL_RATES if abs(1e7 / rate - period) < 1]
        return usual[0] if usual else SAMPLE_RATE("the rate from SOURCERATE", round(1e7 / period))
    if abs(1e7 / SAMPLE_RATE("sample_rate", sample_rate) - period) >= 1:
        raise ValueError(f"SOURCERATE={period:g} means {1e7 / period:.0f} Hz, but sample_rate={sample_rate}: give one")
    return int(sample_rate)


def _deltas(htk: Mapping[str, Any], letters: list[str]) -> list[nn.Module]:
    order = sum(letter in letters for letter in "DAT")
    if not set("DAT"[:order]) <= set(letters):
        raise ValueError(f"cannot honour TARGETKIND={htk['TARGETKIND']}: _A needs _D, and _T needs both")
    for key in ("DELTAWINDOW", "ACCWINDOW", "THIRDWINDOW")[:order]:
        if htk[key] != htk["DELTAWINDOW"]:
            raise ValueError(f"cannot honour {key}={htk[key]:g}: it must equal DELTAWINDOW={htk['DELTAWINDOW']:g}")
    return [Deltas(order, htk["DELTAWINDOW"])] if order else []


def from_htk(
    settings: str | os.PathLike[str] | Mapping[str, Any],
    sample_rate: int = _DEFAULT_RATE,
    **overrides: Unpack[OptionsButRate],
) -> Pipeline:
    """What HCopy computes under a configuration file, or a dict such as {"TARGETKIND": "MFCC_0_D_A", "NUMCHANS": 26}.

    Missing settings take HCopy's defaults, and those about files are passed over. SOURCERATE sets the sample
    rate; without it, that is `sample_rate`. The layer maps (..., samples) to (..., rows, frames).

    >>> mfcc = melfront.from_htk({"TARGETKIND": "MFCC_0_D_A", "WINDOWSIZE": 250000, "TARGETRATE": 100000})
    >>> mfcc(torch.zeros(2, 16000)).shape
    torch.Size([2, 39, 98])
    """
    htk = _htk_settings(settings)
    period, rate = htk["SOURCERATE"], _rate(htk["SOURCERATE"], sample_rate)
    base, *letters = htk["TARGETKIND"].split("_")
    if base not in ("MFCC", "FBANK") or set(letters) - set("EZDATCK" + "0" * (base == "MFCC")):
        raise ValueError(f"cannot honour TARGETKIND={htk['TARGETKIND']}: use MFCC or FBANK with _0 _E _Z _D _A _T")
    options: dict[str, Any] = {
        "sample_rate": rate,
        "window": "hamming" if htk["USEHAMMING"] else "rectangular",
        "preemphasis": htk["PREEMCOEF"],
        "remove_dc": htk["ZMEANSOURCE"],
        "power": 2 if htk["USEPOWER"] else 1,
        "n_mels": htk["NUMCHANS"],
        "f_min": max(htk["LOFREQ"], 0),
        "f_max": htk["HIFREQ"] if htk["HIFREQ"] >= 0 else None,
        "vtln_warp": htk["WARPFREQ"],
        "vtln_low": htk["WARPLCUTOFF"],
        "vtln_high": htk["WARPUCUTOFF"],
    }
    is_rounded = period > 0 and period != 1e7 / rate  # HCopy counts samples and bins by the rounded period
    for option, key in (("win_length", "WINDOWSIZE"), ("hop_length", "TARGETRATE")):
        options[option] = samples = int(htk[key] / period if is_rounded else htk[key] * rate // 1e7)
        if option not in overrides and not 1 <= samples <= 65_536:
            raise ValueError(
                f"{key}={htk[key]:.10g} makes {samples} samples at {rate} Hz, but must make 1 to 65536. "
                "HTK counts time in units of 100 ns, so 10 ms is 100000"
            )
    if is_rounded:
        n_fft = overrides.get("n_fft") or fft_size_for(overrides.get("win_length") or options["win_length"])
        options["bin_hz"] = 1e7 / int(period) / n_fft
    if "E" in letters:
        options["energy"] = "raw" if htk["RAWENERGY"] else "windowed"
        options |= {"energy_top_db": htk["SILFLOOR"] if htk["ENORMALISE"] else None, "energy_scale": htk["ESCALE"]}
    if base == "MFCC":
        c0 = "0" in letters
        options |= {"n_mfcc": htk["NUMCEPS"] + c0, "c0": "last" if c0 else None, "lifter": htk["CEPLIFTER"]}
    options.update(overrides)
    front_end = (MFCC if base == "MFCC" else LogMel).preset("htk", **options)
    stages: list[nn.Module] = []
    if "Z" in letters:
        stages.append(CMVN(variance=False, rows=front_end.n_features - ("E" in letters)))
    return Pipeline(front_end, *stages, *_deltas(htk, letters))
