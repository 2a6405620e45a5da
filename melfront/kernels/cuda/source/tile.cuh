// A tile is FRAMES neighbouring frames of one item. A block takes every gridDim.x-th tile, and its threads share
// each stage's tasks in one of the two ways below.
#pragma once
#include "signal.cuh"

struct Tile {
    int per_item, item, index;
    int item_step, index_step;

    explicit Tile(int frames)
        : per_item(ceil_div(frames, FRAMES)),
          item(blockIdx.x / per_item), index(blockIdx.x % per_item),
          item_step(gridDim.x / per_item), index_step(gridDim.x % per_item) {}

    void advance() {
        item += item_step, index += index_step;
        if (index >= per_item) index -= per_item, ++item;
    }

    int first_frame() const { return index * FRAMES; }
    long long number() const { return (long long)item * per_item + index; }
};

// A tile's part of the features, or of their gradient: (batch, ROWS, frames).
template <typename Float>
struct TileRows {
    Float* __restrict__ corner;
    unsigned pitch;
    int in_tensor, in_item;  // the tile's frames that lie inside each

    TileRows(Float* rows, int frames, const Tile& tile, const Extent& extent)
        : corner(rows + (long long)tile.item * ROWS * frames + tile.first_frame()), pitch(frames),
          in_tensor(frames - tile.first_frame()), in_item(extent.frames - tile.first_frame()) {}

    Float& at(unsigned row, unsigned frame) const { return (corner + frame)[(unsigned long long)row * pitch]; }

    float load(int row, int frame) const { return frame < in_item ? at(row, frame) : 0; }

    void store(int row, int frame, float value) const {
        if (frame < in_tensor) at(row, frame) = frame < in_item ? value : 0;
    }
};

// Neighbouring lanes take up to 8 frames of one task. Each pitch is 4 times an odd number, so those lanes meet
// 8 different quads of shared memory's banks, whether they move 4, 8 or 16 bytes.
constexpr int LANE_FRAMES = least(FRAMES, 8);
constexpr int FRAME_SETS = FRAMES / LANE_FRAMES;

template <int TASKS>
struct Slot {
    int task, frame;

    // `turn` counts the tasks of one set of frames after another.
    Slot(unsigned turn, int frame_in_set)
        : task(FRAME_SETS > 1 ? turn % TASKS : turn),
          frame(FRAME_SETS > 1 ? turn / TASKS * LANE_FRAMES + frame_in_set : frame_in_set) {}
};

// Calls work(task, frame) for TASKS tasks in each frame. With PAIRED, two neighbouring lanes take two tasks of one
// frame: a 16-byte load takes half as many passes when lanes share their addresses in pairs.
template <int TASKS, bool PAIRED = false, typename Work>
inline void for_each_task(Work work) {
    constexpr int ADJACENT = PAIRED ? 2 : 1;
    const unsigned frame = threadIdx.x / ADJACENT % LANE_FRAMES;
    const unsigned first = threadIdx.x / (ADJACENT * LANE_FRAMES) * ADJACENT + threadIdx.x % ADJACENT;
#pragma unroll 1
    for (unsigned turn = first; turn < TASKS * FRAME_SETS; turn += THREADS / LANE_FRAMES) {
        const Slot<most(TASKS, 1)> slot(turn, frame);
        work(slot.task, slot.frame);
    }
}

// Calls work(frame) with a whole warp for each frame.
template <typename Work>
inline void for_each_frame(Work work) {
#pragma unroll 1
    for (int frame = warp(); frame < FRAMES; frame += WARPS) work(frame);
}

// The sum of term(n) for n below COUNT, by a whole warp.
template <int COUNT, int UNROLL = 16, typename Term>
inline float warp_sum_of(Term term) {
    float sum = 0;
#pragma unroll UNROLL
    for (int first = 0; first < COUNT; first += WARP)
        if (first + lane() < COUNT) sum += term(first + lane());
    return over_warp<Sum>(sum);
}
