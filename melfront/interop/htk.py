"""Front-ends from HTK's configurations."""

from collections.abc import Mapping
from typing import Any

from torch import nn
from typing_extensions import Unpack

from melfront.config.checks import SAMPLE_RATE, nearest
from melfront.config.front_end import OptionsButRate
from melfront.layers.cmvn import CMVN
from melfront.layers.deltas import Deltas
from melfront.layers.mfcc import MFCC, LogMel
from melfront.layers.pipeline import Pipeline

_HTK_DEFAULTS: dict[str, Any] = {
    "TARGETKIND": "MFCC_0", "TARGETRATE": 100000.0, "WINDOWSIZE": 256000.0, "USEHAMMING": True, "PREEMCOEF": 0.97,
    "ZMEANSOURCE": False, "USEPOWER": False, "NUMCHANS": 20, "NUMCEPS": 12, "CEPLIFTER": 22, "LOFREQ": -1,
    "HIFREQ": -1, "WARPFREQ": 1.0, "WARPLCUTOFF": 0.0, "WARPUCUTOFF": 0.0, "RAWENERGY": True, "ENORMALISE": True,
    "ESCALE": 0.1, "SILFLOOR": 50.0, "DELTAWINDOW": 2, "ACCWINDOW": 2, "SIMPLEDIFFS": False, "ADDDITHER": 0.0,
}  # fmt: skip
_HTK_BOOLEANS = {"T": True, "TRUE": True, "F": False, "FALSE": False}
_HTK_FILE_SETTINGS = ("SOURCE", "TARGETFORMAT", "SAVE", "BYTEORDER", "NATURAL")


def _parse(name: str, text: str, is_flag: bool) -> bool | float:
    try:
        return _HTK_BOOLEANS[text.strip().upper()] if is_flag else float(text)
    except (KeyError, ValueError):
        raise ValueError(f"{name}={text!r} must be {'T or F' if is_flag else 'a number'}") from None


def _htk_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    if not hasattr(settings, "items"):
        raise TypeError(f'settings must be a dict such as {{"NUMCHANS": 26}}, not {settings!r:.60}')
    result = dict(_HTK_DEFAULTS)
    for name, value in settings.items():
        key = name.upper()
        if key.startswith(_HTK_FILE_SETTINGS):
            continue
        if key not in result:
            raise ValueError(f"cannot honour {name}. {nearest(key, map(str.lower, result))}")
        if isinstance(value, str) and key != "TARGETKIND":
            value = _parse(name, value, isinstance(_HTK_DEFAULTS[key], bool))
        result[key] = value
    for key, honoured in (("SIMPLEDIFFS", False), ("ADDDITHER", 0), ("ACCWINDOW", result["DELTAWINDOW"])):
        if result[key] != honoured:
            raise ValueError(f"cannot honour {key}={result[key]}, only {honoured}")
    return result


def from_htk(settings: Mapping[str, Any], sample_rate: int = 16000, **overrides: Unpack[OptionsButRate]) -> Pipeline:
    """What HCopy computes under a configuration, such as {"TARGETKIND": "MFCC_0_D_A", "NUMCHANS": 26}.

    Missing settings take HCopy's defaults, and those about files are passed over.
    """
    htk, rate = _htk_settings(settings), SAMPLE_RATE("sample_rate", sample_rate)
    base, *letters = htk["TARGETKIND"].upper().split("_")
    if base not in ("MFCC", "FBANK") or set(letters) - set("EZDATCK" + "0" * (base == "MFCC")):
        raise ValueError(f"cannot honour TARGETKIND={htk['TARGETKIND']}: use MFCC or FBANK with _0 _E _Z _D _A _T")
    options: dict[str, Any] = {
        "sample_rate": rate,
        "win_length": int(htk["WINDOWSIZE"] * rate // 1e7),
        "hop_length": int(htk["TARGETRATE"] * rate // 1e7),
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
    if order := sum(letter in letters for letter in "DAT"):
        stages.append(Deltas(order, htk["DELTAWINDOW"]))
    return Pipeline(front_end, *stages)
