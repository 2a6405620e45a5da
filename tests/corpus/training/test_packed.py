"""Rows in flat tensors."""

import pickle
import sys
import zlib

import numpy as np
import pytest

from melfront.corpus.training.packed import PackedRows, pack


def packed(rows):
    return PackedRows((row[0], pack(row)) for row in rows)


def test_rows_come_back_by_position_and_by_id():
    assert zlib.crc32(b"plumless") == zlib.crc32(b"buckeroo")
    rows = [("plumless", 1.5, None), ("caf\udce9", ("a", 2**40)), ("buckeroo", True), ("0", ""), ("",)]
    for table in (packed(rows), pickle.loads(pickle.dumps(packed(rows)))):
        assert list(table) == [table[row[0]] for row in rows] == [table[np.int64(n)] for n in range(-5, 0)] == rows
    assert "buckeroo" not in packed(rows[:2])
    with pytest.raises(KeyError, match="'1'"):
        table["1"]
    with pytest.raises(IndexError):
        table[5]
    assert (list(packed([])), "a" in packed([])) == ([], False)


def test_no_object_is_kept_for_an_item():
    before = sys.getallocatedblocks()
    table = packed((str(number), number) for number in range(20_000))
    assert sys.getallocatedblocks() - before < 1000
    assert table["19999"] == ("19999", 19999)
