"""What a keyword means under a preset, where the original means something else by it than melfront does.

A reader takes copies of the user's keywords and of the preset's row, and edits them. It changes an option only when a
keyword calls for it, so that a feature folder that was made without that keyword still has the same settings.
"""

from numbers import Real
from typing import Any

from melfront.messages import warn
from melfront.presets.rows import Row, bins_up_to_nyquist, half_rate


def _number(given: Row, name: str) -> Any:
    """The keyword's value, or None if it is absent or no number; the option's own check then names the fault."""
    return given[name] if isinstance(given.get(name), Real) else None


def _is_none(given: Row, name: str) -> bool:
    return name in given and given[name] is None


def librosa_hop(given: Row, row: Row) -> None:
    """librosa's hop_length is 512 if it is left out, but a quarter of the window if it is None."""
    if _is_none(given, "hop_length"):
        row["hop_length"] = lambda row: row["win_length"] // 4


def librosa_lifter(given: Row, row: Row) -> None:
    if _number(given, "lifter"):
        row["lifter_style"] = "librosa"


def sphinx_lifter(given: Row, row: Row) -> None:
    """Sphinx's lifter differs from HTK's only if its length is odd."""
    if (_number(given, "lifter") or 0) % 2:
        row["lifter_style"] = "sphinx"


def scipy_dct(given: Row, row: Row) -> None:
    """SciPy's DCT without a norm is twice the plain sum, and so are librosa's and torchaudio's."""
    if _is_none(given, "dct_norm"):
        row["dct_gain"] = 2.0
    if _is_none(given, "norm") and "dct_norm" not in given:
        warn(
            "norm=None applies to the filters here, but the original's MFCC gives that name to its DCT. For the DCT, "
            "pass dct_norm=None instead. If you mean the filters, add dct_norm='ortho'"
        )


def torchaudio_bins(given: Row, row: Row) -> None:
    """torchaudio and transformers put the last bin at the Nyquist frequency, even if n_fft is odd."""
    if (_number(given, "n_fft") or 0) % 2:
        row["bin_hz"] = bins_up_to_nyquist
        row.setdefault("f_max", half_rate)
        if _is_none(given, "f_max"):
            del given["f_max"]
            row["f_max"] = half_rate


def numpy_windows(given: Row, row: Row) -> None:
    """python_speech_features takes NumPy's windows, which are symmetric."""
    if isinstance(given.get("window"), str) and given["window"] != "rectangular":
        row["periodic"] = False


def kaldi_energy_floor(given: Row, row: Row) -> None:
    """Kaldi's default of 0 leaves only the floor that the preset has."""
    if _number(given, "energy_floor") == 0:
        del given["energy_floor"]


def lhotse_departures(given: Row, row: Row) -> None:
    """Unlike Kaldi, lhotse has a periodic Blackman window, and a lower floor under the energy."""
    if isinstance(given.get("window"), str) and given["window"] == "blackman":
        row["periodic"] = True
    if isinstance(given.get("energy"), str):
        row["energy_floor"] = 1e-10


def vocoder_center(given: Row, row: Row) -> None:
    """HiFi-GAN's function pads the signal itself, and is called with center=False."""
    if given.get("center") is False:
        del given["center"]
    elif given.get("center") is True:
        warn(
            "center=True centres the frames here, but the original adds that padding to its own and has more frames. "
            "Its models were trained with center=False; for centred frames, pass framing='center'"
        )


def speechbrain_units(given: Row, row: Row) -> None:
    for name, longest_ms in (("win_length", 100), ("hop_length", 32)):
        if 0 < (_number(given, name) or 0) <= longest_ms:
            warn(f"{name}={given[name]} counts samples here, but SpeechBrain's counts milliseconds")
