"""What export_c writes and refuses, the size of the result, and the programs that use it."""

import re
import sys

import pytest
import soundfile
import torch
from torch import nn

import melfront
from benchmarks import exported_c
from examples import digits_in_c
from melfront.c_export.text import identifier
from tests.c_export.targets import C99, STRICT, require, run
from tests.c_export.test_values import every_stage
from tests.helpers import ROOT, noise


def small(*stages, **options):
    return melfront.Pipeline(melfront.MFCC(8000, 5, 10, n_fft=64, **options), *stages)


class Doubled(melfront.CMVN):
    def forward(self, features, frame_lengths=None):
        return 2 * super().forward(features, frame_lengths)


def hooked_inverse():
    layer = melfront.ISTFT(n_fft=64)
    layer.register_forward_hook(lambda *_: None)
    return layer


class Conjugated(melfront.STFT):
    def complex(self, waveform, lengths=None):
        return super().complex(waveform, lengths).conj()


def hooked():
    chain = small()
    chain.front_end.filterbank.register_forward_hook(lambda *_: None)
    return chain


def with_a_kept_output():
    """deepcopy refuses a tensor that has a history, as weight_norm's weight has."""
    network = nn.Conv1d(5, 5, 1)
    network.last_output = network(torch.zeros(5, 1))
    return small(network)


def diverged():
    chain = small(learnable=True)
    chain.front_end.filterbank.offsets.data[3] = float("nan")
    return chain


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: small(nn.Conv1d(5, 5, 1)), "Conv1d has no C form"),
        (lambda: small(Doubled()), "forward of Doubled"),
        (lambda: small(dither=1.0), "dither=1 draws from torch's generator"),
        (lambda: small(melfront.DCT(7, 3)), "DCT takes 7 rows, but it is given 5"),
        (lambda: small(melfront.CMVN(mean=[0.0, 1.0])), "CMVN takes 2 rows"),
        (lambda: melfront.CQT(16000), "export_c takes .* STFT or ISTFT, not CQT$"),
        (lambda: melfront.Resample(8000, 16000), "export_c takes .* not Resample$"),
        (lambda: melfront.Stream(small()), "the layer itself, not its Stream"),
        (lambda: melfront.StreamStep(small()), "the layer itself, not its StreamStep"),
        (lambda: small(learnable=True).to("meta"), "filterbank.offsets is on the meta device"),
        (with_a_kept_output, "Conv1d has no C form"),
        (hooked, "MFCC.filterbank has a hook"),
        (hooked_inverse, "ISTFT has a hook"),
        (lambda: Conjugated(n_fft=64, power=None), "of Conjugated"),
        (lambda: melfront.STFT(n_fft=64, dither=1.0), "dither=1 draws from torch's generator"),
        (lambda: nn.Sequential(melfront.STFT(n_fft=64, power=None), melfront.ISTFT(n_fft=64)), "STFT .* on its own"),
        (diverged, "front_end.filterbank.offsets holds NaN"),
        (
            lambda: melfront.Pipeline(melfront.MelSpectrogram(8000), melfront.PCEN(8000, bias=1e30, power=2.0)),
            "no finite float32",
        ),
    ],
)
def test_refusals_name_the_cause_and_write_nothing(build, message, tmp_path):
    with pytest.raises((TypeError, ValueError), match=message):
        melfront.export_c(build(), tmp_path / "fe.c")
    assert not list(tmp_path.iterdir())


def test_the_name_must_end_in_c(tmp_path):
    with pytest.raises(ValueError, match=r"must end in \.c"):
        melfront.export_c(small(), tmp_path / "fe.h")


def test_only_melfronts_own_header_is_overwritten(tmp_path):
    (header := tmp_path / "fe.h").write_text("void listen(void);")
    with pytest.raises(FileExistsError, match=r"fe\.h, which melfront did not write"):
        melfront.export_c(small(), tmp_path / "fe.c")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["void listen(void);"]

    header.write_text("")
    for module in (small(), melfront.ISTFT(n_fft=64), melfront.STFT(n_fft=64), small()):
        melfront.export_c(module, tmp_path / "fe.c")
        assert ("fe_length(" in header.read_text()) == isinstance(module, melfront.ISTFT)


def test_a_header_that_would_hide_one_of_the_c_library_gets_a_warning(tmp_path):
    melfront.export_c(small(), tmp_path / "fe.c")
    included = re.findall(r"#include <(\w+)\.h>", (tmp_path / "fe.c").read_text())
    assert "math" in included
    for stem in [*included, "features"]:
        with pytest.warns(UserWarning, match=f"{stem}.h has the name of a header of the C library"):
            melfront.export_c(small(), tmp_path / f"{stem}.c")


def test_the_module_stays_as_it_was(tmp_path):
    chain = small(nn.Dropout(), learnable=True, dither=1.0, dither_in_eval=False)
    melfront.export_c(chain, tmp_path / "fe.c", self_test=True)
    (offsets,) = chain.parameters()
    assert (chain.training, offsets.dtype, offsets.requires_grad) == (True, torch.float32, True)


@pytest.mark.parametrize(
    ("stem", "prefix"),
    [("kws", "kws"), ("my model-v1.2", "my_model_v1_2"), ("8k", "melfront_8k"), ("__x", "x"), ("声", "melfront")],
)
def test_prefixes(stem, prefix):
    assert identifier(stem) == prefix


@pytest.mark.skipif(sys.platform == "win32", reason="Windows allows no such file name")
def test_no_name_becomes_code(tmp_path):
    require("gcc")
    odd = type("*/ #error ??/\n\\", (melfront.Deltas,), {})
    melfront.export_c(small(odd()), path := tmp_path / 'a"\n#error b\\.c')
    run(["gcc", *C99, *STRICT, "-fsyntax-only", path, path.with_suffix(".h")])
    assert "void a_error_b_compute(" in path.with_suffix(".h").read_text()


EACH_KIND = {
    "front-end": every_stage,
    "STFT": lambda: melfront.STFT(n_fft=64, power=None),
    "ISTFT": lambda: melfront.ISTFT(n_fft=64),
}


@pytest.mark.parametrize("kind", EACH_KIND)
def test_no_stem_can_collide_with_a_private_name(kind, tmp_path):
    melfront.export_c(EACH_KIND[kind](), tmp_path / "fe.c", self_test=True)
    files = [tmp_path / "fe.c", *(ROOT / "melfront/c_export/source").rglob("*.c")]
    code = re.sub(r"/\*.*?\*/", "", "".join(path.read_text() for path in files), flags=re.DOTALL)
    names = set(re.findall(r"\w+", code))
    public = {name for name in names if re.match("(fe|FE|stem|STEM)_", name)}
    endings = tuple(name[name.index("_") :] for name in public)
    assert {"_frames", "_ROWS", "_self_test"} <= set(endings)
    assert not [name for name in names - public if name.endswith(endings)]


def test_the_header_gives_the_config_and_an_example_that_compiles(tmp_path):
    require("g++")
    melfront.export_c(small(melfront.Deltas(window=3), preemphasis=0.5), tmp_path / "kws.c")
    header = (tmp_path / "kws.h").read_text()
    assert all(part in header for part in ("8000 Hz", "32768", "preemphasis=0.5", "Deltas(order=2, window=3"))
    example = "\n".join(re.findall(r"^ \*     (.*;)", header, re.MULTILINE))
    assert "kws_compute" in example and "kws_flush" in example
    start = '#include <stdlib.h>\n#include "kws.h"\nvoid use(float *samples, size_t count, float *chunk)'
    (tmp_path / "use.cpp").write_text(f"{start} {{ {example} }}")
    run(["g++", "-fsyntax-only", tmp_path / "use.cpp"])


def test_the_inverses_header_gives_its_delay_and_an_example_that_compiles(tmp_path):
    require("g++")
    melfront.export_c(melfront.ISTFT(8000, n_fft=64, win_length=64, hop_length=16), tmp_path / "back.c")
    header = (tmp_path / "back.h").read_text()
    assert all(part in header for part in ("8000 Hz", "32768", "33 bins", "the delay 32", "ISTFT(", "hop_length=16"))
    example = "\n".join(re.findall(r"^ \*     (.*;)", header, re.MULTILINE))
    assert "back_compute" in example and "back_flush" in example
    start = '#include <stdlib.h>\n#include "back.h"\nvoid use(float *spectrum, size_t count, float *frame)'
    (tmp_path / "use.cpp").write_text(f"{start} {{ {example} }}")
    run(["g++", "-fsyntax-only", tmp_path / "use.cpp"])


def test_a_chain_that_needs_the_clip_says_so(tmp_path):
    melfront.export_c(small(top_db=80.0), tmp_path / "kws.c")
    header = (tmp_path / "kws.h").read_text()
    assert "because top_db needs the whole clip" in header and "#define KWS_CAN_STREAM 0" in header


@pytest.mark.parametrize("kind", EACH_KIND)
def test_it_allocates_nothing_and_keeps_no_state(kind, tmp_path):
    require("gcc", "nm")
    melfront.export_c(EACH_KIND[kind](), tmp_path / "fe.c")
    run(["gcc", "-c", "-fno-pic", "-fno-stack-protector", "fe.c"], cwd=tmp_path)
    symbols = [line.split()[-2:] for line in run(["nm", tmp_path / "fe.o"]).decode().splitlines()]
    assert {kind for kind, _ in symbols} == {"T", "t", "r", "U"}  # code, constants and imports: no variables
    assert all(name.startswith("fe_") for kind, name in symbols if kind == "T")
    imported = " ".join(name for kind, name in symbols if kind == "U")
    assert not re.sub(r"mem(cpy|move|set)|(log1p|log|expm1|pow|sqrt|lrint)f?", "", imported).strip()


def test_a_stream_fits_a_cortex_m4():
    require("arm-none-eabi-gcc")
    flash, ram = exported_c.cortex_m4_bytes(melfront.MFCC(16000))
    assert flash <= 32 * 1024 and ram <= 8 * 1024


@pytest.mark.exhaustive
def test_every_stage_links_for_a_cortex_m4():
    require("arm-none-eabi-gcc")
    assert exported_c.cortex_m4_bytes(every_stage())[0] > exported_c.cortex_m4_bytes(small())[0]


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", ["STFT", "ISTFT"])
def test_the_transforms_compile_for_a_cortex_m4(kind, tmp_path):
    require("arm-none-eabi-gcc")
    melfront.export_c(EACH_KIND[kind](), tmp_path / "fe.c", self_test=True)
    run([*exported_c.CORTEX_M4, *C99, *STRICT, "-c", "fe.c"], cwd=tmp_path)


@pytest.mark.exhaustive
def test_the_benchmark_runs():
    require("cc")
    assert len([*exported_c.clips(items=1, rounds=1), *exported_c.stream(items=1, rounds=1)]) == 6


@pytest.mark.exhaustive
def test_the_example_gets_the_same_features_in_c(tmp_path, monkeypatch, capsys):
    require("cc")
    for digit in range(2):
        for take in range(3, 8):
            tone = torch.sin(torch.arange(1500.0 + 100 * take) * (0.3 + digit)) / 2
            soundfile.write(tmp_path / f"{digit}_tone_{take}.wav", (tone + 0.1 * noise(len(tone))).numpy(), 8000)
    monkeypatch.setattr(sys, "argv", ["digits_in_c.py", str(tmp_path), "--out", str(tmp_path), "--epochs", "20"])
    digits_in_c.main()
    printed = capsys.readouterr().out
    assert "features from C: 100.0% correct" in printed
    assert float(printed.split()[-1]) < 1e-3
