import types

import pytest

from melfront.corpus.clips import read_ahead
from melfront.corpus.items import Item


def new_sources():
    return types.SimpleNamespace(close=lambda: None)


@pytest.mark.parametrize("threads", [1, 3])
def test_clips_come_in_order_and_one_thread_reads_a_recording(threads):
    durations = {"a": [0.5] * 70, "b": [None], "c": [1, 100, 1], "d": [29.9] * 3}
    items = [Item(f"{name}{i}", name, i, each) for name, many in durations.items() for i, each in enumerate(many)]
    clips = list(read_ahead(items, lambda sources, item: (item, id(sources)), new_sources, threads))
    assert [item for item, _ in clips] == items
    assert len({(item.source, reader) for item, reader in clips}) == len(durations)


@pytest.mark.parametrize(("duration", "in_samples", "most"), [(1, False, 150), (16000, True, 150), (None, False, 5)])
def test_only_a_few_minutes_are_read_ahead(duration, in_samples, most):
    items, read = [Item(str(i), "a", i, duration, in_samples=in_samples) for i in range(1000)], []
    clips = read_ahead(items, lambda _, item: read.append(item), new_sources, 1)
    next(clips)
    clips.close()
    assert 0 < len(read) <= most
