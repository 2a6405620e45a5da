"""The labels that each kind of manifest gives."""

import itertools
import json

import pytest

import melfront
from melfront.corpus.inputs.labels import decode_labels, encode_labels
from tests.corpus.inputs.listed import listed, write

RECORDING = {"id": "r", "sampling_rate": 16000, "sources": [{"type": "file", "channels": [0], "source": "a.wav"}]}
SUPERVISIONS = [
    {"start": 1, "text": "two", "speaker": "b", "language": "en"},
    {"start": 0, "text": "one", "speaker": "a", "language": "en"},
]
CUT = {"type": "MonoCut", "id": "c", "start": 0, "duration": 2, "channel": 0, "recording": RECORDING}
CASES = {
    "a.csv": (',id,path,start,speaker,text\n0,x,a.wav,1,007,"a, ""b"""\n', None, {"speaker": "007", "text": 'a, "b"'}),
    "empty.csv": ("path,text,age\na.wav,\n", None, {"text": ""}),
    "a.tsv": ('path\tsentence\na.wav\t"No," he said, "no"\n', None, {"sentence": '"No," he said, "no"'}),
    "a.jsonl": (
        '{"audio_filepath": "a.wav", "duration": 1, "n": 7, "ok": true, "tags": ["é", 1], "no": null}\n',
        None,
        {"n": "7", "ok": "true", "tags": '["é", 1]'},
    ),
    "keyed.json": ('{"x": {"wav": "a.wav", "duration": 1, "words": "hi"}}', None, {"words": "hi"}),
    "metadata.csv": ('a|Dr. "1|Doctor "one\n', None, {"text": 'Dr. "1', "normalized_text": 'Doctor "one'}),
    "two.txt": ("a.wav|one\nb.wav|this | that\n", None, {"text": "this | that"}),
    "three.txt": ("a.wav|12|some words\n", None, {"2": "12", "3": "some words"}),
    "spaces.lst": ("u a.wav\nv b.wav some  more words\n", "id=1,path=2", {"3": "some  more words"}),
    "cuts.jsonl": (json.dumps({**CUT, "supervisions": SUPERVISIONS}), None, {"text": "one two", "language": "en"}),
}


@pytest.mark.parametrize("name", CASES)
def test_a_manifests_other_columns(name, tmp_path):
    content, columns, expected = CASES[name]
    assert melfront.AudioDataset(write(tmp_path / name, content), columns=columns).labels(-1) == expected


@pytest.mark.filterwarnings("ignore:.*has no line for")
def test_kaldis_text_and_speakers(tmp_path):
    write(tmp_path / "wav.scp", "a a.wav\nb b.wav\nc c.wav\n")
    write(tmp_path / "text", "b\na\t=two  words \r\nother words\n")
    write(tmp_path / "utt2spk", "a 01\nb 01\n")
    with pytest.warns(UserWarning, match="no line for some utterances, such as 'c'"):
        audio = melfront.AudioDataset(tmp_path)
    expected = [{"speaker": "01", "text": "=two  words"}, {"speaker": "01", "text": ""}, {}]
    assert [audio.labels(name) for name in "abc"] == expected
    assert melfront.AudioDataset(write(tmp_path / "other.scp", "a a.wav\n")).labels("a") == {}
    for content, words in {"a x\na y\n": "different lines", "a x\n" + "b long enough\0\n": "not a text file"}.items():
        write(tmp_path / "text", content)
        with pytest.warns(UserWarning, match=words):
            assert melfront.AudioDataset(tmp_path).labels("a") == {"speaker": "01", "text": "x"}


def test_only_a_kaldi_file_that_lacks_utterances_is_warned_of(tmp_path):
    write(tmp_path / "wav.scp", "a a.wav\nb b.wav\n")
    write(tmp_path / "utt2spk", "a 01\nb 01\n")
    assert len(listed(tmp_path)) == 2
    write(tmp_path / "text", "")
    with pytest.warns(UserWarning, match="text has no line for some utterances, such as 'a'") as caught:
        melfront.AudioDataset(tmp_path)
    assert len(caught) == 1


@pytest.mark.parametrize("audio", ["a.wav", {"bytes": b"RIFF", "path": "a.wav"}], ids=["paths", "bytes"])
def test_parquets_small_columns(audio, tmp_path):
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    row = {"audio": audio, "text": "hi", "speaker": 7, "words": ["a"], "embedding": [0.5], "image": b"\0", "no": None}
    parquet.write_table(arrow.Table.from_pylist([row]), tmp_path / "a.parquet")
    assert melfront.AudioDataset(tmp_path / "a.parquet").labels("a") == {"text": "hi", "speaker": "7", "words": '["a"]'}


def test_rows_for_one_item_pool_their_labels(tmp_path):
    tables = write(tmp_path / "1.csv", "path,text\na.wav,x\n"), write(tmp_path / "2.csv", "path,text,n\na.wav,y,1\n")
    with pytest.warns(UserWarning, match="different labels .* 'a'"):
        audio = melfront.AudioDataset(tables)
    assert (len(audio), audio.labels("a")) == (1, {"text": "x", "n": "1"})


def test_any_text_survives_as_utf8():
    labels = {text: text for text in map("".join, itertools.product('a"\\\0\n{é\udcc3\udca9', repeat=3))}
    assert decode_labels(encode_labels(labels).encode().decode()) == labels
