"""The kernels of the stages and of the loss, built for the host under the sanitizers."""

import pytest
import torch

from melfront.kernels.cuda import compiler, rows
from melfront.portable.cmvn import standardise
from tests.helpers import max_error, noise, relative_error, values_and_gradients
from tests.kernels.cuda import stage_cases
from tests.kernels.cuda.chain_cases import ALL_CHAINS, lengths_as_on_a_gpu
from tests.kernels.cuda.stage_cases import CHECKS, Case
from tests.kernels.cuda.test_on_host import some_in_ci

SCALING = True, False, 1e-10, "floor"


@pytest.mark.parametrize("seed", some_in_ci(range(40), {1}))
@pytest.mark.parametrize("name", CHECKS)
def test_any_options_sizes_and_lengths(host, name, seed):
    CHECKS[name](Case(seed))


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", [2, 3])
@pytest.mark.parametrize("name", CHECKS)
def test_no_thread_races_another(host, name, seed):
    host.sanitizers = ("-fsanitize=thread",)
    CHECKS[name](Case(seed))


@pytest.mark.parametrize("seed", some_in_ci(range(24), {3}))
def test_sliding_gradients_of_rows_too_long_for_shared_memory(host, monkeypatch, seed):
    """Short windows then go by tiles, and long ones by scratch memory."""
    monkeypatch.setattr(rows, "_MOST_SHARES", 200)
    stage_cases.sliding_cmvn(Case(seed, frames=230))


@pytest.mark.parametrize("spoiler", [-1e10, torch.nan, torch.inf])
@pytest.mark.parametrize("window", some_in_ci([40, 45, 9], {40}))
def test_a_sliding_statistic_depends_on_its_window_alone(host, spoiler, window):
    clean, grad = torch.randn(2, 1, 1, 200, generator=torch.Generator().manual_seed(0))
    spoiled, options = clean.clone(), (None, *SCALING, window, 10, window != 40)
    spoiled[..., 70:73] = spoiler
    is_touched = standardise(clean.index_fill(-1, torch.arange(70, 73), torch.nan), *options).isnan()
    output = rows.cmvn(spoiled, *options)
    assert torch.equal(output[~is_touched], rows.cmvn(clean, *options)[~is_touched])
    if spoiler == -1e10:
        assert max_error(output[is_touched], standardise(spoiled.double(), *options)[is_touched]) < 1e-4
    else:
        assert output[is_touched].isnan().all()
    is_far = (torch.arange(200) - 71).abs() > window + 1  # these share no window with a spoiled frame
    assert torch.equal(*(rows.cmvn_adjoint(grad, one, *options)[..., is_far] for one in (spoiled, clean)))


@pytest.mark.parametrize("window", [0, 50])
def test_a_constant_row_gives_zeros_and_a_nearly_constant_one_is_exact(host, window):
    features = torch.full((1, 2, 101), -16.635532)
    features[0, 1] += 1e-5 * torch.randn(101, generator=torch.Generator().manual_seed(0))
    options = None, True, True, 1e-20, "std", window, 20, False
    output = rows.cmvn(features, *options)
    assert not output[0, 0].any()
    assert relative_error(output[0, 1], standardise(features.double() + 16.635532, *options)[0, 1]) < 1e-5


def test_frame_counts(host):
    lengths = torch.tensor([-5, 0, 1, 399, 400, 560, 2**40 + 1])
    assert rows.frame_counts(lengths[:-1], -240, 160, 0, 1, -1, False).tolist() == [0, 0, 0, 0, 1, 2]
    assert rows.frame_counts(lengths[:-1], -240, 160, 1, 1, -1, False).tolist() == [0, 0, 1, 1, 1, 2]
    assert rows.frame_counts(lengths, 15, 16, 0, 16, -1, False).tolist() == [0, 0, 16, 400, 400, 560, 2**40 + 16]
    assert rows.frame_counts(lengths, 0, 1, 0, 1, 400, True).tolist() == [0, 0, 1, 399, 400, 400, 400]


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["many_stages", "learnable_pcen", "mixed_loss"])
def test_a_compiled_chain_queues_the_same_kernels(monkeypatch, host, name):
    """A compiled graph takes the branches for a GPU only if its input is on one, so they are forced here."""
    for module in ("losses", *(f"layers.{one}" for one in ("base", "cmvn", "pcen", "stack_frames", "pad_frames"))):
        monkeypatch.setattr(f"melfront.{module}.is_for_cuda", lambda backend, tensor: True)
    monkeypatch.setattr(compiler, "cubin", lambda *_: b"")
    monkeypatch.setattr(host, "launch", lambda cubin, kernel, *_: host.launched.append(kernel))
    chain, queued = ALL_CHAINS[name](backend="cuda"), []
    for module in (chain, torch.compile(chain, fullgraph=True, backend="aot_eager")):
        with lengths_as_on_a_gpu():
            values_and_gradients(module, noise(2, 2400), torch.tensor([2400, 1500]))
        queued.append({*host.launched})
        host.launched.clear()
    assert "melfront_frame_counts" in queued[0]
    assert queued[0] == queued[1]
