"""Which stages get the lengths, and how the lengths follow the stages."""

import copy
import pickle

import pytest
import torch
from torch import Tensor, nn
from torchaudio.transforms import FrequencyMasking, TimeMasking

import melfront
from tests.helpers import max_error, noise

LENGTHS = torch.tensor([3200, 1700])  # 21 and 11 frames


def log_mel():
    return melfront.LogMel(16000, 8)


def stage_with(forward, **attributes):
    return type("Stage", (nn.Module,), {"forward": forward, **attributes})()


def typed_list(self, x, lens: list[int] | None = None):
    return lens


def typed_rate(self, x, rate: float | None = None):
    return rate


class AddCounts(nn.Module):
    def forward(self, features: Tensor, n: Tensor | None = None) -> Tensor:
        return features if n is None else features + n.view(-1, 1, 1)


class EveryOther(nn.Module):
    def forward(self, features: Tensor) -> Tensor:
        return features[..., ::2]

    def frame_lengths(self, counts: Tensor) -> Tensor:
        return (counts + 1) // 2


@pytest.mark.parametrize(
    "stage",
    [
        stage_with(lambda self, x, anything: anything),
        stage_with(lambda self, x, n=None: n),
        stage_with(lambda self, x, mask_lengths=None: mask_lengths),
        stage_with(lambda self, x, *rest: rest[0]),
        stage_with(lambda self, *inputs, **named: inputs[1]),
        stage_with(typed_list),
        stage_with(lambda self, x, mask=None: mask, takes_lengths=True),
    ],
)
def test_a_users_stage_gets_the_frame_lengths(stage):
    pipeline = melfront.Pipeline(log_mel(), stage)
    assert pipeline(noise(2, 3200), LENGTHS).tolist() == [21, 11]
    assert pipeline(noise(2, 3200)) is None


@pytest.mark.parametrize(
    ("stage", "default"),
    [
        (stage_with(lambda self, x, gain=2.0: gain), 2.0),
        (stage_with(lambda self, x, max_len=7: max_len), 7),
        (stage_with(lambda self, x, mask=None: mask), None),
        (stage_with(lambda self, x, silence_mask=None: silence_mask), None),
        (stage_with(lambda self, x, discount_state=None: discount_state), None),
        (stage_with(lambda self, x, *, lengths=None: lengths), None),
        (stage_with(typed_rate), None),
        (stage_with(lambda self, x, n=None: n, takes_lengths=False), None),
    ],
)
def test_another_second_argument_keeps_its_default(stage, default):
    assert melfront.Pipeline(log_mel(), stage)(noise(2, 3200), LENGTHS) == default


@pytest.mark.parametrize(
    "stage",
    [nn.Dropout(), FrequencyMasking(6), TimeMasking(9), nn.Conv1d(8, 3, 1), nn.Sequential(nn.ReLU(), nn.Dropout())],
    ids=lambda stage: type(stage).__name__,
)
def test_ordinary_modules_run_as_in_a_sequential(stage):
    wave, counts = noise(2, 3200), torch.tensor([21, 11])
    torch.manual_seed(1)
    expected = melfront.Deltas()(stage(log_mel()(wave, LENGTHS)), counts)
    torch.manual_seed(1)
    assert torch.equal(melfront.Pipeline(log_mel(), stage, melfront.Deltas())(wave, LENGTHS), expected)


@pytest.mark.parametrize("wrap", [torch.jit.script, lambda stage: torch.compile(stage, backend="eager")])
def test_a_wrapped_stage_is_called_as_the_stage_is(wrap):
    wave, pipeline = noise(2, 3200), melfront.Pipeline(log_mel(), wrap(nn.ReLU()), wrap(AddCounts()))
    expected = log_mel()(wave, LENGTHS).relu() + torch.tensor([21, 11]).view(2, 1, 1)
    assert torch.equal(pipeline(wave, LENGTHS), expected)


def test_a_sequential_may_not_hide_the_lengths():
    with pytest.raises(TypeError, match="hide the lengths from CMVN"):
        melfront.Pipeline(log_mel(), nn.Sequential(nn.ReLU(), melfront.CMVN()))


def test_the_lengths_follow_every_stage():
    stages = melfront.StackFrames(2), EveryOther(), nn.Tanh(), melfront.PadFrames(multiple=2), melfront.CMVN()
    pipeline, wave = melfront.Pipeline(log_mel(), *stages), noise(2, 3200)
    for module in (pipeline, torch.jit.script(pipeline), copy.deepcopy(pipeline), pickle.loads(pickle.dumps(pipeline))):
        result = module(wave, LENGTHS)
        assert module.frame_lengths(LENGTHS).tolist() == [6, 4]  # 21, 10, 5, 6 and 11, 5, 3, 4
        assert max_error(result[0], pipeline(wave[0])) < 1e-4
        assert max_error(result[1, :, :4], pipeline(wave[1, :1700])) < 1e-4
        assert not result[1, :, 4:].any()


def test_a_stage_that_changes_the_frames_without_saying_how():
    wave, pipeline = noise(2, 3200), melfront.Pipeline(log_mel(), nn.AvgPool1d(2))
    with pytest.warns(UserWarning, match="AvgPool1d turns .* frame_lengths"):
        assert pipeline(wave, LENGTHS).shape == (2, 8, 10)
    pipeline.stages.append(melfront.CMVN())
    assert pipeline(wave).shape == (2, 8, 10)
    with pytest.raises(ValueError, match="no longer hold"):
        pipeline(wave, LENGTHS)


def test_edits_take_effect_or_are_refused():
    wave, pipeline = noise(2, 3200), melfront.Pipeline(log_mel(), nn.ReLU())
    pipeline.stages[0] = AddCounts()
    pipeline.stages.append(nn.Identity())
    expected = log_mel()(wave, LENGTHS) + torch.tensor([21, 11]).view(2, 1, 1)
    assert max_error(torch.jit.script(copy.deepcopy(pipeline))(wave, LENGTHS), expected) < 1e-3
    assert torch.equal(pipeline(wave, LENGTHS), expected)
    with pytest.raises(AttributeError, match="sample_rate"):
        pipeline.sample_rate = 8000
    pipeline.front_end = melfront.LogMel(8000)
    assert pipeline.sample_rate == 8000


def test_int16_reaches_the_front_end_as_it_is():
    pipeline, pcm, seen = melfront.Pipeline(log_mel(), melfront.CMVN()), (noise(2, 3200) * 32768).short(), []
    pipeline.front_end.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    assert max_error(pipeline(pcm, [3200, 1700]), pipeline(pcm / 32768, LENGTHS)) < 1e-4
    assert seen[0] is pcm


def test_a_preset_with_later_steps_takes_more():
    chain, wave = melfront.preset("w2v_bert"), noise(2, 3200)
    longer = melfront.Pipeline(chain, melfront.Deltas())
    assert longer.frame_lengths(LENGTHS).tolist() == [9, 4] and len(chain.stages) == 2
    expected = melfront.Deltas()(chain(wave, LENGTHS), [9, 4])
    assert torch.equal(melfront.from_json(melfront.to_json(longer))(wave, LENGTHS), expected)


@pytest.mark.filterwarnings("error")
def test_pcen_that_does_not_fit_the_front_end_warns():
    with pytest.warns(UserWarning, match="not LogMel"):
        melfront.Pipeline(log_mel(), melfront.PCEN())
    with pytest.warns(UserWarning, match=r"PCEN\(22050, 512\)"):
        melfront.Pipeline(melfront.MelSpectrogram.preset("librosa"), melfront.PCEN(22050))
    melfront.Pipeline(melfront.MelSpectrogram.preset("librosa"), melfront.PCEN(b=0.1))
    melfront.Pipeline(melfront.MelSpectrogram(22050), melfront.PCEN())


@pytest.mark.parametrize("comes_first", [False, True])
@pytest.mark.parametrize(
    ("method", "message"),
    [
        (lambda self, x, lengths: x[..., ::2], "must return two values"),
        (lambda self, x, lengths: (x[..., ::2], lengths / 2), "must return integer lengths"),
        (lambda self, x, lengths: (x[..., ::2], lengths), "returns the length .* return the new lengths"),
    ],
)
def test_a_wrong_result_of_forward_with_lengths_names_the_stage(method, message, comes_first):
    stage = stage_with(None, forward_with_lengths=method)
    chain = melfront.Pipeline(stage, log_mel()) if comes_first else melfront.Pipeline(log_mel(), stage)
    with pytest.raises((TypeError, ValueError), match=f"Stage.forward_with_lengths {message}"):
        chain(noise(2, 3200), LENGTHS)


def test_forward_with_lengths_may_move_the_time_axis():
    stage = stage_with(None, forward_with_lengths=lambda self, x, counts: (x.transpose(-1, -2), counts))
    features, counts = melfront.Pipeline(log_mel(), stage).forward_with_lengths(noise(2, 3200), LENGTHS)
    assert features.shape == (2, 21, 8) and counts.tolist() == [21, 11]


def test_a_second_front_end_gets_a_warning():
    with pytest.warns(UserWarning, match="MFCC comes after the front-end"):
        melfront.Pipeline(log_mel(), melfront.MFCC(16000))


def test_a_list_of_layers_is_to_be_unpacked():
    with pytest.raises(TypeError, match=r"Pipeline\(\*layers\)"):
        melfront.Pipeline([log_mel(), melfront.CMVN()])


@pytest.mark.parametrize(
    ("first", "advice"),
    [
        (lambda: "nemo", r"melfront\.preset\('nemo'\)"),
        (lambda: pytest.importorskip("torchaudio").transforms.Resample(), "from_torchaudio"),
        (lambda: melfront.STFT(16000, power=None), "Sequential"),
    ],
)
def test_what_is_no_front_end_gets_advice(first, advice):
    with pytest.raises(TypeError, match=advice):
        melfront.Pipeline(first(), melfront.CMVN())
