// What the stages after a front-end share. Their features are (items, rows, frames), and each item has a count of
// frames. Nothing past that count is read, and zeros are written there.
#pragma once
#include "common.cuh"

constexpr int THREADS = 128, WARPS = THREADS / WARP;  // as in small.py
constexpr int TILE = 1024;                            // frames that a block takes of a row; as in rows.py
constexpr unsigned ALL_LANES = 0xffffffff;

inline float from_lane(float value, int source) { return __shfl_sync(ALL_LANES, value, source); }

// Nothing has checked lengths that were already on the device, so they are clamped here.
inline int length_of(const long long* lengths, int item, int limit) {
    const long long length = lengths ? lengths[item] : limit;
    return length < 0 ? 0 : length < limit ? length : limit;
}

struct Row {
    int item, index;  // the index is within the item
    int count;        // of the item's own frames
    long long number;  // among the rows of all items

    Row(unsigned number, const long long* counts, int rows, int frames)
        : item(number / rows), index(number % rows), count(length_of(counts, item, frames)), number(number) {}

    // This row of a tensor whose rows have `width` frames.
    template <typename T>
    T* of(T* tensor, int width) const { return tensor + number * width; }
};

// A block's share of a row, when each row has `width` columns to fill.
struct RowTile : Row {
    int first, stop;

    RowTile(const long long* counts, int rows, int frames, int width, int size = TILE)
        : Row(blockIdx.x / ceil_div(width, size), counts, rows, frames),
          first(blockIdx.x % ceil_div(width, size) * size), stop(least(first + size, width)) {}

    template <typename Visit>
    void for_each_column(Visit work) const {
#pragma unroll 4
        for (int column = first + threadIdx.x; column < stop; column += THREADS) work(column);
    }
};
