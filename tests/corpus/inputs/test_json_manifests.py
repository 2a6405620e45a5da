"""JSON in each of its shapes."""

import gzip
import json

import pytest

from melfront.corpus.inputs import json_manifests
from tests.corpus.inputs.listed import listed, write

RECORDS = [
    {"id": "one", "audio_filepath": "a.wav", "offset": 0.25, "duration": 0.5, "text": "[{"},
    {"id": "two", "audio_filepath": "b.flac", "offset": 1.5, "duration": 0},
]
LINES = "\r\n".join(map(json.dumps, RECORDS))
NESTED = [{**record, "audio_filepath": {"path": record["audio_filepath"]}} for record in RECORDS]
SHAPES = {
    "nemo.json": LINES.encode("utf-8-sig"),
    "lines.jsonl.gz": gzip.compress(LINES.encode()),
    "array.json": json.dumps(RECORDS),
    "indented.json": json.dumps(RECORDS, indent=2).encode("utf-16"),
    "wrapped.json": json.dumps({"data": RECORDS}, indent=1),
    "keyed.json": json.dumps(
        {"one": {"path": "a.wav", "start": 0.25, "stop": 0.75}, "two": {"path": "b.flac", "start": 1.5}}
    ),
    "nested.jsonl": "\n".join(map(json.dumps, NESTED)),
}


@pytest.mark.parametrize("name", SHAPES)
def test_shapes(name, tmp_path):
    assert listed(write(tmp_path / name, SHAPES[name])) == [("one", "a.wav", 0.25, 0.5), ("two", "b.flac", 1.5, None)]


@pytest.mark.parametrize(
    "content", ['["a.wav"]', '{"path": "a.wav"}', '{"audio": {"path": "a.wav"}}', '{"a": {"wav": "a.wav"}}']
)
def test_a_single_entry(content, tmp_path):
    assert listed(write(tmp_path / "m.json", content)) == [("a", "a.wav", 0, None)]


def test_keys_that_the_user_names_may_be_optional(tmp_path):
    manifest = write(tmp_path / "m.jsonl", '{"clip": "a.wav"}\n{"clip": "b.wav", "at": 1500}\n')
    assert listed(manifest, "path=clip,start=at:ms") == [("a", "a.wav", 0, None), ("b_00001500", "b.wav", 1.5, None)]
    with pytest.raises(ValueError, match="has no key 'att'"):
        listed(manifest, "path=clip,start=att")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"path": "a.wav"}\n{', "line 2 is not valid JSON"),
        ('{"path": "a.wav"}\n{"text": "hi"}', "line 2 must be an object with"),
        ('[{"path": "a.wav"}, 3]', "entry 2 must be an object with"),
        ('{"path": ["a.wav", "b.wav"]}', "is a list of 2 entries"),
        ('{"path": "a.wav", "offset": true}', "offset is True"),
        ('{"u": {"wav": {"files": ["a.wav", "b.wav"]}}}', "must name one file"),
        ("[" * 100_000 + "]" * 100_000, "deeper than the limit"),
        ('{"u": {"wav": "a.wav"}, "u": {"wav": "b.wav"}}', "'u' stands twice"),
        ("3", "must hold objects"),
    ],
    ids=lambda value: value[:30],
)
def test_refusals_name_the_cause(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        listed(write(tmp_path / "m.jsonl", content))


def test_a_document_past_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(json_manifests, "MAX_DOCUMENT", 100)
    with pytest.raises(ValueError, match="write one object a line"):
        listed(write(tmp_path / "m.json", json.dumps(RECORDS, indent=1)))


def test_times_in_a_list_are_named(tmp_path):
    with pytest.raises(UserWarning, match="'segments' looks like a time"):
        listed(write(tmp_path / "m.jsonl", '{"path": "a.wav", "segments": [[0, 1]]}'))
