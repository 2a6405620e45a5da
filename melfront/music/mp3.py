"""A round trip through LAME."""

import io

import numpy as np

from melfront.extras import require

_LONGEST_DELAY = 4096  # samples; the encoder's and decoder's come to about 1,105


def encode(pcm: np.ndarray, rate: int, bitrate: int) -> bytes:
    """int16 (samples, 1 or 2) -> a constant-rate MP3 of `bitrate` kbit/s."""
    encoder = require("lameenc", "music").Encoder()
    encoder.set_in_sample_rate(rate)
    encoder.set_out_sample_rate(rate)  # LAME would resample at a low bit rate
    encoder.set_channels(pcm.shape[1])
    encoder.set_bit_rate(bitrate)
    encoder.set_quality(2)
    encoder.silence()
    return bytes(encoder.encode(pcm.astype("<i2").tobytes()) + encoder.flush())


def round_trip(pcm: np.ndarray, rate: int, bitrate: int) -> np.ndarray:
    """The decoded floats, shifted to where they correlate best with the original, and of its shape."""
    import av

    signal = require("scipy.signal", "music")
    with av.open(io.BytesIO(encode(pcm, rate, bitrate)), "r", format="mp3") as container:
        frames = container.decode(audio=0)
        decoded = np.concatenate([frame.to_ndarray() for frame in frames], 1).T
    decoded = np.pad(decoded, [(0, max(len(pcm) + _LONGEST_DELAY - len(decoded), 0)), (0, 0)])
    correlation = signal.correlate(decoded[: len(pcm) + _LONGEST_DELAY].mean(1), pcm.mean(1), "valid", "fft")
    return decoded[correlation.argmax() :][: len(pcm)]
