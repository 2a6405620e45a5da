"""What every op shares, shown on one that exists only here."""

import importlib
import pkgutil
import sys
from typing import NamedTuple

import pytest
import torch
from torch import Tensor

import melfront
from melfront.config.plan import FramePlan, LogPlan, Plan, decode_as, encode
from melfront.kernels import backends, dispatch, ops
from melfront.kernels.op import Kernel, Op, require_tensor
from melfront.kernels.ops.features import FEATURES, Sizes
from tests.helpers import kernel_inputs, noise, relative_error, run_python

calls = []


class GapPlan(NamedTuple):
    scale: float = 1.0
    invented: int = 0


class GapInputs(NamedTuple):
    left: Tensor
    right: Tensor

    def check(self, plan):
        require_tensor("right", self.right, self.left.shape, self.left.dtype, self.left)

    def output_shape(self, plan):
        return ()

    def portable(self, plan):
        return plan.scale * (self.left - self.right).square().sum() + plan.invented


class GapKernel:
    @staticmethod
    def forward(inputs, plan):
        calls.append("forward")
        return plan.scale * torch.dist(*inputs) ** 2

    @staticmethod
    def backward(grad, inputs, plan, wanted):
        calls.append("backward")
        return {"left": 2 * plan.scale * grad * (inputs.left - inputs.right)}


GAP = Op("test_gap", GapInputs, GapPlan, {"numba": Kernel(GapKernel, fields=("scale",), gradients=("left",))})
LEFT, RIGHT = torch.tensor([1.0, 2.0]), torch.tensor([4.0, 6.0])
PAIR = GapInputs(LEFT, RIGHT)


@pytest.fixture(autouse=True)
def no_calls_yet():
    calls.clear()


def test_a_kernel_declines_a_field_that_it_does_not_list():
    assert (GAP("auto", PAIR, GapPlan(2.0)), calls) == (50, ["forward"])
    plan = GapPlan(2.0, invented=3)
    assert (GAP("auto", PAIR, plan), calls) == (53, ["forward"])
    assert GAP.choose("auto", PAIR, plan) == ("portable", "the Numba kernel has no invented=3")
    assert (GAP.has_kernel("numba", GapPlan(2.0)), GAP.has_kernel("numba", plan)) == (True, False)
    for refused in (lambda: GAP("numba", PAIR, plan), lambda: GAP.require("numba", plan)):
        with pytest.raises(ValueError, match="cannot serve: the Numba kernel has no invented=3"):
            refused()


def with_new_field(plan, value):
    """As if a later release had added a field, whose default is 0."""
    kind = NamedTuple("Later", [*type(plan).__annotations__.items(), ("invented", int)])
    kind._field_defaults = plan._field_defaults | {"invented": 0}
    kind.has_top_db = LogPlan.has_top_db
    return kind(*plan, value)


@pytest.mark.parametrize("part", [None, "frames", "log"])
def test_the_front_ends_kernels_decline_a_new_field_at_any_depth(part):
    def plan_with(value):
        if part is None:
            return with_new_field(mfcc.plan, value)
        return mfcc.plan._replace(**{part: with_new_field(getattr(mfcc.plan, part), value)})

    mfcc = melfront.MFCC(16000)
    operands = kernel_inputs(mfcc, noise(1, 800), None)[0]
    for backend in FEATURES.kernels:
        assert [FEATURES.has_kernel(backend, plan_with(value), Sizes(40)) for value in (0, 1)] == [True, False]
    assert [FEATURES.choose("auto", operands, plan_with(value)).backend for value in (0, 1)] == ["numba", "portable"]


def field_names(kind, prefix=""):
    for name, hint in kind.__annotations__.items():
        yield from field_names(hint, f"{prefix}{name}.") if hasattr(hint, "_fields") else [prefix + name]


def test_kernels_list_only_fields_and_inputs_that_exist():
    for module in pkgutil.iter_modules(ops.__path__, "melfront.kernels.ops."):
        importlib.import_module(module.name)
    assert len(dispatch.OPS) > 5
    for op in dispatch.OPS.values():
        for kernel in op.kernels.values():
            assert set(kernel.fields) <= set(field_names(op.plan_type)), op.name
            assert set(kernel.gradients) <= set(op.input_names), op.name


def test_a_named_back_end_raises_where_it_cannot_serve():
    with pytest.raises(ValueError, match="test_gap has no CUDA kernel"):
        GAP.require("cuda", GapPlan())
    with pytest.raises(ValueError, match="float64"):
        GAP("numba", GapInputs(LEFT.double(), RIGHT.double()), GapPlan())
    with pytest.raises(ValueError, match="the input is on meta"):
        GAP("numba", GapInputs(LEFT.to("meta"), RIGHT.to("meta")), GapPlan())
    assert (GAP("portable", PAIR, GapPlan()), calls) == (25, [])


def test_a_gradient_that_the_kernel_lacks_comes_from_the_definition():
    left = LEFT.clone().requires_grad_()
    (grad,) = torch.autograd.grad(GAP("numba", GapInputs(left, RIGHT), GapPlan()), left)
    assert (grad.tolist(), calls) == ([-6, -8], ["forward", "backward"])
    # With one input made from the other, the result is 4 x^2, and no path may be counted twice.
    (grad,) = torch.autograd.grad(GAP("numba", GapInputs(left, 3 * left), GapPlan()), left, create_graph=True)
    assert (grad.tolist(), calls[2:]) == ([8, 16], ["forward"])
    assert torch.autograd.grad(grad.sum(), left)[0].tolist() == [8, 8]


@pytest.mark.parametrize(("dtype", "expected"), [(torch.float32, ["forward", "backward"]), (torch.float64, [])])
def test_a_saved_graph_chooses_when_it_runs(dtype, expected, tmp_path):
    class Saved(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.key = encode(GapPlan(2.0))

        def forward(self, left, right):
            return torch.ops.melfront.test_gap(left, right, self.key, "auto")

    left, right = LEFT.to(dtype, copy=True), RIGHT.to(dtype)
    torch.jit.script(Saved()).save(tmp_path / "saved.pt")
    for module in (torch.jit.load(tmp_path / "saved.pt"), torch.export.export(Saved(), (left, right)).module()):
        calls.clear()
        result = module(left.requires_grad_(), right)
        (grad,) = torch.autograd.grad(result, left)
        assert (result.item(), result.dtype, grad.tolist(), calls) == (50, dtype, [-12, -16], expected)


def test_a_plan_from_an_earlier_release_takes_the_new_defaults_and_a_later_one_is_refused():
    assert decode_as(GapPlan, "[2.0]") == GapPlan(2.0, 0)
    assert type(decode_as(Plan, encode(melfront.MFCC(16000).plan)).frames) is FramePlan
    with pytest.raises(ValueError, match="upgrade melfront"):
        decode_as(GapPlan, "[2.0, 0, 1]")


@pytest.mark.parametrize(
    ("setting", "chosen"),
    [("", "numba"), ("auto", "numba"), ("numba", "numba"), ("portable", "portable"), ("cuda", "portable")],
)
def test_the_environment_sets_what_auto_means(setting, chosen, monkeypatch):
    mfcc, wave = melfront.MFCC(16000), noise(800)
    assert mfcc.explain_backend(wave).backend == "numba"
    monkeypatch.setenv("MELFRONT_BACKEND", setting)
    assert mfcc.explain_backend(wave).backend == chosen
    assert relative_error(mfcc(wave), mfcc(wave.double())) < 1e-5
    assert (GAP("auto", PAIR, GapPlan()), bool(calls)) == (25, chosen == "numba")
    assert GAP.choose("numba", PAIR, GapPlan()).backend == "numba"


def test_a_bad_setting_is_refused_by_name(monkeypatch):
    monkeypatch.setenv("MELFRONT_BACKEND", "off")
    with pytest.raises(ValueError, match=r"MELFRONT_BACKEND must be one of 'auto', 'portable', .* not 'off'"):
        melfront.MFCC(16000)(noise(800))


@pytest.mark.parametrize("name", ["cuda", "triton"])
def test_a_users_script_that_hides_a_package_is_named_and_not_run(name, tmp_path, monkeypatch):
    (tmp_path / f"{name}.py").write_text("raise SystemExit('it was run')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, name, raising=False)
    importlib.invalidate_caches()
    assert f"{name}.py hides the package" in backends.BACKENDS[name].why_absent()
    with pytest.raises(ValueError, match="rename that file"):
        melfront.MFCC(16000, backend=name)


def test_the_portable_path_imports_no_numba_and_users_scripts_break_nothing(tmp_path):
    (tmp_path / "cuda.py").write_text("")
    (tmp_path / "triton.py").write_text("")
    code = f"""
import os, sys; sys.path.insert(0, {str(tmp_path)!r})
import torch, melfront
chain = melfront.Pipeline(melfront.MelSpectrogram(16000, learnable=True), melfront.PCEN(), melfront.CMVN(window=9))
for setting in ("portable", "auto"):
    os.environ["MELFRONT_BACKEND"] = setting
    chain(torch.randn(1600))
    print("numba" in sys.modules)
"""
    assert run_python("-W", "error::UserWarning", "-c", code).stdout.split() == ["False", "True"]
