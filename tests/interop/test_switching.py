"""Whole models that leave torchaudio, against the models that they were."""

import copy
import pickle
import random
import threading
import warnings
from collections import OrderedDict

import pytest
import torch
from torch import nn
from torchaudio import compliance, transforms

import melfront
from tests.helpers import max_error, noise, relative_error


def spectrum(*shape):
    return torch.complex(noise(*shape), noise(*shape).flip(-1))


def theirs_in(model):
    return [name for name, one in model.named_modules() if type(one).__module__.startswith("torchaudio")]


def convert(model, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return melfront.from_torchaudio(model, **keywords)


def clip_by_clip(model, batch):
    """In a batch, torchaudio would measure top_db from the loudest clip."""
    return torch.cat([model(clip) for clip in batch.split(1)])


class Recogniser(nn.Module):
    def __init__(self, rolloff=0.99, f_min=0.0, window_fn=torch.hann_window):
        super().__init__()
        self.resample = transforms.Resample(22050, 16000, rolloff=rolloff)
        self.spectrum = transforms.Spectrogram(power=None)
        self.inverse = transforms.InverseSpectrogram(window_fn=window_fn)
        self.mel = self.again = transforms.MelSpectrogram(n_mels=20)
        self.cepstra = nn.ModuleList([transforms.MFCC(n_mfcc=20), transforms.LFCC(n_filter=30, n_lfcc=20)])
        self.bank = transforms.MelScale(20, f_min=f_min)
        self.later = nn.ModuleDict({"dB": nn.Sequential(transforms.AmplitudeToDB(), transforms.ComputeDeltas())})
        self.head = nn.Conv1d(80, 4, 1)

    def forward(self, wave):
        wave = self.resample(wave)
        spectrum = self.spectrum(wave)
        wave = self.inverse(spectrum, wave.shape[-1])
        rows = [self.later["dB"](self.mel(wave)), self.bank(specgram=spectrum.abs())]
        for layer in self.cepstra:
            rows.append(layer(wave))
        return self.head(torch.cat(rows, 1))[..., : wave.shape[-1] // self.mel.hop_length] / self.again.n_mels


CASES = {
    "resample": (lambda: transforms.Resample(44100, 16000), lambda: noise(2, 2, 3000)),
    "kaiser": (lambda: transforms.Resample(8000.0, 11025, "sinc_interp_kaiser", 16, 0.9, 8.0), lambda: noise(999)),
    "same rate": (transforms.Resample, lambda: noise(2, 500)),
    "lfcc": (transforms.LFCC, lambda: noise(2, 3000)),
    "log lfcc": (
        lambda: transforms.LFCC(11025, 20, 100, 6000, 13, norm=None, log_lf=True, speckwargs={"n_fft": 255}),
        lambda: noise(3000),
    ),
    "complex": (
        lambda: transforms.Spectrogram(512, 301, 77, 9, power=None, normalized=True),
        lambda: noise(2, 2, 3000),
    ),
    "odd complex": (
        lambda: transforms.Spectrogram(255, 200, power=None, center=False, normalized="frame_length"),
        lambda: noise(3000),
    ),
    "inverse": (transforms.InverseSpectrogram, lambda: spectrum(2, 201, 9)),
    "bank": (lambda: transforms.MelScale(30, 11025, 50, None, 129, "slaney", "slaney"), lambda: noise(2, 3, 129, 7)),
    "dB": (lambda: transforms.AmplitudeToDB("magnitude", 10), lambda: noise(20, 30)),
    "dB of channels": (
        lambda: transforms.AmplitudeToDB(top_db=10),
        lambda: noise(2, 2, 9, 9) * torch.tensor([1, 5, 20, 400]).view(2, 2, 1, 1),
    ),
    "dB of a row": (transforms.AmplitudeToDB, lambda: noise(30)),
    "deltas": (transforms.ComputeDeltas, lambda: noise(2, 3, 5, 20)),
    "wide deltas": (lambda: transforms.ComputeDeltas(8), lambda: noise(2)),
    "named steps": (
        lambda: nn.Sequential(OrderedDict(mel=transforms.MelSpectrogram(n_mels=20), dB=transforms.AmplitudeToDB())),
        lambda: noise(3000),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_values_gradients_attributes_and_checkpoint(name):
    theirs, given = (make() for make in CASES[name])
    ours = convert(theirs, backend="portable")
    assert not theirs_in(ours)
    ours.load_state_dict(theirs.state_dict())
    results = [module(given.requires_grad_()) for module in (ours, theirs)]
    assert results[0].dtype == results[1].dtype
    gradients = [torch.autograd.grad(result.abs().square().sum(), given)[0] for result in results]
    for mine, expected in (results, gradients):
        torch.testing.assert_close(mine, expected, rtol=0, atol=2e-4 * expected.abs().max().item())
    for attribute, value in vars(theirs).items():
        assert attribute[0] == "_" or getattr(ours, attribute) == value


@pytest.mark.parametrize("length", [None, 700, 850])
@pytest.mark.parametrize(
    "arguments",
    [
        {"n_fft": 256, "win_length": 201, "hop_length": 64, "pad": 11, "normalized": True},
        {"n_fft": 255, "hop_length": 64, "normalized": "frame_length", "pad_mode": "circular"},
        {"n_fft": 256, "hop_length": 64, "center": False, "window_fn": torch.hamming_window},
    ],
)
def test_the_inverse_takes_its_length_second(arguments, length):
    theirs, given = transforms.InverseSpectrogram(**arguments), spectrum(2, 2, arguments["n_fft"] // 2 + 1, 14)
    ours, expected = convert(theirs, backend="portable"), theirs(given, length)
    assert relative_error(ours(given, length), expected) < 1e-4
    assert relative_error(ours(spectrogram=given, length=length), expected) < 1e-4


def test_a_quiet_clip_keeps_its_own_peak():
    theirs, batch = transforms.AmplitudeToDB(top_db=20), noise(2, 9, 9).abs() * torch.tensor([1, 1e-4]).view(2, 1, 1)
    assert max_error(convert(theirs)(batch), torch.stack([theirs(item) for item in batch])) < 1e-4


def test_a_model_is_converted_and_the_original_kept():
    old, wave = Recogniser().eval(), noise(2, 4000)
    before, expected = theirs_in(old), clip_by_clip(old, wave)
    new = convert(old)
    assert not theirs_in(new) and theirs_in(old) == before
    assert new.mel is new.again and new.head.weight is not old.head.weight
    assert not any(module.training for module in new.modules())
    for model in (new, pickle.loads(pickle.dumps(new)), copy.deepcopy(new), torch.jit.script(new)):
        assert relative_error(model(wave), expected) < 1e-4


def test_a_converted_model_compiles():
    old, wave = Recogniser(), noise(2, 4000)
    compiled = torch.compile(convert(old), backend="eager", fullgraph=True)
    assert relative_error(compiled(wave), clip_by_clip(old, wave)) < 1e-4


@pytest.mark.parametrize("keywords", [{}, {"learnable": True}])
def test_an_old_checkpoint_loads_strictly(keywords):
    trained, new, wave = Recogniser(), convert(Recogniser(), backend="portable", **keywords), noise(2, 4000)
    new.load_state_dict(trained.state_dict())
    assert relative_error(new(wave), clip_by_clip(trained, wave)) < 1e-4
    assert len(list(new.parameters())) == (6 if keywords else 2)


@pytest.mark.parametrize(
    ("other", "key"),
    [
        ({"rolloff": 0.98}, "resample.kernel"),
        ({"f_min": 20.0}, "bank.fb"),
        ({"window_fn": torch.hamming_window}, "inverse.window"),
    ],
)
def test_a_checkpoint_with_other_filters_is_refused_by_name(other, key):
    new, state = convert(Recogniser()), Recogniser(**other).state_dict()
    with pytest.warns(UserWarning, match=f"{key} does not match"), pytest.raises(RuntimeError, match=key):
        new.load_state_dict(state)


def test_random_transforms_accept_their_own_checkpoints():
    pick = random.Random(0).choice
    rates = [8000, 11025, 16000, 22050, 44100, 48000]
    for _ in range(20):
        method, rate, n_fft = pick(["sinc_interp_hann", "sinc_interp_kaiser"]), pick(rates), pick([255, 400, 2048])
        old = nn.ModuleList([
            transforms.Resample(rate, pick(rates), method, pick([1, 6, 64]), pick([0.5, 0.99, 1.0]),
                                dtype=pick([None, torch.float32, torch.float64])),
            transforms.LFCC(rate, pick([40, 128]), pick([0, 30]), speckwargs={"n_fft": n_fft}),
            transforms.MelScale(pick([23, 256]), rate, pick([0, 30]), None, n_fft // 2 + 1, pick([None, "slaney"])),
        ])  # fmt: skip
        assert not convert(old).load_state_dict(old.state_dict()).unexpected_keys


def test_one_warning_lists_what_was_left_and_why():
    class Doubled(transforms.MelSpectrogram):
        def forward(self, wave):
            return 2 * super().forward(wave)

    class WithMethod(transforms.Spectrogram):
        def seconds(self): ...

    edited, hooked, learning = transforms.Resample(2, 1), transforms.Spectrogram(), transforms.Spectrogram()
    edited.kernel *= 2
    hooked.register_forward_hook(lambda *_: None)
    learning.window = nn.Parameter(learning.window)
    left = {
        "mask": (transforms.TimeMasking(5), "no layer"),
        "doubled": (Doubled(n_mels=20), "forward of its own"),
        "method": (WithMethod(), "seconds"),
        "circular": (transforms.MFCC(melkwargs={"pad_mode": "circular"}), "pad_mode"),
        "deltas": (transforms.ComputeDeltas(mode="reflect"), "mode"),
        "edited": (edited, "kernel"),
        "hooked": (hooked, "hooks"),
        "learning": (learning, "window"),
        "meta": (transforms.Spectrogram().to("meta"), "meta"),
        "script": (torch.jit.script(transforms.ComputeDeltas()), "TorchScript"),
    }
    old = nn.ModuleDict({name: one for name, (one, _) in left.items()} | {"good": transforms.MFCC()})
    with pytest.warns(UserWarning) as caught:
        new = melfront.from_torchaudio(old)
    (warning,) = caught
    title, *lines = str(warning.message).splitlines()
    assert "1 of 11" in title and warning.filename == __file__ and type(new.good) is melfront.MFCC
    for line, (name, (one, reason)) in zip(lines, left.items(), strict=True):
        assert line.split()[0] == name and reason in line.partition(":")[2]
        assert isinstance(new[name], type(one)) and new[name] is not one
    with pytest.warns(UserWarning, match="forward of its own"):
        assert type(melfront.from_torchaudio(old.doubled)) is Doubled
    with pytest.warns(UserWarning, match="found none"):
        assert type(melfront.from_torchaudio(nn.Linear(2, 2))) is nn.Linear


def test_a_lone_transform_keeps_its_hooks_and_parameters():
    hooked, learning, wave = transforms.MelSpectrogram(n_mels=20), transforms.MelSpectrogram(n_mels=20), noise(3000)
    hooked.register_forward_hook(lambda module, inputs, output: output.log1p())
    learning.mel_scale.fb = nn.Parameter(learning.mel_scale.fb)
    with pytest.warns(UserWarning, match="hooks"):
        assert torch.equal(melfront.from_torchaudio(hooked)(wave), hooked(wave))
    with pytest.warns(UserWarning, match="mel_scale.fb"):
        assert list(dict(melfront.from_torchaudio(learning).named_parameters())) == ["mel_scale.fb"]


def test_a_sequential_keeps_its_hooks_and_those_of_its_steps():
    old, wave = nn.Sequential(transforms.MelSpectrogram(n_mels=20), transforms.AmplitudeToDB()), noise(3000)
    with old.register_forward_hook(lambda module, inputs, output: output / 80):
        new = convert(old)
        assert not theirs_in(new) and relative_error(new(wave), old(wave)) < 1e-4
    old[0].register_forward_hook(lambda module, inputs, output: output + 1)
    with pytest.warns(UserWarning, match="1 of 2"):
        assert relative_error(melfront.from_torchaudio(old)(wave), old(wave)) < 1e-4


@pytest.mark.parametrize("addition", ["buffer", "attribute", "method"])
def test_a_sequential_keeps_what_was_added_to_it(addition):
    class WithMethod(nn.Sequential):
        def added(self): ...

    kind = WithMethod if addition == "method" else nn.Sequential
    old = kind(transforms.MelSpectrogram(n_mels=20), transforms.AmplitudeToDB())
    if addition == "buffer":
        old.register_buffer("added", torch.zeros(1))
    elif addition == "attribute":
        old.added = 3
    new = convert(old)
    new.load_state_dict(old.state_dict())
    assert hasattr(new, "added") and not theirs_in(new)


@pytest.mark.filterwarnings("error:waveform reaches")
@pytest.mark.parametrize("make", [transforms.Spectrogram, transforms.LFCC])
def test_a_model_of_16_bit_values_is_not_told_to_rescale_them(make):
    old, wave = make(), 32768 * noise(3000)
    assert relative_error(convert(old)(wave), old(wave)) < 1e-4


def test_a_checkpoint_that_is_loaded_before_converting_keeps_its_filters():
    trained, old = Recogniser(f_min=300.0, window_fn=torch.hamming_window), Recogniser()
    wave = noise(2, 4000)
    old.load_state_dict(trained.state_dict())
    with pytest.warns(UserWarning, match="bank .MelScale."):
        assert relative_error(melfront.from_torchaudio(old)(wave), clip_by_clip(trained, wave)) < 1e-4


@pytest.mark.filterwarnings("ignore:.*weight_norm")
def test_plain_lists_and_what_deepcopy_refuses():
    old = nn.Module()
    old.speed, old.conv = transforms.Speed(16000, 1.1), nn.utils.weight_norm(nn.Conv1d(1, 1, 3))
    old.scales, old.lock = [{"short": (transforms.Spectrogram(64), old)}], threading.Lock()
    new = melfront.from_torchaudio(old)
    assert type(new.scales[0]["short"][0]) is melfront.STFT and new.scales[0]["short"][1] is new
    assert type(old.scales[0]["short"][0]) is transforms.Spectrogram and type(new.speed.resampler) is melfront.Resample
    wave = noise(1, 2000)
    assert relative_error(new.conv(new.speed(wave)[0]), old.conv(old.speed(wave)[0])) < 1e-5


def test_the_parts_of_a_transform_answer_too():
    theirs, wave = transforms.MFCC(melkwargs={"n_mels": 40, "hop_length": 99, "normalized": True}), noise(3000)
    ours = copy.deepcopy(convert(theirs, backend="portable")).double()
    mel, expected = ours.MelSpectrogram, theirs.MelSpectrogram
    assert (mel.hop_length, mel.spectrogram.center, ours.amplitude_to_DB.top_db) == (99, True, 80)
    assert mel.mel_scale.fb.dtype == torch.float64 and max_error(mel.mel_scale.fb, expected.mel_scale.fb) < 1e-4
    assert max_error(mel.spectrogram.window, expected.spectrogram.window) < 1e-6
    assert relative_error(mel(wave), expected(wave)) < 1e-4
    assert melfront.from_json(melfront.to_json(ours)).config == ours.config


def test_mistakes_are_refused():
    with pytest.raises(TypeError, match="learnible"):
        melfront.from_torchaudio(Recogniser(), learnible=True)
    with pytest.raises(TypeError, match="not str"):
        melfront.from_torchaudio("model.pt")
    new = convert(Recogniser())
    for layer, name in ((new.mel, "hop_length"), (new.spectrum, "center"), (new.later.dB[0], "top_db")):
        with pytest.raises(AttributeError, match=name):
            setattr(layer, name, 7)


def test_a_front_end_has_its_sizes_and_a_subclass_may_reuse_their_names():
    class InSeconds(melfront.LogMel):
        def __init__(self):
            super().__init__(16000)
            self.hop_length = 0.01

    mfcc = melfront.MFCC.preset("kaldi")
    assert (mfcc.n_fft, mfcc.win_length, mfcc.hop_length, mfcc.n_mels, mfcc.n_mfcc) == (512, 400, 160, 23, 13)
    assert InSeconds().hop_length == 0.01


def test_a_converted_model_is_traced_and_exported():
    old, wave = nn.Sequential(transforms.MFCC(), transforms.ComputeDeltas()), noise(2, 900)
    new = convert(old)
    for graph in (torch.jit.trace(new, wave), torch.export.export(new, (wave,)).module()):
        assert relative_error(graph(wave), clip_by_clip(old, wave)) < 1e-4


@pytest.mark.parametrize(("kind", "extra"), [("fbank", {}), ("mfcc", {"use_energy": False, "energy_floor": 1.0})])
@pytest.mark.parametrize("gain", [1.0, 32768.0])
def test_the_recipe_for_torchaudios_kaldi_functions(kind, extra, gain):
    wave, options = noise(4000), {"num_mel_bins": 40, "window_type": "hanning"}
    ours = melfront.from_kaldi(options | extra, kind, input_gain=gain, backend="portable")
    assert max_error(ours(wave).T, getattr(compliance.kaldi, kind)(gain * wave[None], **options)) < 2e-3
