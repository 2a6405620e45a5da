"""Resample, SpeedPerturb and SpecAugment in a Pipeline, and by each route out of Python."""

import io
import math

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader

import melfront
from benchmarks import training_input
from tests.helpers import max_error, noise

TIME = torch.export.Dim("time", min=16)


def whole_chain():
    return melfront.Pipeline(
        melfront.Resample(44100, 16000),
        melfront.SpeedPerturb(),
        melfront.LogMel.preset("kaldi", n_mels=40),
        melfront.CMVN(),
        melfront.SpecAugment(freq_width=8, time_width=0.1, fill="mean"),
    )


def batch(samples=20000):
    return noise(4, samples), torch.tensor([samples, samples // 2, samples // 3, samples - 1])


def seeded(call, *arguments):
    torch.manual_seed(3)
    return call(*arguments)


class WithLengths(nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, values, lengths):
        return self.inner.forward_with_lengths(values, lengths)


def check_same(module, reference, *arguments):
    (ours, counts), (expected, expected_counts) = seeded(module, *arguments), seeded(reference, *arguments)
    assert torch.equal(counts, expected_counts)
    assert max_error(ours, expected) < 1e-3


def test_a_pipeline_is_its_stages_in_turn():
    chain, (wave, lengths) = whole_chain(), batch()
    assert chain.sample_rate == 44100
    assert isinstance(chain.front_end, melfront.LogMel)
    assert [type(stage) for stage in chain.stages] == [melfront.CMVN, melfront.SpecAugment]

    def in_turn(values, counts):
        for stage in (melfront.Resample(44100, 16000), melfront.SpeedPerturb(), chain.front_end, *chain.stages):
            values, counts = stage.forward_with_lengths(values, counts)
        return values, counts

    check_same(chain.forward_with_lengths, in_turn, wave, lengths)
    with pytest.raises(RuntimeError, match="forward_with_lengths"):
        chain.frame_lengths(lengths)
    assert torch.equal(chain.eval().frame_lengths(lengths), chain.forward_with_lengths(wave, lengths)[1])


def test_without_lengths_the_added_padding_stays_out_of_cmvn():
    chain, wave = melfront.Pipeline(melfront.SpeedPerturb(), melfront.LogMel(16000), melfront.CMVN()), noise(8, 8000)
    expected, counts = seeded(chain.forward_with_lengths, wave, torch.full((8,), 8000))
    assert len(counts.unique()) > 1
    assert max_error(seeded(chain, wave), expected) < 1e-5


def test_junk_in_the_padding_changes_nothing():
    chain, (wave, lengths) = whole_chain(), batch()
    junk = wave.masked_fill(torch.arange(wave.shape[1]) >= lengths[:, None], math.nan)
    assert torch.equal(seeded(chain, junk, lengths), seeded(chain, wave, lengths))


@pytest.mark.parametrize("use_reentrant", [False, True])
def test_activation_checkpointing_replays_the_draws(use_reentrant):
    chain, (wave, lengths) = whole_chain(), batch()

    def gradient(call):
        given = wave.clone().requires_grad_()
        seeded(call, given, lengths).pow(3).sum().backward()
        return given.grad

    expected = gradient(chain)
    assert expected.any()
    assert torch.equal(gradient(lambda *given: checkpoint(chain, *given, use_reentrant=use_reentrant)), expected)


def test_ranks_and_workers_have_their_own_masks_and_repeat_them():
    def masks_of(rank):
        torch.manual_seed(7 + rank)
        items = [torch.ones(80, 200)] * 2
        return list(
            DataLoader(items, batch_size=None, num_workers=2, collate_fn=melfront.SpecAugment(backend="portable"))
        )

    first, second = (torch.stack(masks_of(0) + masks_of(1)) for _ in range(2))
    assert len(first.flatten(1).unique(dim=0)) == 4
    assert torch.equal(first, second)


def test_json():
    chain = whole_chain()
    rebuilt = melfront.from_json(melfront.to_json(chain))
    assert repr(rebuilt) == repr(chain)
    check_same(rebuilt.forward_with_lengths, chain.forward_with_lengths, *batch())
    layer, wave = melfront.SpeedPerturb([2 / 3], resampling_method="sinc_interp_kaiser", beta=5), noise(100)
    assert torch.equal(melfront.from_json(melfront.to_json(layer))(wave), layer(wave))


def test_a_chain_streams_from_the_recordings_rate():
    chain = melfront.Pipeline(
        melfront.Resample(44100, 16000), melfront.SpeedPerturb(), melfront.LogMel(16000), melfront.SpecAugment()
    ).eval()
    stream, wave = melfront.Stream(chain), noise(9000)
    pieces = [stream.push(chunk) for chunk in wave.split(441)]
    assert max_error(torch.cat([*pieces, stream.flush()], -1), chain(wave)) < 1e-4
    assert stream.push(wave[: stream.first_frame_at - 1]).shape[-1] == 0
    assert stream.push(wave[:1]).shape[-1] == 1
    with pytest.raises(ValueError, match=r"eval\(\)"):
        melfront.Stream(chain.train())


def test_script():
    chain = whole_chain()
    torch.jit.save(torch.jit.script(chain), file := io.BytesIO())
    loaded = torch.jit.load(io.BytesIO(file.getvalue()))
    check_same(loaded.forward_with_lengths, chain.forward_with_lengths, *batch())
    check_same(loaded.eval().forward_with_lengths, chain.eval().forward_with_lengths, *batch())


@pytest.mark.parametrize(
    ("build", "shape"),
    [(lambda: melfront.Resample(44100, 16000), ()), (melfront.SpeedPerturb, ()), (melfront.SpecAugment, (30,))],
)
def test_export_with_a_named_time_axis(build, shape):
    module = WithLengths(build())
    example, axes = (noise(2, *shape, 500), torch.tensor([500, 9])), ({len(shape) + 1: TIME}, None)
    program = torch.export.export(module, example, dynamic_shapes=axes).module()
    for size in (17, 1323):
        check_same(program, module, noise(2, *shape, size), torch.tensor([size, 11]))


@pytest.mark.exhaustive
def test_the_whole_chain_exports():
    module, axes = WithLengths(whole_chain()), ({1: torch.export.Dim("time", min=4000)}, None)
    check_same(torch.export.export(module, batch(), dynamic_shapes=axes).module(), module, *batch(31111))


@pytest.mark.exhaustive
def test_onnx(tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    chain, (wave, lengths) = whole_chain().eval(), batch(31111)
    melfront.export_onnx(chain, tmp_path / "chain.onnx", lengths=True)
    session = runtime.InferenceSession(str(tmp_path / "chain.onnx"))
    inputs = {given.name: values.numpy() for given, values in zip(session.get_inputs(), (wave, lengths))}
    assert max_error(session.run(None, inputs)[0], chain(wave, lengths)) < 1e-3


@pytest.mark.parametrize(("build", "shape"), [(lambda: melfront.Resample(3, 2), ()), (melfront.SpecAugment, (30,))])
def test_trace(build, shape):
    module = WithLengths(build())
    traced = torch.jit.trace(module, (noise(2, *shape, 500), torch.tensor([500, 9])), check_trace=False)
    check_same(traced, module, noise(3, *shape, 901), torch.tensor([901, 11, 400]))


def test_a_scripted_stream_step():
    layer, wave = melfront.Resample(441, 160), noise(2000)
    step = torch.jit.script(melfront.StreamStep(layer))
    first, state = step(wave[:777], step.initial_state())
    assert max_error(torch.cat([first, step(wave[777:], state, True)[0]]), layer(wave)) < 1e-6


@pytest.mark.parametrize("compiler", ["aot_eager", pytest.param("inductor", marks=pytest.mark.exhaustive)])
def test_compile(compiler):
    module = WithLengths(whole_chain())
    compiled = torch.compile(module, backend=compiler, fullgraph=True, dynamic=True)
    with torch._inductor.config.patch(fallback_random=True):
        for samples in (20000, 23456):
            wave, lengths = batch(samples)
            check_same(compiled, module, wave.requires_grad_(), lengths)
            grads = [
                torch.autograd.grad(seeded(one, wave, lengths)[0].pow(3).sum(), wave)[0] for one in (compiled, module)
            ]
            assert max_error(*grads) < 1e-3 * grads[1].abs().max()


def test_the_benchmarks_baseline_makes_features_of_the_same_size():
    wave, lengths = noise(12, 24000), torch.full((12,), 24000)
    features, counts = training_input.TorchaudioChain(48000)(wave, lengths)
    assert features.shape == (12, 80, 53)
    assert set(counts.tolist()) == {43, 47, 53}
