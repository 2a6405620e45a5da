"""PCEN's learned values and the later stages' constants survive what frameworks do to a model."""

import sys

import pytest
import torch
from torch import distributed, nn
from torch.distributed import fsdp

import melfront
from tests.helpers import max_error

CPU = torch.device("cpu")
ENERGIES = (torch.arange(1, 161) % 17 / 4).view(2, 4, 20)  # bfloat16 holds these, and the offsets below, exactly


def untrained():
    return nn.Sequential(melfront.PCEN(learnable=True, n_mels=4), melfront.CMVN(mean=[0.1] * 4, std=0.7))


def trained():
    stages = untrained()
    stages[0].offsets.data = torch.arange(-8, 8).view(4, 4) / 8
    return stages


def check(model, build=trained):
    result = model(ENERGIES)
    assert max_error(result, build()(ENERGIES)) < 1e-6
    return result


def test_from_pretrained(tmp_path):
    transformers = pytest.importorskip("transformers")

    class Model(transformers.PreTrainedModel):
        config_class = transformers.PretrainedConfig

        def __init__(self, config):
            super().__init__(config)
            self.head, self.stages = nn.Linear(1, 1), untrained()
            self.post_init()

    model = Model(transformers.PretrainedConfig())
    model.stages = trained()
    model.save_pretrained(tmp_path / "with")
    check(Model.from_pretrained(tmp_path / "with").stages)
    check(Model.from_pretrained(tmp_path / "with", dtype=torch.bfloat16).stages)
    del model.stages
    model.save_pretrained(tmp_path / "without")
    check(Model.from_pretrained(tmp_path / "without").stages, untrained)


def test_accelerate_and_safetensors(tmp_path):
    accelerate, safetensors = pytest.importorskip("accelerate"), pytest.importorskip("safetensors.torch")
    check(accelerate.cpu_offload(trained(), CPU, offload_buffers=True))
    safetensors.save_model(trained(), path := str(tmp_path / "model.safetensors"))
    with accelerate.init_empty_weights(include_buffers=True):
        empty = untrained()
    check(accelerate.load_checkpoint_and_dispatch(empty, path, device_map={"": "cpu"}))


@pytest.fixture
def one_rank(monkeypatch):
    if sys.platform != "linux":
        pytest.skip("the loopback interface is named as on Linux")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    distributed.init_process_group("gloo", store=distributed.HashStore(), rank=0, world_size=1)
    yield
    distributed.destroy_process_group()


def first_fsdp(stages):
    precision = fsdp.MixedPrecision(param_dtype=torch.bfloat16, buffer_dtype=torch.bfloat16)
    return fsdp.FullyShardedDataParallel(stages, device_id=CPU, mixed_precision=precision)


def second_fsdp(stages):
    mesh, precision = distributed.init_device_mesh("cpu", (1,)), fsdp.MixedPrecisionPolicy(param_dtype=torch.bfloat16)
    fsdp.fully_shard(stages, mesh=mesh, mp_policy=precision)
    return stages.to_empty(device=CPU) if stages[0].offsets.is_meta else stages


@pytest.mark.filterwarnings("ignore:FSDP is switching")
@pytest.mark.parametrize("shard", [first_fsdp, second_fsdp])
def test_fsdp_in_mixed_precision(shard, one_rank):
    with torch.device("meta"):
        empty = untrained()
    for model, build in ((shard(trained()), trained), (shard(empty), untrained)):
        check(model, build).sum().backward()
        assert [bool(parameter.grad.abs().min() > 0) for parameter in model.parameters()] == [True]


@pytest.mark.exhaustive
def test_lightning_in_bfloat16():
    fabric = pytest.importorskip("lightning").Fabric(accelerator="cpu", precision="bf16-true")
    with fabric.init_module(empty_init=True):
        model = untrained()
    check(model, untrained)
    check(fabric.setup(trained()).module)
