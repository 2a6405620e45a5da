// What surrounds the FFT: each frame's mean, the spectrum, and the frame's energy; and their adjoints.
#pragma once
#include "fft.cuh"

inline void measure_means(float* means, const Signal& signal, int first_frame) {
    for_each_frame([&](int frame) {
        with_frame(signal, first_frame + frame, [&](auto samples) {
            const float sum = warp_sum_of<WIN, decltype(samples)::UNROLL>([&](int n) { return samples[n]; });
            if (lane() == 0) means[frame] = sum / WIN;
        });
    });
    __syncthreads();
}

inline float offset_square(float2 X) { return POWER_OFFSET == 0 ? squared(X) : squared(X) + POWER_OFFSET; }

// At silence the logarithm is minus infinity, and so the result is 0.
inline float to_power(float square) {
    return POWER == 2 ? square : POWER == 1 ? fast_sqrt(square) : exp2f(POWER / 2 * __log2f(square));
}

// The gradient of X is this factor, times X, times the spectrum's gradient.
inline float power_slope(float square) {
    constexpr float SILENT = 1e-30f;  // a quieter bin gets no gradient, as its factor could overflow
    if (POWER == 2) return 2;
    if (POWER == 1) return square == 0 ? 0 : rsqrtf(square);
    return square < SILENT ? 0 : POWER * exp2f((POWER / 2 - 1) * __log2f(square));
}

inline void store_spectrum(Work& work, const LastButterfly& last) {
    if (!last.exists()) return;
#pragma unroll
    for (int output = 0; output < LAST; ++output) {
        const float square = offset_square(last.X[output]);
        if (last.owns(output)) work.spectrum(last.slot.frame)[last.bin(output)] = to_power(square);
    }
}

// By a whole warp, once the spectrum is stored.
inline float frame_energy(Work& work, const Signal& signal, int first_frame, int frame, const float* means,
                          const float* __restrict__ window) {
    if (ENERGY == Energy::spectrum) return warp_sum_of<BINS>([&](int bin) { return work.spectrum(frame)[bin]; });
    const float mean = REMOVE_DC ? means[frame] : 0;
    float energy;
    with_frame(signal, first_frame + frame, [&](auto samples) {
        energy = warp_sum_of<WIN, decltype(samples)::UNROLL>([&](int n) {
            const float value = ENERGY == Energy::raw ? samples[n] - mean : shaped(samples, n, mean) * window[n];
            return value * value;
        });
    });
    return energy;
}

// Turns `last.X` into its own gradient, swapped. spectrum_grad(bin) is that of the thread's frame.
template <typename Grad>
inline void spectrum_adjoint(LastButterfly& last, Grad spectrum_grad, float energy_grad) {
#pragma unroll
    for (int output = 0; output < LAST; ++output) {
        const int bin = last.bin(output);
        const float2 X = last.X[output];
        float factor = spectrum_grad(bin);
        if (ENERGY == Energy::spectrum) factor += energy_grad;
        factor *= power_slope(offset_square(X));
        // By Parseval, the windowed energy is the mean of |X|^2 over all N_FFT bins, mirror images included.
        if (ENERGY == Energy::windowed)
            factor += energy_grad * (last.is_real(output) ? 2.0f : 4.0f) * (1.0f / N_FFT);
        if (!last.owns(output)) factor = 0;
        last.X[output] = {X.y * factor, X.x * factor};
    }
}

constexpr bool IS_SHAPED = REMOVE_DC || FRAME_EMPHASIS != 0 || ENERGY == Energy::raw;

// In place: the adjoint of `shaped`, and the raw energy's share. Only that share reads the last four arguments.
template <typename AnySignal>
inline void shaping_adjoint(Work& work, const AnySignal& signal, int first_frame, const float* means,
                            const float* energy_grads) {
    for_each_frame([&](int frame) {
        float* grad = work.sample_grad(frame);
        // Pre-emphasis scales a sum by 1 - FRAME_EMPHASIS. The energy's share has no mean to remove.
        const float grad_mean =
            REMOVE_DC ? warp_sum_of<WIN>([&](int n) { return grad[n]; }) * ((1 - FRAME_EMPHASIS) / WIN) : 0;
        const float mean = REMOVE_DC && ENERGY == Energy::raw ? means[frame] : 0;
        const float energy_grad = ENERGY == Energy::raw ? 2 * energy_grads[frame] : 0;
        with_frame(signal, first_frame + frame, [&](auto samples) {
#pragma unroll decltype(samples)::UNROLL
            for (int first = 0; first < WIN; first += WARP) {
                const int n = first + lane();
                float value = n < WIN ? grad[n] - grad_mean : 0;
                if (FRAME_EMPHASIS != 0 && n + 1 < WIN) value -= FRAME_EMPHASIS * grad[n + 1];
                if (FRAME_EMPHASIS != 0 && n == 0) value -= FRAME_EMPHASIS * grad[0];
                if (ENERGY == Energy::raw && n < WIN) value += energy_grad * (samples[n] - mean);
                __syncwarp();
                if (n < WIN) grad[n] = value;
            }
        });
    });
    __syncthreads();
}
