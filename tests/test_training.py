"""The layers inside a training loop."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import melfront
from examples.recover_filterbank import recover
from melfront.presets import CLASSICS
from tests.helpers import clip, max_error, noise, relative_error, run_python, values_and_gradients


@pytest.fixture(params=[None, *CLASSICS])
def make(request, backend):
    """Builds the default front-end or a preset, on each path."""

    def build(**options):
        if request.param is None:
            return melfront.MFCC(16000, backend=backend, **options)
        return melfront.MFCC.preset(request.param, backend=backend, **options)

    return build


@pytest.mark.parametrize("power", [1, 2])
def test_silence_has_finite_gradients(make, power):
    wave = torch.cat([torch.zeros(2, 6000), noise(2, 3000) * torch.tensor([[0.0], [1.0]])], 1)
    assert all(values.isfinite().all() for values in values_and_gradients(make(power=power, learnable=True), wave))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_autocast_changes_nothing(make, dtype):
    module, wave = make(n_fft=1024, learnable=True), torch.rand(2, 6000)
    expected = values_and_gradients(module, wave)
    with torch.autocast("cpu", dtype):
        results = values_and_gradients(module, wave)
    assert results[0].dtype == torch.float32
    assert max_error(results[0], expected[0]) < 2e-3
    assert max(map(relative_error, results[1:], expected[1:])) < 1e-3


def test_scripts_and_relaxed_products_stay_float32():
    module, wave = melfront.MFCC(16000, backend="portable"), torch.rand(2, 6000)
    expected, scripted = module(wave), torch.jit.script(module)
    with torch.autocast("cpu", torch.bfloat16):
        assert max(max_error(scripted(wave), expected) for _ in range(3)) < 1e-3
    torch.set_float32_matmul_precision("medium")
    try:
        assert max_error(module(wave), expected) < 1e-3
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_casts_keep_the_constants(make, dtype):
    module, wave = make(learnable=True), noise(6000).to(dtype)
    expected = module(wave.float())
    model = nn.Sequential(module).to(dtype)
    assert torch.equal(model(wave), expected)
    assert torch.equal(model.float()(wave.float()), expected)


@pytest.mark.parametrize("learnable", [False, True])
def test_an_older_checkpoint_loads_strictly(make, learnable):
    older = nn.ModuleDict({"head": nn.Linear(3, 3)}).state_dict()
    model = nn.ModuleDict({"front": make(learnable=learnable), "head": nn.Linear(3, 3)})
    model.load_state_dict(older, strict=True)
    assert list(model["front"].state_dict()) == ["filterbank.offsets"] * learnable


def test_copies_are_the_same_layer(make):
    module, wave = make(learnable=True), noise(6000)
    module.filterbank.offsets.data.normal_(std=0.1)
    expected = module(wave)
    with torch.device("meta"):
        emptied, assigned = make(learnable=True), make(learnable=True)
        assert emptied(torch.empty(6000)).shape == expected.shape
    emptied.to_empty(device="cpu").load_state_dict(module.state_dict())
    assigned.load_state_dict(module.state_dict(), assign=True)
    for other in (copy.deepcopy(module), pickle.loads(pickle.dumps(module)), emptied, assigned):
        assert torch.equal(other(wave), expected)


def test_a_meta_layer_starts_from_the_fixed_bank():
    with torch.device("meta"):
        module = melfront.MFCC(16000, learnable=True)
    assert not module.to_empty(device="cpu").filterbank.offsets.any()


@pytest.mark.parametrize("spread", [1, 30, 1e4])
@pytest.mark.parametrize("name", ["kaldi", "htk", "supercollider", "auditory_toolbox", "librosa"])
def test_any_parameters_give_an_ordered_bank_with_no_empty_filter(name, spread):
    bank = melfront.MFCC.preset(name, learnable=True).filterbank
    for _ in range(20):
        bank.offsets.data.normal_(std=spread)
        centres = bank.centers()
        assert (centres.diff() > 0).all()
        assert (
            min(bank.config.f_min, 0 if name == "supercollider" else 1e9) - 43.1 * (name == "supercollider")
            < centres[0]
        )
        assert centres[-1] < bank.config.f_max
        assert (bank.matrix().sum(1) > 0).all()


def test_centres_follow_a_narrow_cue(backend):
    front = melfront.LogMel(8000, 10, learnable=True, backend=backend)
    head, labels = nn.Linear(10, 2), torch.arange(32) % 2
    tones = 0.02 * torch.sin(torch.outer(1500 + 120.0 * labels, torch.arange(2000) * 2 * torch.pi / 8000))
    optimiser = torch.optim.Adam([*front.parameters(), *head.parameters()], lr=0.01)
    for _ in range(60):
        optimiser.zero_grad()
        features = front(tones + 0.3 * noise(32, 2000)).mean(-1)
        loss = nn.functional.cross_entropy(head(features - features.mean(0)), labels)
        loss.backward()
        optimiser.step()
    assert front.filterbank.movement().abs().max() > 20
    assert (front.filterbank.centers().diff() > 0).all()
    assert front.filterbank.offsets.grad.abs().min() > 0
    assert loss < 0.3


def test_a_hidden_bark_bank_is_recovered():
    learned, hidden = recover(noise(4, 4000))
    assert (learned / hidden - 1).abs().max() < 0.01


def test_groups_freezing_and_movement(make):
    model = nn.Sequential(make(learnable=True), nn.Linear(2, 2))
    rest, ours = torch.optim.SGD(melfront.parameter_groups(model, lr=0.5), lr=0.1).param_groups
    assert (len(rest["params"]), rest["lr"], len(ours["params"]), ours["lr"]) == (2, 0.1, 1, 0.5)
    bank, start, wave = model[0].filterbank, model[0].filterbank.centers().detach(), noise(6000)
    bank.offsets.data.normal_(std=0.1)
    expected, moved = model[0](wave.double()), bank.centers() - start
    melfront.freeze(model)
    assert not list(model[0].parameters())
    assert max_error(bank.movement(), moved) < 0.02
    for other in (model[0], make(), make(learnable=True), melfront.from_json(melfront.to_json(model[0]))):
        other.load_state_dict(model[0].state_dict())
        assert max_error(other(wave.double()), expected) < 1e-3


@pytest.mark.parametrize("name", CLASSICS)
def test_compile_has_one_graph_with_the_fused_op(name):
    torch._dynamo.reset()
    module, graphs = melfront.Pipeline(melfront.MFCC.preset(name), melfront.Deltas(), melfront.CMVN()), []
    compiled = torch.compile(
        module, fullgraph=True, dynamic=True, backend=lambda graph, _: graphs.append(graph) or graph
    )
    for batch, samples in ((2, 16000), (5, 23456)):
        wave, lengths = noise(batch, samples), torch.randint(9000, samples, (batch,))
        assert max_error(compiled(wave, lengths), module(wave, lengths)) < 1e-4
    assert len(graphs) == 1
    assert ("melfront.features" in graphs[0].code) == (name != "logan")


def test_inductor_trains_through_the_op():
    torch._dynamo.reset()
    module = melfront.MFCC(16000, f_min=10, learnable=True)
    compiled = torch.compile(module, fullgraph=True, dynamic=True)
    for wave in (noise(2, 16000), noise(5, 23456)):
        assert max(map(relative_error, values_and_gradients(compiled, wave), values_and_gradients(module, wave))) < 1e-4


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing(reentrant, backend):
    module, wave = melfront.MFCC(16000, learnable=True, backend=backend), noise(2, 4000).requires_grad_()
    expected = torch.autograd.grad(module(wave).square().sum(), [wave, module.filterbank.offsets])
    checkpoint(module, wave, use_reentrant=reentrant).square().sum().backward()
    assert max(map(relative_error, (wave.grad, module.filterbank.offsets.grad), expected)) < 1e-6


def test_inference_mode_does_not_spoil_training(backend):
    wave = clip()
    with torch.inference_mode():
        module = melfront.MFCC(16000, backend=backend)
        expected = module(wave)
    features, wave_grad = values_and_gradients(module, wave)
    assert torch.equal(features, expected)
    assert wave_grad.any()


def test_torch_func(make):
    module, wave, lengths = make(learnable=True), noise(3, 5000), torch.tensor([5000, 3000, 2500])
    assert max_error(torch.vmap(module)(wave, lengths), module(wave, lengths)) < 2e-3
    each = torch.vmap(torch.func.grad(lambda row: module(row).square().sum()))(wave)
    assert relative_error(each, torch.autograd.grad(module(wave.requires_grad_()).square().sum(), wave)[0]) < 1e-3


def test_a_vectorised_jacobian():
    module, wave = melfront.MFCC(16000), noise(1, 480)
    found = torch.autograd.functional.jacobian(module, wave, vectorize=True)
    assert relative_error(found, torch.autograd.functional.jacobian(module, wave.double())) < 1e-3


def test_second_derivatives(backend):
    module, wave = melfront.MFCC(16000, f_min=10, learnable=True, backend=backend), noise(2, 3000)

    def penalty_gradients(x):
        slope = torch.autograd.grad(module(x.requires_grad_()).square().sum(), x, create_graph=True)[0]
        return torch.autograd.grad(slope.square().sum(), [x, module.filterbank.offsets])

    assert max(map(relative_error, penalty_gradients(wave.clone()), penalty_gradients(wave.double()))) < 1e-3


def test_distributed_data_parallel(tmp_path):
    code = """
import os, sys, torch, melfront
from torch import distributed
rank = int((child := os.fork()) == 0)
distributed.init_process_group("gloo", init_method="file://" + sys.argv[1], rank=rank, world_size=2)
torch.manual_seed(0)
waves, front = torch.randn(2, 3, 4000), melfront.MFCC(16000, learnable=True)
expected = torch.autograd.grad(front(waves).square().mean(), front.filterbank.offsets)[0]
model = torch.nn.parallel.DistributedDataParallel(front)
for step in range(2):
    model.zero_grad()
    (model(waves[rank]).square().mean() / 2 + model(waves[rank]).square().mean() / 2).backward()
    assert torch.allclose(front.filterbank.offsets.grad, expected, rtol=1e-3, atol=1e-4)
distributed.destroy_process_group()
if rank:
    os._exit(0)
print(os.waitpid(child, 0)[1])
"""
    assert run_python("-c", code, tmp_path / "store", GLOO_SOCKET_IFNAME="lo").stdout.split()[-1] == "0"
