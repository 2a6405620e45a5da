// From the frames' gradients to the waveform's, with no atomics. A tile sums its own frames into a span, in global
// memory. A second launch gives each sample the sum of the spans that cover it and its mirror images.
#pragma once
#include "fft.cuh"

constexpr int STEP = least(HOP, WIN);  // from frame to frame in a span, which leaves out any gaps between frames
constexpr int SPAN = (FRAMES - 1) * STEP + WIN;
constexpr int STRIDE = FRAMES * HOP;  // from tile to tile in the signal

inline void overlap_add(float* __restrict__ span, Work& work) {
    constexpr int WIDTH = STEP % 4 == 0 && WIN % 4 == 0 ? 4 : 1, DEPTH = least(ceil_div(WIN, STEP), FRAMES);
    using Samples = Run<float, WIDTH>;
#pragma unroll 1
    for (unsigned place = threadIdx.x * WIDTH; place < SPAN; place += THREADS * WIDTH) {
        const int latest = least(place / STEP, FRAMES - 1), n = place - latest * STEP;
        Samples sums = as<Samples>(work.sample_grad(latest) + n);
#pragma unroll
        for (int back = 1; back < DEPTH; ++back) {
            if (back > latest || n + back * STEP >= WIN) continue;
            const auto terms = as<Samples>(work.sample_grad(latest - back) + n + back * STEP);
#pragma unroll
            for (int i = 0; i < WIDTH; ++i) sums[i] += terms[i];
        }
        as<Samples>(span + place) = sums;
    }
}

// One item's spans.
struct Spans : Extent {
    const float* __restrict__ values;

    // The gradient `place` samples after a tile's start, for 0 <= place < STRIDE.
    float in_tile(int tile, unsigned place) const {
        if (HOP > WIN) place = place % HOP < WIN ? place / HOP * WIN + place % HOP : SPAN;
        const float* own = values + (long long)tile * SPAN + place;
        float sum = 0;
#pragma unroll 4
        for (int back = 0; back < ceil_div(SPAN, STRIDE); ++back)
            if (unsigned(tile - back) < unsigned(ceil_div(frames, FRAMES)) && place + back * STRIDE < SPAN)
                sum += own[back * (STRIDE - SPAN)];
        return sum;
    }

    // The frames cover these indices, which count from the start of the PAD zeros.
    static constexpr int FIRST_COVERED = PAD - LEAD;
    int covered_stop() const { return FIRST_COVERED + (frames - 1) * HOP + WIN; }

    float sum_over(int first, int stop, int step) const {
        float sum = 0;
#pragma unroll 1
        for (int index = most(first, FIRST_COVERED); index < least(stop, covered_stop()); index += step)
            sum += in_tile(unsigned(index - FIRST_COVERED) / STRIDE, unsigned(index - FIRST_COVERED) % STRIDE);
        return sum;
    }

    // The gradient of a sample of the pre-emphasised signal: the adjoint of Signal::at.
    float with_images(int sample) const {
        if (sample >= size) return 0;
        const int index = sample + PAD, last = padded_size() - 1;
        if (PAD_MODE == PadMode::constant) return sum_over(index, index + 1, 1);
        if (PAD_MODE == PadMode::replicate) {
            const int first = index == 0 ? least(FIRST_COVERED, 0) : index;
            return sum_over(first, index == last ? covered_stop() : index + 1, 1);
        }
        const auto repeats_of = [&](int phase) {
            return sum_over(FIRST_COVERED + modulo(phase - FIRST_COVERED, period()), covered_stop(), period());
        };
        const bool is_own_image = PAD_MODE == PadMode::reflect && (index == 0 || index == last);
        return repeats_of(index) + (is_own_image ? 0 : repeats_of(-index - (PAD_MODE == PadMode::symmetric)));
    }

    // Whether the samples from `first` to `last` are all stored, and none has an image.
    bool is_plain(int first, int last) const {
        if (first < 0 || last >= stored) return false;
        if (PAD_MODE == PadMode::constant) return true;
        return first + PAD > most(-FIRST_COVERED, 0) &&
               last + PAD < padded_size() - 2 - most(covered_stop() - padded_size(), 0);
    }
};

// A block takes the STRIDE samples from one tile's start to the next's.
extern "C" __global__ void __launch_bounds__(GATHER_THREADS) melfront_gather(
    const float* __restrict__ all_spans,    // (batch, tiles, SPAN)
    const long long* __restrict__ lengths,  // (batch), or null
    int samples, int tiles,
    int first_tile, int blocks_per_item,    // these reach every sample, whether or not a frame holds it
    Sample* __restrict__ wave_grad          // (batch, samples)
) {
    const int item = blockIdx.x / blocks_per_item, tile = first_tile + int(blockIdx.x % blocks_per_item);
    const Spans spans{Extent(lengths, item, samples), all_spans + (long long)item * tiles * SPAN};
    const int start = tile * STRIDE - LEAD;
    Sample* out = wave_grad + (long long)item * samples + start;

    if (spans.is_plain(start, start + STRIDE)) {
#pragma unroll 16
        for (int first = 0; first < STRIDE; first += GATHER_THREADS) {
            const int place = first + threadIdx.x % GATHER_THREADS;
            if (place >= STRIDE) break;
            float value = spans.in_tile(tile, place);
            if (SIGNAL_EMPHASIS != 0)
                value -= SIGNAL_EMPHASIS *
                         (place + 1 < STRIDE ? spans.in_tile(tile, place + 1) : spans.in_tile(tile + 1, 0));
            assign(out[place], value);
        }
    } else {
#pragma unroll 1
        for (int place = most(-start, 0) + threadIdx.x; place < least(STRIDE, samples - start);
             place += GATHER_THREADS) {
            float value = 0;
            if (start + place < spans.stored) {
                value = spans.with_images(start + place);
                if (SIGNAL_EMPHASIS != 0) value -= SIGNAL_EMPHASIS * spans.with_images(start + place + 1);
            }
            assign(out[place], value);
        }
    }
}
