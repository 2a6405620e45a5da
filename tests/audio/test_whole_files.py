"""A file is decoded whole, as FFmpeg decodes it, or it is refused."""

import errno
import io
import struct

import numpy as np
import pytest
import soundfile

from melfront.audio import AudioError, decode
from tests.audio.files import FORMATS, by_ffmpeg, encoded, ffmpeg_command, ours, plain_decode, sweep
from tests.helpers import max_error

STATING_NO_LENGTH = ["bare mp3", "aac", "ac3", "ts", "mpg"]
JOINABLE = [*STATING_NO_LENGTH, "mp3", "vbr mp3", "opus", "vorbis", "flac"]
ID3V1, ID3V2 = b"TAG" + b"x" * 125, b"ID3\3\0\0\0\0\x40\0" + bytes(range(128)) * 64


@pytest.mark.parametrize("name", FORMATS)
def test_the_samples_are_ffmpegs_from_a_file_or_from_memory(name, tmp_path):
    (tmp_path / "misnamed.m3u8").write_bytes(content := encoded(name))
    assert max_error(ours(content), plain_decode(content)) == 0
    assert max_error(ours(tmp_path / "misnamed.m3u8"), plain_decode(content)) == 0


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("tail", [bytes(3000), ID3V1], ids=["zeros", "tag"])
def test_what_follows_the_audio_changes_nothing(name, tail):
    whole, padded = ours(encoded(name)), ours(encoded(name) + tail)
    # FFmpeg may then keep an MP3's own padding, and takes the tail for a part of AC-3's last frame, which it drops.
    assert abs(len(padded) - len(whole)) <= {"vbr mp3": 576, "ac3": 1536}.get(name, 0)
    assert max_error(padded[: len(whole)], whole[: len(padded)]) == 0


@pytest.mark.parametrize("name", [name for name in FORMATS if name not in STATING_NO_LENGTH])
@pytest.mark.parametrize("share", [0.5, 0.9])
def test_a_file_that_is_cut_short_is_refused(name, share):
    with pytest.raises(AudioError, match="cut short"):
        ours(encoded(name)[: round(share * len(encoded(name))) | 1])


@pytest.mark.parametrize("name", FORMATS)
def test_joined_files_give_both_or_are_refused(name):
    first, second = encoded(name), encoded(name, 2)
    if name not in JOINABLE:
        with pytest.raises(AudioError, match="joined end to end"):
            ours(first + second)
        return
    joined, parts = ours(first + second), [ours(first), ours(second)]
    assert abs(len(joined) - sum(map(len, parts))) < 4000  # at the join, FFmpeg keeps a delay or drops a frame
    assert max_error(joined[: len(parts[0]) - 4000], parts[0][:-4000]) == 0
    if name == "flac":
        assert max_error(joined, np.concatenate(parts)) == 0


@pytest.mark.parametrize("name", ["mp3", "bare mp3", "aac"])
def test_tags_between_joined_files(name):
    tagged = ID3V2 + encoded(name) + ID3V1
    assert abs(len(ours(2 * tagged)) - 2 * len(ours(encoded(name)))) < 4000


def test_a_change_of_rate_and_channels_midway_is_converted():
    joined = ours(encoded("bare mp3", 3, 1) + encoded("mp3", 2, 2))
    assert joined.shape[1] == 1
    assert len(joined) / 16000 == pytest.approx(5, abs=0.25)


@pytest.mark.parametrize("name", ["flac", "vorbis"])
def test_a_change_that_ffmpeg_cannot_follow_is_refused(name):
    with pytest.raises(AudioError, match=r"differ in rate|changes midway"):
        ours(encoded(name, 3, 1) + encoded(name, 2, 2))


@pytest.mark.parametrize("name", ["mp3", "flac", "vorbis", "m4a", "aac"])
def test_a_hole_is_refused(name):
    content = bytearray(encoded(name))
    content[len(content) // 2 : len(content) // 2 + 2000] = bytes(2000)
    with pytest.raises(AudioError, match="damaged"):
        ours(bytes(content))


@pytest.mark.parametrize("size", [0, 0x7FFFF000, 0x7FFFFFFF, 0x80000000, 0xFFFFFFFF])
def test_a_wav_with_a_placeholder_for_its_size(size):
    content = bytearray(encoded("wav"))
    content[4:8], content[40:44] = struct.pack("<I", min(size + 36, 0xFFFFFFFF)), struct.pack("<I", size)
    assert max_error(ours(bytes(content)), soundfile.read(io.BytesIO(encoded("wav")))[0]) == 0


@pytest.mark.parametrize("container", ["wav", "flac", "aiff", "au", "w64", "caf", "wav -rf64 always"])
def test_what_ffmpeg_writes_to_a_pipe(container, tmp_path):
    (tmp_path / "a.wav").write_bytes(encoded("wav"))
    piped = ffmpeg_command("-i", tmp_path / "a.wav", "-f", *container.split())
    assert max_error(ours(piped), soundfile.read(tmp_path / "a.wav")[0]) == 0


def test_a_video_gives_its_sound(tmp_path):
    (tmp_path / "a.wav").write_bytes(encoded("wav"))
    picture = "-f", "lavfi", "-i", "color=size=32x32:duration=4"
    video = ffmpeg_command(*picture, "-i", tmp_path / "a.wav", "-c:v", "mpeg4", "-c:a", "flac", "-f", "matroska")
    assert max_error(ours(video), soundfile.read(tmp_path / "a.wav")[0]) == 0
    with pytest.raises(AudioError, match="holds no audio"):
        ours(ffmpeg_command(*picture, "-c:v", "mpeg4", "-f", "matroska"))


def test_an_empty_wav_has_no_samples():
    assert ours(encoded("wav", 0)).shape == (0, 2)


@pytest.mark.parametrize(("kind", "subtype"), [("AU", "G721_32"), ("AIFF", "GSM610"), ("CAF", "ALAC_16")])
def test_encodings_that_only_libsndfile_reads_rightly(kind, subtype):
    soundfile.write(file := io.BytesIO(), sweep(1, 8000, 1), 8000, subtype, format=kind)
    assert max_error(ours(file.getvalue())[:, 0], soundfile.read(io.BytesIO(file.getvalue()))[0]) == 0


def test_surround_channels_are_in_wavs_order():
    samples = np.zeros((16000, 6), np.float32)
    samples[:, 1:2] = sweep(1, 16000, 1)  # Vorbis stores the centre second
    soundfile.write(file := io.BytesIO(), samples, 16000, format="OGG")
    assert ours(file.getvalue()).std(0).argmax() == 2


def test_a_playlist_opens_no_other_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "other.wav").write_bytes(encoded("wav"))
    with pytest.raises(AudioError, match="not audio"):
        ours(b"ffconcat version 1.0\nfile other.wav\n")


@pytest.mark.parametrize("name", ["wav", "bare mp3"])
def test_a_failing_disk_is_not_taken_for_the_end(name):
    class Failing(io.BytesIO):
        is_failing = False

        def read(self, count=-1):
            if self.is_failing:
                raise OSError(errno.EIO, "Input/output error")
            return super().read(count)

    content = encoded(name) if name == "wav" else by_ffmpeg(sweep(30, 16000), "mp3", "libmp3lame", 16000, {})
    with decode(file := Failing(content)) as audio, pytest.raises(AudioError, match="Input/output error"):
        file.is_failing = True
        list(audio.blocks)


@pytest.mark.parametrize("name", FORMATS)
def test_garbled_files_raise_nothing_but_audio_errors(name):
    random, outcomes = np.random.default_rng(0), []
    for _ in range(6):
        content = np.frombuffer(encoded(name, 0.5), np.uint8).copy()
        content[random.integers(0, random.choice([64, 400, len(content)]), 4)] = random.integers(0, 256, 4)
        try:
            outcomes.append(ours(content.tobytes()).dtype)
        except AudioError:
            outcomes.append(np.float32)
    assert outcomes == [np.float32] * 6
