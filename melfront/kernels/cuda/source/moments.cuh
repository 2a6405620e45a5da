// A mean and a deviation in float32. The sums run over distances from a pivot that lies near the mean, so a large
// offset costs no precision, and constant values give exactly 0.
#pragma once
#include "rows.cuh"

// The mean of 32 evenly spaced values among `size`. A whole warp must call it.
inline float pivot_of(const float* values, int size) {
    return over_warp<Sum>(values[(2LL * lane() + 1) * size / (2 * WARP)] * (1.0f / WARP));
}

// Two sums that are taken together.
struct Pair {
    float first, second;
    Pair operator+(Pair other) const { return {first + other.first, second + other.second}; }
};

inline Pair with_square(float distance) { return {distance, distance * distance}; }

// For a variance v, the divisor is sqrt(max(v, floor) + inside) + outside.
struct Scaling {
    int variance, unbiased;
    float floor, inside, outside;
};

// With c = centred(x) and y = scale c, a gradient g of one y gives each of the `size` values x' the gradient
// -g scale / size - (g y scale pull) c', and its own x gets g scale as well.
struct Moments {
    float pivot, shift;  // the mean is their sum, which float32 could not hold
    float scale = 1, pull = 0;

    // `sums` are those of the distances from the pivot, and of their squares.
    Moments(float pivot, Pair sums, int size, Scaling scaling) : pivot(pivot), shift(sums.first / size) {
        if (!scaling.variance) return;
        const float degrees = most(size - scaling.unbiased, 1);
        const float variance = (sums.second - sums.first * shift) / degrees;
        const bool is_floored = variance < scaling.floor;
        const float root = sqrtf((is_floored ? scaling.floor : variance) + scaling.inside);
        scale = 1 / (root + scaling.outside);
        pull = is_floored ? 0 : 1 / (root * degrees);
    }

    float centred(float value) const { return (value - pivot) - shift; }
};
