"""A stream gives the offline frames, as early as it can."""

import io
import itertools

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import melfront
from melfront.presets import CLASSICS
from tests.helpers import clip, max_error, noise


def streamed(stream, wave, sizes):
    pieces, start = [], 0
    for size in itertools.cycle(sizes):
        if start >= wave.shape[-1]:
            return torch.cat([*pieces, stream.flush()], -1)
        pieces.append(stream.push(wave[..., start : start + size]))
        start += size


@pytest.mark.parametrize("name", CLASSICS)
def test_presets_give_the_offline_frames(name):
    module = melfront.MFCC.preset(name, top_db=None)
    stream, wave = melfront.Stream(module), clip()[:9001]
    for sizes in ([160], [2560], [1, 0, 7, 3000, 333], [1] * 700 + [5000]):
        assert max_error(streamed(stream, wave, sizes), module(wave)) <= (1e-4 if name == "logan" else 0)


@settings(max_examples=200)
@given(
    st.fixed_dictionaries(
        {
            "win_length": st.integers(17, 64),
            "hop_length": st.integers(1, 90),
            "framing": st.sampled_from(["center", "valid", "snip", "midpoint", "cover", "causal"])
            | st.tuples(st.integers(-100, 200), st.integers(-200, 300)),
            "pad_mode": st.sampled_from(["constant", "reflect", "symmetric", "replicate"]),
            "drop_last": st.booleans(),
            "pad": st.sampled_from([0, 0, 9]),
            "preemphasis": st.sampled_from([0, 0.9]),
            "dither": st.sampled_from([0, 0.01]),
            "duration": st.none() | st.integers(1, 500).map(lambda samples: samples / 8000),
            "power_offset": st.sampled_from([0, 0.1]),
        }
    ),
    st.integers(1, 500),
    st.lists(st.integers(1, 100), min_size=1, max_size=4),
)
def test_any_framing(options, samples, sizes):
    module, wave = melfront.LogMel(8000, 5, n_fft=64, window="hamming", dither_seed=5, **options), noise(2, samples)
    assert max_error(streamed(melfront.Stream(module), wave, sizes), module(wave)) < 1e-3


def test_a_duration_ends_the_signal():
    module, wave = melfront.LogMel.preset("whisper", top_db=None, duration=0.5), clip()[:9000]
    stream = melfront.Stream(module)
    assert max_error(stream.push(wave[:8100]), module(wave)) < 1e-4
    assert (stream.push(wave[8100:]).shape[-1], stream.flush().shape[-1]) == (0, 0)
    assert max_error(stream.flush(), module(wave[:0])) < 1e-4
    step = torch.jit.script(melfront.StreamStep(module))
    first, state = step(wave[:3000], step.initial_state())
    assert max_error(torch.cat([first, step(wave[3000:4000], state, True)[0]], -1), module(wave[:4000])) < 1e-3


def test_dither_follows_the_modules_mode():
    module, silence = melfront.LogMel(16000, dither=0.01, dither_seed=1, dither_in_eval=False), torch.zeros(2000)
    stream = melfront.Stream(module)
    assert max_error(streamed(stream, silence, [300]), module(silence)) < 1e-3
    assert module(silence).min() > -90
    module.eval()
    assert max_error(streamed(stream, silence, [300]), torch.full((40, 13), -100)) < 1e-4


@pytest.mark.parametrize("samples", [700, 20000])
@pytest.mark.parametrize(
    "stages",
    [
        lambda: [melfront.LogCompression(), melfront.DCT(), melfront.Deltas()],
        lambda: [melfront.PCEN(), melfront.Deltas(style="kaldi"), melfront.CMVN(window=30, min_window=10)],
        lambda: [melfront.LogCompression(), melfront.CMVN(window=20, center=True), melfront.CMVN(mean=[1.0] * 40)],
    ],
)
def test_later_stages(stages, samples, backend):
    module, wave = melfront.Pipeline(melfront.MelSpectrogram(16000, backend=backend), *stages()), noise(2, samples)
    for sizes in ([160], [1, 2000, 37]):
        assert max_error(streamed(melfront.Stream(module), wave, sizes), module(wave)) < 1e-3


STACKS = st.builds(
    lambda size, stride, left, edge: melfront.StackFrames(size, stride, left=left % size * (edge != "drop"), edge=edge),
    st.integers(1, 7),
    st.integers(1, 7),
    st.integers(0, 6),
    st.sampled_from(["drop", "zeros", "replicate"]),
)
PADDINGS = st.builds(melfront.PadFrames, st.integers(1, 30), fill=st.just(0.5)) | st.builds(
    melfront.PadFrames, multiple=st.integers(1, 7), round_down=st.booleans(), fill=st.just(-2)
)


@settings(max_examples=120)
@given(
    st.lists(STACKS | PADDINGS | st.builds(melfront.Deltas, st.just(1)), min_size=1, max_size=3),
    st.integers(0, 1500),
    st.lists(st.integers(10, 300), min_size=1, max_size=3),
)
def test_stages_that_change_the_frame_count(stages, samples, sizes):
    module, wave = melfront.Pipeline(melfront.LogMel(8000, 3, n_fft=64, hop_length=32), *stages), noise(2, samples)
    stream = melfront.Stream(module)
    assert stream.push(wave[:, :0]).shape[-1] == 0
    assert max_error(streamed(stream, wave, sizes), module(wave)) < 1e-3


@settings(max_examples=40)
@given(
    st.lists(
        STACKS
        | PADDINGS.filter(lambda stage: not stage.frames)
        | st.builds(melfront.Deltas, st.just(1))
        | st.builds(melfront.CMVN, window=st.integers(1, 9), min_window=st.integers(1, 9), center=st.booleans()),
        max_size=3,
    ),
    st.sampled_from(["center", "snip", "causal"]),
    st.sampled_from(["constant", "reflect"]),
)
def test_a_stream_states_its_first_frame(stages, framing, pad_mode):
    front_end = melfront.LogMel(8000, 3, n_fft=64, hop_length=32, framing=framing, pad_mode=pad_mode)
    stream = melfront.Stream(melfront.Pipeline(front_end, *stages))
    assert stream.push(noise(stream.first_frame_at - 1)).shape[-1] == 0
    assert stream.push(noise(1)).shape[-1] > 0


def test_a_spectrogram_streams():
    layer, wave = melfront.STFT(16000, dither=0.1, dither_seed=2), noise(2, 2000)
    assert max_error(streamed(melfront.Stream(layer), wave, [300]), layer(wave)) < 1e-4


def test_stacks_come_as_soon_as_they_are_complete():
    stages = melfront.StackFrames(3, 2, left=1, edge="replicate"), melfront.Deltas(1, 1), torch.nn.Dropout().eval()
    stream = melfront.Stream(melfront.Pipeline(melfront.MFCC(16000), *stages))
    arrivals = [count for count in range(20, 1400, 20) if stream.push(noise(20)).shape[-1]]
    assert arrivals == [680, 1000, 1320]  # the first delta needs stack 1, which ends with frame 3
    assert (stream.latency, stream.step.first_frame_at) == (400 + 3 * 160, 680)


def test_frames_come_as_soon_as_they_are_complete():
    stream = melfront.Stream(torch.nn.Sequential(melfront.MFCC(16000), melfront.Deltas()))
    arrivals = [count for count in range(1, 1200) if stream.push(noise(1)).shape[-1]]
    assert arrivals == [840, 1000, 1160]  # half a window, then four more frames for the deltas
    assert (stream.latency, stream.step.first_frame_at) == (400 + 640, 840)


def test_memory_is_constant_and_reset_forgets():
    stream = melfront.Stream(
        melfront.Pipeline(
            melfront.MFCC(16000, learnable=True), melfront.Deltas(), melfront.CMVN(window=20, min_window=1)
        )
    )
    chunk, sizes = noise(1600), []
    first = stream.push(chunk)
    for _ in range(50):
        assert not stream.push(chunk).requires_grad
        sizes.append(sum(state[0].untyped_storage().nbytes() for state in stream._state))
    assert sizes[5] == sizes[-1]
    stream.reset()
    assert torch.equal(stream.push(chunk), first)
    with pytest.raises(ValueError, match="the stream began as"):
        stream.push(noise(2, 100))


def test_a_reused_buffer_and_int16():
    module, wave, buffer = melfront.MFCC(16000), (clip()[:3000] * 32768).short(), torch.empty(100)
    stream = melfront.Stream(module)
    assert stream.flush().shape == (13, 0)
    pieces = [stream.push(buffer.copy_(chunk / 32768)) for chunk in wave.split(100)]
    assert torch.equal(torch.cat([*pieces, stream.flush()], -1), streamed(stream, wave, [100]))


@pytest.mark.parametrize(
    ("build", "way_out"),
    [
        (lambda: melfront.LogMel.preset("whisper"), "top_db=None"),
        (lambda: melfront.Pipeline(melfront.MFCC(16000), melfront.CMVN()), "sliding window"),
        (lambda: melfront.from_htk({"TARGETKIND": "MFCC_E"}), "energy_top_db=None"),
    ],
)
def test_whole_clip_settings_are_refused(build, way_out):
    with pytest.raises(ValueError, match=way_out):
        melfront.Stream(build())


def test_the_scripted_step():
    stages = melfront.PCEN(), melfront.DCT(23), melfront.Deltas(), melfront.CMVN(window=20, min_window=5)
    stages += melfront.StackFrames(3, 2, left=1, edge="zeros"), melfront.PadFrames(multiple=8, fill=1)
    module, wave = melfront.Pipeline(melfront.MelSpectrogram.preset("kaldi", snip_edges=False), *stages), noise(2, 9000)
    torch.jit.save(torch.jit.script(melfront.StreamStep(module)), file := io.BytesIO())
    step = torch.jit.load(io.BytesIO(file.getvalue()))
    state, pieces = step.initial_state(), []
    for start in range(0, 9000, 300):
        frames, state = step(wave[:, start : start + 300], state, start == 8700)
        pieces.append(frames)
    assert max_error(torch.cat(pieces, -1), module(wave)) < 1e-3
