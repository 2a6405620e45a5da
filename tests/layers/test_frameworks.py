"""Constants and learned values inside models that other packages build, cast, shard, offload, save and load."""

import copy
import os
from unittest import mock

import pytest
import torch
from torch import distributed, nn

import melfront
from tests.helpers import clip, max_error

WAVE = clip()[8000:12000].reshape(2, -1)
CPU = torch.device("cpu")


def build(kind):
    """The layer as a model's __init__ makes it."""
    if kind == "pcen":
        stages = melfront.PCEN(n_mels=12, learnable=True), melfront.CMVN(mean=0.1, std=0.3)
        return melfront.Pipeline(melfront.MelSpectrogram(16000, 12), *stages)
    layer = melfront.MFCC(16000, 12, 20, learnable=kind != "fixed")
    return melfront.freeze(layer) if kind == "frozen" else layer


def trained(kind):
    """The same after training. bfloat16 holds a parameter's values exactly, as those follow a cast like any other."""
    layer, generator = build("learnable" if kind == "frozen" else kind), torch.Generator().manual_seed(3)
    for parameter in layer.parameters():
        values = 0.3 * torch.randn(parameter.shape, generator=generator)
        parameter.data = values if kind == "frozen" else values.bfloat16().float()
    return melfront.freeze(layer) if kind == "frozen" else layer


class Model(nn.Module):
    def __init__(self, front):
        super().__init__()
        self.front, self.head = front, nn.Linear(2, 2)

    def forward(self, wave):
        return self.front(wave)


@pytest.fixture(params=["fixed", "learnable", "frozen", pytest.param("pcen", marks=pytest.mark.exhaustive)])
def kind(request):
    return request.param


def assert_gives(model, expected):
    assert max_error(model(WAVE), expected(WAVE)) < 3e-4


def pretrained(make):
    transformers = pytest.importorskip("transformers")

    class Pretrained(transformers.PreTrainedModel):
        config_class = transformers.PretrainedConfig

        def __init__(self, config=None):
            super().__init__(config or transformers.PretrainedConfig())
            self.front, self.head = make(), nn.Linear(2, 2)
            self.post_init()

        def forward(self, wave):
            return self.front(wave)

    return Pretrained


@pytest.mark.parametrize("options", [{}, {"dtype": torch.bfloat16}, {"device_map": "cpu"}], ids=str)
def test_transformers_saves_and_loads(kind, options, tmp_path):
    pretrained(lambda: trained(kind))().save_pretrained(tmp_path)
    assert_gives(pretrained(lambda: build(kind)).from_pretrained(tmp_path, **options), trained(kind))


def test_transformers_loads_a_checkpoint_from_before_the_layer(kind, tmp_path):
    pretrained(nn.Identity)().save_pretrained(tmp_path)
    with mock.patch("torch.empty_like", lambda like, **more: torch.rand_like(like, **more)):  # raw memory may be 0
        model = pretrained(lambda: build(kind)).from_pretrained(tmp_path)
    assert_gives(model, build(kind))


def test_transformers_cannot_overwrite_a_layer_that_was_built_outside(tmp_path):
    layer = build("fixed")
    (model := pretrained(lambda: layer))().save_pretrained(tmp_path)
    with pytest.raises(AttributeError, match="inside the model's __init__"):
        model.from_pretrained(tmp_path)


@pytest.mark.parametrize("buffers", [False, True])
@pytest.mark.parametrize("place", ["cpu", "disk"])
def test_accelerate_offloads(kind, place, buffers, tmp_path):
    accelerate, model = pytest.importorskip("accelerate"), Model(trained(kind))
    if place == "cpu":
        accelerate.cpu_offload(model, CPU, offload_buffers=buffers)
    else:
        accelerate.disk_offload(model, tmp_path, CPU, offload_buffers=buffers)
    for _ in range(2):
        assert_gives(model, trained(kind))
    if kind == "learnable":
        with pytest.raises(RuntimeError, match="offloaded"):
            melfront.freeze(model)


def filled_by_accelerate(kind, folder, empty_buffers=False):
    accelerate = pytest.importorskip("accelerate")
    torch.save(Model(trained(kind)).state_dict(), folder / "model.bin")
    with accelerate.init_empty_weights(include_buffers=empty_buffers):
        model = Model(build(kind))
    accelerate.load_checkpoint_in_model(model, str(folder / "model.bin"), device_map={"": "cpu"})
    return model.to(CPU) if empty_buffers else model


@pytest.mark.parametrize("empty_buffers", [False, True])
def test_accelerate_fills_an_empty_model(kind, empty_buffers, tmp_path):
    assert_gives(filled_by_accelerate(kind, tmp_path, empty_buffers), trained(kind))


@pytest.mark.parametrize("route", ["compile", "export", "script"])
def test_a_capture_sees_the_frozen_values_that_accelerate_loaded(route, tmp_path):
    model = filled_by_accelerate("frozen", tmp_path)
    capture = {
        "compile": lambda: torch.compile(model, backend="eager"),
        "export": lambda: torch.export.export(model, (WAVE,)).module(),
        "script": lambda: torch.jit.script(model),
    }
    assert_gives(capture[route](), trained("frozen"))


def test_a_frozen_bank_compiles_to_one_graph():
    assert_gives(torch.compile(trained("frozen"), backend="eager", fullgraph=True), trained("frozen"))


@pytest.mark.parametrize("on_meta", [False, True])
def test_safetensors(kind, on_meta, tmp_path):
    files = pytest.importorskip("safetensors.torch")
    files.save_model(Model(trained(kind)), path := str(tmp_path / "model.safetensors"))
    with torch.device("meta" if on_meta else "cpu"):
        model = Model(build(kind))
    model.load_state_dict(files.load_file(path), assign=on_meta)
    assert_gives(model, trained(kind))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true"])
def test_lightning_trains_saves_and_loads(kind, precision, tmp_path):
    lightning = pytest.importorskip("lightning")

    class Task(lightning.LightningModule):
        def __init__(self, make=build):
            super().__init__()
            self.model = Model(make(kind))

        def training_step(self, wave):
            return self.model.head(self.model(wave)[..., :2].to(self.dtype)).square().mean()

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), lr=0.01)

    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(accelerator="cpu", precision=precision, max_steps=2, **quiet)
    trainer.fit(task := Task(trained), torch.utils.data.DataLoader([WAVE, WAVE], batch_size=None))
    trainer.save_checkpoint(tmp_path / "task.ckpt")
    assert_gives(Task.load_from_checkpoint(tmp_path / "task.ckpt").model, task.model)
    assert torch.equal(task.model(WAVE), trained(kind)(WAVE)) == (kind in ("fixed", "frozen"))


@pytest.fixture
def one_rank():
    with mock.patch.dict(os.environ, GLOO_SOCKET_IFNAME="lo"):
        distributed.init_process_group("gloo", store=distributed.HashStore(), rank=0, world_size=1)
    yield
    distributed.destroy_process_group()


def shard(model, version, every_module=False, mixed=False):
    from torch.distributed import fsdp

    narrow = torch.bfloat16 if mixed else None
    if version == 1:
        precision = fsdp.MixedPrecision(narrow, buffer_dtype=narrow, cast_root_forward_inputs=False)
        policy = fsdp.wrap.ModuleWrapPolicy({melfront.STFT, melfront.MelFilterbank, melfront.PCEN})
        return fsdp.FullyShardedDataParallel(
            model, device_id=CPU, mixed_precision=precision, auto_wrap_policy=policy if every_module else None
        )
    options = {
        "mesh": distributed.device_mesh.init_device_mesh("cpu", (1,)),
        "mp_policy": fsdp.MixedPrecisionPolicy(narrow, cast_forward_inputs=False),
    }
    for module in model.modules() if every_module else ():
        if isinstance(module, melfront.STFT | melfront.MelFilterbank | melfront.PCEN):
            fsdp.fully_shard(module, **options)
    return fsdp.fully_shard(model, **options)


@pytest.mark.filterwarnings("ignore:.*FSDP", "ignore:.*NO_SHARD")
@pytest.mark.parametrize(("every_module", "mixed"), [(False, False), (False, True), (True, True)])
@pytest.mark.parametrize("version", [1, 2])
def test_fsdp_trains(kind, version, every_module, mixed, one_rank):
    model = shard(Model(trained(kind)), version, every_module, mixed)
    for _ in range(2):
        features = model(WAVE.clone().requires_grad_())
        assert max_error(features, trained(kind)(WAVE)) < 3e-4
        features.square().mean().backward()
    assert any(one.grad is not None and one.grad.any() for one in model.parameters()) == (kind in ("learnable", "pcen"))
    whole = {name: getattr(one, "full_tensor", one.clone)() for name, one in model.state_dict().items()}
    (plain := Model(build(kind))).load_state_dict(whole)
    assert_gives(plain, trained(kind))


@pytest.mark.filterwarnings("ignore:.*FSDP", "ignore:.*NO_SHARD")
@pytest.mark.parametrize("version", [1, 2])
def test_fsdp_starts_from_the_meta_device_and_loads(kind, version, one_rank, tmp_path):
    from torch.distributed import checkpoint
    from torch.distributed.checkpoint.state_dict import get_model_state_dict, set_model_state_dict

    with torch.device("meta"):
        model = Model(build(kind))
    model = shard(model, 1) if version == 1 else shard(model, 2).to_empty(device=CPU)
    model(WAVE.clone().requires_grad_()).sum().backward()
    with torch.no_grad():
        assert_gives(model, build(kind))
    checkpoint.save(Model(trained(kind)).state_dict(), checkpoint_id=tmp_path)
    checkpoint.load(state := get_model_state_dict(model), checkpoint_id=tmp_path)
    set_model_state_dict(model, state)
    assert_gives(model, trained(kind))


@pytest.mark.filterwarnings("ignore:.*FSDP", "ignore:.*NO_SHARD")
@pytest.mark.parametrize("version", [1, 2])
def test_a_sharded_bank_refuses_to_freeze(version, one_rank):
    with pytest.raises(RuntimeError, match="sharded"):
        melfront.freeze(shard(Model(build("learnable")), version))


@pytest.mark.filterwarnings("ignore:.*FSDP", "ignore:.*NO_SHARD")
def test_fsdp_casts_the_buffers_down_and_up_again_to_evaluate(kind, one_rank, monkeypatch):
    monkeypatch.setenv("FSDP_USE_FULL_PREC_IN_EVAL", "1")
    assert_gives(shard(Model(trained(kind)), 1, mixed=True).eval(), trained(kind))


def test_a_frozen_bank_follows_values_that_are_written_in_place():
    layer = build("frozen")
    layer(WAVE)
    layer.state_dict()["filterbank.offsets"].copy_(trained("frozen").filterbank.offsets)  # as distributed loaders do
    assert_gives(layer, trained("frozen"))


def test_a_frozen_bank_is_exact_after_a_cast_and_needs_no_float64():
    layer = copy.deepcopy(trained("frozen")).bfloat16()
    assert torch.equal(layer(WAVE), trained("frozen")(WAVE))
    assert {one.dtype for one in (*layer.state_dict().values(), *layer.buffers())} == {torch.float32}
