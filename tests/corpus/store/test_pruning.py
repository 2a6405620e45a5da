"""--prune takes an item only when no input can still want it, and no run deletes or replaces a user's file."""

import contextlib
import gzip
import io
import shutil
import sqlite3
import tarfile

import numpy as np
import pytest
import soundfile

import melfront
from melfront.corpus.store.journal import Journal
from tests.corpus.inputs.listed import assert_extracts, assert_holds, write
from tests.helpers import clip, link

FORMATS = pytest.mark.parametrize("file_format", ["npy", "ark", "htk"])
WAVES = {name: clip()[2000 * n : 2000 * n + 1600] for n, name in enumerate("abcdef")}


def wav(wave):
    soundfile.write(file := io.BytesIO(), wave.numpy(), 16000, format="WAV")
    return file.getvalue()


def tar(members):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w") as archive:
        for name, content in members.items():
            header = tarfile.TarInfo(f"{name}.wav")
            header.size = len(content)
            archive.addfile(header, io.BytesIO(content))
    return file.getvalue()


def shard(path, names):
    return write(path, tar({name: wav(WAVES[name]) for name in names}))


def waves(names):
    return {name: WAVES[name] for name in names}


def stop(*_, **__):
    raise KeyboardInterrupt


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def listing(tmp_path):
    """Writes a list of some of the clips."""
    for name, wave in WAVES.items():
        write(tmp_path / f"{name}.wav", wav(wave))
    return lambda file, names: write(tmp_path / f"{file}.txt", "".join(f"{name}.wav\n" for name in names))


# What is still listed


def test_an_item_goes_once_the_last_of_its_inputs_has_dropped_it(listing, out):
    melfront.extract([listing("train", "ab"), listing("dev", "c")], out)
    assert_extracts(listing("dev", "bc"), out, waves("abc"), prune=True)
    assert_extracts(listing("train", "a"), out, waves("abc"), prune=True)
    assert_extracts(listing("dev", "c"), out, waves("ac"), prune=True)


def test_an_input_that_lists_an_item_again_keeps_it_again(listing, out):
    melfront.extract([listing("train", "ab"), listing("dev", "bc")], out)
    melfront.extract(listing("dev", "c"), out)
    melfront.extract(listing("dev", "bc"), out)
    assert_extracts(listing("train", "a"), out, waves("abc"), prune=True)


def test_an_absent_input_keeps_its_items(listing, out):
    melfront.extract([listing("train", "ab"), dev := listing("dev", "bc")], out)
    dev.unlink()
    with pytest.warns(UserWarning, match="not pruned, since an input of theirs is absent: 'b'"):
        assert_extracts(listing("train", "a"), out, waves("abc"), prune=True)


@pytest.mark.parametrize("row", ["broken.wav", "absent.wav", "https://example.invalid/a.wav", "a.flac"])
def test_a_failed_row_keeps_its_inputs_items_and_no_others(row, listing, out, tmp_path):
    melfront.extract([listing("train", "ab"), listing("dev", "cd")], out)
    write(tmp_path / "broken.wav", "not audio")
    write(tmp_path / "a.flac", wav(WAVES["f"]))  # its id is taken
    with pytest.warns(UserWarning, match="not pruned, since .*: 'b'"):
        summary = melfront.extract(
            [write(tmp_path / "train.txt", f"a.wav\n{row}\n"), listing("dev", "c")], out, prune=True
        )
    assert (len(summary.failures), summary.pruned, summary.unlisted) == (1, 1, 1)
    assert_holds(out, waves("abc"))


def test_a_clip_that_may_have_moved_into_an_unread_part_stays(out, tmp_path):
    melfront.extract(shards := [shard(tmp_path / "0.tar", "ab"), shard(tmp_path / "1.tar", "c")], out)
    shard(shards[0], "a")
    write(shards[1], shard(shards[1], "cb").read_bytes()[:1000])
    with pytest.warns(UserWarning, match="not pruned, since .*1.tar"):
        assert melfront.extract(shards, out, prune=True).pruned == 0
    assert_holds(out, waves("abc"))


def test_a_half_downloaded_tar_prunes_nothing_and_spoils_nothing(out, tmp_path):
    melfront.extract(path := shard(tmp_path / "0.tar", "abcdef"), out)
    write(path, (data := path.read_bytes())[: len(data) // 3].ljust(len(data), b"\0"))
    assert melfront.extract(path, out, prune=True).failures
    assert_holds(out, WAVES)


@pytest.mark.parametrize("content", [b"", gzip.compress(b""), bytes(512), bytes(1 << 16)], ids=len)
def test_a_blank_tar_in_a_folder_prunes_nothing(content, out, tmp_path):
    shard(tmp_path / "shards/0.tar", "ab")
    melfront.extract((path := shard(tmp_path / "shards/1.tar", "cd")).parent, out)
    write(path, content)
    assert [source for source, _ in melfront.extract(path.parent, out, prune=True).failures] == [str(path)]
    assert_holds(out, waves("abcd"))
    with pytest.raises(ValueError, match=r"1\.tar"):
        melfront.AudioDataset(path.parent)
    shard(path, "")  # a whole archive without members is an edit
    assert_extracts(path.parent, out, waves("ab"), prune=True)


def test_one_input_does_not_redirect_what_another_lists(listing, out, tmp_path):
    tables = [write(tmp_path / f"{name}.csv", "id,path\nx,a.wav\n") for name in ("train", "dev")]
    melfront.extract(tables, out)
    write(tables[0], "id,path\nx,b.wav\n")
    assert "dev.csv lists that too" in melfront.extract(tables[0], out, prune=True).failures[0][1]
    assert_holds(out, {"x": WAVES["a"]})
    write(tables[1], "id,path\nx,b.wav\n")
    with pytest.warns(UserWarning, match="another path"):
        assert_extracts(tables, out, {"x": WAVES["b"]})


def test_prune_hands_a_dropped_id_to_another_input(listing, out, tmp_path):
    melfront.extract(train := write(tmp_path / "train.csv", "id,path\nx,a.wav\nc,c.wav\n"), out)
    inputs = write(tmp_path / "dev.csv", "id,path\nx,b.wav\n"), write(train, "id,path\nc,c.wav\n")
    with pytest.warns(UserWarning, match="unless --prune"):
        assert "so --prune replaces it" in melfront.extract(inputs, out).failures[0][1]
    with pytest.warns(UserWarning, match="another path"):
        assert_extracts(inputs, out, {"x": WAVES["b"], "c": WAVES["c"]}, prune=True)


# Ids in shards


@pytest.mark.filterwarnings("ignore:.*(another path|no longer lists)")
@pytest.mark.parametrize("first_without_prune", [False, True])
@pytest.mark.parametrize("packing", [{"0": "ad", "1": "bc"}, {"x": "d", "y": "cab"}, {"1": "abcd"}], ids=str)
def test_a_resharded_corpus_keeps_its_ids(packing, first_without_prune, out, tmp_path):
    folder = tmp_path / "shards"
    shard(folder / "0.tar", "ab"), shard(folder / "1.tar", "cd")
    melfront.extract(folder, out)
    shutil.rmtree(folder)
    for name, members in packing.items():
        shard(folder / f"{name}.tar", members)
    if first_without_prune:
        melfront.extract(folder, out)
    assert_extracts(folder, out, waves("abcd"), prune=True)
    assert melfront.extract(folder, out, prune=True).skipped == 4


@pytest.mark.filterwarnings("ignore:.*another path")
def test_clips_that_move_between_shards_given_one_by_one_keep_their_ids(out, tmp_path):
    melfront.extract([shard(tmp_path / "0.tar", "ab"), shard(tmp_path / "1.tar", "cd")], out)
    assert_extracts([shard(tmp_path / "0.tar", "ad"), shard(tmp_path / "1.tar", "bc")], out, waves("abcd"))


def test_a_shard_that_made_room_for_the_next_keeps_its_items(out, tmp_path):
    for name in "ab":
        melfront.extract(path := write(tmp_path / f"{name}.tar", tar({"0": wav(WAVES[name])})), out, prune=True)
        path.unlink()
    assert_holds(out, {"0": WAVES["a"], "b/0": WAVES["b"]})


@pytest.mark.parametrize("kind", ["parquet", "tar"])
def test_splits_whose_shards_have_one_name(kind, out, tmp_path):
    splits = [tmp_path / name for name in ("en/train", "en/test", "en/dev", "de/dev")]
    for split, wave in zip(splits, WAVES.values()):
        path = write(split / f"0000.{kind}", tar({"0": wav(wave)}))
        if kind == "parquet":
            table = pytest.importorskip("pyarrow").table({"audio": [wav(wave)]})
            pytest.importorskip("pyarrow.parquet").write_table(table, path)
    ids = ["0000/0", "test/0000/0"] if kind == "parquet" else ["0", "0000/0"]
    expected = dict(zip([*ids, "dev/0000/0", "de/dev/0000/0"], WAVES.values()))
    assert_extracts(splits, out, expected)
    for inputs in (splits[::-1], splits[2:3]):
        assert assert_extracts(inputs, out, expected, prune=True).skipped == len(inputs)


# Runs that stop


@FORMATS
@pytest.mark.parametrize("step", ["run.write_index", "store.own_files.delete"])
def test_a_stopped_prune_is_finished(step, file_format, listing, out, monkeypatch):
    melfront.extract(listing("all", "a"), out, format=file_format)
    melfront.extract(listing("all", "ab"), out, format=file_format)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(f"melfront.corpus.{step}", stop)
        melfront.extract(listing("all", "a"), out, format=file_format, prune=True)
    assert_holds(out, waves("ab" if step == "run.write_index" else "a"))
    assert_extracts(listing("all", "a"), out, waves("a"), format=file_format, prune=True)
    assert len(list(out.rglob(f"*.{file_format}"))) == 1


@pytest.mark.parametrize("file_format", ["npy", "htk"])
def test_a_file_without_its_row_is_known_for_melfronts(file_format, listing, out, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Journal, "record", stop)
        melfront.extract(listing("all", "a"), out, format=file_format)
    assert (out / f"a.{file_format}").exists()
    melfront.extract(listing("other", "b"), out, format=file_format)
    assert_extracts(listing("all", "a"), out, waves("ab"), format=file_format)


@pytest.mark.parametrize("file_format", ["npy", "htk"])
def test_a_file_that_was_replaced_without_its_row_stays_in_the_index(file_format, listing, out, monkeypatch, tmp_path):
    melfront.extract(listing("all", "a"), out, format=file_format)
    write(tmp_path / "a.wav", wav(longer := clip()[:4000]))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Journal, "record", stop)
        melfront.extract(listing("all", "a"), out, format=file_format)
    assert_extracts(listing("other", "b"), out, {"a": longer, "b": WAVES["b"]}, format=file_format, prune=True)


@FORMATS
def test_an_emptied_file_is_pruned(file_format, listing, out):
    melfront.extract(listing("all", "ab"), out, format=file_format)
    write(path := out / melfront.FeatureDataset(out).entries[1].file, "")
    assert_extracts(listing("all", "a"), out, waves("a"), format=file_format, prune=True)
    assert not path.exists()


# A user's own files


def test_a_parquet_text_cell_deletes_no_file(out, tmp_path):
    audio = write(tmp_path / "only_copy.wav", wav(WAVES["a"]))
    table = pytest.importorskip("pyarrow").table({"audio": [{"bytes": str(audio), "path": audio.name}]})
    pytest.importorskip("pyarrow.parquet").write_table(table, tmp_path / "a.parquet")
    with contextlib.suppress(ValueError):
        melfront.extract(tmp_path / "a.parquet", out)
    assert audio.read_bytes() == wav(WAVES["a"])


def test_a_users_file_is_not_written_over(listing, out):
    melfront.extract(listing("all", "a"), out)
    shutil.copy(out / "a.npy", out / "b.npy")  # even one that looks like features
    ((_, cause),) = melfront.extract(listing("all", "abc"), out).failures
    assert "melfront did not write" in cause
    assert (out / "b.npy").read_bytes() == (out / "a.npy").read_bytes()
    (out / "b.npy").unlink()
    assert_extracts(listing("all", "abc"), out, waves("abc"))


def test_a_users_file_in_a_pruned_items_place_stays(listing, out):
    melfront.extract(listing("all", "abc"), out)
    np.save(out / "b.npy", np.ones((3, 4), np.float32))
    write(out / "c.npy", (out / "c.npy").read_bytes()[:200])  # still melfront's
    with pytest.warns(UserWarning, match=r"files are kept.*\(1\).*b.npy"):
        assert_extracts(listing("all", "a"), out, waves("a"), prune=True)
    assert not (out / "c.npy").exists()
    assert melfront.extract(listing("all", "ab"), out).failures
    assert np.load(out / "b.npy").shape == (3, 4)


def test_a_users_statistics_and_scratch_files_stay(listing, out):
    theirs = [write(out / ".partial" / name, "mine") for name in ("notes", "deep/notes")]
    melfront.extract(listing("all", "a"), out)
    theirs.append(write(out / "cmvn.txt", "mine"))
    assert_extracts(listing("all", "b"), out, waves("b"), prune=True)
    with pytest.raises(ValueError, match=r"did not write .*cmvn\.txt"):
        melfront.extract(listing("all", "b"), out, cmvn_stats=True)
    assert [path.read_text() for path in theirs] == ["mine"] * 3


def test_a_link_as_scratch_folder_and_a_users_database_are_refused(listing, out, tmp_path):
    out.mkdir()
    link(out / ".partial", tmp_path)
    with pytest.raises(ValueError, match="in the way"):
        melfront.extract(listing("all", "a"), out)
    (out / ".partial").unlink()
    with contextlib.closing(sqlite3.connect(out / "journal.sqlite")) as base:
        base.execute("CREATE TABLE diary (day TEXT)")
    before = (out / "journal.sqlite").read_bytes()
    with pytest.raises(ValueError, match="another program's database"):
        melfront.extract(listing("all", "a"), out)
    assert (out / "journal.sqlite").read_bytes() == before


@pytest.mark.filterwarnings("ignore:.*(are kept|left out)")
@pytest.mark.parametrize("file_format", ["npy", "ark"])
@pytest.mark.parametrize("name", ["../theirs", "{}/theirs", "up/theirs", "notes"])
def test_a_changed_journal_deletes_nothing_else(name, file_format, listing, out, tmp_path):
    melfront.extract(listing("all", "ab"), out, format=file_format)
    features = (out / melfront.FeatureDataset(out).entries[1].file).read_bytes()
    theirs = {tmp_path / f"theirs.{file_format}": features, out / f"notes.{file_format}": b"mine"}
    for path, content in theirs.items():
        write(path, content)
    link(out / "up", tmp_path)
    name = name.format(tmp_path).encode()
    with contextlib.closing(sqlite3.connect(out / "journal.sqlite")) as base, base:
        file = name + f".{file_format}".encode()
        base.execute("UPDATE done SET key = ?, id = ?, file = ? WHERE key = ?", (name, name, file, b"b"))
        base.execute("UPDATE listings SET key = ? WHERE key = ?", (name, b"b"))
        base.execute("INSERT INTO claims VALUES (?, NULL, NULL, 1)", (file,))
    assert melfront.extract(listing("all", "a"), out, format=file_format, prune=True).pruned == 1
    assert {path: path.read_bytes() for path in theirs} == theirs
