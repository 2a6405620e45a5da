"""Whatever goes missing between two runs, finished features stay, and the folder is mended or the cause is named."""

import contextlib
import errno
import os
import shutil
import socket
import subprocess
import sys

import pytest
import soundfile

import melfront
from melfront.corpus.store.journal import Journal
from tests.corpus.inputs.listed import assert_extracts, assert_holds, write
from tests.helpers import link, melfront_command

FORMATS = pytest.mark.parametrize("file_format", ["npy", "ark"])
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def job(corpus, tmp_path):
    """A manifest of two files, the output folder, and the samples by id."""
    manifest = write(tmp_path / "m.csv", "id,path\na,audio/a.wav\ns/c,audio/c.WAV\n")
    return manifest, tmp_path / "out", {"a": corpus[1]["a"], "s/c": corpus[1]["c"]}


def matrix_files(out):
    return sorted(path for path in out.rglob("*") if path.suffix in (".npy", ".ark", ".htk"))


def assert_nothing_is_left_over(out):
    assert set(matrix_files(out)) == {out / entry.file for entry in melfront.FeatureDataset(out).entries}


@FORMATS
@pytest.mark.parametrize("prune", [False, True])
def test_absent_audio(file_format, prune, job, tmp_path):
    melfront.extract(*job[:2], format=file_format)
    (tmp_path / "audio").rename(tmp_path / "away")
    with pytest.warns(UserWarning, match=r"is absent \(2\)"):
        assert assert_extracts(*job, format=file_format, prune=prune).skipped == 2
    (tmp_path / "away").rename(tmp_path / "audio")
    assert assert_extracts(*job, format=file_format).skipped == 2


def test_an_empty_mount_point_prunes_nothing(corpus, tmp_path):
    melfront.extract(corpus[0], tmp_path / "out")
    shutil.rmtree(corpus[0])
    corpus[0].mkdir()
    assert melfront.extract(corpus[0], tmp_path / "out", prune=True).failures[0][1] == "it holds no audio files"
    assert_holds(tmp_path / "out", corpus[1])


def test_ids_that_shift_while_the_audio_is_away_prune_nothing(corpus, tmp_path):
    manifest = write(tmp_path / "lists/all.txt", f"{corpus[0]}/a.wav\n{corpus[0]}/sub/b é.flac\n")
    melfront.extract(manifest, tmp_path / "out")
    corpus[0].rename(tmp_path / "away")
    with pytest.warns(UserWarning, match="absent"):
        assert melfront.extract(manifest, tmp_path / "out", prune=True).pruned == 0
    assert_holds(tmp_path / "out", {name: corpus[1][name] for name in ("a", "sub/b é")})


def test_another_file_does_not_take_the_name_of_an_absent_one(corpus, tmp_path):
    melfront.extract(corpus[0] / "a.wav", out := tmp_path / "out")
    (corpus[0] / "a.wav").unlink()
    other = shutil.copy(corpus[0] / "c.WAV", tmp_path / "a.wav")
    assert "--prune replaces it" in melfront.extract(other, out).failures[0][1]
    assert_holds(out, {"a": corpus[1]["a"]})
    with pytest.warns(UserWarning, match="another path"):
        assert_extracts(other, out, {"a": corpus[1]["c"]}, prune=True)


@FORMATS
def test_old_features_stay_until_their_replacement_is_whole(file_format, job, tmp_path):
    manifest, out, waves = job
    melfront.extract(manifest, out, format=file_format)
    write(tmp_path / "audio/a.wav", "no longer audio")
    assert len(melfront.extract(manifest, out, format=file_format, prune=True).failures) == 1
    assert_holds(out, waves)
    soundfile.write(tmp_path / "audio/a.wav", waves["a"][:999].numpy(), 16000)
    assert_extracts(manifest, out, {**waves, "a": waves["a"][:999]}, format=file_format)
    assert_nothing_is_left_over(out)


@FORMATS
def test_rows_that_are_gone_are_reported_and_pruned_on_request(file_format, job, corpus):
    manifest, out, waves = job
    melfront.extract([manifest, corpus[0] / "c.WAV"], out, format=file_format, cmvn_stats=True)
    write(manifest, "id,path\na,audio/a.wav\n")
    with pytest.warns(UserWarning, match="unless --prune deletes them: 's/c'"):
        assert assert_extracts(manifest, out, {**waves, "c": waves["s/c"]}, format=file_format).unlisted == 1
    report = melfront_command("extract", manifest, "-o", out, "--format", file_format, "--prune")[1]
    assert "1 already done, 0 failed, 1 pruned" in report
    assert_holds(out, {"a": waves["a"], "c": waves["s/c"]})  # another input's item is not this one's to prune
    assert_nothing_is_left_over(out)
    assert not (out / "s").exists()
    assert (out / "cmvn.txt").read_text().splitlines()[1].endswith(" 189.0")  # 126 and 63 frames


def test_a_renamed_manifest_keeps_its_items(job):
    manifest, out, waves = job
    melfront.extract(manifest, out)
    melfront.extract(renamed := manifest.rename(manifest.with_name("n.csv")), out)
    assert_extracts(write(renamed, "id,path\na,audio/a.wav\n"), out, {"a": waves["a"]}, prune=True)


def test_a_row_that_is_refused_is_not_pruned(corpus, tmp_path):
    script = write(tmp_path / "wav.scp", f"a {corpus[0]}/a.wav\nc {corpus[0]}/c.WAV\n")
    melfront.extract(script, tmp_path / "out")
    summary = melfront.extract(write(script, f"a {corpus[0]}/a.wav\nc cat c.WAV |\n"), tmp_path / "out", prune=True)
    assert (len(summary.failures), summary.pruned) == (1, 0)


@FORMATS
def test_an_interrupted_run_leaves_the_earlier_items_readable(file_format, job, corpus):
    def interrupt(_):
        raise KeyboardInterrupt

    manifest, out, waves = job
    melfront.extract(manifest, out, format=file_format)
    with pytest.raises(KeyboardInterrupt):
        melfront.extract(corpus[0] / "c.WAV", out, format=file_format, progress=interrupt)
    with pytest.warns(UserWarning, match="has not finished"):
        assert_holds(out, waves)
    assert_extracts(corpus[0] / "c.WAV", out, {**waves, "c": waves["s/c"]}, format=file_format)


@pytest.mark.parametrize("file_format", ["npy", "ark", "htk"])
def test_a_zeroed_matrix_is_refused_and_redone(file_format, job):
    melfront.extract(*job[:2], format=file_format)
    write(path := matrix_files(job[1])[0], bytes(path.stat().st_size))
    with pytest.raises(ValueError, match="run the extraction again"):
        assert_holds(*job[1:])
    assert assert_extracts(*job, format=file_format).written == 1


def test_missing_features_leave_the_index_until_they_are_back(job, corpus, tmp_path):
    manifest, out, waves = job
    melfront.extract(manifest, out)
    (out / "s").rename(tmp_path / "away")
    with pytest.warns(UserWarning, match="left out of the index: 's/c'"):
        assert_extracts(corpus[0] / "a.wav", out, {"a": waves["a"]}, cmvn_stats=True)
    (tmp_path / "away").rename(out / "s")
    assert assert_extracts(*job).skipped == 2


DAMAGE = {
    "deleted": os.unlink,
    "emptied": lambda path: os.truncate(path, 0),
    "junk": lambda path: write(path, b"junk" * 2000),
    "second half": lambda path: write(path, path.read_bytes()[: (half := path.stat().st_size // 2)] + b"\xff" * half),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("name", ["journal.sqlite", "melfront.json", "index.tsv", "feats.scp", "cmvn.txt"])
def test_the_folders_own_files_are_mended(name, damage, job, corpus):
    manifest, out, waves = job
    melfront.extract([manifest, corpus[0] / "c.WAV"], out, format="ark", cmvn_stats=True)
    DAMAGE[damage](out / name)
    is_derived = name not in ("journal.sqlite", "melfront.json")  # every run writes the others anew
    with contextlib.nullcontext() if is_derived else pytest.warns(UserWarning, match="journal"):
        assert_extracts(manifest, out, {**waves, "c": waves["s/c"]}, format="ark", cmvn_stats=True)
    assert [line.split()[0] for line in (out / "feats.scp").read_text().splitlines()] == ["a", "c", "s/c"]
    assert_nothing_is_left_over(out)
    melfront.FeatureDataset(out).cmvn()


def test_a_restored_record_still_refuses_other_settings(job):
    melfront.extract(*job[:2])
    (job[1] / "melfront.json").unlink()
    with pytest.warns(UserWarning, match="restored"), pytest.raises(ValueError, match="n_mfcc was 13"):
        melfront.extract(*job[:2], melfront.MFCC(16000, 20))


def test_an_unknown_archive_goes_only_when_all_of_it_is_replaced(job, corpus):
    manifest, out, _ = job
    melfront.extract(manifest, out, format="ark")
    old = matrix_files(out)
    for name in ("journal.sqlite", "index.tsv"):
        (out / name).unlink()
    with pytest.warns(UserWarning, match="archives are kept"):
        melfront.extract(corpus[0] / "a.wav", out, format="ark")
    assert sum(path.exists() for path in old) == 1
    assert_extracts(*job, format="ark")
    assert not any(path.exists() for path in old)


def test_pruning_follows_no_link_out_of_the_folder(job, tmp_path):
    manifest, out, _ = job
    melfront.extract(manifest, out)
    link(out / "s", (out / "s").rename(tmp_path / "outside"))
    with pytest.warns(UserWarning, match="files are kept"):
        assert melfront.extract(write(manifest, "id,path\na,audio/a.wav\n"), out, prune=True).pruned == 1
    assert (tmp_path / "outside/c.npy").exists()


def test_a_file_system_without_locks(job, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    def rival(_):
        with pytest.raises(ValueError, match=f"without locks, and process {os.getpid()} on"):
            melfront.extract(*job[:2])

    monkeypatch.setattr(pytest.importorskip("fcntl"), "lockf", refuse)
    assert_extracts(*job, progress=rival)
    ended = int(subprocess.check_output([sys.executable, "-c", "import os; print(os.getpid())"]))
    write(job[1] / ".owner", f"{socket.gethostname()} {ended}\n")
    assert assert_extracts(*job).skipped == 2
    write(job[1] / ".owner", f"another-machine {ended}\n")
    with pytest.raises(ValueError, match="If that run has ended, delete"):
        melfront.extract(*job[:2])


def test_a_newcomer_that_sorts_first_does_not_take_a_finished_id(corpus, tmp_path):
    melfront.extract(corpus[0], tmp_path / "out")
    soundfile.write(corpus[0] / "a.flac", corpus[1]["c"].numpy(), 16000)
    ((source, cause),) = melfront.extract(corpus[0], tmp_path / "out").failures
    assert (source, f"taken by {corpus[0] / 'a.wav'}" in cause) == (str(corpus[0] / "a.flac"), True)
    assert_holds(tmp_path / "out", corpus[1])


def test_a_linked_folder_that_is_away_is_named_and_not_pruned(corpus, tmp_path):
    link(corpus[0] / "sub", (corpus[0] / "sub").rename(tmp_path / "disk"))
    melfront.extract(corpus[0], tmp_path / "out")
    (tmp_path / "disk").rename(tmp_path / "away")
    with pytest.warns(UserWarning, match="broken links|not pruned") as seen:
        assert_extracts(corpus[0], tmp_path / "out", corpus[1], prune=True)
    assert len(seen) == 2


def test_an_edit_that_is_killed_and_undone_is_redone(job, monkeypatch):
    def kill(*_):
        raise KeyboardInterrupt

    manifest, out, waves = job
    melfront.extract(write(manifest, before := "id,path,start,end\na,audio/a.wav,0,0.5\n"), out)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Journal, "record", kill)
        melfront.extract(write(manifest, before.replace("0,0.5", "0.5,1")), out)
    assert_extracts(write(manifest, before), out, {"a": waves["a"][:8000]})


@pytest.mark.parametrize("transfer", [shutil.move, shutil.copytree])
def test_a_corpus_at_another_path_is_redone_with_a_word(transfer, corpus, tmp_path):
    melfront.extract(corpus[0], tmp_path / "out")
    transfer(corpus[0], tmp_path / "new")
    with pytest.warns(UserWarning, match="another path: 'a', 'c'"):
        assert_extracts(tmp_path / "new", tmp_path / "out", corpus[1])


def test_other_audio_of_the_same_name_and_size_is_no_copy(corpus, tmp_path):
    melfront.extract(corpus[0] / "a.wav", tmp_path / "out")
    soundfile.write(tmp_path / "a.wav", corpus[1]["a"].flip(0).numpy(), 16000)
    assert "it came from" in melfront.extract(tmp_path / "a.wav", tmp_path / "out", prune=True).failures[0][1]
    assert_holds(tmp_path / "out", {"a": corpus[1]["a"]})


def test_a_manifest_that_is_renamed_and_edited_needs_prune(job):
    manifest, out, waves = job
    melfront.extract(manifest, out)
    edited = write(manifest.rename(manifest.with_name("n.csv")), "id,path,end\na,audio/a.wav,0.5\n")
    assert "m.csv is absent, so --prune" in melfront.extract(edited, out).failures[0][1]
    assert_extracts(edited, out, {**waves, "a": waves["a"][:8000]}, prune=True)


def test_a_kaldi_directory_and_its_script_are_one_input(corpus, tmp_path):
    script = write(tmp_path / "data/wav.scp", f"r {corpus[0]}/a.wav\n")
    melfront.extract(write(tmp_path / "data/segments", "u r 0 1\n").parent, tmp_path / "out")
    write(tmp_path / "data/segments", "u r 0 0.5\n")
    assert_extracts(script, tmp_path / "out", {"u": corpus[1]["a"][:8000]})


def test_an_item_without_frames_is_named(tmp_path):
    soundfile.write(tmp_path / "click.wav", [0.5] * 100, 16000)
    with pytest.warns(UserWarning, match="too short for one frame: 'click'"):
        melfront.extract(tmp_path / "click.wav", tmp_path / "out", melfront.MFCC.preset("kaldi"))
