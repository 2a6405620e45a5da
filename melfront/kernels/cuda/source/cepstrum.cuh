// The logarithm and the DCT, and their adjoints. The comparisons are written so that NaN stays NaN.
#pragma once
#include "filters.cuh"

constexpr float LN_2 = 0.693147180559945309f;

inline float with_offset(float band) { return LOG_OFFSET == 0 ? band : band + LOG_OFFSET; }

inline float logarithm(float band) {
    const float value = with_offset(band);
    return fmaf(__log2f(value < LOG_FLOOR ? LOG_FLOOR : value), LOG_MULTIPLIER * LN_2, LOG_SHIFT);
}

inline float logarithm_slope(float band) {
    const float value = with_offset(band);
    return value < LOG_FLOOR ? 0 : __fdividef(LOG_MULTIPLIER, value);
}

inline float log_energy(float energy) {
    const float value = ENERGY_GAIN * energy;
    return __log2f(value < ENERGY_FLOOR ? ENERGY_FLOOR : value) * LN_2;
}

inline float log_energy_slope(float energy) { return ENERGY_GAIN * energy < ENERGY_FLOOR ? 0 : __fdividef(1, energy); }

struct alignas(16) LogBands {
    float values[FRAMES][HAS_DCT ? BAND_PITCH : 1];

    // The DCT reads whole quads.
    void clear_last_quads() {
        for (int frame = threadIdx.x; frame < FRAMES; frame += THREADS) as<Quad>(&values[frame][BANDS / 4 * 4]) = {};
    }
};

// dct: (COEFFICIENTS, BANDS), aligned to 16 bytes if BANDS is a multiple of 4
inline void apply_dct(const TileRows<float>& out, const LogBands& logs, const float* __restrict__ dct) {
    // A task has as many coefficients as leave no second round, since they share the loads of the bands.
    constexpr int EACH = least(most(ceil_div(COEFFICIENTS * FRAMES, THREADS), 1), 4),
                  TASKS = ceil_div(COEFFICIENTS, EACH);
    for_each_task<TASKS, true>([&](int task, int frame) {
        const float* rows[EACH];
        float sums[EACH];
#pragma unroll
        for (int i = 0; i < EACH; ++i)
            rows[i] = dct + least(task + i * TASKS, COEFFICIENTS - 1) * BANDS, sums[i] = DCT_SHIFT;
#pragma unroll(EACH > 1 ? 5 : 10)
        for (int band = 0; band < BANDS; band += 4) {
            const Quad values = as<Quad>(logs.values[frame] + band);
#pragma unroll
            for (int i = 0; i < EACH; ++i) sums[i] = add_products(sums[i], quad_of<BANDS>(rows[i], band), values);
        }
#pragma unroll
        for (int i = 0; i < EACH; ++i)
            if (task + i * TASKS < COEFFICIENTS) out.store(FIRST_FEATURE_ROW + task + i * TASKS, frame, sums[i]);
    });
}

inline void dct_adjoint(BandGrads& grads, const TileRows<const float>& grad, const float* __restrict__ dct) {
    for_each_task<ceil_div(BANDS, 4)>([&](int task, int frame) {
        Quad sums = {};
        if (frame < grad.in_item) {
#pragma unroll 10
            for (int row = 0; row < COEFFICIENTS; ++row) {
                const float value = grad.at(FIRST_FEATURE_ROW + row, frame);
                const Quad basis = quad_of<BANDS>(dct + row * BANDS, 4 * task);
#pragma unroll
                for (int i = 0; i < 4; ++i) sums[i] = fmaf(value, basis[i], sums[i]);
            }
        }
#pragma unroll
        for (int i = 0; i < 4; ++i)
            if (BANDS % 4 == 0 || 4 * task + i < BANDS) grads.values[4 * task + i][frame] = sums[i];
    });
}
