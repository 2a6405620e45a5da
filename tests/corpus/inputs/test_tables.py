"""A table is read exactly, or refused."""

import csv
import gzip
import io
import os
import random
import sys

import pytest

import melfront
from melfront.corpus.inputs import Reading, items_of, text
from tests.corpus.inputs.listed import assert_extracts, assert_holds, listed, write
from tests.helpers import link, melfront_command

TABLE = "id,path,offset,duration\none,a.wav,0.25,0.5\ntwo,sub/b é.flac,1.5,\n"
EXCEL = "sep=;\r\n" + TABLE.replace(",", ";").replace("0.", "0,").replace("\n", "\r\n") + ";;;\r\n"
SAVED = {
    "clean.csv": TABLE.encode(),
    "excel.CSV": EXCEL.encode("cp1252"),
    "titled.csv": ("My corpus,,,\n\n" + TABLE.replace("path", '"Path"').replace("sub/", "sub\\")).encode("utf-8-sig"),
    "titled-audio.csv": ("Audio,,,\n" + TABLE).encode(),
    "unicode.tsv": TABLE.replace(",", "\t").encode("utf-16"),
    "mac.csv": TABLE.replace("\n", "\r").replace("é", "e\u0301").encode(),
    "joined.csv": TABLE.replace("\ntwo", "\n\ufeffid,path,offset,duration\ntwo").encode(),
    "packed.csv.gz": gzip.compress(TABLE.encode()),
}


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize("name", SAVED)
def test_however_it_is_saved(name, corpus, tmp_path):
    expected = {"one": corpus[1]["a"][4000:12000], "two": corpus[1]["sub/b é"][24000:]}
    assert_extracts(write(corpus[0] / name, SAVED[name]), tmp_path / "out", expected)


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("start,end", "1.0,3.0"),
        ("start,stop", "1,3"),
        ("begin,end", "0:01,00:00:03.000"),
        ("start_sec,end_sec", "1,3"),
        ("startTime,stopTime", "1,3"),
        ("Begin Time (s),End Time (s)", "1,3"),
        ("onset,offset", "1,3"),
        ("offset,onset", "3,1"),
        ("offset,duration", "1,2"),
        ("start_ms,duration[ms]", "1000,2000"),
        ("start,end,duration", "1,3,2"),
    ],
)
def test_names_for_times(header, times, tmp_path):
    assert listed(write(tmp_path / "m.csv", f"path,{header}\na.wav,{times}\n")) == [
        ("a_00001000-00003000", "a.wav", 1, 2)
    ]


def test_times_in_samples_count_at_the_files_rate(corpus, tmp_path):
    table = write(corpus[0] / "m.csv", "id,path,start_sample,end_sample\nu,a.wav,4001,12003\n")
    assert_extracts(table, tmp_path / "out", {"u": corpus[1]["a"][4001:12003]})


@pytest.mark.parametrize("name", ["tmin", "from", "seg_start", "StartFrame", "timestamp", "t0", "length", "stime"])
def test_an_unknown_time_is_named(name, tmp_path):
    with pytest.raises(UserWarning, match=f"'{name}' looks like a time"):
        listed(write(tmp_path / "m.csv", f"path,{name}\na.wav,1\n"))


def test_ordinary_columns_are_not_taken_for_times(tmp_path):
    table = write(tmp_path / "m.csv", "path,gender,sentence,tone,segment,n_frames\na.wav,f,hi,1,,16000\n")
    assert listed(table) == [("a", "a.wav", 0, None)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a.wav,hello\nb.wav,there\n", "--columns path=1"),
        ("a.wav,wav\nb.wav,wav\n", "needs a header row"),
        ("id,recording,start,end\nu1,a.wav,0:01,0:03\n", "--columns path=recording"),
        ("path,offset\na.wav,soon", "line 2: offset is 'soon'"),
        ("path,offset\na.wav,-1", "line 2: offset is '-1'"),
        ("path,offset\na.wav,nan", "line 2: offset is 'nan'"),
        ('path,offset\na.wav,"1,234"', "two readings"),
        ("path;start_ms\na.wav;1.500", "two readings"),
        ("path,start,end\na.wav,1,5,3,5", "line 2 has 5 cells"),
        ("path,start,end\na.wav,3,1", "not after its start"),
        ("path,start,offset\na.wav,1,3", "both 'start' and 'offset'"),
        ("path,start,end,duration\na.wav,1,3,10", "--columns duration="),
        ("path,start_sample,duration\na.wav,1,3", "in samples and in seconds"),
        ("path,path\na.wav,b.wav", "two columns named 'path'"),
        ("id,path\nu,a.wav\nv,\n", "line 3 has no path"),
        ('id,path,text\nu,a.wav,"so\nv,b.wav,yes\nw,c.wav,no\n', "line 2: a quotation mark is not closed"),
        ('id,path,text\nu,a.wav,"so\nv,b.wav,yes\nw,c.wav,no"\n', "line 2: a quotation mark is not closed"),
        ('path,text\na,"so\nb,yes\n', "line 2: a quotation mark is not closed"),
        pytest.param(gzip.compress(TABLE.encode())[:-9], "damaged gzip file", id="cut gzip"),
        (b"path\n" + b"x" * 50 + b"\0", "not a text file"),
    ],
)
def test_refusals_name_the_cause(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        listed(write(tmp_path / "m.csv", content))


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ("id,recording,start,end\nu,a.wav,1,3\n", "path=recording"),
        ("u,a.wav,1000,3000,dog\n", "id=1,path=2,start=3:ms,end=4:ms"),
        ("u;a.wav;1,0;3,0;a, b, c, d\n", {"id": 1, "path": 2, "start": 3, "end": 4}),
        ('name,path,"from, in ms",until\nu,a.wav,1000,3\n', "id=name, start=from, in ms, end=until"),
        ("id,path,start,end,duration\nu,a.wav,1,3,10\n", "duration="),
        ("id,path,startms,endms\nu,a.wav,1000,3000\n", "start=startms,end=endms"),
        ("id,path,start,offset\nu,a.wav,1,3\n", "start=start,end=offset"),
    ],
)
def test_the_user_says_which_is_which(content, columns, tmp_path):
    assert listed(write(tmp_path / "m.csv", content), columns) == [("u", "a.wav", 1, 2)]


@pytest.mark.parametrize(
    ("columns", "message"),
    [("path", "must look like"), ("label=x", "'label'"), ("start=x", "no column 'x'"), ("path=", "give path a column")],
)
def test_wrong_columns(columns, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        listed(write(tmp_path / "m.csv", TABLE), columns)


def test_the_flags_reach_the_table(corpus, tmp_path):
    table = write(tmp_path / "meta/m.txt", "sub/b é.flac|hello\n")
    flags = "--root", corpus[0], "--columns", "path=1", "-j", 1
    assert melfront_command("extract", table, "-o", tmp_path / "out", *flags)[0] == 0
    assert_holds(tmp_path / "out", {"sub/b é": corpus[1]["sub/b é"]})
    with pytest.raises(ValueError, match="is not a folder"):
        melfront.extract(table, tmp_path / "out", root=tmp_path / "nowhere")


def test_one_column_needs_no_header(tmp_path):
    assert [row[1] for row in listed(write(tmp_path / "m.csv", "a.wav\nb.wav\n"))] == ["a.wav", "b.wav"]


@pytest.mark.parametrize(("mark", "quoted"), [(",", True), (";", True), ("\t", True), ("\t", False), ("|", False)])
def test_no_transcript_costs_a_row(mark, quoted, tmp_path):
    chance = random.Random(0)
    pieces = ['"', '"', "so", " ", ",", ";", "'", *(["\n", mark] if quoted and mark != "\t" else ["\n"] * quoted)]
    for _ in range(150):
        rows = [[f"u{n}", "".join(chance.choices(pieces, k=chance.randrange(4))), f"{n}.wav"] for n in range(4)]
        order = chance.sample(range(3), 3)
        table = [[row[place] for place in order] for row in [["id", "text", "path"], *rows]]
        csv.writer(buffer := io.StringIO(), delimiter=mark).writerows(table)
        content = buffer.getvalue() if quoted else "".join(mark.join(row) + "\n" for row in table)
        assert listed(write(tmp_path / "m.tsv", content)) == [(f"u{n}", f"{n}.wav", 0, None) for n in range(4)], content


def test_a_long_cell_is_read_and_an_endless_line_refused(tmp_path, monkeypatch):
    table, limit = write(tmp_path / "m.csv", "path,text\na.wav," + "word " * 40_000 + "\n"), csv.field_size_limit()
    assert (listed(table), csv.field_size_limit()) == ([("a", "a.wav", 0, None)], limit)
    monkeypatch.setattr(text, "MAX_LINE", 1000)
    with pytest.raises(ValueError, match="past the limit of 1000"):
        listed(table)


def test_every_row_is_accounted_for(corpus, tmp_path):
    rows = "path\na.wav\na.wav\nabsent.wav\nhttps://example.invalid/b.wav\nc.WAV\n"
    summary = melfront.extract(write(corpus[0] / "m.csv", rows), tmp_path / "out")
    assert (summary.written, summary.repeated, len(summary.failures)) == (2, 1, 2)
    assert "download it first" in summary.failures[0][1]


def test_a_guessed_encoding_is_named(tmp_path):
    with pytest.raises(UserWarning, match="read as Windows-1252"):
        listed(write(tmp_path / "m.csv", "id,path\n语音,a.wav\n".encode("gbk")))


def test_a_list_of_paths(corpus, tmp_path):
    content = f'# all\n"{corpus[0]}/a.wav"\n\nsub/b é.flac\r\nc.WAV'.encode("utf-16")
    assert_extracts(write(corpus[0] / "list.txt", content), tmp_path / "out", corpus[1])


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere a file's name must be text")
def test_a_list_of_names_in_mixed_encodings(tmp_path):
    names = [b"caf\xe9\x81.wav", "日本語.wav".encode()]
    paths = [str(write(tmp_path / os.fsdecode(name), "")) for name in names]
    with pytest.warns(UserWarning, match="not UTF-8"):
        assert [item.source for item in items_of(write(tmp_path / "list.txt", b"\n".join(names)), Reading())] == paths


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("m.csv", "path,label,start,end\na.wav,1,3\n", "line 2 has too few cells, so its 'end'"),
        ("m.csv", "path,Channel\na.wav,1\n", "'Channel' is not used"),
        ("m.jsonl", '{"audio": "a.wav", "channel_selector": 1}', "'channel_selector' is not used"),
        ("m.jsonl", '{"audio": "a.wav", "part": {"start": 1}}', "'start' inside 'part'"),
    ],
)
def test_what_may_change_the_audio_is_named(name, content, message, tmp_path):
    with pytest.raises(UserWarning, match=message):
        listed(write(tmp_path / name, content))


def test_a_chosen_column_in_another_unit_is_refused(tmp_path):
    table = write(tmp_path / "m.csv", "id,path,start_frame\nu,a.wav,2\n")
    with pytest.raises(ValueError, match="give it as start_frame:s"):
        listed(table, "start=start_frame")
    assert listed(table, "start=start_frame:s") == [("u", "a.wav", 2, None)]


def test_a_namesake_in_the_working_folder_is_named(tmp_path, monkeypatch):
    write(tmp_path / "train/1.wav", "")
    monkeypatch.chdir(write(tmp_path / "test/2.wav", "").parent)
    with pytest.raises(UserWarning, match=r"1.wav in .*train but 2.wav in .*test"):
        listed(write(tmp_path / "train/list.txt", "1.wav\n2.wav\n"))


def test_kaldis_segments_are_never_passed_over(tmp_path):
    write(tmp_path / "wav.scp", "r /a.wav\n")
    write(tmp_path / "segments.gz", gzip.compress(b"u r 1 3\n"))
    assert [(row[0], *row[2:]) for row in listed(tmp_path)] == [("u", 1, 2)]
    link(tmp_path / "segments", tmp_path / "away")
    with pytest.raises(ValueError, match="segments cannot be read"):
        listed(tmp_path)


def test_ljspeechs_first_transcript_is_no_header(tmp_path):
    write(tmp_path / "wavs/LJ1.wav", "")
    assert [row[0] for row in listed(write(tmp_path / "metadata.csv", "LJ1|text, audio, film|x\nLJ2|a|a\n"))] == [
        "LJ1",
        "LJ2",
    ]


@pytest.mark.parametrize(("name", "content"), [("wav.scp", "r a.wav"), ("cuts.jsonl", '{"type": "MonoCut"}')])
def test_columns_that_cannot_apply_are_named(name, content, tmp_path):
    with pytest.raises(UserWarning, match="--columns does not apply"):
        listed(write(tmp_path / name, content), "start=")
