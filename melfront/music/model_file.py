"""A chord model as versioned JSON."""

import json
import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from melfront.config.checks import one_of, real
from melfront.deleting import Stored, by_name, write_whole
from melfront.json_text import check_version, parse_json
from melfront.music.labels import CHORDS
from melfront.music.profiles import PROFILES, Profile

FORMAT, VERSION = "melfront-chords", 2  # version 2 adds "profile"
Fields = tuple[Tensor, Tensor, float, Profile]  # of a ChordModel, in its order


def write(path: str | os.PathLike[str], examples: Tensor, chords: Tensor, mfcc_weight: float, profile: Profile) -> None:
    record: dict[str, Any] = {"format": FORMAT, "version": 1, "mfcc_weight": mfcc_weight}
    if profile != "pcp":  # else version 1 holds it, and every release reads that
        record |= {"version": VERSION, "profile": profile}
    record["examples"] = {name: examples[chords == chord].tolist() for chord, name in enumerate(CHORDS)}
    write_whole(Stored(Path(path).parent, Path(path).name, by_name), json.dumps(record, allow_nan=False).encode())


def _fields(record: Any) -> Fields:
    check_version(record, FORMAT, VERSION)
    profile: Profile = "pcp" if record["version"] == 1 else record["profile"]
    one_of(*PROFILES)("profile", profile)
    if unknown := [name for name in record["examples"] if name not in CHORDS]:
        raise ValueError(f"{unknown[0]!r} is not one of the 24 chords, C:maj to B:min with sharps")
    rows = [(row, CHORDS.index(name)) for name, own in record["examples"].items() for row in own]
    examples = torch.tensor([row for row, _ in rows], dtype=torch.float64)
    if examples.shape[1:] != (36,) or not examples.isfinite().all():
        raise ValueError("it needs examples of 36 numbers each")
    return examples, torch.tensor([chord for _, chord in rows]), real(0)("mfcc_weight", record["mfcc_weight"]), profile


def read(path: str | os.PathLike[str]) -> Fields:
    try:
        return _fields(parse_json(Path(path).read_bytes(), "it"))
    except KeyError as error:
        raise ValueError(f"{os.fspath(path)} is not a usable chord model: it lacks {error}") from None
    except (ValueError, TypeError, AttributeError, OverflowError) as error:
        raise ValueError(f"{os.fspath(path)} is not a usable chord model: {error}") from None
