"""The lines of docs/models.md, run as they stand, against transformers' extractors where a model has one."""

import re

import numpy as np
import pytest
import torch

import melfront
from melfront.presets import MODELS
from tests.helpers import ROOT, max_error, noise
from tests.presets.model_originals import clip

LINES = dict(re.findall(r"^\| ([^|]+) \| `([^`]+\))` \|$", (ROOT / "docs/models.md").read_text("utf-8"), re.MULTILINE))

# model: (extractor, its settings, whether it has frames first, the largest error allowed)
EXTRACTORS = {
    "Whisper": ("Whisper", {}, False, 1e-4),
    "Whisper large-v3, turbo": ("Whisper", {"feature_size": 128}, False, 1e-4),
    "Voxtral Realtime": ("VoxtralRealtime", {}, False, 1e-4),
    "Granite Speech": ("GraniteSpeech", {}, True, 1e-4),
    "NeMo with 128 bands, Cohere ASR": ("CohereAsr", {"dither": 0.0}, True, 3e-4),
    "Speech2Text": ("Speech2Text", {}, True, 5e-4),
    "Phi-4 multimodal": ("Phi4Multimodal", {}, True, 3e-4),
    "Gemma 3n": ("Gemma3nAudio", {}, True, 2e-3),
    "Gemma 4": ("Gemma4Audio", {}, True, 2e-3),
    "SpeechT5's targets": ("SpeechT5", {}, True, 1e-4),
    "CLAP without fusion, on clips of 10 s": ("Clap", {"truncation": "rand_trunc"}, True, 1e-2),
}


def built(model):
    names = ("preset", "LogMel", "Pipeline", "CMVN", "StackFrames")
    return eval(LINES[model], {name: getattr(melfront, name) for name in names})


def test_every_line_runs_and_every_preset_has_one():
    assert all(built(model)(noise(8000)).isfinite().all() for model in LINES)
    assert [name for name in MODELS if f'preset("{name}"' not in " ".join(LINES.values())] == []


@pytest.mark.parametrize("model", EXTRACTORS)
def test_the_line_equals_the_models_extractor(model):
    kind, settings, frames_first, tolerance = EXTRACTORS[model]
    extractor = getattr(pytest.importorskip("transformers"), f"{kind}FeatureExtractor")(**settings)
    module = built(model)
    wave = clip("synthetic", module.sample_rate).repeat(4)[: 480000 if kind == "Clap" else 32000]
    if kind == "GraniteSpeech":
        found = extractor(wave)
    elif kind == "SpeechT5":
        found = extractor(audio_target=wave.numpy(), sampling_rate=16000)
    else:
        found = extractor([wave.numpy()], sampling_rate=module.sample_rate)
    (key,) = (key for key in found if key.endswith(("input_features", "input_values")))
    expected = torch.from_numpy(np.array(found[key])).squeeze()
    if kind == "CohereAsr":
        expected = expected[:-1]  # a frame of padding
    assert max_error(module(wave), expected.t() if frames_first else expected) < tolerance
