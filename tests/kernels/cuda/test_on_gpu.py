"""What only a real NVIDIA GPU can show. scripts/gpu runs these."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import melfront
from benchmarks.gpu_chains import captured, step
from melfront.presets import CLASSICS
from tests.helpers import best_clip, max_error, noise, relative_error, values_and_gradients
from tests.kernels.cuda.chain_cases import ALL_CHAINS, errors_of, probe_faults
from tests.kernels.cuda.stage_cases import CHECKS, Case

pytestmark = pytest.mark.skipif(
    not torch.cuda.is_available() or bool(torch.version.hip), reason="there is no NVIDIA GPU"
)


def learnable(**more):
    mfcc = melfront.MFCC(16000, top_db=80, learnable=True, **more)
    mfcc.filterbank.offsets.data.normal_(std=0.05)
    return mfcc.cuda()


@pytest.mark.filterwarnings("error:melfront takes a slower path")
@pytest.mark.parametrize("needs_grad", [False, True])
def test_auto_takes_the_cuda_kernel_on_each_gpu(needs_grad):
    for index in range(torch.cuda.device_count()):
        mfcc, wave = melfront.MFCC(16000), noise(4, 16000)
        expected, wave = mfcc(wave.double()), wave.to(index).requires_grad_(needs_grad)
        choice = mfcc.to(index).explain_backend(wave)
        assert choice.backend == "cuda", choice.reason
        assert max_error(mfcc(wave), expected) < 2e-3


@pytest.mark.parametrize("name", [name for name in CLASSICS if name != "logan"])
def test_presets_and_both_gradients(name):
    fused, portable = (melfront.MFCC.preset(name, learnable=True, backend=backend) for backend in ("cuda", "portable"))
    fused.filterbank.offsets.data.normal_(std=0.05)
    portable.load_state_dict(fused.state_dict())
    wave = best_clip(fused.sample_rate).expand(40, -1)
    lengths = torch.randint(wave.shape[1], (40,))
    ours, again = (values_and_gradients(fused.cuda(), wave.cuda(), lengths) for _ in range(2))
    assert all(map(torch.equal, ours, again))
    single, double = (values_and_gradients(portable, x, lengths) for x in (wave, wave.double()))
    for result, rounded, expected in zip(ours, single, double):
        assert relative_error(result, expected) <= max(3 * relative_error(rounded, expected), 1e-4)


def test_a_step_never_waits_for_the_device():
    mfcc, wave, lengths = learnable(), noise(4, 16000).cuda().requires_grad_(), torch.tensor([16000, 9000, 1, 0])
    mfcc(wave, lengths).sum().backward()
    torch.cuda.set_sync_debug_mode("error")
    try:
        for where in (lengths, lengths.to("cuda", non_blocking=True)):
            mfcc(wave, where).sum().backward()
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert wave.grad.isfinite().all()


def test_a_new_thread_on_a_side_stream():
    mfcc, wave, stream = melfront.MFCC(16000, backend="cuda").cuda(), noise(4, 16000).cuda(), torch.cuda.Stream()
    expected = mfcc(2 * wave).cpu()

    def later():
        with torch.cuda.stream(stream):
            torch.cuda._sleep(10**8)  # a kernel on another stream would start before its input is ready
            return mfcc(2 * wave).cpu()

    with ThreadPoolExecutor(1) as thread:
        assert torch.equal(thread.submit(later).result(), expected)


def test_a_graph_follows_its_input_and_the_centres():
    mfcc, wave = learnable(backend="cuda"), noise(4, 16000).cuda().requires_grad_()
    lengths = torch.tensor([16000, 9000, 1, 0], device="cuda")
    graph, results = captured(lambda: step(mfcc, wave, lengths))
    wave.data.copy_(noise(4, 16000))
    mfcc.filterbank.offsets.data.normal_(std=0.05)
    graph.replay()
    assert all(map(torch.equal, results, step(mfcc, wave, lengths)))


def test_reduce_overhead():
    mfcc = learnable(backend="cuda")
    compiled, skipped = torch.compile(mfcc, fullgraph=True, mode="reduce-overhead"), torch._dynamo.utils.counters
    for _ in range(4):  # it warms up, records, and then replays
        torch.compiler.cudagraph_mark_step_begin()
        wave = noise(4, 16000).cuda()
        assert all(map(torch.equal, values_and_gradients(compiled, wave), values_and_gradients(mfcc, wave)))
    assert not skipped["inductor"]["cudagraph_skips"]


@pytest.mark.parametrize("dtype", [torch.int16, torch.float16, torch.bfloat16])
def test_16_bit_samples(dtype):
    wave = (32768 * noise(3, 9001)).short() if dtype is torch.int16 else noise(3, 9001).to(dtype)
    expected = melfront.MFCC(16000)(wave.double() / (32768 if dtype is torch.int16 else 1))
    assert max_error(melfront.MFCC(16000, backend="cuda").cuda()(wave.cuda()), expected) < 2e-3


@pytest.mark.parametrize("check", CHECKS)
def test_a_stage_with_any_options_sizes_and_lengths(check):
    for seed in range(40):
        CHECKS[check](Case(seed, "cuda"))


def test_each_stage_passes_its_probe():
    assert not any(probe_faults("cuda:0").values())


@pytest.mark.filterwarnings("error:melfront takes a slower path")
@pytest.mark.parametrize("backend", ["cuda", "auto"])
@pytest.mark.parametrize("name", ALL_CHAINS)
def test_a_chain_and_its_gradients(name, backend):
    for ours, portable in errors_of(name, "cuda", backend):
        assert ours <= max(3 * portable, 1e-4)


@pytest.mark.parametrize("name", ALL_CHAINS)
def test_a_chain_never_waits_and_its_graph_follows_the_lengths(name):
    chain, wave = ALL_CHAINS[name](backend="cuda").cuda(), noise(4, 16000).cuda().requires_grad_()
    lengths = torch.tensor([16000, 9000, 1, 0], device="cuda")
    graph, results = captured(lambda: step(chain, wave, lengths))
    wave.data.copy_(noise(4, 16000))
    lengths.copy_(torch.tensor([700, 10**9, 12345, -1]))
    torch.cuda.set_sync_debug_mode("error")
    try:
        graph.replay()
        expected = step(chain, wave, lengths)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert all(map(torch.equal, results, expected))


@pytest.mark.parametrize(("n_fft", "power"), [(551, 2), (1102, 2), (961, 1), (8192, 2), (512, 0.3)])
def test_other_sizes_and_powers(n_fft, power):
    fused, portable = (
        melfront.LogMel(22050, 40, n_fft=n_fft, power=power, backend=name) for name in ("cuda", "portable")
    )
    wave, lengths = noise(3, 40000), torch.tensor([40000, 12345, 0])
    ours = values_and_gradients(fused.cuda(), wave.cuda(), lengths)
    single, double = (values_and_gradients(portable, x, lengths) for x in (wave, wave.double()))
    for result, rounded, expected in zip(ours, single, double):
        assert relative_error(result, expected) <= max(3 * relative_error(rounded, expected), 1e-4)


def masked_round_trip(n_fft, backend, device):
    """A step that gives the samples and their gradient."""
    stft = melfront.STFT(n_fft=n_fft, power=None, backend=backend).to(device)
    istft = melfront.ISTFT(n_fft=n_fft, backend=backend).to(device)
    mask = torch.rand(n_fft // 2 + 1, 1, generator=torch.Generator().manual_seed(0)).to(device)
    lengths = torch.tensor([16000, 9000, 1, 0], device=device)

    def step(wave):
        restored = istft(mask * stft(wave, lengths), lengths, 16000)
        return restored.detach(), *torch.autograd.grad(restored.square().sum(), wave)

    return step


@pytest.mark.filterwarnings("error:melfront takes a slower path")
def test_auto_takes_the_cuda_kernels_for_the_complex_spectrum_and_its_inverse():
    stft, istft = melfront.STFT(n_fft=512, power=None).cuda(), melfront.ISTFT(n_fft=512).cuda()
    wave = noise(4, 16000).cuda().requires_grad_()
    for choice in (stft.explain_backend(wave), istft.explain_backend(stft(wave))):
        assert choice.backend == "cuda", choice.reason


@pytest.mark.parametrize("n_fft", [512, 551, 1102])
def test_a_masked_round_trip_in_a_graph(n_fft):
    step, wave = masked_round_trip(n_fft, "cuda", "cuda"), noise(4, 16000).cuda().requires_grad_()
    graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        step(wave)
    with torch.cuda.graph(graph, stream=stream):
        captured = step(wave)
    wave.data.mul_(-2)
    graph.replay()
    assert all(map(torch.equal, captured, step(wave)))
    expected = masked_round_trip(n_fft, "portable", "cpu")(wave.detach().cpu().double().requires_grad_())
    for result, right in zip(captured, expected, strict=True):
        assert relative_error(result, right) < 1e-5
