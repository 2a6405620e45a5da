// The STFT of a tile, N_FFT = FIRST x MIDDLE x LAST, and its adjoint.
//
// The first pass takes real DFTs of size FIRST over samples COLUMNS apart. Its outputs 0 ... FIRST / 2 each start a
// group of COLUMNS complex values; the others would be their conjugates. The later passes transform each group in
// place, and group g yields the bins g, g + FIRST, g + 2 FIRST ... One past the middle stands for its mirror image,
// so no pass has to untangle a real transform. butterflies.py writes "butterflies.h": the small DFTs and the twiddles.
#pragma once
#include "tile.cuh"

constexpr int COLUMNS = MIDDLE * LAST;
constexpr int GROUPS = FIRST / 2 + 1;
constexpr int LIVE = ceil_div(WIN, COLUMNS);  // a column's samples that the window reaches

#include "butterflies.h"

// Each frame's part holds in turn its groups, its spectrum, the spectrum's gradient, and its samples' gradient.
struct alignas(16) Work {
    float values[FRAMES * PITCH];

    float* spectrum(int frame) { return values + frame * PITCH; }
    float2* groups(int frame) { return reinterpret_cast<float2*>(spectrum(frame)); }
    float* sample_grad(int frame) { return values + frame * GRAD_PITCH; }
};

inline float2 times(float2 a, float2 b) { return {a.x * b.x - a.y * b.y, a.x * b.y + a.y * b.x}; }
inline float2 conjugate(float2 a) { return {a.x, -a.y}; }
inline float2 swapped(float2 a) { return {a.y, a.x}; }
inline float squared(float2 a) { return a.x * a.x + a.y * a.y; }

template <int RADIX>
inline void apply_twiddles(Run<float2, RADIX>& z, const float2* row) {
    const auto twiddles = as<Run<float2, RADIX>>(row);
#pragma unroll
    for (int i = 1; i < RADIX; ++i) z[i] = times(z[i], twiddles[i]);
}

// A thread's column in the first pass. It is the same for every frame, so its window values stay in registers.
struct Column {
    static constexpr int AT_ONCE = least(THREADS / COLUMNS, FRAMES);
    int index, first_frame;
    float window[LIVE];

    explicit Column(const float* __restrict__ values)
        : index(threadIdx.x % COLUMNS), first_frame(threadIdx.x / COLUMNS) {
#pragma unroll
        for (int row = 0; row < LIVE; ++row) window[row] = has(row) ? values[sample(row)] : 0;
    }

    int sample(int row) const { return index + row * COLUMNS; }
    bool has(int row) const { return (row + 1) * COLUMNS <= WIN || sample(row) < WIN; }
    bool takes(int frame) const { return first_frame < AT_ONCE && frame < FRAMES; }

    // The tests at an edge are too long to unroll, and a loop cannot index registers. So there the samples pass
    // through the places that this column's results will take.
    template <typename Frame>
    void load(const Frame& frame, float mean, float2* results, float (&x)[LIVE]) const {
        if constexpr (Frame::UNROLL > 1) {
#pragma unroll
            for (int row = 0; row < LIVE; ++row) x[row] = has(row) ? shaped(frame, sample(row), mean) : 0;
        } else {
            const auto place = [=](int row) -> float& { return (&results[row / 2 * COLUMNS].x)[row % 2]; };
            // A single column's places are neighbours, which the compiler reads four at a time. All four get a value.
            constexpr int WRITTEN = COLUMNS == 1 ? 4 * ceil_div(LIVE, 4) : LIVE;
#pragma unroll 1
            for (int row = 0; row < WRITTEN; ++row) place(row) = has(row) ? shaped(frame, sample(row), mean) : 0;
#pragma unroll
            for (int row = 0; row < LIVE; ++row) x[row] = place(row);
        }
    }
};

template <typename AnySignal>
inline void first_pass(Work& work, const Column& column, const AnySignal& signal, int first_frame, const float* means) {
#pragma unroll 1
    for (int frame = column.first_frame; column.takes(frame); frame += Column::AT_ONCE) {
        float2* results = work.groups(frame) + column.index;
        const float mean = REMOVE_DC ? means[frame] : 0;
        float x[LIVE];
        with_frame(signal, first_frame + frame, [&](auto samples) { column.load(samples, mean, results, x); });
#pragma unroll
        for (int row = 0; row < LIVE; ++row) x[row] *= column.window[row];
        float2 y[GROUPS];
        real_dft(x, y);
#pragma unroll
        for (int group = 0; group < GROUPS; ++group) results[group * COLUMNS] = y[group];
    }
}

// Swapping the real and imaginary parts conjugates a factor. So on swapped values, the forward butterflies and
// twiddles, in the other order, are the adjoint. Gradients stay swapped from the last pass until the first.
template <bool ADJOINT>
inline void middle_pass(Work& work) {
    constexpr int WIDTH = LAST % 2 == 0 && MIDDLE <= 8 ? 2 : 1;  // neighbouring butterflies share loads and twiddles
    using Neighbours = Run<float2, WIDTH>;
    for_each_task<GROUPS * LAST / WIDTH>([&](unsigned task, int frame) {
        const int group = task / (LAST / WIDTH);
        float2* values = work.groups(frame) + group * COLUMNS + task % (LAST / WIDTH) * WIDTH;
        Neighbours rows[MIDDLE];
#pragma unroll
        for (int i = 0; i < MIDDLE; ++i) rows[i] = as<Neighbours>(values + i * LAST);
#pragma unroll
        for (int butterfly = 0; butterfly < WIDTH; ++butterfly) {
            Run<float2, MIDDLE> z;
#pragma unroll
            for (int i = 0; i < MIDDLE; ++i) z[i] = rows[i][butterfly];
            if (!ADJOINT) apply_twiddles(z, MIDDLE_TWIDDLES[group]);
            dft(z);
            if (ADJOINT) apply_twiddles(z, MIDDLE_TWIDDLES[group]);
#pragma unroll
            for (int i = 0; i < MIDDLE; ++i) rows[i][butterfly] = z[i];
        }
#pragma unroll
        for (int i = 0; i < MIDDLE; ++i) as<Neighbours>(values + i * LAST) = rows[i];
    });
}

// A thread's one butterfly in the last pass. Its outputs stay in registers while the work area is used again.
struct LastButterfly {
    static constexpr int TASKS = GROUPS * MIDDLE, BIN_STEP = N_FFT / LAST;
    static_assert(TASKS * FRAMES <= THREADS);
    Slot<TASKS> slot{threadIdx.x / LANE_FRAMES, int(threadIdx.x % LANE_FRAMES)};
    Run<float2, LAST> X;

    bool exists() const { return threadIdx.x < TASKS * FRAMES; }
    int group() const { return MIDDLE > 1 ? unsigned(slot.task) % GROUPS : slot.task; }
    int digit() const { return MIDDLE > 1 ? unsigned(slot.task) / GROUPS : 0; }
    float2* place(Work& work) const { return work.groups(slot.frame) + group() * COLUMNS + digit() * LAST; }

    int frequency(int output) const { return group() + digit() * FIRST + output * BIN_STEP; }
    bool is_mirrored(int output) const {
        return 2 * output + 2 > LAST && (2 * output > LAST || frequency(output) >= BINS);
    }
    int bin(int output) const { return is_mirrored(output) ? N_FFT - frequency(output) : frequency(output); }

    // Bin 0, and the highest bin of an even size, are their own mirror images.
    bool is_real(int output) const {
        return (output == 0 && frequency(output) == 0) || (output == LAST / 2 && 2 * frequency(output) == N_FFT);
    }

    // Groups 0 and FIRST / 2 yield both images of their bins, and the mirrored one is dropped.
    bool owns(int output) const { return !is_mirrored(output) || (group() != 0 && 2 * group() != FIRST); }

    void forward(Work& work) {
        X = as<Run<float2, LAST>>(place(work));
        apply_twiddles(X, LAST_TWIDDLES[slot.task]);
        dft(X);
    }

    void adjoint(Work& work) {
        dft(X);
        apply_twiddles(X, LAST_TWIDDLES[slot.task]);
        as<Run<float2, LAST>>(place(work)) = X;
    }
};

// Leaves the bins in `last.X`, and the work area free.
template <typename AnySignal>
inline void transform(Work& work, LastButterfly& last, const Column& column, const AnySignal& signal, int first_frame,
                      const float* means) {
    first_pass(work, column, signal, first_frame, means);
    __syncthreads();
    if (MIDDLE > 1) {
        middle_pass<false>(work);
        __syncthreads();
    }
    last.X = {};
    if (last.exists()) last.forward(work);
    __syncthreads();
}

// From the swapped gradient of the bins, in `last.X`, to that of the samples before the window, in the work area.
inline void transform_adjoint(Work& work, LastButterfly& last, const Column& column) {
    if (last.exists()) last.adjoint(work);
    __syncthreads();
    if (MIDDLE > 1) {
        middle_pass<true>(work);
        __syncthreads();
    }
#pragma unroll 1
    for (int done = 0; done < FRAMES; done += Column::AT_ONCE) {
        const int frame = done + column.first_frame;
        float2 y[GROUPS] = {};
        if (column.takes(frame)) {
#pragma unroll
            for (int group = 0; group < GROUPS; ++group)
                y[group] = swapped(work.groups(frame)[group * COLUMNS + column.index]);
        }
        __syncthreads();
        static_assert(GRAD_PITCH <= PITCH, "the results must not reach the next round's frames");
        if (column.takes(frame)) {
            float x[LIVE];
            real_dft_adjoint(y, x);
#pragma unroll
            for (int row = 0; row < LIVE; ++row)
                if (column.has(row)) work.sample_grad(frame)[column.sample(row)] = x[row] * column.window[row];
        }
    }
    __syncthreads();
}
