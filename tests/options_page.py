"""docs/options.md, from the declarations. After changing one: python -m tests.options_page > docs/options.md"""

from typing import Literal, get_args, get_origin

from melfront.config import cepstrum, filterbank, loss, options, resampling, spec_augment, stft

INTRODUCTION = """# Options

A front-end takes the options of all its stages as keywords, and so does a preset. Sizes are in samples, up to 65,536;
bands go up to 1,024. An editor completes the keywords, mypy rejects a misspelt one, and `help(melfront.MFCC)` explains
them as this page does. A layer's `config` holds the values in use, as typed attributes. Another library's name
for an option raises an error that gives ours.

| Layer | Takes the options of |
|---|---|
| `MelSpectrogram` | [STFT](#stft), [MelFilterbank](#melfilterbank) |
| `LogMel` | those, [LogCompression](#logcompression), [energy](#energy) |
| `MFCC` | those, [DCT](#dct) |
"""

FRAMINGS = """| `framing` | As in |
|---|---|
| `"center"` | librosa, torchaudio |
| `"valid"` | their `center=False` |
| `"snip"` | Kaldi, HTK |
| `"midpoint"` | Kaldi's `--snip-edges=false` |
| `"cover"` | python_speech_features, Essentia |
| `"causal"` | SuperCollider |
| `((n_fft - hop) // 2, 0)` | HiFi-GAN |

A front-end requires `sample_rate`. Without it, a bare `STFT`'s window fills `n_fft`, and its hop is a quarter of that.
"""

# heading: (its declarations, what follows its table)
SECTIONS = {
    "STFT": ([options.RateOption, stft.STFTOptions], FRAMINGS),
    "MelFilterbank": ([options.BandsOption, filterbank.FilterbankOptions], ""),
    "LogCompression": ([cepstrum.LogOptions], ""),
    "Energy": ([cepstrum.EnergyOptions], ""),
    "DCT": ([cepstrum.CoefficientsOption, cepstrum.DCTOptions], ""),
    "Resample": ([resampling.RatePairOptions, resampling.SincOptions], ""),
    "SpeedPerturb": ([resampling.FactorsOption], "It also takes the last four options of [Resample](#resample).\n"),
    "SpecAugment": (
        [spec_augment.SpecAugmentOptions],
        "[Augmentation](augmentation.md) explains these three layers.\n",
    ),
    "SpectralLoss": ([loss.LossOptions], "[Losses](models.md#losses) has the presets and an example.\n"),
}


def _row(name, kind, option):
    choices = (
        f" One of {', '.join(f'`{choice!r}`' for choice in get_args(kind))}." if get_origin(kind) is Literal else ""
    )
    meaning = option.meaning.replace("|", r"\|").replace("*", r"\*")
    return f"| `{name}` | `{option.default!r}` | {meaning}{choices} |\n"


def page():
    parts = [INTRODUCTION]
    for heading, (groups, after) in SECTIONS.items():
        rows = "".join(_row(name, *declared) for name, declared in options.declarations(*groups).items())
        parts += [f"## {heading}\n", f"| Option | Default | Meaning |\n|---|---|---|\n{rows}", after]
    return "\n".join(filter(None, parts))


if __name__ == "__main__":
    print(page(), end="")
