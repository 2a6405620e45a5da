"""A file of the wrong kind, or a fault of the system, is explained in one line."""

import io
from unittest import mock

import pytest
import torch

import melfront
from tests.helpers import melfront_command


def saved(value):
    torch.save(value, file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize(
    ("flag", "content", "message"),
    [
        ("--checkpoint", b"", "is incomplete"),
        ("--checkpoint", saved({"a": torch.zeros(4000)})[:9000], "is incomplete"),
        ("--checkpoint", b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        ("--checkpoint", b"hello", "not a checkpoint that torch.save wrote"),
        ("--checkpoint", saved(torch.nn.Linear(2, 2)), "state_dict()"),
        ("--checkpoint", saved({"filterbank.offsets": torch.full([41], torch.nan)}), "NaN"),
        ("--checkpoint", None, "given: No such file"),
        ("--config", b"# high resolution\n--num-ceps=40\n", "from_kaldi"),
        ("--config", b'{"feature_extractor_type": "WhisperFeatureExtractor"}', "transformers"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_of_the_wrong_kind(flag, content, message, tmp_path):
    if content is not None:
        (tmp_path / "given").write_bytes(content)
    status, _, complaint = melfront_command("extract", tmp_path, "-o", tmp_path / "out", flag, tmp_path / "given")
    assert (status, complaint.count("\n")) == (1, 1)
    assert message in complaint


def test_a_feature_folder_stands_for_its_settings(corpus, tmp_path):
    melfront.extract(corpus[0], tmp_path / "out", melfront.LogMel(16000, 20, backend="portable"))
    status, totals, _ = melfront_command("extract", corpus[0], "-o", tmp_path / "out", "--config", tmp_path / "out")
    assert (status, "3 already done" in totals) == (0, True)


def test_running_again_is_not_advised_when_nothing_began(corpus, tmp_path):
    (tmp_path / "file").touch()
    status, _, complaint = melfront_command("extract", corpus[0], "-o", tmp_path / "file/out")
    assert (status, "same command" in complaint) == (1, False)


def test_only_known_faults_lose_their_traceback(tmp_path):
    arguments = "extract", tmp_path, "-o", tmp_path / "out"
    with mock.patch("melfront.extract", lambda *_, **__: torch.empty(2**58)):
        assert "not enough memory" in melfront_command(*arguments)[2]
    with mock.patch("melfront.extract", side_effect=RuntimeError("a fault")), pytest.raises(RuntimeError):
        melfront_command(*arguments)
