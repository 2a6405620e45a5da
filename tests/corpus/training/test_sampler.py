"""LengthBatches: the budget, the padding, the ranks and resuming."""

import itertools
import json

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.data import DataLoader

from benchmarks.datasets import CORPORA, padding_share
from melfront import LengthBatches

LENGTHS = np.random.default_rng(0).integers(50, 400, 500)


def epoch_of(batches, epoch):
    batches.set_epoch(epoch)
    return list(batches)


def items_in(batches):
    return sorted(itertools.chain(*batches))


@given(
    st.lists(st.integers(0, 100), max_size=80), st.integers(100, 2000), st.sampled_from([1, 2, 3, 8]),
    st.sampled_from([None, 3, 50]), st.booleans(),
)  # fmt: skip
def test_ranks_get_as_many_batches_and_every_item_once(lengths, budget, world_size, max_items, shuffle):
    options = {"max_items": max_items, "shuffle": shuffle}
    if -(-len(LengthBatches(lengths, budget, **options)) // world_size) * world_size > len(lengths):
        with pytest.raises(ValueError, match="dropped or repeated"):
            LengthBatches(lengths, budget, rank=0, world_size=world_size, **options)
        return
    ranks = [LengthBatches(lengths, budget, rank=rank, world_size=world_size, **options) for rank in range(world_size)]
    for epoch in range(2):
        dealt = [epoch_of(one, epoch) for one in ranks]
        assert {len(one) for one in dealt} == {len(one) for one in ranks} == {len(dealt[0])}
        assert items_in(itertools.chain(*dealt)) == list(range(len(lengths)))
        for batch in itertools.chain(*dealt):
            assert 0 < len(batch) <= (max_items or 80)
            assert len(batch) * max(lengths[index] for index in batch) <= budget


@pytest.mark.parametrize("world_size", [2, 3, 8])
def test_one_batch_is_split_among_the_ranks(world_size):
    dealt = [list(LengthBatches([5] * 8, 1000, rank=rank, world_size=world_size)) for rank in range(world_size)]
    assert [len(one) for one in dealt] == [1] * world_size
    assert items_in(one[0] for one in dealt) == list(range(8))


def test_the_budget_counts_padding_and_a_longer_item_goes_alone():
    lengths = [1, 1, 1, 1, 1, 20, 60]
    with pytest.warns(UserWarning, match=r"alone \(1\), such as item 6, whose length is 60"):
        batches = LengthBatches(lengths, 50)
    for epoch in range(5):
        found = epoch_of(batches, epoch)
        assert ([6] in found, items_in(found)) == (True, list(range(7)))
        assert all(0 < len(batch) * max(lengths[index] for index in batch) <= 50 for batch in found if batch != [6])


@pytest.mark.parametrize("corpus", CORPORA)
def test_a_large_corpus_is_padded_by_under_a_tenth_in_full_batches(corpus):
    lengths = CORPORA[corpus](20_000)
    batches = list(LengthBatches(lengths, 3_200_000))
    assert padding_share(lengths, batches) < 0.1
    assert lengths.sum() > 0.85 * 3_200_000 * len(batches)  # batches of one would have no padding either


def test_each_epoch_and_seed_makes_other_batches_and_deals_them_afresh():
    batches = LengthBatches(LENGTHS, 2000, rank=1, world_size=2)
    first, second = epoch_of(batches, 0), epoch_of(batches, 1)
    assert epoch_of(batches, 0) == first != list(LengthBatches(LENGTHS, 2000, seed=1, rank=1, world_size=2))
    assert items_in(first) != items_in(second)
    assert len({*map(frozenset, first)} & {*map(frozenset, second)}) < len(first) / 4
    assert abs(np.corrcoef(range(len(first)), [LENGTHS[batch[0]] for batch in first])[0, 1]) < 0.5


@pytest.mark.parametrize("workers", [0, 1])
@pytest.mark.parametrize("stops", [[0], [3, 4], [1000]], ids=str)
def test_a_resumed_run_has_the_batches_of_one_that_never_stopped(stops, workers):
    def fresh(seed):
        batches = LengthBatches(LENGTHS, 8000, seed=seed, rank=0, world_size=2)
        return batches, DataLoader(range(500), batch_sampler=batches, collate_fn=list, num_workers=workers)

    expected = [batch for epoch in (1, 2, 3) for batch in epoch_of(fresh(7)[0], epoch)]
    (batches, loader), seen = fresh(7), []
    for stop in stops:
        batches.set_epoch(1)
        seen += (taken := list(itertools.islice(loader, stop)))
        state = json.dumps(batches.state_dict(len(taken)) if workers else batches.state_dict())
        batches, loader = fresh(0)
        batches.load_state_dict(json.loads(state))
    for epoch in range(batches.epoch, 4):
        batches.set_epoch(epoch)
        seen += loader
    assert seen == expected


def test_a_state_skips_only_in_its_own_epoch_and_with_its_own_batches():
    batches = LengthBatches(LENGTHS, 2000)
    next(iter(batches))
    with pytest.raises(ValueError, match=r"taken=2 is more than the 1 .* start of this loop"):
        batches.state_dict(2)
    with pytest.raises(ValueError, match="lacks done, seed, checksum"):
        batches.load_state_dict({"epoch": 1})
    state = batches.state_dict()
    for other in (LengthBatches(LENGTHS[::-1], 2000), LengthBatches(LENGTHS, 2000, rank=0, world_size=2)):
        with pytest.raises(ValueError, match="cannot be resumed"):
            other.load_state_dict(state)
    batches.load_state_dict(state)
    assert len(epoch_of(batches, 1)) == len(batches)


def test_the_rank_comes_from_torch_distributed(monkeypatch):
    from torch.testing._internal.distributed.fake_pg import FakeStore  # a group that needs no other process

    torch.distributed.init_process_group("fake", rank=2, world_size=3, store=FakeStore())
    try:
        found, alone = list(LengthBatches(LENGTHS, 2000)), list(LengthBatches(LENGTHS, 2000, world_size=1))
    finally:
        torch.distributed.destroy_process_group()
    assert found == list(LengthBatches(LENGTHS, 2000, rank=2, world_size=3))
    monkeypatch.setenv("WORLD_SIZE", "3")
    with pytest.warns(UserWarning, match="every rank gets every batch"):
        assert list(LengthBatches(LENGTHS, 2000)) == alone


@pytest.mark.parametrize(
    ("lengths", "options", "words"),
    [
        ([1, -1], {}, "0 or more"),
        ([1, float("nan")], {}, "finite"),
        ([[1, 2]], {}, "one number for each item"),
        (torch.utils.data.TensorDataset(torch.ones(2, 3)), {}, r"dataset\.lengths"),
        ([1], {"budget": 0}, "above 0"),
        ([1], {"rank": 1}, "both rank and world_size"),
        ([1, 1], {"rank": 2, "world_size": 2}, "rank=2"),
    ],
)
def test_mistakes(lengths, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        LengthBatches(lengths, **{"budget": 10, **options})
