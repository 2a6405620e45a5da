"""Converted feature extractors against the extractors themselves."""

import copy

import pytest
import torch
from torch.nn.utils.rnn import pad_sequence

import melfront
from tests.helpers import best_clip, max_error, read, shared
from tests.presets.model_originals import clip

transformers = pytest.importorskip("transformers")

# The extractor, its settings, and the largest error allowed.
CASES = [
    ("Whisper", {}, 1e-4),
    ("Whisper", {"feature_size": 128, "chunk_length": 2}, 1e-4),
    ("Parakeet", {}, 3e-4),
    ("Parakeet", {"feature_size": 128, "win_length": 320, "hop_length": 128, "preemphasis": None}, 3e-4),
    ("SeamlessM4T", {}, 5e-4),
    ("SeamlessM4T", {"padding_value": 1.0, "stride": 3, "num_mel_bins": 64}, 5e-4),
    ("AST", {}, 3e-4),
    ("AST", {"max_length": 128, "mean": -6.8, "std": 5.6, "num_mel_bins": 64}, 3e-4),
    ("AST", {"do_normalize": False}, 3e-3),  # not divided by 9
    ("Speech2Text", {}, 5e-4),
    ("Speech2Text", {"normalize_vars": False, "padding_value": -1.0, "sampling_rate": 8000, "num_mel_bins": 40}, 2e-3),
]
KINDS = list(dict.fromkeys(kind for kind, _, _ in CASES))


def extractor_of(kind, **settings):
    return getattr(transformers, f"{kind}FeatureExtractor")(**settings)


def padded(clips, fill=0.0):
    return pad_sequence(clips, batch_first=True, padding_value=fill), torch.tensor([len(one) for one in clips])


def extracted(extractor, clips, **arguments):
    if not isinstance(extractor, transformers.WhisperFeatureExtractor):
        arguments["padding"] = True
    arrays = [one.numpy() for one in clips]
    return extractor(arrays, sampling_rate=extractor.sampling_rate, return_tensors="pt", **arguments)


def assert_same(ours, theirs, tolerance):
    assert ours.keys() == theirs.keys()
    for key, expected in theirs.items():
        assert ours[key].dtype == expected.dtype, key
        assert max_error(ours[key], expected) < tolerance, key


@pytest.mark.parametrize("audio", ["synthetic", "speech"])
@pytest.mark.parametrize("longest", [40000, 40161])  # an even and an odd number of frames
@pytest.mark.parametrize(("kind", "settings", "tolerance"), CASES)
def test_a_padded_batch(kind, settings, tolerance, longest, audio, backend):
    extractor = extractor_of(kind, **settings)
    clips = [clip(audio)[:longest], clip()[3000:23011], clip(audio)[9000:25160]]
    ours = melfront.from_transformers(extractor, backend=backend)(*padded(clips, fill=torch.nan))
    assert_same(ours, extracted(extractor, clips), tolerance)


@pytest.mark.parametrize("kind", KINDS)
def test_one_clip_becomes_a_batch(kind):
    extractor = extractor_of(kind)
    assert_same(melfront.from_transformers(extractor)(clip()), extracted(extractor, [clip()]), 5e-4)


@pytest.mark.parametrize("seconds", [1, 30])
def test_whispers_mask(seconds):
    extractor, clips = extractor_of("Whisper", chunk_length=seconds), [clip()[:20000], clip()[:8000], clip()[:8001]]
    ours = melfront.from_transformers(extractor, return_attention_mask=True)(*padded(clips))
    assert_same(ours, extracted(extractor, clips, return_attention_mask=True), 1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_reach_the_samples_and_the_centres(kind):
    module = melfront.from_transformers(extractor_of(kind), learnable=True)
    wave, lengths = padded([clip()[:9000], clip()[5000:10000]])
    features = next(iter(module(wave.requires_grad_(), lengths).values()))
    of_wave, of_centres = torch.autograd.grad(features, [wave, *module.parameters()], torch.randn_like(features))
    assert of_wave.isfinite().all() and of_centres.isfinite().all() and of_centres.any()
    assert of_wave[1, 100:4500].all() and not of_wave[1, 5000:].any()


@pytest.mark.parametrize("kind", KINDS)
def test_script_copy_and_device(kind):
    module, batch = melfront.from_transformers(extractor_of(kind)), padded([clip()[:9000], clip()[5000:10000]])
    assert not module.state_dict()
    assert_same(torch.jit.script(module)(*batch), module(*batch), 1e-3)
    assert all(value.is_meta for value in copy.deepcopy(module).to("meta")(batch[0].to("meta"), batch[1]).values())


@pytest.mark.parametrize("kind", KINDS)
def test_the_result_is_a_batch_feature_of_float32(kind):
    module, wave = melfront.from_transformers(extractor_of(kind), return_attention_mask=True), clip()[:9000].double()
    inputs = module(wave)
    assert isinstance(inputs, transformers.BatchFeature)
    features, *masks = inputs.values()
    assert features.dtype == torch.float32
    assert [one.dtype for one in inputs.to(torch.bfloat16).values()] == [torch.bfloat16, *(m.dtype for m in masks)]
    assert next(iter(module.double()(wave).values())).dtype == torch.float64


def test_whisper_without_truncation():
    extractor, clips = extractor_of("Whisper", chunk_length=1), [clip()[:20001], clip()[:8000]]
    module = melfront.from_transformers(extractor, return_attention_mask=True, duration=None, backend="portable")
    theirs = extracted(extractor, clips, truncation=False, padding="longest", return_attention_mask=True)
    for one in (module, torch.jit.script(module)):
        assert_same(one(*padded(clips, fill=torch.nan)), theirs, 1e-4)


def test_graphs_of_the_module():
    module = melfront.from_transformers(extractor_of("Whisper", chunk_length=1), backend="portable")
    wave = clip()[None, :9000]
    graphs = [
        torch.export.export(module, (wave,)).module(),
        torch.jit.trace(module, wave, strict=False),
        torch.compile(module, backend="eager", fullgraph=True),
    ]
    for graph in graphs:
        assert_same(graph(wave), module(wave), 1e-4)


def test_what_cannot_be_honoured_is_named():
    class WhisperFeatureExtractor(transformers.WhisperFeatureExtractor):
        pass

    edited = extractor_of("Whisper")
    edited.mel_filters[5] *= 2
    other_window = extractor_of("SeamlessM4T")
    other_window.window = other_window.window**2
    for extractor, name in (
        (extractor_of("Wav2Vec2"), "Wav2Vec2FeatureExtractor"),
        (WhisperFeatureExtractor(), "cannot convert"),
        ("openai/whisper-tiny", "from_pretrained"),
        (edited, "mel_filters"),
        (other_window, "window"),
        (extractor_of("Whisper", padding_value=1.0), "padding_value"),
        (extractor_of("Speech2Text", padding_side="left"), "padding_side"),
        (extractor_of("Speech2Text", normalize_means=False), "normalize_means"),
    ):
        with pytest.raises((TypeError, ValueError), match=name):
            melfront.from_transformers(extractor)
    for keyword in ({"truncation": False}, {"padding": "longest"}, {"max_length": 16000}):
        with pytest.raises(TypeError, match="duration=None"):
            melfront.from_transformers(extractor_of("Whisper"), **keyword)
    with pytest.raises(ValueError, match="mono"):
        melfront.from_transformers(extractor_of("AST"))(torch.zeros(3, 2, 8000))


@pytest.fixture(scope="module")
def whisper_tiny():
    try:
        processor = transformers.WhisperProcessor.from_pretrained("openai/whisper-tiny")
        model = transformers.WhisperForConditionalGeneration.from_pretrained("openai/whisper-tiny")
    except OSError as error:
        pytest.skip(f"whisper-tiny cannot be downloaded: {error}")
    return processor, model.requires_grad_(False)


def test_whisper_tiny_gives_the_same_transcripts(whisper_tiny):
    processor, model = whisper_tiny
    clips = [clip("speech"), read(shared("reference/auditory_toolbox/b.wav"))[0][:37001]]
    theirs = extracted(processor.feature_extractor, clips, return_attention_mask=True)
    ours = melfront.from_transformers(processor, return_attention_mask=True)(*padded(clips))
    expected, found = (
        processor.batch_decode(model.generate(**inputs, language="en"), skip_special_tokens=True)
        for inputs in (theirs, ours)
    )
    assert found == expected
    assert all(len(text.split()) > 2 for text in expected)


def test_a_step_down_whisper_tinys_gradient_lowers_its_loss(whisper_tiny):
    processor, model = whisper_tiny
    features, wave = melfront.from_transformers(processor), best_clip().clone().requires_grad_()
    labels = processor.tokenizer("good morning", return_tensors="pt").input_ids
    loss = model(**features(wave), labels=labels).loss
    (gradient,) = torch.autograd.grad(loss, wave)
    with torch.no_grad():
        stepped = wave - 0.01 * gradient / gradient.square().sum()  # to first order, this gains 0.01
        assert float(loss - model(**features(stepped), labels=labels).loss) == pytest.approx(0.01, rel=0.2)
