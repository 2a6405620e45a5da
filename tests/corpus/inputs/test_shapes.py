"""A manifest in a common shape is read, or its refusal gives the option that reads it."""

import json
import re

import pytest

import melfront
from tests.corpus.inputs.listed import listed, write

BOTH = [("wavs/a.wav", 0, None), ("wavs/b.wav", 0, None)]


@pytest.fixture
def folder(tmp_path):
    for name in ("a", "b"):
        write(tmp_path / f"corpus/wavs/{name}.wav", "")
    return tmp_path / "corpus"


def lines(pattern):
    return "".join(pattern.replace("@", name).replace("#", str(number)) + "\n" for number, name in enumerate("ab"))


def segments(path, *options):
    return [row[1:] for row in listed(path, *options)]


READ = {
    "tacotron.txt": lines('wavs/@.wav|"So, then; it ends.'),
    "vits.txt": lines("wavs/@.wav|#|The kettle is on."),
    "sovits.list": lines("wavs/@.wav|anna|en|Hello.").encode("utf-16"),
    "commented.txt": "# train\n\n" + lines("wavs/@.wav|Either | or|S#").replace("\n", "\r\n"),
    "metadata.csv": lines("wavs/@.wav|The kettle is on."),
    "ljspeech.txt": lines("@|The kettle is on."),
    "headed.txt": "path\ttext\n" + lines("wavs/@.wav\thello"),
    "fairseq.txt": "wavs\n" + lines("@.wav\t16000"),
    "wenet.list": lines('{"key": "u#", "wav": "wavs/@.wav", "txt": "hello"}'),
    "one_file.jsonl": lines('{"audio_filepath": ["wavs/@.wav"]}'),
    "placeholder.jsonl": lines('{"audio_filepath": "{data_root}/wavs/@.wav"}'),
    "placeholder.txt": lines("${DATA_DIR}/wavs/@.wav"),
    "speechbrain.csv": "ID,duration,audio\n" + lines("u#,1.0,$data_root/wavs/@.wav"),
    "pandas.json": json.dumps({"path": {"0": "wavs/a.wav", "1": "wavs/b.wav"}, "text": {"0": "x", "1": "y"}}),
    "columns.json": json.dumps({"path": ["wavs/a.wav", "wavs/b.wav"], "text": ["x", "y"]}),
    "by_id.json": json.dumps({"u0": "wavs/a.wav", "u1": "wavs/b.wav"}),
    "titled.json": json.dumps({"tags": ["en"], "audios": [{"path": "wavs/a.wav"}, {"path": "wavs/b.wav"}]}),
}


@pytest.mark.parametrize("name", READ)
def test_shapes_that_are_read(name, folder):
    assert segments(write(folder / name, READ[name])) == BOTH


def test_an_odd_line_of_a_file_list_fails_alone(folder):
    manifest = write(folder / "train.txt", "wavs/a.wav|The kettle\nis on\nwavs/b.wav|So is the stove.\n")
    assert segments(manifest) == [BOTH[0], ("is on", 0, None), BOTH[1]]


ADVISED = {
    "labels.txt": lines("wavs/@.wav dog"),
    "transcripts.txt": "wavs/a.wav so\nwavs/b.wav yes, and then; no\n",
    "tabs.txt": lines("wavs/@.wav\tThe kettle, too."),
    "commas.txt": lines("wavs/@.wav,dog"),
    "voxceleb.txt": lines("id10001 wavs/@.wav"),
    "spaced.csv": lines("u# wavs/@.wav"),
    "trials.txt": lines("1 wavs/@.wav wavs/a.wav"),
    "wav2letter.lst": lines("u# wavs/@.wav 1520.5 the kettle is on"),
    "id_first.txt": lines("u#|wavs/@.wav|The kettle is on."),
    "times.txt": lines("wavs/@.wav|0.5|1.5"),
    "own_header.txt": "clip|text\n" + lines("wavs/@.wav|The kettle is on."),
    "urbansound.csv": "slice_file_name,class\n" + lines("wavs/@.wav,dog"),
    "mixtures.csv": "ID,duration,mix_wav,s1_wav\n" + lines("u#,1.0,$data_root/wavs/@.wav,$data_root/s1/@.wav"),
    "noisy.json": json.dumps({name: {"noisy_wav": f"{{root}}/wavs/{name}.wav", "duration": 1} for name in "ab"}),
    "chat.jsonl": lines('{"messages": [], "audios": ["wavs/@.wav"]}'),
}


@pytest.mark.parametrize("name", ADVISED)
def test_the_advice_reads_the_manifest(name, folder):
    with pytest.raises(ValueError, match="seems to be") as refusal:
        listed(manifest := write(folder / name, ADVISED[name]))
    assert segments(manifest, re.search(r"--columns (path=\w+)", str(refusal.value))[1]) == BOTH


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("19-198.trans.txt", lines("19-198-000# THE KETTLE"), "ids and transcripts"),
        ("transcripts.tsv", lines("10_20_#\tthe kettle"), "ids and transcripts"),
        ("m.jsonl", lines('{"audio_filepath": ["a.wav", "b.wav"]}'), "list of 2 entries.*a row of its own"),
        ("m.jsonl", lines('{"audio_filepath": 7}'), "holds 7, but it must hold a path"),
        ("m.jsonl", lines('{"id": "u#", "recording_id": "@", "start": 0, "duration": 1}'), "lhotse's supervisions"),
        ("m.json", '{"train": [{"wav": "a.wav"}], "test": [{"wav": "b.wav"}]}', "several lists.*'train', 'test'"),
    ],
)
def test_what_cannot_be_read_is_named(name, content, message, folder):
    with pytest.raises(ValueError, match=message):
        listed(write(folder / name, content))


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("shards.list", "shards/000.tar\n", "give the shards themselves"),
        ("segments", "u r 0 1\n", "give the directory"),
        ("talk.stm", "talk 1 anna 0.0 1.0 hello\n", "path, start and end"),
    ],
)
def test_other_files_are_not_called_bad_audio(name, content, cause, folder):
    write(folder / "wav.scp", "r wavs/a.wav\n")
    ((_, found),) = melfront.extract(write(folder / name, content), folder / "out").failures
    assert cause in found


@pytest.mark.parametrize(
    "name", ["01 my song.wav", "Smith, J.wav", "disk 2/a.wav", "/mnt/my disk/take 1", "$data/a.wav"]
)
def test_a_path_with_spaces_or_commas_stays_whole(name, folder):
    manifest = write(folder / "list.txt", name + "\n")
    if name.startswith("$"):  # the others are absent, as on an unmounted disk
        write(folder / name, "")
    ((path, _, _),) = segments(manifest)
    assert (folder / path).resolve() == folder / name


@pytest.mark.parametrize(("row", "advice"), [("a.wav", "wavs, so give that folder as --root"), ("a", "add the suffix")])
def test_audio_that_lies_close_by_is_pointed_out(row, advice, folder):
    with pytest.raises(UserWarning, match=advice):
        listed(write(folder / "meta/m.csv", f"path\n{row}\n"))
