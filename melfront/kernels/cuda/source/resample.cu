// Polyphase resampling, with one filter for each item. The adjoint is the same sum with other tables, so it needs no
// atomics. dsp/polyphase.py defines the filters.
//
// A thread makes REPEATS outputs that lie a whole number of periods apart, and so reads each weight once for them all.
// Neighbouring threads make neighbouring outputs. Their samples overlap, and come from the first-level cache.
#include "common.cuh"

struct Filter {
    int step, phases, taps, lead, bias, offset;
    int stretch, hop;  // the outputs and the inputs between two outputs of one thread
};

// Written by resample.py: Sample, THREADS, REPEATS, IS_ADJOINT, FILTERS and filter_at(choice).
#include "resample_filters.cuh"

constexpr float SCALE = sizeof(Sample) == 2 ? 1.0f / 32768 : 1.0f;

inline long long scaled_up(long long count, int numerator, int denominator) {
    return (count * numerator + denominator - 1) / denominator;
}

inline Filter filter_of(const float* draws, int item) {
    return filter_at(FILTERS > 1 && draws ? pick(draws[item], FILTERS) : 0);
}

// Nothing has checked lengths that were already on the device, so they are clamped here.
inline long long samples_of(const long long* lengths, int item, long long limit) {
    const long long length = lengths ? lengths[item] : limit;
    return length < 0 ? 0 : length < limit ? length : limit;
}

extern "C" __global__ void __launch_bounds__(THREADS) melfront_resampled_lengths(
    const long long* __restrict__ lengths,  // (items), or null
    const float* __restrict__ draws,        // (items), or null
    long long* __restrict__ new_lengths,    // (items)
    long long samples, int items) {
    const int item = blockIdx.x * THREADS + threadIdx.x;
    if (item >= items) return;
    const Filter filter = filter_of(draws, item);
    new_lengths[item] = scaled_up(samples_of(lengths, item, samples), filter.phases, filter.step);
}

// In the adjoint, the source is the output's gradient and the target is the waveform's. `lengths` are the waveform's.
extern "C" __global__ void __launch_bounds__(THREADS) melfront_resample(
    const Sample* __restrict__ source,      // (items, source_width)
    const long long* __restrict__ lengths,  // (items), or null
    const float* __restrict__ draws,        // (items), or null
    const float* __restrict__ weights,
    float* __restrict__ target,             // (items, target_width)
    long long source_width, long long target_width, int blocks_per_item) {
    const int item = blockIdx.x / blocks_per_item;
    const unsigned thread = blockIdx.x % blocks_per_item * THREADS + threadIdx.x;
    const Filter filter = filter_of(draws, item);
    const long long length = samples_of(lengths, item, IS_ADJOINT ? target_width : source_width);
    const long long inputs = IS_ADJOINT ? scaled_up(length, filter.step, filter.phases) : length;
    const long long outputs = IS_ADJOINT ? length : scaled_up(length, filter.phases, filter.step);

    const unsigned group = thread / filter.stretch, slot = thread % filter.stretch;
    const long long output = group * (long long)(REPEATS * filter.stretch) + slot;
    float sums[REPEATS] = {};
    if (output < outputs) {
        const long long first = group * (long long)(REPEATS * filter.hop) - filter.lead +
                                (slot * (unsigned long long)filter.step + filter.bias) / filter.phases;
        const Sample* own = source + item * source_width;
        const float* weight = weights + filter.offset + slot % filter.phases;
        if (first >= 0 && first + (REPEATS - 1) * filter.hop + filter.taps <= inputs) {
#pragma unroll 8
            for (int tap = 0; tap < filter.taps; ++tap, weight += filter.phases)
#pragma unroll
                for (int repeat = 0; repeat < REPEATS; ++repeat)
                    sums[repeat] = fmaf(*weight, (own + first + repeat * filter.hop)[tap], sums[repeat]);
        } else {
#pragma unroll 1
            for (int tap = 0; tap < filter.taps; ++tap, weight += filter.phases)
#pragma unroll
                for (int repeat = 0; repeat < REPEATS; ++repeat) {
                    const long long place = first + repeat * filter.hop + tap;
                    if (place >= 0 && place < inputs) sums[repeat] = fmaf(*weight, own[place], sums[repeat]);
                }
        }
    }
#pragma unroll
    for (int repeat = 0; repeat < REPEATS; ++repeat) {
        const long long place = output + repeat * filter.stretch;
        if (place < target_width) target[item * target_width + place] = place < outputs ? SCALE * sums[repeat] : 0;
    }
}
