"""A stream's step as one graph gives, call by call, what `Stream` gives. It is tested eagerly, and then as a file."""

import random

import numpy as np
import pytest
import torch
from torch import nn

import melfront
from melfront.layers.steps import ContextStep
from melfront.onnx_stream import TensorStep
from tests.c_export.random_chains import random_chain
from tests.helpers import max_error, noise

FRAMINGS = ["center", "valid", "snip", "midpoint", "cover", "causal"]
RATES = [8000, 11025, 16000, 22050, 44100, 48000]


def short_chain():
    """A signal of one sample is mirrored into a constant, whose upper bands hold only rounding. The offset hides it."""
    return melfront.Pipeline(melfront.LogMel(16000, 30, pad_mode="reflect", log_offset=1e-3), melfront.Deltas(1))


def long_chain():
    """Every kind of step that a chain of features can have."""
    return melfront.Pipeline(
        melfront.Resample(44100, 16000),
        melfront.MelSpectrogram(16000, 10, pad_mode="reflect", preemphasis=0.97),
        melfront.PCEN(b=0.3),
        melfront.Deltas(1),
        melfront.CMVN(window=8, min_window=4, variance=False),
        melfront.StackFrames(3, 2, left=1, edge="replicate"),
        melfront.PadFrames(multiple=4, fill=-1.0),
    )


def there_and_back(**options):
    return nn.Sequential(melfront.STFT(power=None, **options), melfront.ISTFT(**options))


def random_module(seed):
    """A third are resamplers, spectra and their inverses. The rest are chains that can stream."""
    draw = random.Random(seed)
    n_fft, pick = draw.choice([16, 31, 64]), draw.choice
    win = draw.randint(n_fft // 2, n_fft)
    options = {"n_fft": n_fft, "win_length": win, "hop_length": draw.randint(1, win), "window": "hamming"}
    options |= {"framing": pick([*FRAMINGS, (draw.randint(-win, 2 * win), draw.randint(-2 * win, 2 * win))])}
    options |= {"pad_mode": pick(["constant", "reflect"]), "drop_last": pick([False, False, True])}
    others = [
        lambda: melfront.Resample(pick(RATES), pick(RATES), lowpass_filter_width=pick([1, 6, 40])),
        lambda: melfront.STFT(power=pick([None, 1.0]), **options),
        lambda: melfront.ISTFT(**options),
        lambda: there_and_back(**options),
    ]
    if seed % 3 == 0:
        return others[seed // 3 % 4]()
    while True:
        chain = random_chain(draw.randrange(2**31)).eval()
        if chain.front_end.config.stft.dither:
            continue
        try:
            melfront.Stream(chain)
        except ValueError:  # it needs the whole clip
            continue
        return melfront.Pipeline(melfront.Resample(pick(RATES), 16000), chain) if draw.random() < 0.3 else chain


class Eager:
    def __init__(self, module):
        self.step = TensorStep(melfront.StreamStep(module))

    def start(self, batch):
        return self.step.zeros(batch, 0)[1:3]

    def __call__(self, chunk, state, position, final):
        with torch.no_grad():
            return self.step(chunk, state, position, torch.tensor([final]))


class Exported:
    """It knows only what the file declares."""

    def __init__(self, path):
        self.session = pytest.importorskip("onnxruntime").InferenceSession(path)
        self.inputs = self.session.get_inputs()

    def start(self, batch):
        return torch.zeros(batch, self.inputs[1].shape[1]), torch.zeros(self.inputs[2].shape, dtype=torch.long)

    def __call__(self, chunk, state, position, final):
        values = chunk.contiguous().numpy(), state.numpy(), position.numpy(), np.array([final])
        return map(torch.from_numpy, self.session.run(None, {one.name: x for one, x in zip(self.inputs, values)}))


def as_real(values):
    return torch.view_as_real(values) if values.is_complex() else values


def check_signal(step, module, batch, sizes, tolerance=2e-3):
    """Each call gives as many frames as `Stream` does, and together they are the offline ones."""
    is_inverse, stream = isinstance(module, melfront.ISTFT), melfront.StreamStep(module)
    signal = noise(batch, sum(sizes))
    if is_inverse:
        signal = torch.view_as_complex(noise(batch, module.n_fft // 2 + 1, sum(sizes), 2))
    (state, position), streams_state, pieces = step.start(batch), stream.initial_state(), []
    for index, chunk in enumerate(signal.split(sizes, -1), 1):
        piece, state, position = step(as_real(chunk), state, position, index == len(sizes))
        expected, streams_state = stream(chunk, streams_state, index == len(sizes))
        assert piece.shape == as_real(expected).shape
        pieces.append(piece)
    whole = module(signal).detach()
    scale = max(float(whole.abs().max()), 1e-3) if whole.numel() else 1
    assert max_error(torch.cat(pieces, whole.dim() - 1), as_real(whole)) <= tolerance * scale
    assert not state.any() and not position.any()


def check_random_signals(step, module, seed, tolerance=2e-3):
    draw, first = random.Random(seed), melfront.Stream(module).first_frame_at
    for longest, count in ((first // 2 + 2, 12), (5 * first + 20, 5), (3, draw.randint(1, 3))):
        sizes = [draw.choice([0, 1, longest, draw.randint(0, longest), draw.randint(0, longest)]) for _ in range(count)]
        check_signal(step, module, draw.randint(1, 3), sizes, tolerance)


@pytest.mark.parametrize(
    "seed", [*range(48), *(pytest.param(seed, marks=pytest.mark.exhaustive) for seed in range(48, 400))]
)
def test_random_modules(seed):
    module = random_module(seed)
    for layer in module.modules():
        if hasattr(layer, "backend"):
            layer.backend = "portable"  # which is what a file holds
    check_random_signals(Eager(module), module, seed)


@pytest.fixture(scope="module", params=[short_chain, pytest.param(long_chain, marks=pytest.mark.exhaustive)])
def exported(request, tmp_path_factory):
    pytest.importorskip("onnxscript")
    path, module = tmp_path_factory.mktemp("stream") / "step.onnx", request.param()
    melfront.export_onnx(melfront.Stream(module), path)
    return path, module


def test_the_file_declares_its_state(exported):
    pytest.importorskip("onnx").checker.check_model(exported[0], full_check=True)
    session = Exported(exported[0]).session
    inputs, outputs = ({one.name: one.shape for one in side} for side in (session.get_inputs(), session.get_outputs()))
    state = ["batch", Eager(exported[1]).step.state_size]
    assert inputs == {"waveform": ["batch", "samples"], "state": state, "position": [1], "final": [1]}
    assert outputs == {"features": ["batch", 60, "new_frames"], "next_state": state, "next_position": [1]}


@pytest.mark.parametrize(
    ("batch", "sizes"), [(1, [441] * 40 + [0]), (3, [0, 1, 9000, 1, 0, 37, 20000]), (2, [5000]), (1, [1]), (2, [0])]
)
def test_the_file_gives_the_offline_frames(batch, sizes, exported):
    check_signal(Exported(exported[0]), exported[1], batch, sizes, 1e-4)


@pytest.mark.parametrize("periods", [300, 10**4, 10**7])
def test_counts_stay_exact_in_a_long_signal(periods, exported):
    """Both chains repeat themselves every 80 * 441 samples, unless a count goes through float32 or int32."""
    step = Exported(exported[0])
    _, state, position = step(noise(1, 30000), *step.start(1), False)
    for size, final in [*[(147, False)] * 8, (1000, True)]:
        chunk = noise(1, size)
        late, _, _ = step(chunk, state, position + periods * 80 * 441, final)
        early, state, position = step(chunk, state, position, final)
        assert torch.equal(late, early)


def test_quantisation_leaves_the_step_exact(exported, tmp_path):
    quantization = pytest.importorskip("onnxruntime.quantization")
    onnx = pytest.importorskip("onnx")
    graph = onnx.shape_inference.infer_shapes(onnx.load(exported[0])).graph
    sizes = {value.name for value in graph.value_info if value.type.tensor_type.elem_type == onnx.TensorProto.INT64}
    assert all(node.name.startswith("front_end/") or node.output[0] in sizes for node in graph.node)
    quantization.quant_pre_process(exported[0], tmp_path / "prepared.onnx")
    quantization.quantize_dynamic(tmp_path / "prepared.onnx", tmp_path / "small.onnx")
    check_signal(Exported(tmp_path / "small.onnx"), exported[1], 2, [3000, 441, 9000], 1e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "build",
    [
        lambda: melfront.MFCC.preset("kaldi", learnable=True),
        lambda: melfront.LogMel.preset("whisper", top_db=None, duration=0.1),
        lambda: melfront.Pipeline(
            melfront.LogMel(16000, 4, framing="cover", pad_mode="symmetric"),
            melfront.CMVN(mean=[1.0] * 4),
            nn.Dropout().eval(),
            melfront.CMVN(window=5, center=True),
            melfront.PadFrames(multiple=3, round_down=True),
            melfront.PadFrames(20),
        ),
        lambda: melfront.Resample(8000, 16000),
        lambda: melfront.STFT(n_fft=64, hop_length=16, power=None),
        lambda: melfront.ISTFT(n_fft=64, hop_length=16),
        lambda: there_and_back(n_fft=64, hop_length=32, window="sqrt_hann"),
    ],
)
def test_other_files(build, tmp_path):
    pytest.importorskip("onnxscript")
    melfront.export_onnx(melfront.StreamStep(module := build()), tmp_path / "step.onnx", opset=18)
    for seed in range(3):
        check_random_signals(Exported(tmp_path / "step.onnx"), module, seed, 1e-4)


@pytest.mark.exhaustive
def test_dither_is_drawn_in_the_file(tmp_path):
    pytest.importorskip("onnxscript")
    module, silence = melfront.MelSpectrogram(16000, dither=0.01), torch.zeros(2, 32000)
    melfront.export_onnx(melfront.Stream(module), tmp_path / "step.onnx")
    step = Exported(tmp_path / "step.onnx")
    features, _, _ = step(silence, *step.start(2), True)
    assert features.mean().item() == pytest.approx(module(silence).mean().item(), rel=0.1)


class OwnStep(ContextStep):
    pass


class WithOwnStep(melfront.Deltas):
    def streaming_step(self):
        return OwnStep(self, history=4, lag=4)


class WithoutLengths(melfront.Deltas):
    def forward(self, features):
        return super().forward(features)


def stream_of(*stages, **options):
    return melfront.Stream(melfront.Pipeline(melfront.LogMel(16000, **options), *stages))


@pytest.mark.parametrize(
    ("build", "options", "message"),
    [
        (stream_of, {"lengths": True}, "lengths=True does not apply to a stream"),
        (stream_of, {"frame_lengths": True}, "frame_lengths=True does not apply to a stream"),
        (lambda: stream_of(dither=0.1, dither_seed=1), {}, "dither_seed has no ONNX form"),
        (lambda: stream_of(WithOwnStep()), {}, "OwnStep is not one of melfront's"),
        (lambda: stream_of(WithoutLengths()), {}, "WithoutLengths cannot stream in ONNX"),
        (lambda: nn.Sequential(stream_of().step), {}, "a stream only on its own"),
    ],
)
def test_refusals_name_the_cause(build, options, message, tmp_path):
    pytest.importorskip("onnxscript")
    with pytest.raises((TypeError, ValueError), match=message):
        melfront.export_onnx(build(), tmp_path / "a.onnx", **options)
    assert not list(tmp_path.iterdir())
