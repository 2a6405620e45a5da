// What the complex STFT and its inverse share. analysis.cu computes the STFT, and synthesis.cu its adjoint, which is
// its gradient. The inverse, in inverse.cu, is that adjoint but for two factors: each bin is weighted as in an inverse
// real FFT, and each sample is divided by the envelope (envelope.cuh). So analysis.cu gives the inverse's gradient too.
#pragma once
#include "spectrum.cuh"
#include "turns.h"  // INSET_TURNS[bin] = exp(-2 pi i bin INSET / N_FFT), from butterflies.py

// A real bin loses any imaginary part. In the inverse, every other bin counts for its mirror image too.
inline float2 weighted(float2 z, bool is_real) {
    const float weight = !INVERSE ? 1 : is_real ? 1.0f / N_FFT : 2.0f / N_FFT;
    return {weight * z.x, is_real ? 0 : weight * z.y};
}

// The inverse is given its frames, and takes as many of them as an item's length makes, even if that length is above
// `samples`. It leaves out those that start after the last sample.
inline Extent extent_of(const long long* lengths, int item, int samples, int frames) {
    Extent extent(lengths, item, samples);
    if (INVERSE) {
        constexpr int ABOVE_ANY_SAMPLES = 1 << 30;
        if (lengths) frames = least(frames, Extent(lengths, item, ABOVE_ANY_SAMPLES).frames);
        extent.frames = least(frames, ceil_div(most(extent.stored + LEAD, 0), HOP));
    }
    return extent;
}

// Fills `last.X`, swapped, from the thread's frame. A warp takes neighbouring bins of neighbouring frames, which suits
// a spectrum that is stored frame by frame as well as one that is stored bin by bin.
inline void load_bins(LastButterfly& last, const float2* __restrict__ bins, unsigned bin_pitch) {
#pragma unroll
    for (int output = 0; output < LAST; ++output) {
        if (!last.owns(output)) continue;
        const unsigned bin = last.bin(output);
        float2 z = weighted(bins[(unsigned long long)bin * bin_pitch], last.is_real(output));
        if (INSET) z = times(z, conjugate(INSET_TURNS[bin]));
        last.X[output] = swapped(last.is_mirrored(output) ? conjugate(z) : z);
    }
}

// Leaves the tile's windowed frames in the work area. `bins` is the item's spectrum, of which `frames` frames are read.
inline void synthesise(Work& work, const Column& column, const float2* __restrict__ bins, long long frame_pitch,
                       unsigned bin_pitch, int first_frame, int frames) {
    LastButterfly last;
    last.X = {};
    const int frame = first_frame + last.slot.frame;
    if (last.exists() && frame < frames) load_bins(last, bins + frame * frame_pitch, bin_pitch);
    transform_adjoint(work, last, column);
}
