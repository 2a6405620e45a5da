// Small helpers, and sums over a warp or a block. Each sum has a fixed order, so results repeat bit for bit.
#pragma once
#include "intrinsics.cuh"

constexpr int WARP = 32;

constexpr int ceil_div(int a, int b) { return (a + b - 1) / b; }
constexpr int least(int a, int b) { return a < b ? a : b; }
constexpr int most(int a, int b) { return a > b ? a : b; }

// An array that moves in the widest loads that its size allows, if its address is as well aligned.
template <typename T, int SIZE>
struct alignas(sizeof(T) * SIZE % 16 == 0 ? 16 : sizeof(T)) Run {
    T at[SIZE];
    T& operator[](int i) { return at[i]; }
    const T& operator[](int i) const { return at[i]; }
};
using Quad = Run<float, 4>;

template <typename T>
inline T& as(void* address) { return *static_cast<T*>(address); }
template <typename T>
inline const T& as(const void* address) { return *static_cast<const T*>(address); }

// One of 0 ... choices - 1, as portable/spec_augment.py picks it. A draw outside [0, 1) still gives one of them.
inline int pick(float draw, int choices) {
    const long long bits = draw > 0 ? int(fminf(draw * 16777216.0f, 16777215.0f)) : 0;
    return bits * choices >> 24;
}

inline int lane() { return threadIdx.x % WARP; }
inline int warp() { return threadIdx.x / WARP; }

struct Sum {
    float operator()(float a, float b) const { return a + b; }
};
struct Largest {  // passes over NaN
    float operator()(float a, float b) const { return fmaxf(a, b); }
};

// Every lane gets the result.
template <typename Join>
inline float over_warp(float value) {
#pragma unroll
    for (int distance = WARP / 2; distance > 0; distance /= 2)
        value = Join()(value, __shfl_xor_sync(0xffffffff, value, distance));
    return value;
}

// Every thread gets the result. A barrier must pass before `scratch` is used again.
template <typename Join, int WARPS>
inline float over_block(float value, float (&scratch)[WARPS]) {
    value = over_warp<Join>(value);
    if (lane() == 0) scratch[warp()] = value;
    __syncthreads();
    value = scratch[0];
#pragma unroll
    for (int other = 1; other < WARPS; ++other) value = Join()(value, scratch[other]);
    return value;
}
