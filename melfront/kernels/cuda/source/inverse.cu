// The inverse STFT in one launch, with no atomics. See complex.cuh.
//
// A tile gives the STRIDE samples from its start to the next tile's, and carries the rest of its frames over to the
// tiles after it. So a block takes a run of neighbouring tiles, and first repeats the few that reach into that run.
// Each sample's terms are added in the same order, wherever the run starts.
#include "complex.cuh"
#include "envelope.cuh"

constexpr int STRIDE = FRAMES * HOP;
constexpr int CARRIED = most(WIN - HOP, 0);       // samples by which a tile's frames reach past its stride
constexpr int REACH = ceil_div(CARRIED, STRIDE);  // the same in tiles
static_assert(sizeof(Work) <= SHARED_BYTES);

// The sum of the tile's frames, `place` samples after its start.
inline float sum_of_frames(Work& work, unsigned place) {
    const int latest = least(place / HOP, FRAMES - 1), n = place - latest * HOP;
    float sum = 0;
#pragma unroll
    for (int back = 0; back < least(Envelope::DEPTH, FRAMES); ++back)
        if (back <= latest && n + back * HOP < WIN) sum += work.sample_grad(latest - back)[n + back * HOP];
    return sum;
}

// Gives the finished sum at `place`, below STRIDE, and moves the carried sums at place + k STRIDE on by one tile.
// A thread has the same places in every tile, so it reads only what it has written itself.
inline float finish_and_carry(Work& work, bool has_frames, float* carried, bool has_carried, int place) {
    const auto sum_at = [&](int at) {
        return (has_frames ? sum_of_frames(work, at) : 0) + (has_carried && at < CARRIED ? carried[at] : 0);
    };
    const float finished = sum_at(place);
#pragma unroll 1
    for (int at = place; at < CARRIED; at += STRIDE) carried[at] = sum_at(at + STRIDE);
    return finished;
}

extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS) melfront_inverse(
    const float2* __restrict__ spectrum,    // (batch, frames, BINS), with these three pitches
    long long item_pitch, long long frame_pitch, unsigned bin_pitch,
    const long long* __restrict__ lengths,  // (batch), or null
    int batch, int samples, int frames,
    int first_tile, int tiles,              // these reach every sample of an item, whether or not a frame holds it
    const float* __restrict__ window,       // (WIN)
    float* __restrict__ scratch,            // (blocks, WIN)
    float* __restrict__ wave                // (batch, samples)
) {
    Work& work = as<Work>(dynamic_shared_memory());
    const Envelope envelope = Envelope::of(window);
    Column column(window);
    envelope.divide_window(column);
    float* carried = scratch + (long long)blockIdx.x * WIN;

    const long long all_tiles = (long long)batch * tiles, run_start = all_tiles * blockIdx.x / gridDim.x;
    int left = all_tiles * (blockIdx.x + 1) / gridDim.x - run_start;
    for (int item = run_start / tiles, skipped = run_start % tiles; left > 0; ++item, skipped = 0) {
        // The part of the run that lies in this item.
        const int first = first_tile + skipped, count = least(left, tiles - skipped);
        const Extent extent = extent_of(lengths, item, samples, frames);
        left -= count;

#pragma unroll 1
        for (int tile = first - REACH; tile < first + count; ++tile) {
            const int first_frame = tile * FRAMES, start = first_frame * HOP - LEAD;
            const bool has_frames = tile >= 0 && first_frame < extent.frames;
            const bool needs_correction = !Envelope::is_periodic(first_frame, FRAMES, extent.frames);
            const float2* bins = spectrum + item * item_pitch;
            if (has_frames) synthesise(work, column, bins, frame_pitch, bin_pitch, first_frame, extent.frames);
#pragma unroll 1
            for (int place = threadIdx.x; place < STRIDE; place += THREADS) {
                float value = finish_and_carry(work, has_frames, carried, tile > first - REACH, place);
                const int sample = start + place;
                if (tile < first || unsigned(sample) >= unsigned(samples)) continue;
                if (sample >= extent.stored)
                    value = 0;
                else if (needs_correction)
                    value *= envelope.correction(first_frame, place, extent.frames);
                wave[(long long)item * samples + sample] = value;
            }
            __syncthreads();
        }
    }
}
