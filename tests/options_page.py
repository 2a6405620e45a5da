"""docs/options.md, from the declarations. After changing one: python -m tests.options_page > docs/options.md"""

from typing import Literal, get_args, get_origin

from melfront.config import cepstrum, filterbank, loss, options, resampling, spec_augment, stft

INTRODUCTION = """# Options

This page lists the options of the front-ends, the augmentation layers and the spectral loss, with their defaults. The
options of `CMVN`, `Deltas` and the other stages that follow a front-end are on [their own page](stages.md).

Pass an option as a keyword, as in `MFCC(16000, n_mels=80)`. A front-end takes the options of all its stages, and so
does a preset. The defaults below apply when you use no preset.

| Front-end | Takes the options under |
|---|---|
| `MelSpectrogram` | [STFT](#stft) and [MelFilterbank](#melfilterbank) |
| `LogMel` | the same two, and also [LogCompression](#logcompression) and [Energy](#energy) |
| `MFCC` | the same four, and also [DCT](#dct) |

The sizes of the FFT, the window and the hop are in samples, and can be up to 65,536. There can be up to 1,024 bands.

The keywords are typed, so an editor can complete them and mypy rejects a misspelt one. `help(melfront.MFCC)` gives the
same explanations as this page. If you use another library's name for an option, such as `fmax`, the error tells you
melfront's name. To see the values that a layer uses, read the attributes of its `config`, as in
`mfcc.config.stft.n_fft`.
"""

FRAMINGS = """A front-end requires `sample_rate`, but an `STFT` on its own does not. Without a sample rate, the window
is `n_fft` samples long by default, and the hop is a quarter of the window.

To place the frames as another program does, choose `framing` from this table. In the last row, HiFi-GAN's padding is
written as a pair (lead, slack).

| `framing` | Places the frames as in |
|---|---|
| `"center"` | librosa and torchaudio, by default |
| `"valid"` | librosa and torchaudio with `center=False` |
| `"snip"` | HTK, and Kaldi by default |
| `"midpoint"` | Kaldi with `--snip-edges=false` |
| `"cover"` | python_speech_features and Essentia |
| `"causal"` | SuperCollider |
| `((n_fft - hop) // 2, 0)` | HiFi-GAN |
"""

# heading: (what precedes its table, its declarations, what follows the table)
SECTIONS = {
    "STFT": (
        "These options say how the waveform is cut into frames, and how each frame becomes a spectrum.",
        [options.RateOption, stft.STFTOptions],
        FRAMINGS,
    ),
    "MelFilterbank": (
        "These options place and shape the filters that sum the spectrum's bins into bands.",
        [options.BandsOption, filterbank.FilterbankOptions],
        "",
    ),
    "LogCompression": ("These options define the logarithm that is taken of each band.", [cepstrum.LogOptions], ""),
    "Energy": (
        "These options add each frame's energy to the features. They have no effect unless you set `energy`.",
        [cepstrum.EnergyOptions],
        "",
    ),
    "DCT": (
        "These options say how the log-mel bands become cepstral coefficients.",
        [cepstrum.CoefficientsOption, cepstrum.DCTOptions],
        "",
    ),
    "Resample": (
        "`Resample` changes a waveform's sample rate with a windowed sinc filter.\n"
        "[Resampling and augmentation](augmentation.md) explains this layer and the next two.",
        [resampling.RatePairOptions, resampling.SincOptions],
        "",
    ),
    "SpeedPerturb": (
        "In training mode, `SpeedPerturb` resamples each item to a speed that it draws at random.",
        [resampling.FactorsOption],
        "It also takes `resampling_method`, `lowpass_filter_width`, `rolloff` and `beta`, "
        "as [Resample](#resample) does.\n",
    ),
    "SpecAugment": (
        "In training mode, `SpecAugment` masks random runs of bands and of frames.",
        [spec_augment.SpecAugmentOptions],
        "",
    ),
    "SpectralLoss": (
        "The first five options are the weights of the distances that the loss adds up at each scale.\n"
        "[Losses](models.md#losses) has the presets and examples.",
        [loss.LossOptions],
        "",
    ),
}


def _row(name, kind, option):
    choices = (
        f" One of {', '.join(f'`{choice!r}`' for choice in get_args(kind))}." if get_origin(kind) is Literal else ""
    )
    meaning = option.meaning.replace("|", r"\|").replace("*", r"\*")
    return f"| `{name}` | `{option.default!r}` | {meaning}{choices} |\n"


def page():
    parts = [INTRODUCTION]
    for heading, (before, groups, after) in SECTIONS.items():
        rows = "".join(_row(name, *declared) for name, declared in options.declarations(*groups).items())
        parts += [f"## {heading}\n", f"{before}\n", f"| Option | Default | Meaning |\n|---|---|---|\n{rows}", after]
    return "\n".join(filter(None, parts))


if __name__ == "__main__":
    print(page(), end="")
