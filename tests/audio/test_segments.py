"""A segment has exactly the samples that the whole decoding has there."""

import contextlib
import io

import av
import numpy as np
import pytest

from melfront.audio import AudioError, decode, decoded, segments
from melfront.audio.segments import Segments, segment
from tests.audio.files import FORMATS, by_ffmpeg, encoded, ours, plain_decode, sweep


def joined(blocks):
    return np.concatenate([np.zeros(0, np.float32), *blocks])


def random_spans(random, length):
    """In order of their starts: short and long, apart and overlapping, repeated, and at both ends."""
    starts = [0, 1, *random.integers(0, length, random.integers(2, 40)), length - 1]
    spans = [(start, min(start + int(length ** random.uniform(0, 1)), length)) for start in map(int, starts)]
    return sorted([*spans, spans[3], (spans[2][0], None)], key=lambda span: span[0])


@pytest.mark.parametrize("name", FORMATS)
def test_segments_equal_the_whole(name, monkeypatch, tmp_path):
    content, random = encoded(name), np.random.default_rng(FORMATS.index(name))
    whole = plain_decode(content)
    monkeypatch.setattr(segments, "_IN_MEMORY", 20000)
    for block, channel in ((1000, None), (4099, whole.shape[1] - 1), (decoded.BLOCK, 0)):
        monkeypatch.setattr(decoded, "BLOCK", block)
        expected, spans = whole.mean(1) if channel is None else whole[:, channel], random_spans(random, len(whole))
        for chosen in (spans, spans[-3:]):
            with decode(io.BytesIO(content)) as audio, contextlib.closing(Segments(audio, channel, tmp_path)) as cutter:
                for start, stop in chosen:
                    assert np.array_equal(joined(cutter.read(start, stop)), expected[start:stop]), (start, stop)
        for start, stop in spans[:: len(spans) // 3]:
            with decode(io.BytesIO(content)) as audio:
                assert np.array_equal(joined(segment(audio, channel, start, stop)), expected[start:stop]), (start, stop)


def low_rate_mp3():
    """Its frames are so small that each borrows from many before it."""
    return by_ffmpeg(sweep(12, 24000), "mp3", "libmp3lame", 24000, {"b": "8k"})


LONG_MP3S = {
    "constant": lambda: encoded("mp3", 12),
    "variable": lambda: encoded("vbr mp3", 12, 1),
    "bare": lambda: encoded("bare mp3", 12),
    "small frames": low_rate_mp3,
    "joined": lambda: 2 * encoded("vbr mp3", 12, 1),
    "a little more joined": lambda: encoded("mp3", 12) + encoded("mp3", 0.3)[45:],
    "joined with no tag": lambda: encoded("bare mp3", 12) + encoded("bare mp3", 12)[45:],
    "mono, then stereo": lambda: encoded("bare mp3", 12, 1) + encoded("bare mp3", 12)[45:],
    "padded": lambda: encoded("vbr mp3", 12, 1) + bytes(9000),
}


@pytest.mark.parametrize("name", LONG_MP3S)
def test_seeking_in_mp3_is_exact(name, monkeypatch):
    monkeypatch.setattr(decoded, "BLOCK", 5000)
    content, random = LONG_MP3S[name](), np.random.default_rng(len(name))
    whole = ours(content)[:, 0]
    for share in (0.35, 0.45, 0.6, 0.9, 0.99):
        starts = np.sort(random.integers(share * len(whole), len(whole), 4)).tolist()
        with decode(io.BytesIO(content)) as audio, contextlib.closing(Segments(audio, 0)) as cutter:
            for start in starts:
                stop = None if start == starts[-1] else min(start + 20000, len(whole))
                assert np.array_equal(joined(cutter.read(start, stop)), whole[start:stop]), (start, stop)


@pytest.mark.parametrize("name", list(LONG_MP3S)[:4])
def test_a_late_segment_of_an_mp3_needs_no_decoding_from_the_start(name, monkeypatch):
    content = LONG_MP3S[name]()
    whole = plain_decode(content)[:, 0]
    monkeypatch.setattr(av, "AudioFifo", None)  # which that decoding gathers its samples in
    start = len(whole) * 3 // 4
    with decode(io.BytesIO(content)) as audio:
        assert np.array_equal(joined(segment(audio, 0, start, start + 9000)), whole[start : start + 9000])


@pytest.mark.parametrize("name", ["wav", "alac"])
@pytest.mark.parametrize("read", [segment, lambda audio, channel, *span: Segments(audio, channel).read(*span)])
def test_a_segment_may_overshoot_by_half_a_second(name, read):
    with decode(io.BytesIO(encoded(name))) as audio:
        assert len(joined(read(audio, None, 40000, 56000))) == 8000
    for span in ((40000, 56001), (48000, 48100), (10**6, None), (10**20, 10**21)):
        with decode(io.BytesIO(encoded(name))) as audio, pytest.raises(AudioError, match="past the recording's end"):
            joined(read(audio, None, *span))
    with decode(io.BytesIO(encoded(name))) as audio, pytest.raises(AudioError, match=r"from 1 s to 30 s .* at 3 s$"):
        joined(read(audio, None, 16000, 480000))


def test_damage_fails_every_segment_after_it(monkeypatch):
    monkeypatch.setattr(decoded, "BLOCK", 1000)
    with decode(io.BytesIO(encoded("mp3")[: len(encoded("mp3")) // 2])) as audio:
        cutter = Segments(audio, None)
        assert len(joined(cutter.read(0, 44100))) == 44100
        for start in (44100, 50000, 100000):
            with pytest.raises(AudioError, match="cut short"):
                joined(cutter.read(start, None))
