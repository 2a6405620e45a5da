"""Whole chains on a GPU: the time with the kernels, with the portable path, and with the kernels in a CUDA graph.

python -m benchmarks.gpu_chains [--items 32] [--seconds 10] [--device cuda]
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

import melfront
from benchmarks import timing

Chain = Callable[[Tensor, Tensor | None], Tensor]


def _pipeline(front_end: Any, stage: Callable[..., torch.nn.Module], backend: str) -> torch.nn.Module:
    return melfront.Pipeline(front_end(16000, backend=backend), stage(backend=backend))


class AgainstReversed(torch.nn.Module):
    """A loss as a chain, whose target is the waveform backwards."""

    def __init__(self, name: str, backend: str) -> None:
        super().__init__()
        self.loss = melfront.SpectralLoss.preset(name, backend=backend)

    def forward(self, wave: Tensor, lengths: Tensor | None = None) -> Tensor:
        return self.loss(wave, wave.detach().flip(-1), lengths)


CHAINS: dict[str, Callable[..., torch.nn.Module]] = {
    **{name: partial(melfront.preset, name) for name in ("nemo", "w2v_bert", "ast")},
    "deltas": partial(_pipeline, melfront.MFCC, melfront.Deltas),
    "pcen": partial(_pipeline, melfront.MelSpectrogram, melfront.PCEN),
    "learnable_pcen": partial(_pipeline, melfront.MelSpectrogram, partial(melfront.PCEN, learnable=True)),
    "sliding_cmvn": partial(_pipeline, melfront.MFCC, partial(melfront.CMVN, window=300)),
    "dac": partial(AgainstReversed, "dac"),
}


def step(chain: torch.nn.Module, wave: Tensor, lengths: Tensor | None) -> tuple[Tensor, ...]:
    """The result, and the gradients of the waveform and of each parameter."""
    result = chain(wave, lengths)
    return result.detach(), *torch.autograd.grad(result, [wave, *chain.parameters()], result.detach().cos())


def captured(call: Callable[[], Any]) -> tuple[torch.cuda.CUDAGraph, Any]:
    """A graph of the call, and the tensors that it writes."""
    graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        call()
    with torch.cuda.graph(graph, stream=stream):
        return graph, call()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--items", type=int, default=32)
    parser.add_argument("--seconds", type=float, default=10)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--chain", nargs="+", choices=CHAINS, default=list(CHAINS))
    given = parser.parse_args()
    samples = round(16000 * given.seconds)
    wave = (0.1 * torch.randn(given.items, samples, device=given.device)).requires_grad_()
    lengths, rows = torch.randint(samples // 2, samples + 1, [given.items], device=given.device), []
    for name in given.chain:
        chains = {backend: CHAINS[name](backend=backend).to(given.device) for backend in ("portable", "auto")}
        for title, run in [("forward", lambda chain, x, sizes: chain(x.detach(), sizes)), ("step", step)]:
            calls = {backend: partial(run, chain, wave, lengths) for backend, chain in chains.items()}
            if wave.is_cuda:
                calls["graph"] = partial(captured(calls["auto"])[0].replay)
            times = timing.interleaved(calls, rounds=5)
            microseconds = [1e6 * times.get(kind, float("nan")) for kind in ("portable", "auto", "graph")]
            rows.append((f"{name}, {title}", *microseconds, times["portable"] / times["auto"]))
    print(timing.machine(), timing.table(["µs", "portable", "auto", "in a graph", "speed-up"], rows), sep="\n\n")


if __name__ == "__main__":
    main()
