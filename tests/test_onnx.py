"""What is usually done next with an ONNX file, the options of export_onnx, and its refusals."""

import logging

import numpy as np
import pytest
import torch
from torch import nn

import melfront
from melfront.presets import CLASSICS
from tests.helpers import matrix, max_error, noise, relative_error

onnx = pytest.importorskip("onnx")
runtime = pytest.importorskip("onnxruntime")
quantization = pytest.importorskip("onnxruntime.quantization")
WAVE, LENGTHS = noise(3, 9000), torch.tensor([9000, 4000, 0])


def run(path, **more):
    return runtime.InferenceSession(path).run(None, {"waveform": WAVE.numpy(), **more})


def count(path, operator):
    return sum(node.op_type == operator for node in onnx.load(path).graph.node)


class Recogniser(nn.Module):
    """It returns its features too."""

    def __init__(self):
        super().__init__()
        self.front = melfront.Pipeline(melfront.MFCC.preset("kaldi", learnable=True), melfront.Deltas())
        self.head = nn.Linear(39, 8)

    def forward(self, wave):
        features = self.front(wave)
        return self.head(features.transpose(1, 2)), features


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    """The file as it is written and as it is prepared for quantisation, and the features of WAVE."""
    folder, model = tmp_path_factory.mktemp("onnx"), Recogniser()
    melfront.export_onnx(model, folder / "plain.onnx")
    onnx.checker.check_model(folder / "plain.onnx", full_check=True)
    quantization.quant_pre_process(folder / "plain.onnx", folder / "prepared.onnx")
    return folder, model.front(WAVE).detach()


LATER_STAGES = {
    "deltas and sliding": lambda: [melfront.CMVN(window=30, min_window=5), melfront.Deltas()],
    "kaldi deltas": lambda: [melfront.CMVN(), melfront.Deltas(style="kaldi")],
    "centred": lambda: [melfront.CMVN(window=30, center=True)],
    "stacked": lambda: [melfront.StackFrames(3, 2, left=1, edge="replicate"), melfront.PadFrames(multiple=4)],
    "dropped": lambda: [melfront.StackFrames(3, 2)],
    "pcen": lambda: [melfront.PCEN()],
}


@pytest.mark.parametrize("name", matrix(LATER_STAGES, quick=["deltas and sliding"]))
def test_a_clip_too_short_for_one_frame_gives_none(name, tmp_path):
    chain = melfront.Pipeline(melfront.MelSpectrogram.preset("kaldi"), *LATER_STAGES[name]())
    melfront.export_onnx(chain, tmp_path / "a.onnx")
    session = runtime.InferenceSession(tmp_path / "a.onnx")
    short, long = (session.run(None, {"waveform": WAVE[:, :size].numpy()})[0] for size in (399, 9000))
    assert short.shape == (3, long.shape[1], 0)
    assert relative_error(torch.from_numpy(long), chain(WAVE.double())) < 1e-4


@pytest.mark.parametrize("per_channel", [False, True])
@pytest.mark.parametrize("name", ["plain.onnx", "prepared.onnx"])
def test_dynamic_quantisation_takes_only_the_rest_of_the_model(name, per_channel, exported, tmp_path):
    folder, features = exported
    quantization.quantize_dynamic(folder / name, tmp_path / "small.onnx", per_channel=per_channel)
    assert max_error(run(tmp_path / "small.onnx")[1], features) < 2e-3
    assert count(tmp_path / "small.onnx", "MatMulInteger") == 1


@pytest.mark.parametrize("name", ["plain.onnx", "prepared.onnx"])
def test_static_quantisation_rounds_the_features_only_once(name, exported, tmp_path):
    class Calibration(quantization.CalibrationDataReader):
        batches = iter([{"waveform": WAVE.numpy()}])

        def get_next(self):
            return next(self.batches, None)

    folder, features = exported
    front_end = [node.name for node in onnx.load(folder / name).graph.node if node.name.startswith("front_end/")]
    quantization.quantize_static(folder / name, tmp_path / "small.onnx", Calibration(), nodes_to_exclude=front_end)
    step = float(features.max() - features.min()) / 255
    assert max_error(run(tmp_path / "small.onnx")[1], features) < step / 2 + 2e-3
    assert count(tmp_path / "small.onnx", "QuantizeLinear")


@pytest.mark.parametrize("level", ["ORT_DISABLE_ALL", "ORT_ENABLE_EXTENDED"])
def test_the_optimised_file_is_exact(level, exported, tmp_path):
    options = runtime.SessionOptions()
    options.graph_optimization_level = getattr(runtime.GraphOptimizationLevel, level)
    options.optimized_model_filepath = str(tmp_path / "optimised.onnx")
    runtime.InferenceSession(exported[0] / "plain.onnx", options)
    assert max_error(run(tmp_path / "optimised.onnx")[1], exported[1]) < 2e-3


FRONT_ENDS = {
    **{name: lambda name=name: melfront.preset(name) for name in (*CLASSICS, "nemo", "whisper")},
    "chroma": lambda: melfront.Chroma(16000),
    "pcen": lambda: melfront.Pipeline(melfront.MelSpectrogram(16000), melfront.PCEN(), melfront.DCT(40)),
    "sliding": lambda: melfront.Pipeline(melfront.LogMel(16000), melfront.CMVN(window=20, min_window=5)),
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", FRONT_ENDS)
def test_no_front_end_is_quantised(name, tmp_path):
    melfront.export_onnx(FRONT_ENDS[name](), tmp_path / "plain.onnx", lengths=True)
    quantization.quant_pre_process(tmp_path / "plain.onnx", tmp_path / "prepared.onnx", skip_symbolic_shape=True)
    for path in (tmp_path / "plain.onnx", tmp_path / "prepared.onnx"):
        quantization.quantize_dynamic(path, tmp_path / "small.onnx")
        (before,), (after,) = (run(one, lengths=LENGTHS.numpy()) for one in (path, tmp_path / "small.onnx"))
        assert np.array_equal(before, after)


@pytest.mark.parametrize(("lengths", "opset"), [(True, 18), pytest.param(False, 23, marks=pytest.mark.exhaustive)])
def test_frame_lengths_and_opset(lengths, opset, tmp_path):
    module, path = melfront.Pipeline(melfront.LogMel.preset("kaldi"), melfront.CMVN()), tmp_path / "a.onnx"
    melfront.export_onnx(module, path, lengths=lengths, frame_lengths=True, opset=opset)
    features, counts = run(path, **({"lengths": LENGTHS.numpy()} if lengths else {}))
    assert counts.tolist() == ([54, 23, 0] if lengths else [54] * 3)  # 1 + (samples - 400) // 160
    assert max_error(features, module(WAVE, LENGTHS if lengths else None)) < 2e-3
    written = onnx.load(path)
    assert [output.name for output in written.graph.output] == ["features", "frame_lengths"]
    assert (written.opset_import[0].version, counts.dtype) == (opset, np.int64)


class Branching(nn.Module):
    def __init__(self):
        super().__init__()
        self.front = melfront.LogMel(16000)

    def forward(self, wave, lengths):
        return self.front(wave[:, :4000]) if lengths.max() > 4000 else self.front(wave)


@pytest.mark.parametrize(
    ("build", "options", "message"),
    [
        (lambda: torch.jit.script(nn.ReLU()), {}, "before scripting"),
        (lambda: "model.pt", {}, "not str"),
        (Branching, {}, "pass lengths=True"),
        (Recogniser, {"lengths": True}, "must take the waveform and then the lengths"),
        (Recogniser, {"frame_lengths": True}, "needs a method forward_with_lengths"),
        (Recogniser, {"opset": 17}, "opset is 17.* from 18"),
        (Recogniser, {"opset": 1000}, "opset is 1000"),
        (lambda: nn.Sequential(melfront.LogMel(16000), nn.Conv2d(1, 2, 3)), {}, r"\(batch, samples\).*unsqueeze"),
        pytest.param(
            lambda: nn.Sequential(melfront.LogMel(16000), nn.Conv2d(2, 2, 3)),
            {},
            "captured at only one",
            marks=pytest.mark.exhaustive,
        ),
        pytest.param(Branching, {"lengths": True}, "from a tensor's values", marks=pytest.mark.exhaustive),
    ],
)
def test_refusals_name_the_cause(build, options, message, tmp_path):
    with pytest.raises((TypeError, ValueError), match=message):
        melfront.export_onnx(build(), tmp_path / "a.onnx", **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:.*weight_norm")
def test_a_model_with_weight_norm(tmp_path):
    model = nn.Sequential(melfront.LogMel(16000), nn.utils.weight_norm(nn.Conv1d(40, 2, 3)))
    melfront.export_onnx(model, tmp_path / "a.onnx")
    assert max_error(run(tmp_path / "a.onnx")[0], model(WAVE)) < 2e-3


def test_the_export_does_not_ask_for_torchvision(tmp_path, caplog, monkeypatch):
    logger = logging.getLogger("torch.onnx._internal.exporter._registration")
    monkeypatch.setattr(logger, "handlers", [caplog.handler])  # torch's loggers do not pass records on to the root
    melfront.export_onnx(melfront.Resample(8000, 16000), tmp_path / "a.onnx")
    assert "torchvision" not in caplog.text
    logger.warning("torchvision is not installed")
    assert "torchvision" in caplog.text  # the caller's own exports are left as they were


@pytest.mark.exhaustive
def test_clips_without_a_frame_work_when_they_are_padded(tmp_path):
    chain = melfront.Pipeline(melfront.MFCC.preset("kaldi"), melfront.Deltas(), melfront.CMVN(window=20))
    melfront.export_onnx(chain, tmp_path / "a.onnx", lengths=True, frame_lengths=True)
    inputs = {"waveform": noise(2, 512).numpy(), "lengths": np.array([0, 399])}
    features, frame_lengths = runtime.InferenceSession(tmp_path / "a.onnx").run(None, inputs)
    assert frame_lengths.tolist() == [0, 0] and features.shape == (2, 39, 1) and not features.any()
