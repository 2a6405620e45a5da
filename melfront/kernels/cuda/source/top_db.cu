// top_db and the DCT after it, and their adjoint. An item's peak is known only once all its tiles are done, so these
// are launches of their own. Each item has `parts` blocks; a lane takes a frame, and a warp some rows.
// plan.cuh lists the constants.
#include "signal.cuh"

constexpr int ROW_WARPS = 8;

struct Part {
    int item, index, count, frames;
    Extent extent;
    const float* __restrict__ tile_peaks;

    Part(const long long* lengths, int samples, int frames, int parts, const float* all_peaks)
        : item(blockIdx.x / parts), index(blockIdx.x % parts), count(parts), frames(frames),
          extent(lengths, item, samples), tile_peaks(all_peaks + (long long)item * ceil_div(frames, FRAMES)) {}

    float item_peak() const {
        __shared__ float scratch[ROW_WARPS];
        float peak = BELOW_ANY_LOG;
        for (int tile = threadIdx.x; tile < ceil_div(extent.frames, FRAMES); tile += ROW_WARPS * WARP)
            peak = fmaxf(peak, tile_peaks[tile]);
        return over_block<Largest>(peak, scratch);
    }

    // In a tensor of (batch, rows, frames).
    long long place(int rows, int row, int frame) const { return ((long long)item * rows + row) * frames + frame; }

    template <typename Visit>
    void for_each_frame(int stop, Visit work) const {
#pragma unroll 1
        for (int frame = index * WARP + lane(); frame < stop; frame += count * WARP) work(frame);
    }
};

template <typename Visit>
inline void for_each_band(Visit work) {
#pragma unroll 5
    for (int first = 0; first < BANDS; first += ROW_WARPS)
        if (BANDS % ROW_WARPS == 0 || first + warp() < BANDS) work(first + warp());
}

extern "C" __global__ void __launch_bounds__(ROW_WARPS * WARP) melfront_top_db(
    const long long* __restrict__ lengths,  // (batch), or null
    int samples, int frames, int parts,
    const float* __restrict__ tile_peaks,   // (batch, tiles)
    const float* logs,                      // (batch, BANDS, frames)
    const float* __restrict__ dct,          // (COEFFICIENTS, BANDS)
    float* features                         // (batch, ROWS, frames); with no DCT, the same memory as `logs`
) {
    const Part part(lengths, samples, frames, parts, tile_peaks);
    const float lowest = part.item_peak() - LOG_SPAN;
    if (!HAS_DCT) {
        part.for_each_frame(part.extent.frames, [&](int frame) {
            for_each_band([&](int band) {
                float& value = features[part.place(BANDS, band, frame)];
                if (value < lowest) value = lowest;
            });
        });
        return;
    }
    constexpr int EACH = least(most(ceil_div(COEFFICIENTS, ROW_WARPS), 1), 4);
    part.for_each_frame(frames, [&](int frame) {
        for (int first = warp() * EACH; first < COEFFICIENTS; first += ROW_WARPS * EACH) {
            float sums[EACH] = {};
#pragma unroll 8
            for (int band = 0; band < BANDS; ++band) {
                const float value = logs[part.place(BANDS, band, frame)];
#pragma unroll
                for (int i = 0; i < EACH; ++i)
                    sums[i] = fmaf(dct[least(first + i, COEFFICIENTS - 1) * BANDS + band],
                                   value < lowest ? lowest : value, sums[i]);
            }
#pragma unroll
            for (int i = 0; i < EACH; ++i)
                if (first + i < COEFFICIENTS)
                    features[part.place(ROWS, first + i, frame)] = frame < part.extent.frames ? sums[i] + DCT_SHIFT : 0;
        }
    });
}

// What a part has found.
struct Tally {
    float peak;
    float raised_grad;  // the sum over the values that were raised, and so follow the peak
    float at_peak;      // how many values share that
};

// The gradient of the logarithms, but for the peak's share. Frames past an item's end are left unwritten.
extern "C" __global__ void __launch_bounds__(ROW_WARPS * WARP) melfront_top_db_adjoint(
    const long long* __restrict__ lengths,  // (batch), or null
    int samples, int frames, int parts,
    const float* __restrict__ tile_peaks,   // (batch, tiles)
    const float* __restrict__ logs,         // (batch, BANDS, frames)
    const float* __restrict__ dct,          // (COEFFICIENTS, BANDS)
    const float* __restrict__ features_grad,  // (batch, ROWS, frames)
    float* __restrict__ logs_grad,          // (batch, BANDS, frames)
    Tally* __restrict__ tallies             // (batch, parts)
) {
    __shared__ float scratch[2][ROW_WARPS];
    const Part part(lengths, samples, frames, parts, tile_peaks);
    Tally tally{part.item_peak(), 0, 0};
    part.for_each_frame(part.extent.frames, [&](int frame) {
        for_each_band([&](int band) {
            const long long place = part.place(BANDS, band, frame);
            float grad = HAS_DCT ? 0 : features_grad[place];
#pragma unroll 8
            for (int row = 0; row < COEFFICIENTS; ++row)
                grad = fmaf(dct[row * BANDS + band], features_grad[part.place(ROWS, row, frame)], grad);
            const bool is_raised = logs[place] < tally.peak - LOG_SPAN;
            logs_grad[place] = is_raised ? 0 : grad;
            if (is_raised) tally.raised_grad += grad;
            if (logs[place] == tally.peak) tally.at_peak += 1;
        });
    });
    tally.raised_grad = over_block<Sum>(tally.raised_grad, scratch[0]);
    tally.at_peak = over_block<Sum>(tally.at_peak, scratch[1]);
    if (threadIdx.x == 0) tallies[blockIdx.x] = tally;
}

extern "C" __global__ void __launch_bounds__(ROW_WARPS * WARP) melfront_peak_adjoint(
    const long long* __restrict__ lengths,  // (batch), or null
    int samples, int frames, int parts,
    const float* __restrict__ tile_peaks,   // (batch, tiles)
    const float* __restrict__ logs,         // (batch, BANDS, frames)
    float* __restrict__ logs_grad,          // (batch, BANDS, frames)
    const Tally* __restrict__ all_tallies   // (batch, parts)
) {
    const Part part(lengths, samples, frames, parts, tile_peaks);
    const Tally* tallies = all_tallies + (long long)part.item * parts;
    if (tallies[part.index].at_peak == 0) return;
    float raised_grad = 0, at_peak = 0;
    for (int other = lane(); other < parts; other += WARP)
        raised_grad += tallies[other].raised_grad, at_peak += tallies[other].at_peak;
    const float peak = tallies[0].peak, share = over_warp<Sum>(raised_grad) / over_warp<Sum>(at_peak);
    part.for_each_frame(part.extent.frames, [&](int frame) {
        if (part.tile_peaks[frame / FRAMES] != peak) return;
        for_each_band([&](int band) {
            const long long place = part.place(BANDS, band, frame);
            if (logs[place] == peak) logs_grad[place] += share;
        });
    });
}
