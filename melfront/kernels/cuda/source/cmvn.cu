// CMVN over a whole item, and with fixed statistics. Only an item's `top` rows are normalised; the rest are copied.
#include "moments.cuh"

inline Pair sum_over_block(Pair sums, float (&scratch)[2][WARPS]) {
    return {over_block<Sum>(sums.first, scratch[0]), over_block<Sum>(sums.second, scratch[1])};
}

inline Moments moments_of(const float* __restrict__ values, int count, Scaling scaling) {
    __shared__ float scratch[2][WARPS];
    const float pivot = pivot_of(values, count);
    Pair sums{};
#pragma unroll 4
    for (int t = threadIdx.x; t < count; t += THREADS) sums = sums + with_square(values[t] - pivot);
    return Moments(pivot, sum_over_block(sums, scratch), count, scaling);
}

template <typename Value>
inline void write_row(float* __restrict__ row, int count, int frames, Value value_at) {
#pragma unroll 4
    for (int t = threadIdx.x; t < frames; t += THREADS) row[t] = t < count ? value_at(t) : 0;
}

// A block takes a row. Its second reading of the row comes from the cache.
extern "C" __global__ void __launch_bounds__(THREADS) melfront_cmvn(
    const long long* __restrict__ counts,  // (items), or null
    int rows, int frames, int top, int variance, int unbiased, float floor, float inside, float outside,
    const float* __restrict__ features,    // (items, rows, frames)
    float* __restrict__ output             // (items, rows, frames)
) {
    const Row row(blockIdx.x, counts, rows, frames);
    const float* values = row.of(features, frames);
    float* result = row.of(output, frames);
    if (row.index >= top || row.count == 0) return write_row(result, row.count, frames, [&](int t) { return values[t]; });
    const Moments moments = moments_of(values, row.count, {variance, unbiased, floor, inside, outside});
    write_row(result, row.count, frames, [&](int t) { return moments.centred(values[t]) * moments.scale; });
}

extern "C" __global__ void __launch_bounds__(THREADS) melfront_cmvn_adjoint(
    const long long* __restrict__ counts,   // (items), or null
    int rows, int frames, int top, int variance, int unbiased, float floor, float inside, float outside,
    const float* __restrict__ features,     // (items, rows, frames)
    const float* __restrict__ output_grad,  // (items, rows, frames)
    float* __restrict__ features_grad       // (items, rows, frames)
) {
    __shared__ float scratch[2][WARPS];
    const Row row(blockIdx.x, counts, rows, frames);
    const float *values = row.of(features, frames), *grads = row.of(output_grad, frames);
    float* result = row.of(features_grad, frames);
    if (row.index >= top || row.count == 0) return write_row(result, row.count, frames, [&](int t) { return grads[t]; });

    // Without the variance the stage is linear, and its gradient needs no features.
    const Scaling scaling{variance, unbiased, floor, inside, outside};
    const Moments moments = variance ? moments_of(values, row.count, scaling) : Moments(0, {}, 1, scaling);
    const auto centred = [&](int t) { return variance ? moments.centred(values[t]) : 0; };
    Pair sums{};  // of g, and of g y
#pragma unroll 4
    for (int t = threadIdx.x; t < row.count; t += THREADS)
        sums = sums + Pair{grads[t], grads[t] * (centred(t) * moments.scale)};
    sums = sum_over_block(sums, scratch);
    const float mean_grad = sums.first / row.count, pull = sums.second * moments.pull;
    write_row(result, row.count, frames, [&](int t) { return (grads[t] - mean_grad - pull * centred(t)) * moments.scale; });
}

// With no means, this is its own adjoint.
extern "C" __global__ void __launch_bounds__(THREADS) melfront_fixed_cmvn(
    const long long* __restrict__ counts,  // (items), or null
    int rows, int frames, int top, int per_row,
    const float* __restrict__ means,       // (top) if per_row, and else (1); or null
    const float* __restrict__ deviations,  // likewise
    const float* __restrict__ features,    // (items, rows, frames)
    float* __restrict__ output             // (items, rows, frames)
) {
    const RowTile tile(counts, rows, frames, frames);
    const int which = per_row ? tile.index : 0;
    const float mean = means && tile.index < top ? means[which] : 0;
    const float deviation = tile.index < top ? deviations[which] : 1;
    const float* values = tile.of(features, frames);
    float* result = tile.of(output, frames);
    tile.for_each_column([&](int t) { result[t] = t < tile.count ? (values[t] - mean) / deviation : 0; });
}
