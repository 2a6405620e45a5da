"""Options are declared once, and found by type checkers, by help() and in the manual."""

import dataclasses
import importlib
import inspect
import pkgutil
import pydoc
import re
import types
from typing import Literal, Union, get_args, get_origin

import pytest

import melfront
from melfront import presets
from melfront.config.front_end import STAGES, FrontEndConfig, FrontEndOptions, option_names
from melfront.config.loss import LossOptions
from melfront.config.options import Config, declarations
from tests import options_page
from tests.helpers import ROOT, run_python

LAYERS = {
    "STFT": ["stft"],
    "MelFilterbank": ["filterbank"],
    "LogCompression": ["compression"],
    "DCT": ["dct"],
    "MelSpectrogram": ["stft", "filterbank"],
    "LogMel": ["stft", "filterbank", "compression", "energy"],
    "MFCC": list(STAGES),
}

# A call with a hole for one keyword, a right keyword, and a wrong one.
CALLS = [
    ("MFCC(16000, {})", "preemphasis=0.97", "preemphasys=0.97"),
    ("MFCC(16000, {})", "pad_mode='reflect'", "pad_mode='reflected'"),
    ("MFCC(16000, {})", "framing=(384, 0)", "lifter='22'"),
    ("LogMel(16000, {})", "top_db=80", "n_mfcc=13"),
    ("MelSpectrogram(16000, {})", "f_max=None", "fmax=None"),
    ("STFT({})", "n_fft=512", "nfft=512"),
    ("MelFilterbank(16000, {})", "scale='htk'", "mel_scale='htk'"),
    ("LogCompression({})", "log='ln'", "logarithm='ln'"),
    ("DCT({})", "lifter=22", "lifer=22"),
    ("CMVN({})", "unbiased=True", "unbiassed=True"),
    ("PCEN({})", "gain=0.8", "gian=0.8"),
    ("Chroma(16000, {})", "n_octaves=4", "octaves=4"),
    ("MFCC.preset('kaldi', {})", "snip_edges=False", "snip_edge=False"),
    ("preset('nemo', {})", "n_mels=128", "nmels=128"),
    ("from_kaldi('mfcc.conf', {})", "learnable=True", "learnible=True"),
    ("from_htk(dict(), {})", "learnable=True", "learnible=True"),
    ("from_transformers(object(), {})", "learnable=True", "learnible=True"),
    ("SpectralLoss([], {})", "log_l1=1", "logl1=1"),
    ("SpectralLoss.preset('dac', {})", "sample_rate=16000, l1=2", "samplerate=16000"),
]


# A right use of a config's attribute, and a wrong one.
ATTRIBUTES = [
    ("melfront.MFCC(16000).config.stft.n_fft // 2", "melfront.MFCC(16000).config.stft.nfft // 2"),
    ("melfront.STFT(16000).config.hop_length + 1", "melfront.STFT(16000).config.hop_length + 'ms'"),
    ("melfront.DCT().config.lifter / 2", "range(melfront.DCT().config.lifter)"),
    ("(melfront.CMVN().config.window or 0) + 1", "melfront.CMVN().config.window + 1"),
    ("melfront.STFT(pad_mode=melfront.STFT().config.pad_mode)", "melfront.DCT(c0=melfront.STFT().config.pad_mode)"),
]


def configs(base=Config):
    for module in pkgutil.iter_modules(melfront.config.__path__, "melfront.config."):
        importlib.import_module(module.name)
    for kind in base.__subclasses__():
        if dataclasses.is_dataclass(kind) and kind.__module__.startswith("melfront."):
            yield kind
        yield from configs(kind)


def test_mypy_rejects_each_wrong_keyword_or_attribute_and_no_right_one(tmp_path):
    pytest.importorskip("mypy")
    pairs = [[f"melfront.{call.format(keyword)}" for keyword in keywords] for call, *keywords in CALLS] + ATTRIBUTES
    wrong, lines = {second for _, second in pairs}, [line for pair in pairs for line in pair]
    for kind in configs():  # an option without an annotation in its config fails here
        lines += [f"from {kind.__module__} import {kind.__name__}"]
        lines += [f"{kind.__name__}().{name}" for name in kind.names()]
    (tmp_path / "user.py").write_text("\n".join(["import melfront", *lines]))
    # Reading torch's own annotations would take most of a minute, and decides nothing here.
    settings = "[mypy]\nfollow_imports = silent\nignore_missing_imports = True\nno_site_packages = True\n"
    (tmp_path / "mypy.ini").write_text(settings)
    arguments = "-m", "mypy", "--cache-dir", tmp_path / "cache", "user.py"
    report = run_python(*arguments, cwd=tmp_path, check=False, MYPYPATH=str(ROOT)).stdout
    rejected = {lines[int(number) - 2] for number in re.findall(r"user.py:(\d+): error", report)}
    assert rejected == wrong, report


def fits(value, kind):
    origin, parts = get_origin(kind), get_args(kind)
    if origin is Literal:
        return value in parts
    if origin in (Union, types.UnionType):
        return any(fits(value, part) for part in parts)
    if origin is tuple:
        return isinstance(value, tuple) and all(fits(item, parts[0]) for item in value)
    return type(value) is kind or (kind is float and type(value) is int)


def test_each_attribute_has_its_annotated_type():
    built = [kind(**{"sample_rate": 16000} if "sample_rate" in kind.names() else {}) for kind in configs()]
    for name in presets.PRESETS:
        row = presets.options(name, {}, option_names(list(STAGES)))
        built += vars(FrontEndConfig.build(list(STAGES), row, name)).values()
    for config in built:
        for field in dataclasses.fields(config):
            assert fits(getattr(config, field.name), field.type), (type(config), field.name)


def assert_explained(layer, declared):
    text = " ".join(pydoc.render_doc(layer, renderer=pydoc.plaintext).replace(" | ", " ").split())
    for name, (_, option) in declared.items():
        assert re.search(rf" {name}(=\S+)?: {re.escape(option.meaning)}", text), name
        assert len(option.meaning.split()) >= 2, name


@pytest.mark.parametrize("name", LAYERS)
def test_help_explains_every_option(name):
    declared = declarations(FrontEndOptions)
    assert_explained(getattr(melfront, name), {key: declared[key] for key in option_names(LAYERS[name])})


def test_help_explains_the_losss_options():
    assert_explained(melfront.SpectralLoss, declarations(LossOptions))


@pytest.mark.parametrize("name", LAYERS)
def test_a_named_parameter_has_its_declared_default(name):
    declared = declarations(FrontEndOptions)
    for parameter in inspect.signature(getattr(melfront, name)).parameters.values():
        if parameter.default is not parameter.empty:
            assert parameter.default == declared[parameter.name][1].default, parameter.name


def test_the_manual_has_every_option_as_declared():
    manual = (ROOT / "docs/options.md").read_text("utf-8")
    assert manual == options_page.page(), "write it again: see tests/options_page.py"
    assert [name for name in declarations(FrontEndOptions) if f"| `{name}` |" not in manual] == []
