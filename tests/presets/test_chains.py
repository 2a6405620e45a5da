"""What holds for every `melfront.preset`."""

import io
import json
import warnings

import pytest
import torch

import melfront
from melfront.layers.pipeline import split_stages
from melfront.presets import MODELS, PRESETS
from tests.helpers import clip, max_error, melfront_command, noise, relative_error, values_and_gradients

GIVEN_MATRIX = {"speechbrain", "essentia"}
WHOLE_CLIP = {"librosa", "torchaudio", "whisper", "logan", "nemo", "wespeaker", "w2v_bert", "speechbrain"}
_seeded = torch.Generator().manual_seed(0)
EXAMPLE = 0.1 * torch.randn(2, 16000, generator=_seeded), torch.tensor([16000, 9000])
OTHER = 0.1 * torch.randn(4, 23456, generator=_seeded), torch.tensor([23456, 5000, 20000, 0])

every_preset = pytest.mark.parametrize("name", PRESETS)


def presets_of_which_ci_takes(*names):
    """Capturing a graph takes seconds."""
    marked = [pytest.param(name, marks=[] if name in names else pytest.mark.exhaustive) for name in PRESETS]
    return pytest.mark.parametrize("name", marked)


@every_preset
def test_an_item_of_a_padded_batch_equals_that_item_alone(name, backend):
    module, lengths = melfront.preset(name, backend=backend), torch.tensor([12000, 7001, 4321])
    wave = torch.stack([clip()[:12000], 1e-2 * clip()[17000:29000], clip()[30000:42000]])
    batch = module(wave.masked_fill(torch.arange(12000) >= lengths[:, None], torch.nan), lengths)
    for item, samples, length, count in zip(batch, wave, lengths, module.frame_lengths(lengths)):
        assert relative_error(item[:, :count], module(samples[:length])) < 1e-5
        assert not item[:, count:].any()


@every_preset
def test_the_gradient_equals_a_finite_difference(name):
    module = melfront.preset(name, learnable=name not in GIVEN_MATRIX).double()
    for parameter in module.parameters():
        parameter.data.normal_(std=0.05)  # off the bins, where a triangle has a kink
    wave, lengths, names = noise(2, 6000).double(), torch.tensor([6000, 4500]), list(dict(module.named_parameters()))
    assert len(names) == (name not in GIVEN_MATRIX)

    def features(wave, *values):
        return torch.func.functional_call(module, dict(zip(names, values)), (wave, lengths))

    assert torch.autograd.gradcheck(features, (wave.requires_grad_(), *module.parameters()), fast_mode=True)


@pytest.mark.parametrize("name", [name for name in PRESETS if name != "logan"])
def test_the_cpu_kernel_gives_the_definitions_values_and_gradients(name):
    options = {"learnable": name not in GIVEN_MATRIX}
    assert split_stages(melfront.preset(name, **options))[0].explain_backend(EXAMPLE[0]).backend == "numba"
    fused = values_and_gradients(melfront.preset(name, backend="numba", **options), *EXAMPLE)
    exact = values_and_gradients(melfront.preset(name, **options).double(), EXAMPLE[0].double(), EXAMPLE[1])
    assert relative_error(fused[0], exact[0]) < 1e-5
    assert relative_error(fused[1], exact[1]) < 2e-3
    assert all(gradient.isfinite().all() and gradient.any() for gradient in fused[2:])


@pytest.mark.parametrize("name", sorted(set(MODELS) - GIVEN_MATRIX))
def test_learning_starts_from_the_fixed_bank(name):
    wave = EXAMPLE[0].double()
    assert max_error(melfront.preset(name, learnable=True)(wave), melfront.preset(name)(wave)) < 1e-8


@pytest.mark.parametrize("name", sorted(GIVEN_MATRIX))
def test_a_given_matrix_is_not_learned(name):
    with pytest.raises(ValueError, match="filters=None"):
        melfront.preset(name, learnable=True)
    assert list(melfront.preset(name, learnable=True, filters=None).parameters())


@every_preset
def test_silence_has_finite_values_and_gradients(name):
    assert all(part.isfinite().all() for part in values_and_gradients(melfront.preset(name), torch.zeros(2, 6000)))


@presets_of_which_ci_takes("nemo", "w2v_bert", "ast", "funasr", "hifigan", "speechbrain")
def test_script(name):
    module = melfront.preset(name)
    torch.jit.save(torch.jit.script(module), file := io.BytesIO())
    scripted = torch.jit.load(io.BytesIO(file.getvalue()))
    assert relative_error(scripted(*OTHER), module(*OTHER)) < 1e-5
    assert torch.equal(scripted.frame_lengths(OTHER[1]), module.frame_lengths(OTHER[1]))


@presets_of_which_ci_takes("w2v_bert")
def test_torch_export(name):
    module, batch = melfront.preset(name), torch.export.Dim("batch")
    shapes = {0: batch, 1: torch.export.Dim("time", min=8192)}, {0: batch}
    program = torch.export.export(module, EXAMPLE, dynamic_shapes=shapes)
    assert relative_error(program.module()(*OTHER), module(*OTHER)) < 1e-5


@presets_of_which_ci_takes("bigvgan")
def test_onnx(name, tmp_path):
    runtime, module = pytest.importorskip("onnxruntime"), melfront.preset(name)
    melfront.export_onnx(module, tmp_path / "model.onnx", lengths=True)
    # So quiet that the small offsets count. Far below nemo's, its CMVN would divide rounding by almost nothing.
    quiet = 1e-2 if name == "nemo" else 1e-4
    for wave, lengths in (OTHER, (quiet * OTHER[0], OTHER[1])):
        inputs = {"waveform": wave.numpy(), "lengths": lengths.numpy()}
        (result,) = runtime.InferenceSession(tmp_path / "model.onnx").run(["features"], inputs)
        assert max_error(result, module(wave, lengths)) < 2e-3


@every_preset
def test_a_stream_gives_the_offline_frames_unless_the_whole_clip_is_needed(name):
    module, wave = melfront.preset(name), OTHER[0][:2]
    if name in WHOLE_CLIP:
        with pytest.raises(ValueError, match="whole clip"):
            melfront.Stream(module)
        return
    stream = melfront.Stream(module)
    frames = [stream.push(chunk) for chunk in wave.tensor_split([1, 160, 700, 701, 5000, 5123, 17000], -1)]
    assert relative_error(torch.cat([*frames, stream.flush()], -1), module(wave)) < 1e-5


@every_preset
def test_json_round_trip_with_no_state_and_no_warning(name):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        module = melfront.preset(name)
    assert not module.state_dict()
    assert torch.equal(melfront.from_json(melfront.to_json(module))(*EXAMPLE), module(*EXAMPLE))


@pytest.mark.parametrize("name", MODELS)
def test_a_json_config_takes_the_name(name):
    config = {"format": "melfront-config", "version": 2, "layers": [{"preset": name, "options": {"hop_length": 100}}]}
    assert torch.equal(
        melfront.from_json(json.dumps(config))(*EXAMPLE), melfront.preset(name, hop_length=100)(*EXAMPLE)
    )


def test_sizes_of_ones_own_still_get_the_warning():
    with pytest.warns(UserWarning, match="hold no FFT bin"):
        melfront.preset("ast", n_mels=200)


def test_a_wrong_name_gets_the_nearest():
    with pytest.raises(ValueError, match="Did you mean 'w2v_bert'"):
        melfront.preset("w2v-BERT")


def test_the_command_lists_all_thirty():
    status, listing, _ = melfront_command("presets")
    rows = {line.split()[0]: line.split()[1:] for line in listing.splitlines()[1:]}
    assert (status, list(rows), len(rows)) == (0, list(PRESETS), 30)
    assert rows["hifigan"][:6] == ["22050", "1024", "1024", "256", "80", "-"]
    assert rows["sphinx"][:6] == ["16000", "512", "410", "160", "25", "13"]
