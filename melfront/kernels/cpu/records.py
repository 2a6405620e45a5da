"""The records through which Python instructs the kernel: a `Job` for all threads, and a `Tile` for each.

A row is one vector: one value for each of a tile's frames. Tables of indices and offsets are int32.
"""

import ctypes
from ctypes import Structure

from numba import types

from melfront.config.plan import PAD_MODES
from melfront.kernels.cpu.fields import Address, Count, Flag, Float, Index, Offset, numba_type, reader, record
from melfront.kernels.cpu.vector import integer, pointer

CONSTANT, SYMMETRIC, REPLICATE = map(PAD_MODES.index, ("constant", "symmetric", "replicate"))
MAX_ARGUMENTS = 5


class Step(Structure):
    """One call of a stage: its address, and its own arguments in order. A null address ends a list of steps."""

    _fields_ = [("stage", ctypes.c_int64), ("arguments", ctypes.c_int64 * MAX_ARGUMENTS)]


# How the work is cut up


@record
class Queue(Structure):
    """A chunk is a run of one item's tiles. A task is a run of chunks, and is what a thread claims."""

    next_task: Index  # threads advance these two atomically, so they must stay first
    next_thread: Index
    n_tasks: Count
    item_chunks: Count  # of an item that fills its row of the batch
    chunk_frames: Count  # an item's last chunk takes the remainder too
    parity: Index  # an item's chunk c runs if c & parity_mask == parity
    parity_mask: Index


@record
class StepLists(Structure):
    chunk: Address  # run before a chunk's tiles
    tile: Address
    silent_tile: Address  # run in place of `tile` where that would only repeat the tile before: both are silent
    task: Address  # run after a task's chunks


@record
class WorkAreas(Structure):
    """Each thread has a `Tile`, then a work area. That begins with the FFT's complex values, and these parts follow."""

    first_thread: Address
    thread_bytes: Count  # from one thread's `Tile` to the next's
    table: Offset  # see `SampleTable`
    column_sums: Offset  # of the sample table
    staging: Offset  # samples on their way into the table, or their gradient on its way out
    power: Offset  # see `Spectrum`
    before_bands: Offset  # the logarithm's loop starts its stores here, and a leading energy goes here
    bands: Offset  # a row for each band, then for their sums and differences; backward, the bands' gradient
    scratch: Offset  # the coefficients or their gradient, or the bands in float64's accuracy
    mean: Offset  # one row, which is zero unless the mean is removed
    energy: Offset  # one row
    energy_grad: Offset  # one row
    power_grad: Offset  # like `power`; before that, the log bands' gradient
    frame_grad: Offset  # a row for each sample of the frame
    slopes: Offset  # like `power`: |X|^(p - 2), for an exponent p other than 1 and 2
    level: Offset  # one row: the sum of |X|^2, for such an exponent


# The STFT


@record
class Framing(Structure):
    """The first nine are `FramePlan`'s."""

    win: Count
    hop: Count
    lead: Count
    slack: Count
    min_frames: Count
    pad: Count
    duration: Count
    signal_emphasis: Float
    pad_mode: Index  # in PAD_MODES
    overhang: Count  # the most samples that are mirrored at either end
    halo: Count  # a frame's gradient lands within so many samples after its start, or twice as many if mirrored


@record
class SampleTable(Structure):
    """The signal in columns of one hop; see stages/samples.py."""

    n_rows: Count  # the samples of a hop that any window holds, rounded up to whole vectors
    pitch: Count  # floats from one row to the next
    overlap: Count  # the columns after its first that a frame reaches
    sample_offsets: Address  # for each sample of the frame, floats from the table's origin


@record
class Preprocessing(Structure):
    """What is done to each frame on its own, before the window."""

    remove_dc: Flag
    emphasis: Float
    energy_gain: Float  # on the raw energy
    sample_offsets: Address  # for each sample of the frame, its offset in the work area
    runs: Address  # n_runs + 1 bounds of the runs of samples whose offsets step evenly, here and in the sample table
    n_runs: Count


@record
class Window(Structure):
    """In the order in which the FFT's first pass takes its inputs."""

    n_taps: Count
    taps: Address  # each input's index in the window, or -1 past its end
    values: Address  # float32
    values_float64: Address


@record
class Spectrum(Structure):
    """A row for each bin, with a few rows of zeros between them and a spare row after; see schedule.spectrum_rows."""

    n_bins: Count
    n_rows: Count  # without the spare one
    bin_rows: Address  # each bin's row
    row_bins: Address  # each row's bin, or -1
    exponent: Float  # of |X|
    offset: Float  # added to |X|^2
    prefetch_stride: Count  # the butterflies prefetch the next tile's samples, so many floats apart


# The filters, the logarithm and the DCT


@record
class Filters(Structure):
    """Four at a time, as the bands read them; see stages/packing.py."""

    n_bands: Count  # 0 for a spectrogram
    extents: Address  # for each four: their common width, then each one's first row of the spectrum
    packed: Address  # float32: for each four, their weights side by side, row after row
    n_packed: Count
    inverse_heights: Address  # float32: 1 over each filter's largest weight
    inverse_areas: Address  # float32: 1 over the sum of its weights; only for an exponent other than 1 and 2


@record
class FiltersByBin(Structure):
    """The same weights, as the spectrum's rows see them. In a bank of triangles a bin feeds two neighbouring bands."""

    first_bands: Address  # for each row, floats from band 0 to the first band that it feeds
    pairs: Address  # float32: for each row, its weights in that band and the next
    others: Address  # every other weight, as (floats from row 0, floats from band 0, float32 weight)
    n_others: Count
    routes: Address  # for each output of the FFT's last pass, a copy of its row's first band and pair
    route_rows: Address  # the row that each route stands for
    n_routes: Count


@record
class Logarithm(Structure):
    """The first five are `LogPlan`'s."""

    floor: Float
    offset: Float
    multiplier: Float
    shift: Float
    span: Float
    energy_floor: Float


@record
class DCT(Structure):
    """In blocks of coefficients; see stages/dct.py."""

    n_coefficients: Count
    shift: Float
    block_rows: Count
    symmetries: Address  # for each coefficient: even, odd or neither
    heads: Address  # for each block: its first input, its number of inputs, then its coefficients
    blocks: Address  # float32: the weights


# One call's tensors


@record
class Constants(Structure):
    """The layer's own tensors, in float32. `Window`, `Filters`, `FiltersByBin` and `DCT` are derived from them."""

    window: Address
    residual: Address
    weights: Address  # (bands, bins)
    dct: Address  # (coefficients, bands)
    snapshot: Address  # a copy of the four as they were last packed
    changed: Flag  # whether this call's differ from it


@record
class Batch(Structure):
    wave: Address  # float32 or int16
    wave_pitch: Count  # bytes from one item to the next
    lengths: Address  # int64
    n_items: Count
    n_samples: Count
    frame_counts: Address  # int64; for the inverse, whose frames need not follow from its samples
    out: Address  # (items, rows, frames): the features or, backward, their gradient
    n_rows: Count
    n_frames: Count
    logs: Address  # (items, bands, frames): log bands that wait for top_db's peak
    peaks: Address  # a vector for each chunk: its largest log band in each lane


@record
class Gradients(Structure):
    wave: Address  # (items, n_columns): of the pre-emphasised waveform; or the inverse's result
    n_columns: Count  # the samples, and one more where pre-emphasis carries the last into a duration's silence
    weights: Address  # (bands, bins)
    lane_sums: Address  # (threads, n_packed / 2, LANES): the packed weights' gradient in the task at hand
    task_sums: Address  # (tasks, n_packed)


@record
class ComplexBins(Structure):
    """A complex spectrum or its gradient, as (items, frames, bins, 2)."""

    values: Address
    item_pitch: Count  # in floats
    frame_pitch: Count
    bin_pitch: Count
    least_overlap: Float  # the inverse makes a sample 0 if its squared windows sum to no more


@record
class Job(Structure):
    """What all threads share."""

    queue: Queue  # must stay first
    steps: StepLists
    areas: WorkAreas
    framing: Framing
    table: SampleTable
    preprocessing: Preprocessing
    window: Window
    spectrum: Spectrum
    filters: Filters
    by_bin: FiltersByBin
    log: Logarithm
    dct: DCT
    constants: Constants
    batch: Batch
    grads: Gradients
    bins: ComplexBins


# Where one thread stands


@record
class Item(Structure):
    index: Index  # in the batch
    wave: Address
    length: Count  # the samples that are framed: its own, or the duration's
    n_stored: Count  # those of them that are in memory; the rest are silence
    n_frames: Count
    first_silent: Index  # the frames from this one on hold only that silence
    n_chunks: Count
    peak: Float  # its largest log band


@record
class Chunk(Structure):
    index: Index  # in the batch
    first: Index  # its frames in the item
    end: Index
    uncleared: Index  # the samples of the waveform's gradient that it has yet to clear
    uncleared_end: Index


@record
class Tile(Structure):
    """LANES frames of one chunk."""

    thread: Index
    task: Index
    item: Item
    chunk: Chunk
    first: Index  # its first frame in the item
    n_frames: Count  # LANES, or fewer at the item's end
    table: Offset  # the sample table's origin, which slides
    prefetch: Address  # the next of the following tile's samples to ask for
    first_lane: Index  # of the half of the lanes that a float64 pass works on


TILE_BYTES, STEP_BYTES = -(-ctypes.sizeof(Tile) // 64) * 64, ctypes.sizeof(Step)
STAGE_CONTEXT = numba_type(Job), numba_type(Tile), pointer  # what every stage takes before its own arguments
ENTRY = types.void(integer)  # a C function that takes a job's address

job_at, tile_at = reader(Job), reader(Tile)
