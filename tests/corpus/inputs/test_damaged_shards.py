"""Whatever is left unread in a shard is a failure, and damaged audio is not listed."""

import bz2
import gzip
import io
import lzma
import random
import tarfile

import pytest

import melfront
from melfront.audio import AudioError
from melfront.corpus.inputs import Reading, items_of
from melfront.corpus.inputs.archives import Archives
from melfront.corpus.items import Item, Member, Refused
from tests.corpus.inputs.listed import assert_extracts, assert_holds, write
from tests.corpus.inputs.test_shards import WAVES, encoded, hub_audio, parquet

PACKERS = {"tar": bytes, "tar.gz": gzip.compress, "tar.bz2": bz2.compress, "tar.xz": lzma.compress}
CONTENTS = {f"u{n}": random.Random(n).randbytes(40_000 + 777 * n) for n in range(6)}


def packed(contents, suffix=".wav"):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w") as archive:
        for name, content in contents.items():
            header = tarfile.TarInfo(name + suffix)
            header.size = len(content)
            archive.addfile(header, io.BytesIO(content))
    return file.getvalue()


def halves():
    return (packed(dict(list(CONTENTS.items())[start : start + 3])) for start in (0, 3))


def read(path):
    """The bytes of each item, and why the rest of the input is unknown."""
    listed = list(items_of(path, Reading()))
    found = {one.id: Archives().open(one).read() for one in listed if isinstance(one, Item)}
    return found, " ".join(one.cause for one in listed if isinstance(one, Refused) and one.id is None)


@pytest.mark.parametrize("suffix", PACKERS)
def test_joined_tars_are_read_whole(suffix, tmp_path):
    (first, second), pack = halves(), PACKERS[suffix]
    for content in (pack(first) + pack(second), pack(first + second)):
        assert read(write(tmp_path / f"all.{suffix}", content)) == (CONTENTS, "")


@pytest.mark.parametrize("suffix", PACKERS)
def test_what_follows_an_archive_is_a_failure(suffix, tmp_path):
    first, second = map(PACKERS[suffix], halves())
    for rest in (b"stray text " * 5, bytes(len(second)), b"x" + second[1:], second[:300]):
        found, doubt = read(write(tmp_path / f"all.{suffix}", first + rest))
        assert doubt and found.items() <= CONTENTS.items()


@pytest.mark.parametrize("record", [512, 5120, 10240, 1 << 15, 1 << 20])
def test_every_writers_padding_is_an_end(record, tmp_path):
    content = packed(CONTENTS).rstrip(b"\0")
    content += bytes(-len(content) % 512 + 1024)
    assert read(write(tmp_path / "s.tar", content + bytes(-len(content) % record))) == (CONTENTS, "")


def test_no_hole_or_early_end_passes_in_silence(tmp_path):
    whole, chance = packed(CONTENTS), random.Random(0)
    headers = [member.offset for member in tarfile.TarFile(fileobj=io.BytesIO(whole))]
    for _ in range(200):
        lost = chance.choice(headers)
        start = chance.choice([lost, chance.randrange(lost + 1)])
        end = chance.choice([len(whole), chance.randrange(lost + 512, len(whole)), *(n for n in headers if n > lost)])
        content = chance.choice([whole[:start], whole[:start] + bytes(end - start) + whole[end:]])
        found, doubt = read(write(tmp_path / "s.tar", content))
        assert doubt or not content, (start, end)
        assert found.items() <= CONTENTS.items(), (start, end)
        assert len(found) >= sum(header <= start for header in headers[1:])


@pytest.mark.parametrize("suffix", list(PACKERS)[1:])
def test_half_a_compressed_tar(suffix, tmp_path):
    whole = PACKERS[suffix](packed(CONTENTS))
    for content in (whole[:-3], whole[: len(whole) // 2], whole[: len(whole) // 2].ljust(len(whole), b"\0")):
        found, doubt = read(write(tmp_path / f"s.{suffix}", content))
        assert "cannot be read to its end" in doubt
        assert found.items() <= CONTENTS.items()


def test_a_half_downloaded_tar_neither_prunes_nor_overwrites(tmp_path):
    waves = {f"u{n}": wave.repeat(4) for n, wave in enumerate(WAVES)}
    whole = packed({name: encoded(wave) for name, wave in waves.items()}, ".flac")
    assert_extracts(shard := write(tmp_path / "s.tar", whole), tmp_path / "out", waves)
    write(shard, whole[: len(whole) // 3].ljust(len(whole), b"\0"))
    summary = melfront.extract(shard, tmp_path / "out", prune=True)
    assert (summary.pruned, "unfinished download" in summary.failures[0][1]) == (0, True)
    assert_holds(tmp_path / "out", waves)


@pytest.mark.parametrize("name", ["inner.tar", "inner.zip", "a.wav.gz"])
def test_an_archive_within_a_tar_is_a_failure(name, tmp_path):
    found, doubt = read(write(tmp_path / "s.tar", packed({"a.wav": b"1", name: b"2", "a.json.gz": b"3"}, "")))
    assert (found, doubt.count("unpack it first")) == ({"a": b"1"}, 1)


@pytest.mark.parametrize("name", ["1.tar.zst", "1.zip", "1.tar.part"])
def test_a_shard_that_cannot_be_opened_is_a_failure_of_its_folder(name, tmp_path):
    write(tmp_path / "0.tar", packed(CONTENTS))
    write(tmp_path / name, b"?")
    found, doubt = read(tmp_path)
    assert (found, bool(doubt)) == (CONTENTS, True)


@pytest.mark.parametrize(
    ("part", "kind"), [("bytes", "string"), ("bytes", "int64"), ("bytes", "list"), ("path", "int64")]
)
def test_a_parquet_cell_of_the_wrong_type(part, kind, tmp_path):
    audio = write(tmp_path / "only_copy.flac", encoded(WAVES[0]))
    cell = {"bytes": b"?", "path": "a.flac", part: {"string": str(audio), "int64": 7, "list": [1]}[kind]}
    ((_, cause),) = melfront.extract(parquet(tmp_path / "s.parquet", audio=[cell]), tmp_path / "out").failures
    assert (f"audio.{part} holds {kind}" in cause, audio.exists()) == (True, True)


def test_text_that_replaces_a_listed_cell_is_never_a_path(tmp_path):
    audio = write(tmp_path / "only_copy.flac", encoded(WAVES[0]))
    shard, reader = parquet(tmp_path / "s.parquet", audio=[str(audio)]), Archives(tmp_path)
    with pytest.raises(AudioError, match="'audio' holds str"):
        reader.open(Item("a", str(shard), member=Member("parquet", 0, 10, "audio")))
    reader.close()
    assert audio.exists()


def test_parquet_cells_that_all_lack_bytes_name_files(tmp_path):
    write(tmp_path / "a.flac", encoded(WAVES[0]))
    shard = parquet(tmp_path / "s.parquet", audio=[{"bytes": None, "path": "a.flac"}])
    assert_extracts(shard, tmp_path / "out", {"a": WAVES[0]})


@pytest.mark.parametrize("counts", [(3, 3), (1, 6), (6, 1)])
def test_joined_parquet_files_are_a_failure(counts, tmp_path):
    parts = [parquet(tmp_path / "part.parquet", audio=hub_audio("{}.flac")[:count]).read_bytes() for count in counts]
    found, doubt = read(write(tmp_path / "all.parquet", b"".join(parts)))
    assert (found, "joined end to end" in doubt) == ({}, True)


def test_a_hole_in_a_parquet_file_is_a_failure(tmp_path):
    whole = parquet(tmp_path / "s.parquet", audio=hub_audio("{}.flac")).read_bytes()
    footer = len(whole) - 8 - int.from_bytes(whole[-8:-4], "little")
    for start in (0, footer // 3, footer - 200):
        assert read(write(tmp_path / "s.parquet", whole[:start].ljust(footer, b"\0") + whole[footer:]))[1]
