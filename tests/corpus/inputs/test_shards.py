"""Tar and Parquet shards, and folders."""

import gzip
import io
import os
import tarfile

import pytest
import soundfile

import melfront
from melfront.corpus.inputs import Reading, archives, audio_files, items_of
from melfront.corpus.inputs.archives import open_parquet
from tests.corpus.inputs.listed import assert_extracts, assert_holds, write
from tests.helpers import clip, melfront_command

WAVES = [clip()[3000 * n : 3000 * n + 2000 + 200 * n] for n in range(6)]


def encoded(wave):
    soundfile.write(buffer := io.BytesIO(), wave.numpy(), 16000, format="FLAC")
    return buffer.getvalue()


def tar(path, members, compression=""):
    path.parent.mkdir(exist_ok=True)
    with tarfile.open(path, f"w:{compression}") as archive:
        for name, content in members.items():
            header = tarfile.TarInfo(name)
            header.size = len(content)
            archive.addfile(header, io.BytesIO(content))
    return path


def samples(waves):
    parts = (((f"./{n}.flac", encoded(wave)), (f"./{n}.json", b"{}")) for n, wave in enumerate(waves))
    return dict(member for sample in parts for member in sample)


@pytest.mark.parametrize(("suffix", "compression"), [("tar", ""), ("tgz", "gz"), ("tar.bz2", "bz2"), ("tar.xz", "xz")])
def test_webdataset(suffix, compression, tmp_path, monkeypatch):
    monkeypatch.setattr(archives, "_MOST_IN_MEMORY", len(encoded(WAVES[2])))  # so that some go through a file
    shard = tar(tmp_path / f"shard.{suffix}", samples(WAVES), compression)
    assert assert_extracts(shard, tmp_path / "out", {str(n): wave for n, wave in enumerate(WAVES)}).passed_over == 6
    assert melfront.FeatureDataset(tmp_path / "out").entries[0].source == f"{shard}:./0.flac"
    assert melfront.extract(shard, tmp_path / "out").skipped == 6


def test_a_compressed_shard_is_inflated_once_for_all_its_parts(tmp_path, monkeypatch):
    items = [one for one in items_of(tar(tmp_path / "s.tgz", samples(WAVES), "gz"), Reading()) if hasattr(one, "id")]
    opened = []
    monkeypatch.setitem(archives.DECOMPRESSORS, "gz", lambda file: opened.append(file) or gzip.open(file))  # noqa: SIM115
    for number in (0, 1, 3, 5, 2):
        reader = archives.Archives(tmp_path)
        assert reader.open(items[number]).read() == reader.open(items[number]).read() == encoded(WAVES[number])
        reader.close()
        assert len(opened) == (2 if number == 2 else 1)


def test_shards_that_each_count_from_zero(tmp_path):
    first = tar(tmp_path / "shards/a.tar", samples(WAVES[:1]))
    tar(tmp_path / "shards/b.tar.gz", samples(WAVES[1:2]), "gz")
    assert_extracts(tmp_path / "shards", tmp_path / "out", {"0": WAVES[0], "b/0": WAVES[1]})
    first.unlink()  # to make room for the next download
    tar(tmp_path / "shards/c.tar", samples(WAVES[2:3]))
    with pytest.warns(UserWarning, match="no longer lists"):
        assert_extracts(tmp_path / "shards", tmp_path / "out", {"0": WAVES[0], "b/0": WAVES[1], "c/0": WAVES[2]})
    for _ in range(2):  # the second time, "0" is free
        assert_extracts(tmp_path / "shards", tmp_path / "out", {"b/0": WAVES[1], "c/0": WAVES[2]}, prune=True)


def test_shards_beside_a_sample_are_named_and_not_pruned(tmp_path):
    melfront.extract(folder := tar(tmp_path / "shards/a.tar", samples(WAVES[:1])).parent, tmp_path / "out")
    (folder / "sample.flac").write_bytes(encoded(WAVES[1]))
    with pytest.warns(UserWarning, match=r"not read \(1\), such as .*a.tar|not pruned"):
        assert_extracts(folder, tmp_path / "out", {"0": WAVES[0], "sample": WAVES[1]}, prune=True)


def test_a_members_name_leads_nowhere(tmp_path):
    members = dict.fromkeys(("../up.flac", "x/../../up.flac", "/rooted.flac"), encoded(WAVES[0]))
    with tarfile.open(tar(tmp_path / "s.tar", members), "a") as archive:
        link = tarfile.TarInfo("link.flac")
        link.type, link.linkname = tarfile.SYMTYPE, "rooted.flac"
        archive.addfile(link)
    assert len(melfront.extract(tmp_path / "s.tar", tmp_path / "deep/out").failures) == 3
    assert [path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("*.npy")] == ["deep/out/rooted.npy"]
    assert not list(tmp_path.rglob("*.flac"))


@pytest.mark.parametrize("past_header", [0, 100, 1000])
def test_a_shard_that_is_cut_short_is_named_and_not_pruned(past_header, tmp_path):
    shard = tar(tmp_path / "s.tar", samples(WAVES))
    melfront.extract(shard, tmp_path / "out")
    with tarfile.open(shard) as archive:
        os.truncate(shard, archive.getmember("./3.flac").offset + past_header)
    summary = melfront.extract(shard, tmp_path / "out", prune=True)
    assert "cannot be read to its end" in summary.failures[0][1]
    assert_holds(tmp_path / "out", {str(n): wave for n, wave in enumerate(WAVES)})


def parquet(path, /, **columns):
    arrow, files = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    path.parent.mkdir(exist_ok=True)
    files.write_table(arrow.table(columns), path, row_group_size=4)
    return path


def hub_audio(name):
    return [{"bytes": encoded(wave), "path": name.format(n)} for n, wave in enumerate(WAVES)]


@pytest.mark.parametrize(
    ("columns", "name"),
    [
        ({"file": ["/their/disk.flac"] * 6, "audio": hub_audio("{}.flac"), "id": [f"u{n}" for n in range(6)]}, "u{}"),
        ({"audio": hub_audio("/their/c{}.flac"), "id": [7] * 6}, "c{}"),
        ({"speech": hub_audio("same.flac")}, "train/{}"),
        ({"wav": [encoded(wave) for wave in WAVES]}, "train/{}"),
    ],
    ids=["ids", "repeated ids", "repeated paths", "bare bytes"],
)
def test_parquet_with_audio_bytes(columns, name, tmp_path):
    parquet(tmp_path / "data/train.parquet", **columns)
    assert_extracts(tmp_path / "data", tmp_path / "out", {name.format(n): wave for n, wave in enumerate(WAVES)})


def test_a_parquet_file_is_gone_through_once(tmp_path, monkeypatch):
    items, opened = list(items_of(parquet(tmp_path / "s.parquet", audio=hub_audio("{}.flac")), Reading())), []
    monkeypatch.setattr(archives, "open_parquet", lambda path: opened.append(path) or open_parquet(path))
    for number in (1, 2, 5, 4):
        reader = archives.Archives(tmp_path)
        assert reader.open(items[number]).read() == encoded(WAVES[number])
        reader.close()
        assert len(opened) == (2 if number == 4 else 1)


def test_parquet_times_cut_embedded_audio_only_when_asked(tmp_path):
    shard = parquet(tmp_path / "s.parquet", audio=hub_audio("{}.flac"), begin_time=[0.05] * 6)
    with pytest.warns(UserWarning, match="'begin_time' looks like a time"):
        assert_extracts(shard, tmp_path / "whole", {str(n): wave for n, wave in enumerate(WAVES)})
    cut = {str(n): wave[800:] for n, wave in enumerate(WAVES)}
    assert_extracts(shard, tmp_path / "cut", cut, columns={"start": "begin_time"})


def test_parquet_rows_without_bytes(tmp_path):
    write(tmp_path / "b.flac", encoded(WAVES[1]))
    audio = [{"bytes": encoded(WAVES[0]), "path": "a.flac"}, {"bytes": None, "path": "b.flac"}, None]
    summary = melfront.extract(parquet(tmp_path / "s.parquet", audio=audio, id=list("abc")), tmp_path / "out")
    assert summary.failures == [(f"{tmp_path / 's.parquet'}:2", "its row holds no audio")]
    assert_holds(tmp_path / "out", {"a": WAVES[0], "b": WAVES[1]})
    table = parquet(tmp_path / "t.parquet", path=["b.flac"], id=["u"], start=[0.05])
    assert_extracts(table, tmp_path / "listed", {"u": WAVES[1][800:]})


def test_a_damaged_parquet_file_fails_alone(tmp_path):
    whole = parquet(tmp_path / "data/a.parquet", audio=hub_audio("{}.flac"))
    write(tmp_path / "data/b.parquet", whole.read_bytes()[:-20])
    summary = melfront.extract(tmp_path / "data", tmp_path / "out")
    assert (summary.written, ["as a Parquet file" in cause for _, cause in summary.failures]) == (6, [True])


def test_a_folder_counts_what_it_passes_over(corpus):
    tar(corpus[0] / "packed.tar", samples(WAVES))
    for written in ("3 written", "0 written"):  # the second run must not count the first one's output
        report = melfront_command("extract", corpus[0], "-o", corpus[0] / "out", "-j", 1)[1]
        assert (report.startswith(written), "0 failed, 2 passed over as not audio" in report) == (True, True)


def test_videos_are_audio_by_name_but_typescript_is_not(tmp_path):
    packet = b"G" + bytes(187)
    files = {"a.MKV": "", "b.mov": "", "c.avi": "", "d.ts": 2 * packet, "e.mts": 2 * (bytes(4) + packet)}
    for name, content in {**files, "code.ts": "Greeter.greet();\n" * 20, "._a.wav": ""}.items():
        write(tmp_path / name, content)
    assert [os.path.basename(path) for path in audio_files(tmp_path)] == list(files)


def test_a_spreadsheet_is_not_called_bad_audio(tmp_path):
    ((_, cause),) = melfront.extract(write(tmp_path / "m.xlsx", b"PK\3\4"), tmp_path / "out").failures
    assert "save it as CSV" in cause
