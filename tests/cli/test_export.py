import re

import pytest
import torch

import melfront
from tests.helpers import max_error, melfront_command, noise


def test_c_holds_the_learned_values_of_a_checkpoint(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    trained = melfront.MFCC(8000, learnable=True)
    (tmp_path / "config.json").write_text(melfront.to_json(trained))
    melfront.export_c(trained, "kws.c")
    untrained = (tmp_path / "kws.c").read_text()
    trained.filterbank.offsets.data.normal_()
    torch.save(torch.nn.Sequential(trained).state_dict(), "model.pt")
    melfront.export_c(trained, "kws.c")

    result = melfront_command("export", "-o", "new/kws.c", "--config", "config.json", "--checkpoint", "model.pt")
    assert (result[0], len(result[1].split())) == (0, 2)
    assert (tmp_path / "new/kws.c").read_text() == (tmp_path / "kws.c").read_text() != untrained


@pytest.mark.parametrize(
    ("has_learned_bank", "flags", "message"),
    [
        (True, [], "learned PCEN (stages.0.offsets), which is not used"),
        (False, ["--config", "c.json"], "no learned centres"),
    ],
)
def test_learned_values_are_not_left_out_in_silence(has_learned_bank, flags, message, tmp_path, monkeypatch):
    def chain(learnable):
        return melfront.Pipeline(melfront.MelSpectrogram(16000, learnable=learnable), melfront.PCEN(learnable=True))

    monkeypatch.chdir(tmp_path)
    (tmp_path / "c.json").write_text(melfront.to_json(chain(True)))
    torch.save(chain(has_learned_bank).state_dict(), "model.pt")
    with pytest.warns(UserWarning, match=re.escape(message)):
        assert melfront_command("export", "-o", "kws.c", "--checkpoint", "model.pt", *flags)[0] == 0


def test_torchscript(tmp_path):
    assert melfront_command("export", "-o", tmp_path / "a.pt", "--preset", "wespeaker", "--n-mels", 30)[0] == 0
    wave = noise(2, 4000)
    assert max_error(torch.jit.load(tmp_path / "a.pt")(wave), melfront.preset("wespeaker", n_mels=30)(wave)) < 1e-3


def test_torchscript_keeps_the_kernels_only_when_asked(tmp_path):
    wave = noise(2, 4000)
    for flags in ([], ["--keep-kernels"]):
        assert melfront_command("export", "-o", tmp_path / "a.ts", *flags)[0] == 0
        script = torch.jit.load(tmp_path / "a.ts")
        assert ("melfront::" in str(script.inlined_graph)) == bool(flags)
        assert max_error(script(wave), melfront.MFCC(16000)(wave)) < 1e-3


def test_c_from_the_config_of_an_inverse(tmp_path):
    (tmp_path / "config.json").write_text(melfront.to_json(melfront.ISTFT(n_fft=64)))
    assert melfront_command("export", "-o", tmp_path / "back.c", "--config", tmp_path / "config.json")[0] == 0
    assert "size_t back_length(" in (tmp_path / "back.h").read_text()


@pytest.mark.parametrize("flags", [[], pytest.param(["--keep-kernels"], marks=pytest.mark.exhaustive)])
def test_a_scripted_stream(flags, tmp_path):
    assert melfront_command("export", "-o", tmp_path / "a.pt", "--preset", "kaldi", "--stream", *flags)[0] == 0
    step, wave = torch.jit.load(tmp_path / "a.pt"), noise(2, 4000)
    first, state = step(wave[:, :1000], step.initial_state())
    frames = torch.cat([first, step(wave[:, 1000:], state, True)[0]], -1)
    assert max_error(frames, melfront.MFCC.preset("kaldi")(wave)) < 2e-3


@pytest.mark.exhaustive
def test_onnx(tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    flags = ["--log-mel", "--lengths", "--frame-lengths", "--opset", 19]
    assert melfront_command("export", "-o", tmp_path / "a.onnx", *flags)[0] == 0
    model = pytest.importorskip("onnx").load(tmp_path / "a.onnx")
    assert [one.version for one in model.opset_import if not one.domain] == [19]
    wave, lengths = noise(2, 4000), torch.tensor([4000, 1234])
    inputs = {"waveform": wave.numpy(), "lengths": lengths.numpy()}
    features, frame_lengths = runtime.InferenceSession(tmp_path / "a.onnx").run(None, inputs)
    assert max_error(features, melfront.LogMel(16000)(wave, lengths)) < 1e-3
    assert frame_lengths.tolist() == [1 + 4000 // 160, 1 + 1234 // 160]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-o", "a.txt"], "one of .c, .onnx, .pt, .ts"),
        (["-o", "a.pt", "--self-test"], "--self-test applies only to a .c file"),
        (["-o", "a.c", "--lengths"], "--lengths applies only to a .onnx file"),
        (["-o", "a.ts", "--frame-lengths"], "--frame-lengths applies only to a .onnx file"),
        (["-o", "a.c", "--opset", "0"], "--opset applies only to a .onnx file"),
        (["-o", "a.onnx", "--keep-kernels"], "--keep-kernels applies only to a .pt or .ts file"),
        (["-o", "a.c", "--stream"], "a .c file needs no --stream"),
        (["-o", "a.onnx", "--stream", "--preset", "whisper"], "top_db needs the whole clip"),
        (["-o", "a.onnx", "--stream", "--lengths"], "does not apply to a stream"),
        (["-o", "model.pt", "--checkpoint", "./model.pt"], "is the checkpoint"),
    ],
)
def test_refusals(arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.pt").write_text("weights")
    status, _, complaint = melfront_command("export", *arguments)
    assert status == 1 and message in complaint
    assert [path.read_text() for path in tmp_path.iterdir()] == ["weights"]
