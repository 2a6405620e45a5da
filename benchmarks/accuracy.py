"""Each preset's largest error against its original, over the first ten seconds of each recording.

python -m benchmarks.accuracy FOLDER...
"""

import sys

import numpy as np
import torch

import melfront
from benchmarks.timing import table
from melfront.audio import read
from melfront.corpus.inputs import audio_files
from tests.helpers import max_error
from tests.originals import ORIGINALS, librosa_default
from tests.presets.model_originals import MODEL_ORIGINALS


def main() -> None:
    paths, rows = [path for folder in sys.argv[1:] for path in audio_files(folder)], []
    if not paths:
        sys.exit(__doc__)
    default = (lambda y, rate: librosa_default(y, rate, 512, 400, 160)), 2e-3, (16000,)
    models = {
        name: (lambda y, _, original=original: original(y), tolerance, (rate,))
        for name, (original, tolerance, rate) in MODEL_ORIGINALS.items()
    }
    for name, (original, tolerance, (rate, *_)) in {"default": default, **ORIGINALS, **models}.items():
        fused, portable = (
            melfront.MFCC(rate, backend=backend) if name == "default" else melfront.preset(name, backend=backend)
            for backend in ("auto", "portable")
        )
        errors = []
        for path in paths:
            wave = torch.from_numpy(read(path, rate, duration=10)).mul(32768).round().div(32768)
            expected, ours, exact = original(wave.numpy(), rate), fused(wave), portable(wave.double())
            pairs = (ours, expected), (portable(wave), expected), (ours, exact), (expected, exact)
            errors.append([max_error(*pair) for pair in pairs])
        rows.append((name, *(f"{error:.0e}" for error in (tolerance, *np.max(errors, 0)))))
    print(f"{len(paths)} recordings\n")
    print(table(["", "allowed", "auto", "portable", "auto against float64", "original against float64"], rows))


if __name__ == "__main__":
    main()
