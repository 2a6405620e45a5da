"""Corpora as they are downloaded. Kaldi's and lhotse's files are written by those programs' own code."""

import json
import zipfile

import pytest
import soundfile
import torch

import melfront
from tests.corpus.inputs.listed import assert_extracts, assert_holds, listed, write
from tests.helpers import clip

pytestmark = pytest.mark.filterwarnings("error:.*looks like a time")
A, B = clip()[:12000], clip()[20000:29000]


def save(folder, first, second):
    for name, wave in ((first, A), (second, B)):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(folder / name, wave.numpy(), 16000, format="WAV")


def test_common_voice(tmp_path):
    save(tmp_path / "en/clips", "common_voice_en_1.mp3", "common_voice_en_2.mp3")
    rows = (
        "client_id\tpath\tsentence_id\tsentence\tsentence_domain\tup_votes\tdown_votes\tage\tgender\tlocale\tsegment\n"
        'abc\tcommon_voice_en_1.mp3\t1f\t"Hello, she said.\t\t2\t0\t\t\ten\t\n'
        'def\tcommon_voice_en_2.mp3\t2e\tGood night."\t\t2\t0\t\t\ten\t\n'
    )
    expected = {"common_voice_en_1": A, "common_voice_en_2": B}
    assert_extracts(write(tmp_path / "en/validated.tsv", rows), tmp_path / "out", expected)


def test_ljspeech(tmp_path):
    save(tmp_path / "lj/wavs", "LJ001-0001.wav", "LJ001-0002.wav")
    rows = 'LJ001-0001|"In 1470, a file, so|"In fourteen seventy, a file, so\nLJ001-0002|it ends."|it ends."\n'
    assert_extracts(write(tmp_path / "lj/metadata.csv", rows), tmp_path / "out", {"LJ001-0001": A, "LJ001-0002": B})


def test_esc_50(tmp_path):
    save(tmp_path / "audio", "1-100032-A-0.wav", "1-100038-A-14.wav")
    rows = (
        "filename,fold,target,category,esc10,src_file,take\n"
        "1-100032-A-0.wav,1,0,dog,True,100032,A\n1-100038-A-14.wav,1,14,chirping_birds,False,100038,A\n"
    )
    expected = {"1-100032-A-0": A, "1-100038-A-14": B}
    assert_extracts(write(tmp_path / "meta/esc50.csv", rows), tmp_path / "out", expected, root=tmp_path / "audio")


SPEECHBRAIN = {
    "chunks.csv": "ID,duration,wav,start,stop\nu,0.75,$data_root/a.wav,4001,8000\nv,0.56,$data_root/s/b.wav,0,0\n",
    "oldest.csv": "ID, duration, wav, wav_format, wav_opts\n\n"
    "u, 0.25, $data_folder/a.wav, wav, start:4001 stop:8000\nv, 0.5, $data_folder/s/b.wav, wav,\n",
    "train.json": json.dumps(
        {
            "u": {"wav": {"file": "{data_root}/a.wav", "start": 4001, "stop": 8000}, "length": 0.25},
            "v": {"wav": "{data_root}/s/b.wav", "duration": 0.5, "id": 7},
        },
        indent=2,
    ),
}


@pytest.mark.parametrize("name", SPEECHBRAIN)
def test_speechbrain(name, tmp_path):
    save(tmp_path / "data", "a.wav", "s/b.wav")
    manifest = write(tmp_path / name, SPEECHBRAIN[name])
    assert_extracts(manifest, tmp_path / "out", {"u": A[4001:8000], "v": B}, root=tmp_path / "data")


def test_a_speechbrain_table_in_seconds_must_say_so(tmp_path):
    table = write(tmp_path / "m.csv", "ID,duration,start,stop,wav\nu,2.0,1.0,3.0,a.wav\n")
    with pytest.raises(ValueError, match="whole number of samples"):
        listed(table)
    assert listed(table, "start=start:s,end=stop:s") == [("u", "a.wav", 1, 2)]


def test_fairseq_wav2vec(tmp_path):
    save(tmp_path / "data", "19/a.flac", "b.flac")
    rows, expected = "19/a.flac\t12000\nb.flac\t9000\n", {"19/a": A, "b": B}
    assert_extracts(write(tmp_path / "train.tsv", f"{tmp_path}/data\n{rows}"), tmp_path / "out", expected)
    moved = write(tmp_path / "moved.tsv", f"/their/disk\n{rows}")
    assert_extracts(moved, tmp_path / "moved", expected, root=tmp_path / "data")


def test_fairseq_speech_to_text(tmp_path):
    save(tmp_path, "a.wav", "b.wav")
    with zipfile.ZipFile(tmp_path / "audio.zip", "w") as archive:
        archive.write(tmp_path / "a.wav", "a.wav")
    size = (tmp_path / "a.wav").stat().st_size  # its bytes follow a header of 30 and its name
    rows = f"id\taudio\tn_frames\ttgt_text\nu\taudio.zip:35:{size}\t12000\thi\nv\tb.wav\t9000\tho\n"
    assert_extracts(write(tmp_path / "train.tsv", rows), tmp_path / "out", {"u": A, "v": B})


def test_kaldi_wave_archives(tmp_path):
    native = pytest.importorskip("kaldi_native_io")
    with native.WaveWriter(f"ark,scp:{tmp_path}/wav.ark,{tmp_path}/wav.scp") as writer:
        for name, wave in (("r1", A), ("r2", torch.stack([A[:9000], B]))):
            writer.write(name, native.WaveData(16000, native.FloatMatrix(32768 * torch.atleast_2d(wave).numpy())))
    assert_extracts(tmp_path / "wav.scp", tmp_path / "whole", {"r1": A, "r2": (A[:9000] + B) / 2})
    write(tmp_path / "segments", "u1 r1 0.25 0.5\nu2 r2 0.1 -1 1\n")
    assert_extracts(tmp_path / "wav.scp", tmp_path / "cut", {"u1": A[4000:8000], "u2": B[1600:]})


def test_what_is_wrong_with_an_archive_entry_is_named(tmp_path):
    save(tmp_path, "a.wav", "b.wav")
    write(tmp_path / "wav.ark", b"f \0BFM 12345678 a " + (tmp_path / "a.wav").read_bytes()[:-100])
    script = write(tmp_path / "wav.scp", "f wav.ark:2\nx wav.ark:9\na wav.ark:18\nz gone.ark:2\n")
    causes = " ".join(cause for _, cause in melfront.extract(script, tmp_path / "out").failures)
    assert all(part in causes for part in ("a matrix", "no WAV file at offset 9", "cut short", "No such file"))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_lhotse(tmp_path):
    lhotse = pytest.importorskip("lhotse")
    save(tmp_path, "a.wav", "b.wav")
    soundfile.write(tmp_path / "two.wav", torch.stack([A[:9000], B], 1).numpy(), 16000)
    mono, stereo = (lhotse.Recording.from_file(tmp_path / name) for name in ("a.wav", "two.wav"))
    lhotse.RecordingSet([mono, stereo]).to_file(tmp_path / "recordings.json")
    assert_extracts(tmp_path / "recordings.json", tmp_path / "whole", {"a": A, "two": (A[:9000] + B) / 2})

    sources = [lhotse.AudioSource("file", [n], str(tmp_path / name)) for n, name in enumerate(("a.wav", "b.wav"))]
    apart = lhotse.Recording("apart", sources, 16000, 9000, 9000 / 16000)
    cuts = [
        lhotse.MonoCut("halves", 1.5 / 16000 + 0.1, 0.3 + 0.5 / 16000, 0, recording=mono),
        lhotse.MonoCut("right", 0.1, 0.3, 1, recording=stereo),
        lhotse.MonoCut("second file", 0.1, 0.3, 1, recording=apart),
        lhotse.MultiCut("both", 0.1, 0.3, [0, 1], recording=stereo),
    ]
    others = [
        cuts[0].perturb_speed(1.1),
        cuts[1].pad(2.0),
        lhotse.MultiCut("two files", 0, 0.3, [0, 1], recording=apart),
    ]
    lhotse.CutSet(cuts + others).to_file(tmp_path / "cuts.jsonl.gz")
    failures = melfront.extract(tmp_path / "cuts.jsonl.gz", tmp_path / "cut").failures
    assert [word in cause for word, (_, cause) in zip(("Speed", "MixedCut", "--channel"), failures)] == [True] * 3
    assert_holds(tmp_path / "cut", {cut.id: torch.from_numpy(cut.load_audio()).mean(0) for cut in cuts})


def test_a_lhotse_command_needs_leave(tmp_path):
    source = {"type": "command", "channels": [0], "source": f"touch '{tmp_path}/ran'"}
    manifest = write(tmp_path / "m.jsonl", json.dumps({"id": "r", "sources": [source], "sampling_rate": 16000}))
    ((_, cause),) = melfront.extract(manifest, tmp_path / "out").failures
    assert ("--allow-pipes" in cause, (tmp_path / "ran").exists()) == (True, False)
