"""Hints for a word that melfront does not know: another library's name for one of ours, or a slip of the pen.

A wrong hint is worse than none, since following it gives other values and no error.
"""

import difflib
from collections.abc import Iterable

# Our option, what to add to the hint, and their names for it.
_NAMES = [
    ("sample_rate", "", "sr fs rate samplerate sampling_rate sample_frequency samp_freq"),
    ("n_fft", "", "nfft fft_size fft_length filter_length n_dft num_fft round_to_power_of_two"),
    ("win_length", ", in samples", "frame_length frame_length_ms frame_size window_size window_length win_size win_len "
     "winlen n_window_size windowsize"),
    ("hop_length", ", in samples", "frame_shift frame_shift_ms frame_step frame_stride hop hop_size hop_len winstep "
     "window_stride n_window_stride stride step targetrate"),
    ("window", "", "window_type window_fn winfunc win_function window_function wintype usehamming"),
    ("framing", "", "padding"),
    ("duration", ", in seconds", "chunk_length n_samples max_length"),
    ("dither", "", "dither_std adddither"),
    ("remove_dc", "", "remove_dc_offset zmeansource"),
    ("preemphasis", "", "preemph preemphasis_coefficient preemph_coeff preemphasis_coef pre_emphasis preemcoef"),
    ("power", ": 2 for power, 1 for magnitude", "use_power mag_power power_spectrogram usepower"),
    ("spectrum_norm", "", "normalized"),
    ("n_mels", "", "num_mel_bins num_mels n_filters num_filters nfilt n_filt num_bins n_bands num_bands mel_bins "
     "n_mel_channels feature_size features numchans"),
    ("f_min", "", "fmin low_freq lowfreq mel_fmin min_frequency frequency_min lower_edge_hertz lofreq"),
    ("f_max", "", "fmax high_freq highfreq mel_fmax max_frequency frequency_max upper_edge_hertz hifreq"),
    ("scale", ", such as 'htk' or 'slaney'", "htk mel_scale"),
    ("norm", "", "mel_norm norm_filters"),
    ("filters", "", "fb mel_basis mel_filters"),
    ("learnable", "", "trainable trainable_mel requires_grad"),
    ("log", "", "log_mels use_log_fbank log_mel"),
    ("log_floor", "", "amin mel_floor clamp_eps clip_val"),
    ("log_offset", "", "log_zero_guard_value"),
    ("energy", ", such as 'raw' or None", "use_energy raw_energy appendenergy"),
    ("n_mfcc", "", "num_ceps numcep numceps n_ceps num_mfcc num_coefficients dct_coefficient_count"),
    ("lifter", "", "cepstral_lifter ceplifter"),
]  # fmt: skip
_OURS = {theirs: (ours, remark) for ours, remark, names in _NAMES for theirs in names.split()}

# Options whose work something other than one keyword does.
_ELSEWHERE = {
    "htk_compat": "It takes several options here: melfront.from_kaldi sets them from Kaldi's own names.",
    "melkwargs": "Give its keys as keywords, or convert the transform with melfront.from_torchaudio.",
    "subtract_mean": "Put melfront.CMVN(variance=False) after the front-end, in a melfront.Pipeline.",
    "deltas": "Put melfront.Deltas() after the front-end, in a melfront.Pipeline.",
    "dct_type": "The DCT is always of type 2.",
    "onesided": "The spectrum is always one-sided.",
    "truncation": "An item is cut only to its 'duration', and duration=None keeps all of it.",
}

# Other libraries' values for our options, and our own.
_VALUES = {"edge": "replicate", "zeros": "constant", "boxcar": "rectangular", "ones": "rectangular", "natural": "ln"}


def _letters(word: object) -> str:
    return "".join(letter for letter in str(word).lower() if letter not in "_- ")


def _slips(typed: str, meant: str) -> int:
    """How many letters are wrong, missing or extra. Letters out of order count as one slip."""
    if sorted(typed) == sorted(meant):
        return int(typed != meant)
    edits = difflib.SequenceMatcher(None, typed, meant).get_opcodes()
    return sum(max(end - start, stop - begin) for kind, start, end, begin, stop in edits if kind != "equal")


def nearest(word: object, known: Iterable[object]) -> str:
    """A sentence that offers the known word of which this is a slip, or else lists them all."""
    names, typed = [str(name) for name in known], _letters(word)[:100]
    slips = {name: _slips(typed, _letters(name)) for name in names}
    allowed = 0 if len(typed) < 4 else 1 if len(typed) < 10 else 2
    close = [name for name in names if slips[name] == min(slips.values()) <= allowed]
    return f"Did you mean {' or '.join(map(repr, close))}?" if close else f"Choose from: {', '.join(names)}."


def foreign_hint(name: str, known: list[str]) -> str:
    """A sentence that gives our name for another library's option, or "" if it is none of theirs."""
    key = name.lower().replace("-", "_")
    ours, remark = _OURS.get(key, ("", ""))
    if ours in known:
        return f"Did you mean {ours!r}{remark}?"
    if "n_fft" not in known:  # the rest are about front-ends, and a later stage's `window_size` is something else
        return ""
    return f"That is our {ours!r}, an option of a stage that this layer lacks." if ours else _ELSEWHERE.get(key, "")


def foreign_value_hint(name: str, value: str | None, choices: tuple[str | None, ...]) -> str:
    """The same for an option's value."""
    if (name, value) == ("norm", "ortho"):
        return "Here norm applies to the filters, and dct_norm to the DCT."
    return f"Did you mean {_VALUES[value]!r}?" if value in _VALUES and _VALUES[value] in choices else ""
