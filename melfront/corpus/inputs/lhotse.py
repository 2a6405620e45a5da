"""lhotse's recordings and cuts. A recording has sources, each of which holds some of its channels."""

import math
from typing import Any

from melfront.corpus.inputs.columns import parse_time, stated_seconds
from melfront.corpus.inputs.labels import encode_labels
from melfront.corpus.inputs.reading import NOT_FETCHED, locate
from melfront.corpus.items import Item, Refused

_CUTS = ("MonoCut", "MultiCut", "Cut", "MixedCut", "PaddingCut")


class _Unsupported(Exception):
    pass


def is_entry(record: dict[str, Any]) -> bool:
    return record.get("type") in _CUTS or ("sources" in record and "sampling_rate" in record)


def _source(recording: dict[str, Any], channels: list[int]) -> tuple[dict[str, Any], int | None]:
    """The source that holds these channels, and which of its own to take; None for all."""
    for source in recording["sources"]:
        if len(channels) == 1 and channels[0] in source["channels"]:
            return source, source["channels"].index(channels[0])
        if sorted(channels) == sorted(source["channels"]):
            return source, None
    raise _Unsupported(f"no one file holds just its channels {channels}: choose one with --channel")


def _on_sample(value: Any, name: str, rate: int, place: str) -> float:
    """lhotse rounds the start and the duration to samples separately, and halves upwards."""
    return math.floor(round(parse_time(value, "s", name, place) * rate, 8) + 0.5) / rate


def _labels(cut: dict[str, Any]) -> str:
    """The supervisions' texts in the order of time, and what else they all agree on."""
    supervisions = sorted(cut.get("supervisions") or [], key=lambda one: one.get("start", 0))
    texts = [str(one["text"]) for one in supervisions if one.get("text") is not None]
    labels = {"text": " ".join(texts) if texts else None}
    for name in ("speaker", "language", "gender"):
        if supervisions and all(one.get(name) == supervisions[0].get(name) for one in supervisions):
            labels[name] = supervisions[0].get(name)
    return encode_labels(labels)


def _item(record: dict[str, Any], place: str, folders: list[str], channel: int | None) -> Item:
    is_cut = record.get("type") in _CUTS
    if record.get("type") in ("MixedCut", "PaddingCut"):
        raise _Unsupported(f"it is a {record['type']}, whose audio is in no file: save it with lhotse's save_audios")
    if (recording := record.get("recording") if is_cut else record) is None:
        raise _Unsupported("it has no recording")
    if changes := [one["name"] for one in recording.get("transforms") or [] if one["name"] != "Resample"]:
        raise _Unsupported(f"its audio is changed by {changes[0]}: save it with lhotse's save_audios")
    channels = record["channel"] if is_cut else [one for source in recording["sources"] for one in source["channels"]]
    channels = channels if isinstance(channels, list) else [channels]
    if channel is not None and len(channels) > 1:
        if channel >= len(channels):
            raise _Unsupported(f"it has no channel {channel}: channels are counted from 0, and it has {len(channels)}")
        channels = [channels[channel]]
    source, index = _source(recording, channels)
    if source["type"] not in ("file", "command"):
        raise _Unsupported(NOT_FETCHED if source["type"] == "url" else f"its source is of the type {source['type']!r}")
    is_command = source["type"] == "command"
    audio = source["source"].strip() if is_command else locate(source["source"], folders)
    item = Item(str(record["id"]), audio, is_command=is_command, channel=index)
    if not is_cut:
        return item._replace(stated_seconds=stated_seconds(record.get("duration")))
    offset, duration = (
        _on_sample(record[name], name, recording["sampling_rate"], place) for name in ("start", "duration")
    )
    if not duration:
        raise _Unsupported("it is shorter than a sample")
    return item._replace(offset=offset, duration=duration, labels=_labels(record))


def parse_entry(record: dict[str, Any], place: str, folders: list[str], channel: int | None) -> Item | Refused:
    try:
        return _item(record, place, folders, channel)
    except _Unsupported as reason:
        return Refused(str(record.get("id", "")), f"{place} ({record.get('id')})", str(reason))
    except (KeyError, TypeError, AttributeError, ArithmeticError) as error:
        fault = f"it lacks {error}" if isinstance(error, KeyError) else "a value has the wrong type"
        raise ValueError(f"{place} is not a recording or a cut as lhotse writes them: {fault}") from None
