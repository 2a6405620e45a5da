"""Write three seconds of synthetic vowels and hiss: python examples/demo_clip.py OUT.wav"""

import sys

import numpy as np
import soundfile

FORMANTS = [(730, 1090, 2440), (270, 2290, 3010), None, (300, 870, 2240), (530, 1840, 2480), None]  # None: a hiss


def demo_clip(sample_rate: int = 16000) -> np.ndarray:
    """int16 samples. RandomState is used because its sequence never changes."""
    noise, t = np.random.RandomState(0), np.arange(sample_rate // 2) / sample_rate
    syllables = []
    for index, formants in enumerate(FORMANTS):
        if formants is None:
            sound = 0.3 * np.diff(noise.standard_normal(len(t) + 1))
        else:
            pitch = 120 + 12 * index + 50 * t * (-1) ** index
            harmonics = np.arange(1, int(0.45 * sample_rate / pitch.max()))[:, None]
            gains = sum(1 / (1 + ((harmonics * pitch - formant) / 90) ** 2) for formant in formants)
            sound = (gains / harmonics**0.5 * np.sin(2 * np.pi * harmonics * pitch.cumsum() / sample_rate)).sum(0)
        syllables.append(sound * np.sin(2 * np.pi * t) ** 2)
    clip = np.concatenate(syllables)
    return np.round(16000 * clip / np.abs(clip).max() + 8 * noise.standard_normal(len(clip))).astype(np.int16)


if __name__ == "__main__":
    soundfile.write(sys.argv[1], demo_clip(), 16000)
