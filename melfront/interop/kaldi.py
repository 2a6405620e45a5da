"""Front-ends from the options of Kaldi's compute-mfcc-feats and compute-fbank-feats."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn
from typing_extensions import Unpack

from melfront.config.checks import SAMPLE_RATE, flag, one_of, real
from melfront.config.front_end import FrontEndOptions
from melfront.config.hints import nearest
from melfront.config.stft import with_framing
from melfront.layers.cmvn import CMVN
from melfront.layers.front_end import FrontEnd
from melfront.layers.mfcc import MFCC, LogMel, MelSpectrogram
from melfront.layers.pipeline import Pipeline
from melfront.messages import warn
from melfront.portable.framing import keep_frames

# fmt: off
_SHARED: dict[str, Any] = {
    "sample-frequency": 16000.0, "frame-length": 25.0, "frame-shift": 10.0, "snip-edges": True, "dither": 0.0,
    "remove-dc-offset": True, "preemphasis-coefficient": 0.97, "window-type": "povey", "blackman-coeff": 0.42,
    "round-to-power-of-two": True, "num-mel-bins": 23, "low-freq": 20.0, "high-freq": 0.0, "vtln-warp": 1.0,
    "vtln-low": 100.0, "vtln-high": -500.0, "energy-floor": 0.0, "raw-energy": True, "htk-compat": False,
    "subtract-mean": False,
}
_DEFAULTS: dict[str, dict[str, Any]] = {
    "mfcc": {**_SHARED, "use-energy": True, "num-ceps": 13, "cepstral-lifter": 22.0},
    "fbank": {**_SHARED, "use-energy": False, "use-log-fbank": True, "use-power": True},
}
_ABOUT_FILES = {
    "allow-downsample", "allow-upsample", "channel", "min-duration", "max-feature-vectors", "output-format",
    "utt2spk", "write-utt2dur", "debug-mel", "print-args", "verbose",
}
# fmt: on
_BOOLEANS = {"true": True, "t": True, "1": True, "": True, "false": False, "f": False, "0": False}
_LEAST_ENERGY = 2.0**-23  # float32's epsilon
_LONGEST_CONF = 2**20


def conf_lines(path: Path, expected: str) -> list[str]:
    """The lines of a small text file, as any editor saves it. `expected` says what the file should be."""
    with path.open("rb") as file:
        data = file.read(_LONGEST_CONF + 1)
    if len(data) > _LONGEST_CONF:
        raise ValueError(f"{path} is over 1 MB, so it is not {expected}")
    encoding = "utf-16" if data.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig"
    return data.decode(encoding, errors="replace").splitlines()


def _read_conf(path: Path) -> dict[str, str]:
    """Lines of --name=value, with comments after #."""
    settings = {}
    for number, line in enumerate(conf_lines(path, "a Kaldi conf file"), 1):
        if text := line.partition("#")[0].strip():
            if not text.startswith("--") or " --" in text:
                raise ValueError(f"{path}, line {number}: expected one --name=value, not {text[:40]!r}")
            name, _, value = text.partition("=")
            settings[name] = value.strip()
    return settings


def _parse(name: str, value: Any, default: Any) -> Any:
    """The value in the type of its default."""
    if isinstance(default, str):
        return value
    if isinstance(value, str):
        try:
            value = _BOOLEANS[value.lower()] if isinstance(default, bool) else float(value)
        except (KeyError, ValueError):
            wanted = "true or false" if isinstance(default, bool) else "a number"
            raise ValueError(f"{name}={value!r} must be {wanted}") from None
    if isinstance(default, bool):
        return flag(name, bool(value) if value in (0, 1) else value)
    return real()(name, value)


def _with_defaults(given: Mapping[str, Any], kind: str) -> dict[str, Any]:
    settings = dict(_DEFAULTS[kind])
    for name, value in given.items():
        if name in settings:
            settings[name] = _parse(f"--{name}", value, settings[name])
        elif any(name in defaults for defaults in _DEFAULTS.values()):
            raise ValueError(f"--{name} is not an option of compute-{kind}-feats: drop it, or change kind={kind!r}")
        elif name not in _ABOUT_FILES:
            raise ValueError(f"cannot honour --{name}. {nearest(name, settings)}")
        elif name == "channel" and str(value) not in ("-1", "0"):
            warn(f"--channel={value} is passed over: give the module that channel, or `extract` its own channel option")
    return settings


def _samples(name: str, kaldi: Mapping[str, Any], rate: int) -> int:
    milliseconds = real(1000 / rate, 65_536_000 / rate)(f"--{name}", kaldi[name])
    return int(rate * 0.001 * float(np.float32(milliseconds)))  # rounded as Kaldi's C++ rounds it


def _mel_options(kaldi: Mapping[str, Any]) -> dict[str, Any]:
    rate = SAMPLE_RATE("--sample-frequency", kaldi["sample-frequency"])
    return {
        "sample_rate": rate,
        "win_length": _samples("frame-length", kaldi, rate),
        "hop_length": _samples("frame-shift", kaldi, rate),
        "framing": "snip" if kaldi["snip-edges"] else "midpoint",
        "dither": kaldi["dither"],
        "remove_dc": kaldi["remove-dc-offset"],
        "preemphasis": kaldi["preemphasis-coefficient"],
        "window": kaldi["window-type"],
        "periodic": kaldi["window-type"] == "hann",  # kaldi-native-fbank adds this name; Kaldi's own is "hanning"
        "blackman_coeff": kaldi["blackman-coeff"],
        "power": 2 if kaldi.get("use-power", True) else 1,
        "n_mels": kaldi["num-mel-bins"],
        "f_min": kaldi["low-freq"],
        "f_max": kaldi["high-freq"],
        "vtln_warp": kaldi["vtln-warp"],
        "vtln_low": kaldi["vtln-low"],
        "vtln_high": kaldi["vtln-high"],
    }


def _energy_options(kaldi: Mapping[str, Any]) -> dict[str, Any]:
    source = "raw" if kaldi["raw-energy"] else "windowed"
    return {
        "energy": source if kaldi["use-energy"] else None,
        "energy_floor": max(kaldi["energy-floor"], _LEAST_ENERGY),
    }


class LinearBands(nn.Module):
    """Undoes the bands' logarithm and leaves the energy's, for --use-log-fbank=false with --use-energy=true."""

    def __init__(self, energy_first: bool) -> None:
        super().__init__()
        self.energy_first = energy_first

    def forward(self, features: Tensor, frame_lengths: Tensor | None = None) -> Tensor:
        if self.energy_first:
            rows = [features[..., :1, :], features[..., 1:, :].exp()]
        else:
            rows = [features[..., :-1, :].exp(), features[..., -1:, :]]
        return keep_frames(torch.cat(rows, -2), frame_lengths)


def from_kaldi(
    settings: str | os.PathLike[str] | Mapping[str, Any],
    kind: Literal["mfcc", "fbank"] | None = None,
    **overrides: Unpack[FrontEndOptions],
) -> FrontEnd | Pipeline:
    """What Kaldi computes under a conf file, or a dict such as {"num-mel-bins": 40, "use-energy": False}.

    `kind` names the program. By default it is "fbank" if the file's name or an option says so, and otherwise "mfcc".
    Missing options take Kaldi's defaults, except that there is no dither unless it is asked for. Options about files
    are passed over. Keywords such as `learnable=True` are passed on.

    The layer maps (..., samples) to (..., rows, frames), which is the transpose of Kaldi's matrix.

    >>> fbank = melfront.from_kaldi({"num-mel-bins": 40}, "fbank")
    >>> fbank(torch.zeros(2, 16000)).shape
    torch.Size([2, 40, 98])
    """
    if not isinstance(settings, str | os.PathLike | Mapping) or str(settings).lstrip().startswith("--"):
        raise TypeError(f"settings must be a conf file's path or a dict, not {settings!r:.60}")
    written = settings if isinstance(settings, Mapping) else _read_conf(Path(settings))
    given = {str(name).strip().lstrip("-").lower().replace("_", "-"): value for name, value in written.items()}
    if kind is None:
        named_fbank = not isinstance(settings, Mapping) and "fbank" in Path(settings).name.lower()
        kind = "fbank" if named_fbank or given.keys() & {"use-log-fbank", "use-power"} else "mfcc"
    one_of(*_DEFAULTS)("kind", kind)
    if "sample_rate" in overrides:  # the sizes are in milliseconds, so they follow it
        given["sample-frequency"] = SAMPLE_RATE("sample_rate", overrides["sample_rate"])
    kaldi = _with_defaults(given, kind)

    options, position = _mel_options(kaldi), "last" if kaldi["htk-compat"] else "first"
    stages: list[nn.Module] = []
    layer: type[FrontEnd]
    if kind == "mfcc":
        layer = MFCC
        options |= _energy_options(kaldi) | {"n_mfcc": kaldi["num-ceps"], "lifter": kaldi["cepstral-lifter"]}
        options |= {"c0": position, "dct_norm": "htk" if kaldi["htk-compat"] else "ortho"}
    elif kaldi["use-log-fbank"] or kaldi["use-energy"]:
        layer = LogMel
        options |= _energy_options(kaldi) | {"energy_position": position}
        if not kaldi["use-log-fbank"]:
            options["log_floor"] = 1e-30
            stages.append(LinearBands(energy_first=position == "first"))
    else:
        layer = MelSpectrogram
    if kaldi["subtract-mean"]:
        stages.append(CMVN(variance=False))
    options |= with_framing(overrides)
    if not kaldi["round-to-power-of-two"] and "n_fft" not in overrides:
        options["n_fft"] = options["win_length"]
    front_end = layer.preset("kaldi", **options)
    return Pipeline(front_end, *stages) if stages else front_end
