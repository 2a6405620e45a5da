"""The row-wise kernels against their definitions in float64."""

import copy

import pytest
import torch
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper
from torch.utils._python_dispatch import TorchDispatchMode

import melfront
from melfront.kernels import failures
from melfront.kernels.cpu import compiler
from melfront.kernels.cpu.rowwise import launch
from melfront.kernels.cpu.vector import target_features
from tests.helpers import best_clip, max_error, relative_error, run_python, values_and_gradients


def trained_pcen(n_mels):
    layer = melfront.PCEN(learnable=True, n_mels=n_mels)
    layer.offsets.data.normal_()
    return layer


STAGES = {
    "cmvn": melfront.CMVN,
    "mean alone": lambda: melfront.CMVN(variance=False, rows=2),
    "floored": lambda: melfront.CMVN(eps=1.0),
    "eps on the variance": lambda: melfront.CMVN(unbiased=True, eps=0.1, eps_mode="variance"),
    "eps on the deviation": lambda: melfront.CMVN(unbiased=True, eps=0.1, eps_mode="std"),
    "sliding": lambda: melfront.CMVN(window=9, min_window=6),
    "centred": lambda: melfront.CMVN(window=8, center=True, unbiased=True, eps=0.1, eps_mode="std"),
    "deltas": melfront.Deltas,
    "kaldi deltas": lambda: melfront.Deltas(style="kaldi"),
    "narrow deltas": lambda: melfront.Deltas(1, 1),
    "wide deltas": lambda: melfront.Deltas(3, 11),
    "wide kaldi deltas": lambda: melfront.Deltas(4, 7, "kaldi"),
    "pcen": melfront.PCEN,
    "other pcen": lambda: melfront.PCEN(gain=0.8, bias=10, power=0.25, b=1, input_gain=2**31),
    "learnable pcen": lambda: trained_pcen(1),
    "pcen for each band": lambda: trained_pcen(3),
}
pytestmark = pytest.mark.filterwarnings("error:melfront takes a slower path")
ONE_OF_EACH = pytest.mark.parametrize("name", ["cmvn", "sliding", "kaldi deltas", "pcen for each band"])


@pytest.fixture(autouse=True)
def kernels_run(monkeypatch):
    """The calls that reached a kernel, as (name, is_backward)."""
    calls, plain = [], launch.run

    def run(entry, *given, **named):
        plain(entry, *given, **named)
        calls.append((entry.__name__, entry.__name__.endswith("backward")))

    monkeypatch.setattr(failures, "given_up", {})
    monkeypatch.setattr(launch, "run", run)
    return calls


def energies(*leading, frames=37):
    return torch.rand(*leading, 3, frames) * torch.tensor([[0.01], [1], [30]])


def check(module, stage, features, counts=None):
    expected = values_and_gradients(copy.deepcopy(stage).double(), features.double(), counts)
    for ours, wanted in zip(values_and_gradients(module, features, counts), expected, strict=True):
        assert relative_error(ours, wanted) < 3e-6


@pytest.mark.parametrize("name", STAGES)
def test_values_and_gradients_at_every_length(name, kernels_run):
    stage, features, counts = STAGES[name](), energies(38), torch.arange(38)
    check(stage, stage, features)
    for item, count in zip(features, counts):
        item[:, count:] = float("nan")
    check(stage, stage, features[3:], counts[3:])
    assert [is_backward for _, is_backward in kernels_run] == [False, True] * 2
    result, grad, *_ = values_and_gradients(stage, features[:3], counts[:3])
    expected, expected_grad, *_ = values_and_gradients(stage.double(), features[:3].double(), counts[:3])
    assert relative_error(result, expected) < 3e-6
    assert max_error(grad, expected_grad) < 3e-6 * (1 + expected_grad.abs().max())  # CMVN of two frames has none


@pytest.mark.parametrize(
    "options",
    [{}, {"input_gain": 2**31}, {"b": 1e-5}, {"power": 0.01}, {"power": 3, "gain": 0.3, "bias": 1e-3}],
    ids=str,
)
def test_pcen_keeps_each_values_digits(options):
    mel = melfront.MelSpectrogram(16000)(torch.cat([best_clip(), torch.zeros(160000), 1e-4 * best_clip()]))
    layer = melfront.PCEN(**options)
    expected = layer(mel.double())
    assert ((layer(mel) - expected).abs() <= 5e-6 * expected + 1e-30).all()


def test_cmvn_of_a_small_spread_about_a_large_mean():
    features = 1e4 + 0.01 * torch.randn(3, 100_000)
    features[1, 0] = 0
    expected = melfront.CMVN()(features.double())
    assert ((melfront.CMVN()(features) - expected).abs() <= 1e-7 * (1 + expected.abs())).all()


@ONE_OF_EACH
@pytest.mark.parametrize("value", [float("nan"), float("inf"), -1e4])
def test_a_bad_value_spoils_what_it_does_in_the_definition(name, value):
    stage, features = STAGES[name](), energies(2)
    features[0, 1, 13] = value
    spoilt, expected = ~stage(features).isfinite(), ~stage(features.double()).isfinite()
    if value == float("inf"):  # after which the definition's smoother may give 0 or NaN
        spoilt[0, 1, 14:] = expected[0, 1, 14:]
    assert torch.equal(spoilt, expected)


@ONE_OF_EACH
def test_any_layout(name):
    stage, features = STAGES[name](), energies(2, 4)
    check(stage, stage, features, torch.tensor([37, 20]))
    check(stage, stage, features.mT.contiguous().mT[..., ::2])
    check(stage, stage, features[0, 0].expand(2, 3, 37))
    check(stage, stage, features[0, 0], 11)
    for empty in (features[:0], features[..., :0]):
        result, grad, *_ = values_and_gradients(stage, empty)
        assert (result.shape, grad.shape) == (stage(empty.double()).shape, empty.shape)


@ONE_OF_EACH
def test_threads_and_neighbours_change_no_bit(name, set_threads):
    stage, features, counts = STAGES[name](), energies(50, frames=1501), torch.randint(1502, (50,))
    set_threads(1)
    alone = values_and_gradients(stage, features, counts)
    set_threads(3)
    assert all(map(torch.equal, values_and_gradients(stage, features, counts), alone))
    assert torch.equal(stage(features[7, :, : counts[7]]), alone[0][7, :, : counts[7]])


@ONE_OF_EACH
def test_second_and_batched_derivatives(name):
    def derivatives(stage, features):
        result = stage(features.requires_grad_())
        (grad,) = torch.autograd.grad(result.sin().sum(), features, create_graph=True)
        second = torch.autograd.grad(grad.square().sum(), [features, *stage.parameters()])
        by_rows = torch.autograd.functional.jacobian(stage, features, vectorize=True)
        return *second, by_rows, torch.func.jacfwd(stage)(features), torch.func.vmap(stage)(features)

    stage, features = STAGES[name](), energies(2, frames=6)
    expected = derivatives(copy.deepcopy(stage).double(), features.double())
    assert max(map(relative_error, derivatives(stage, features), expected)) < 1e-4


@ONE_OF_EACH
def test_a_compiled_model_calls_the_kernel(name, kernels_run):
    stage = STAGES[name]()
    module = torch.compile(stage, backend="aot_eager", fullgraph=True, dynamic=True)
    check(module, stage, energies(2), torch.tensor([37, 20]))
    check(module, stage, energies(4, frames=50), torch.tensor([50, 9, 20, 31]))
    assert [is_backward for _, is_backward in kernels_run] == [False, True] * 2


@ONE_OF_EACH
def test_the_ops_keep_torchs_rules_and_check_their_inputs(name):
    class Recorder(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            if op.namespace == "melfront":
                self.call = op, args
            return op(*args, **kwargs or {})

    with Recorder() as recorder, torch.no_grad():
        STAGES[name]()(energies(2), torch.tensor([37, 20]))
    op, (features, counts, *rest) = recorder.call
    torch.library.opcheck(op, (features.requires_grad_(), counts, *rest), test_utils=("test_schema", "test_faketensor"))
    assert torch.equal(op(features, torch.tensor([99, -1]), *rest), op(features, torch.tensor([37, 0]), *rest))
    with pytest.raises(ValueError, match=r"counts must be \[2\]"):
        op(features, counts[:1], *rest)
    with pytest.raises(ValueError, match="float16"):
        op(features.half(), counts, *rest)


@ONE_OF_EACH
@pytest.mark.parametrize("failing", ["forward", "backward"])
def test_a_compiler_that_fails_costs_one_warning(name, failing, monkeypatch):
    def obtain(function, signature, plain=compiler._obtain):
        return 1 / 0 if function.__name__.endswith(failing) else plain(function, signature)

    monkeypatch.setattr(compiler, "_obtain", obtain)
    monkeypatch.setattr(compiler, "_compiled", {})
    monkeypatch.setattr(launch, "c_function", launch.c_function.__wrapped__)
    stage = STAGES[name]()
    with pytest.warns(UserWarning, match="slower path.*ZeroDivisionError") as caught:
        for _ in range(2):
            check(stage, stage, energies(2), torch.tensor([37, 20]))
    assert len(caught) == 1
    assert "numba" in failures.given_up


def test_without_numba():
    code = "import torch, melfront; print(melfront.CMVN()(torch.tensor([[1.0, 3.0]])).tolist())"
    missing = run_python("-c", f"import sys; sys.modules['numba'] = None; {code}")
    switched_off = run_python("-c", code, NUMBA_DISABLE_JIT="1")
    assert missing.stdout.strip() == switched_off.stdout.strip() == "[[-1.0, 1.0]]"
    assert ("Numba failed to import" in missing.stderr, "slower path" in switched_off.stderr) == (True, False)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("cpu", "features"),
    [("generic", ""), ("haswell", "+avx512f,-avx512f,+avx,+avx2,+fma")],
    ids=["4 lanes", "16 lanes"],
)
def test_other_vector_widths(cpu, features, tmp_path):
    if features and "+avx2" not in target_features():
        pytest.skip("this CPU has no AVX2")
    target = {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": features, "NUMBA_CACHE_DIR": str(tmp_path)}
    run_python("-m", "pytest", "-q", __file__, "-k", "every_length or digits or bad_value", **target)


@pytest.mark.exhaustive
def test_a_pipeline_under_inductor_and_checkpointing():
    stages = trained_pcen(8), melfront.CMVN(), melfront.Deltas(), melfront.StackFrames(2), torch.nn.Tanh()
    pipeline = melfront.Pipeline(melfront.MelSpectrogram(16000, 8), *stages)
    wave, lengths = best_clip()[:8000].view(2, 4000), torch.tensor([4000, 2500])
    expected = values_and_gradients(pipeline, wave, lengths)
    for module in (torch.compile(pipeline, fullgraph=True), checkpoint_wrapper(pipeline)):
        assert max(map(relative_error, values_and_gradients(module, wave, lengths), expected)) < 1e-4


@ONE_OF_EACH
def test_a_gradient_that_has_no_memory(name):
    """The derivative of abs's derivative is one of torch's zero tensors, whose address is 0."""

    def penalty_grad(stage, features):
        (grad,) = torch.autograd.grad(stage(features.requires_grad_()).abs().sum(), features, create_graph=True)
        return torch.autograd.grad(grad.square().sum(), features)[0]

    stage, features = STAGES[name](), energies(2)
    assert relative_error(penalty_grad(stage, features), penalty_grad(stage.double(), features.double())) < 1e-4
