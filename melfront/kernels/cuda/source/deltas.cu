// Deltas of every order in one launch. A block holds a tile of a row in shared memory, with a margin of order * window
// frames on each side, and makes each order from the one before.
#include "rows.cuh"

// sum_q q (v[t + q] - v[t - q]) / (2 sum_q q^2)
template <typename Value>
inline float slope_at(int t, int window, Value value_at) {
    float sum = 0;
#pragma unroll 1
    for (int q = 1; q <= window; ++q) sum = fmaf(float(q), value_at(t + q) - value_at(t - q), sum);
    return __fdividef(sum, window * (window + 1) * (2 * window + 1) / 3);
}

// Frames `first` to `stop` of two orders, which take turns in shared memory.
struct Orders {
    int first, stop;

    Orders(const RowTile& tile, int margin) : first(tile.first - margin), stop(least(tile.stop, tile.count) + margin) {}

    float& at(int order, int t) const {
        return static_cast<float*>(dynamic_shared_memory())[order % 2 * (stop - first) + t - first];
    }
};

// The row of this order, in (items, (orders + 1) * rows, frames).
template <typename T>
inline T* row_of_order(T* tensor, const Row& row, int order, int orders, int rows, int frames) {
    return tensor + (((long long)row.item * (orders + 1) + order) * rows + row.index) * frames;
}

extern "C" __global__ void __launch_bounds__(THREADS) melfront_deltas(
    const long long* __restrict__ counts,  // (items), or null
    int rows, int frames, int orders, int window, int repeat_once,
    const float* __restrict__ features,    // (items, rows, frames)
    float* __restrict__ output             // (items, (orders + 1) * rows, frames)
) {
    const RowTile tile(counts, rows, frames, frames);
    const Orders held(tile, orders * window);
    const float* values = tile.of(features, frames);
    tile.for_each_column([&](int t) {
        for (int order = 0; order <= orders && t >= tile.count; ++order)
            row_of_order(output, tile, order, orders, rows, frames)[t] = 0;
    });
    if (tile.first >= tile.count) return;
    for (int order = 0; order <= orders; ++order) {
        float* result = row_of_order(output, tile, order, orders, rows, frames);
        const auto lower = [&](int s) { return held.at(order - 1, s); };
        const int spent = order * window;  // of each margin
#pragma unroll 2
        for (int t = held.first + spent + threadIdx.x; t < held.stop - spent; t += THREADS) {
            const int nearest = least(most(t, 0), tile.count - 1);
            const float value = order == 0 ? values[nearest] : slope_at(repeat_once ? t : nearest, window, lower);
            held.at(order, t) = value;
            if (t == nearest && t >= tile.first && t < tile.stop) result[t] = value;
        }
        __syncthreads();
    }
}

// The adjoint of a slope is minus the slope. That of repeating an end frame gives it all that falls beyond it.
extern "C" __global__ void __launch_bounds__(THREADS) melfront_deltas_adjoint(
    const long long* __restrict__ counts,   // (items), or null
    int rows, int frames, int orders, int window, int repeat_once,
    const float* __restrict__ output_grad,  // (items, (orders + 1) * rows, frames)
    float* __restrict__ features_grad       // (items, rows, frames)
) {
    const RowTile tile(counts, rows, frames, frames);
    const Orders held(tile, orders * window);
    for (int order = orders; order >= 0 && tile.first < tile.count; --order) {
        const float* grads = row_of_order(output_grad, tile, order, orders, rows, frames);
        // Taking zeros beyond the margins spoils `window` more frames of them at each order, but never the tile.
        const auto higher = [&](int s) { return s >= held.first && s < held.stop ? held.at(order + 1, s) : 0; };
        const int repeats = !repeat_once ? window : order == 0 ? orders * window : 0;
#pragma unroll 1
        for (int t = held.first + threadIdx.x; t < held.stop; t += THREADS) {
            const bool is_inside = t >= 0 && t < tile.count;
            float sum = is_inside ? grads[t] : 0;
            if (order < orders && (is_inside || repeats == 0)) {
                const int last = t == tile.count - 1 ? t + repeats : t;
                for (int s = t == 0 ? -repeats : t; s <= last; ++s) sum -= slope_at(s, window, higher);
            }
            held.at(order, t) = sum;
        }
        __syncthreads();
    }
    float* result = tile.of(features_grad, frames);
    tile.for_each_column([&](int t) { result[t] = t < tile.count ? held.at(0, t) : 0; });
}
