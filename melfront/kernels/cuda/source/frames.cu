// The stages that only move frames: stacking and padding. The frame counts are here too.
#include "counting.cuh"

// Stack u holds the `size` frames from u * stride - left.
struct Stacking {
    int rows, stacks, size, by_row;

    // Where a row's values at one position of the stacks begin, in (items, size * rows, stacks).
    long long place(const Row& row, int position) const {
        const long long within = by_row ? (long long)row.index * size + position : (long long)position * rows + row.index;
        return ((long long)row.item * size * rows + within) * stacks;
    }
};

// A block fills all the positions of its stacks, so the frames that one position skips are in the cache for the next.
extern "C" __global__ void __launch_bounds__(THREADS) melfront_stack_frames(
    const long long* __restrict__ counts,  // (items), or null
    int rows, int frames, int stacks, int size, int stride, int left, int slack, int replicate, int by_row,
    const float* __restrict__ features,    // (items, rows, frames)
    float* __restrict__ output             // (items, size * rows, stacks)
) {
    const RowTile tile(counts, rows, frames, stacks);
    const Stacking stacking{rows, stacks, size, by_row};
    const int own_stacks = CountRule{slack, stride, 0}.of(tile.count);
    const float* values = tile.of(features, frames);
    for (int position = 0; position < size; ++position) {
        float* result = output + stacking.place(tile, position);
        tile.for_each_column([&](int stack) {
            const int t = stack * stride - left + position, nearest = least(most(t, 0), tile.count - 1);
            result[stack] = stack < own_stacks && (replicate || t == nearest) ? values[nearest] : 0;
        });
    }
}

// Each frame gathers from the stacks that hold it. A repeated end frame also stands for the frames beyond it.
extern "C" __global__ void __launch_bounds__(THREADS) melfront_stack_frames_adjoint(
    const long long* __restrict__ counts,   // (items), or null
    int rows, int frames, int stacks, int size, int stride, int left, int slack, int replicate, int by_row,
    const float* __restrict__ output_grad,  // (items, size * rows, stacks)
    float* __restrict__ features_grad       // (items, rows, frames)
) {
    const RowTile tile(counts, rows, frames, frames);
    const Stacking stacking{rows, stacks, size, by_row};
    const int own_stacks = CountRule{slack, stride, 0}.of(tile.count);
    float* result = tile.of(features_grad, frames);
    tile.for_each_column([&](int t) {
        // These two count from the start of stack 0.
        const int first = replicate && t == 0 ? 0 : t + left;
        const int last = t + left + (replicate && t == tile.count - 1 ? size : 0);
        float sum = 0;
#pragma unroll 1
        for (int stack = t < tile.count ? least(last / stride, own_stacks - 1) : -1; stack >= 0; --stack) {
            const int start = stack * stride;
            if (start + size <= first) break;
#pragma unroll 1
            for (int position = most(first - start, 0); position <= least(last - start, size - 1); ++position)
                sum += output_grad[stacking.place(tile, position) + stack];
        }
        result[t] = sum;
    });
}

// From rows of one width to rows of another. With the widths swapped and no fill, this is its own adjoint.
extern "C" __global__ void __launch_bounds__(THREADS) melfront_pad_frames(
    const long long* __restrict__ counts,  // (items), or null
    int rows, int frames, int from_width, int to_width, int fixed, int multiple, int slack, float fill, int fill_batch,
    const float* __restrict__ from,        // (items, rows, from_width)
    float* __restrict__ to                 // (items, rows, to_width)
) {
    const RowTile tile(counts, rows, frames, to_width);
    const int padded = fixed > 0 ? fixed : CountRule{slack, multiple, 0}.of(tile.count) * multiple;
    const int kept = least(tile.count, padded), filled = fill_batch ? to_width : padded;
    const float* values = tile.of(from, from_width);
    float* result = tile.of(to, to_width);
    tile.for_each_column([&](int t) { result[t] = t < kept ? values[t] : t < filled ? fill : 0; });
}

extern "C" __global__ void __launch_bounds__(THREADS) melfront_frame_counts(
    const long long* __restrict__ lengths,  // (items)
    int items, int slack, int step, int fewest, int multiple, int fixed, int never_more,
    long long* __restrict__ counts          // (items)
) {
    constexpr long long LONGEST = 1LL << 62;  // so that nothing overflows
    const unsigned item = blockIdx.x * THREADS + threadIdx.x;
    if (item >= items) return;
    const long long length = lengths[item] < 0 ? 0 : lengths[item] < LONGEST ? lengths[item] : LONGEST;
    const long long count = fixed >= 0 ? fixed : CountRule{slack, step, fewest}.of(length) * multiple;
    counts[item] = never_more && length < count ? length : count;
}
