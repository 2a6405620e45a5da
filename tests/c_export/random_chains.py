"""Seeded random front-ends and stages, over every option that changes the C."""

import random

import torch

import melfront
from melfront.layers.pipeline import chain_of

FFT_SIZES = [2, 7, 30, 64, 96, 127, 128, 200, 256, 315, 400, 512, 551, 882, 1024, 1102]


def _front_end(draw):
    pick, maybe = draw.choice, lambda share=0.3: draw.random() < share
    n_fft = pick(FFT_SIZES)
    win = pick([n_fft, draw.randint(max(n_fft // 3, 2), n_fft)])
    hop = draw.randint(max(win // 8, 1), pick([win // 2, win // 2, 2 * win]))
    framings = ["center", "valid", "snip", "midpoint", "cover", "causal"]
    options = {
        "n_fft": n_fft,
        "win_length": win,
        "hop_length": hop,
        "n_mels": draw.randint(1, min(max(n_fft // 6, 1), 50)),
        "window": pick(["hann", "hamming", "rectangular"]) if win > 2 else "hamming",
        "framing": pick([*framings, (draw.randint(-win, 2 * win), draw.randint(-2 * win, 2 * win))]),
        "drop_last": maybe(),
        "pad": pick([0, 0, 0, 3, win + 5]),
        "pad_mode": pick(["constant", "reflect", "symmetric", "replicate"]),
        "input_gain": pick([1.0, 32768.0]),
        "remove_dc": maybe(),
        "preemphasis": pick([0.0, 0.97]),
        "preemphasis_scope": pick(["signal", "frame"]),
        "power": pick([2.0, 2.0, 1.0, 1.5]),
        "power_offset": pick([0.0, 0.0, 1e-4]),
        "duration": draw.randint(5, 12) * max(win, hop) / 16000 if maybe(0.15) else None,
        "learnable": maybe() and n_fft > 30,
    }
    if maybe(0.2):
        options |= {"dither": 0.01 * options["input_gain"], "dither_seed": draw.randrange(2**31)}
    kind = pick([melfront.MFCC, melfront.MFCC, melfront.LogMel, melfront.MelSpectrogram])
    if kind is not melfront.MelSpectrogram:
        options |= {
            "log": pick(["db", "ln", "log10"]),
            "log_offset": pick([0.0, 1e-3]),
            "log_shift": pick([0.0, 2.5]),
            "log_first": maybe(0.2),
            "top_db": 25.0 if maybe(0.15) else None,
            "energy": pick([None, "raw", "windowed", "spectrum"]),
            "energy_position": pick(["first", "last"]),
            "energy_silence": pick([None, -50.0]),
            "energy_top_db": 10.0 if maybe(0.1) else None,
        }
    if kind is melfront.MFCC:
        options |= {"n_mfcc": draw.randint(1, options["n_mels"]), "c0": pick(["first", "last", None])}
        options |= {"lifter": pick([0.0, 22.0]), "dct_shift": pick([0.0, 0.25])}
        if options["c0"] and maybe():
            options["energy_position"] = "c0"
    return kind(16000, **options)


def _stage(draw, rows):
    pick, size = draw.choice, draw.randint(1, 5)
    scaling = {"variance": pick([True, False]), "unbiased": pick([True, False]), "rows": pick([None, 2])}
    scaling |= {"eps": 0.1, "eps_mode": pick(["floor", "variance", "std"])}
    sliding = {"window": draw.randint(1, 12), "min_window": draw.randint(1, 15), "center": pick([True, False])}
    stacking = {"stride": draw.randint(1, 6), "order": pick(["frames", "rows"])}
    builders = [
        lambda: melfront.Deltas(draw.randint(1, 3), draw.randint(1, 3), pick(["htk", "kaldi"])),
        lambda: melfront.CMVN(**scaling, **pick([{}, sliding, sliding, sliding])),
        lambda: melfront.CMVN(mean=[draw.random() for _ in range(rows)], std=pick([None, 1.7])),
        lambda: melfront.StackFrames(size, **stacking),
        lambda: melfront.StackFrames(size, left=draw.randrange(size), edge=pick(["zeros", "replicate"]), **stacking),
        lambda: melfront.PadFrames(multiple=size, round_down=pick([True, False]), fill=-1.5),
        lambda: melfront.PadFrames(draw.randint(5, 40), fill=0.5),
        lambda: melfront.DCT(rows, draw.randint(1, rows)),
        lambda: torch.nn.Dropout(0.5),
    ]
    return pick(builders)()


def _compression(draw, rows):
    forms = [{"learnable": True, "n_mels": rows}, {"power": 0.0}, {"bias": 0.0}, {"input_gain": 2.0**31}]
    if draw.random() < 0.3:
        return melfront.LogCompression(top_db=draw.choice([None, 30.0]))
    return melfront.PCEN(b=draw.choice([0.025, 0.5]), **draw.choice(forms))


def random_chain(seed):
    draw = random.Random(seed)
    layers = [front_end := _front_end(draw)]
    if front_end.config.compression is None and draw.random() < 0.8:
        layers.append(_compression(draw, front_end.n_features))
    for _ in range(draw.randint(0, 3)):
        layers.append(_stage(draw, chain_of(melfront.Pipeline(*layers)).rows[-1]))
    chain, generator = melfront.Pipeline(*layers), torch.Generator().manual_seed(seed)
    for parameter in chain.parameters():
        parameter.data = 0.3 * torch.randn(parameter.shape, generator=generator)
    return chain
