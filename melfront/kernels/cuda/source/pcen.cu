// PCEN. In the names of portable/pcen.py, a row is
//
//     M[t] = (1 - b) M[t - 1] + b E[t],   A = (eps + M)^-gain,   r = E A,   y = (r + bias)^power - bias^power.
//
// A warp takes a row, 32 frames at a time, and scans the recurrence.
#include "rows.cuh"

enum Setting { GAIN, POWER, B, BIAS, SETTINGS };

// A learned setting, and its derivative by its offset. The offset multiplies the bias, and the odds of the others.
struct Learned {
    float value, slope;

    Learned(int setting, float start, float offset, float reach) {
        const float bounded = tanhf(offset / reach), factor = expf(reach * bounded);
        const float divisor = setting == BIAS ? 1 : (1 - start) + start * factor;
        value = start * factor / divisor;
        slope = (1 - bounded * bounded) * value * (setting == BIAS ? 1 : (1 - start) / divisor);
    }
};

struct Settings {
    float gain, power, b, bias;

    // There are `columns` sets of settings or of offsets: one for all rows, or one for each.
    Settings(const Row& row, const float* given, const float* offsets, int columns, float reach) {
        const int column = columns > 1 ? row.index : 0, setting = lane() % SETTINGS;
        const float own = offsets ? Learned(setting, given[setting], offsets[setting * columns + column], reach).value
                                  : given[setting * columns + column];
        gain = from_lane(own, GAIN), power = from_lane(own, POWER), b = from_lane(own, B), bias = from_lane(own, BIAS);
    }
};

// level[t] = (1 - b) level[t - 1] + input[t], for a lane's t.
struct Smoother {
    float decays[5];     // over 1, 2, 4, 8 and 16 frames
    float kept, change;  // their sum is the decay from before the first lane to this one
    float level;         // before the first lane

    Smoother(float b, float start) : level(start) {
        const float log_decay = log1pf(-b), exponent = (lane() + 1) * log_decay;
#pragma unroll
        for (int step = 0; step < 5; ++step) decays[step] = expf((1 << step) * log_decay);
        // A decay near 1 would be rounded the same way at every turn, and a slow smoother would drift.
        kept = exponent > -0.5f;
        change = kept ? expm1f(exponent) : expf(exponent);
    }

    float advance(float input) {
#pragma unroll
        for (int step = 0; step < 5; ++step) {
            const float earlier = from_lane(input, most(lane() - (1 << step), 0));
            if (lane() >= 1 << step) input = fmaf(decays[step], earlier, input);
        }
        const float own = fmaf(kept, level, fmaf(change, level, input));
        level = from_lane(own, WARP - 1);
        return own;
    }
};

// Calls work(t, E[t], M[t - 1]) for each of the item's frames.
template <typename Visit>
inline void smooth(const float* __restrict__ values, int count, float input_gain, float b, Visit work) {
    Smoother smoother(b, 1);
    float next = lane() < count ? values[lane()] : 0;
#pragma unroll 1
    for (int t = lane(); t - lane() < count; t += WARP) {
        const float energy = input_gain * next, entering = smoother.level;
        next = t + WARP < count ? values[t + WARP] : 0;  // it loads while this turn computes
        const float before = from_lane(smoother.advance(b * energy), most(lane() - 1, 0));
        if (t < count) work(t, energy, lane() == 0 ? entering : before);
    }
}

// One frame, as far as r.
struct Attenuated {
    float level, log_level, attenuation, ratio;

    Attenuated(float energy, float before, const Settings& settings, float eps)
        : level(eps + fmaf(1 - settings.b, before, settings.b * energy)), log_level(logf(level)),
          attenuation(expf(-settings.gain * log_level)), ratio(energy * attenuation) {}
};

// From r to y. A power of 0 stands for ln(1 + r).
struct Compression {
    float power, bias, log_bias, bias_power;

    Compression(const Settings& settings)
        : power(settings.power), bias(settings.bias), log_bias(logf(bias)), bias_power(expf(power * log_bias)) {}

    float value(float ratio) const {
        if (power == 0) return log1pf(ratio);
        if (bias == 0) return expf(power * logf(ratio));
        return bias_power * expm1f(power * log1pf(ratio / bias));  // which does not cancel for a small r
    }

    float slope(float ratio) const {
        if (power == 0) return 1 / (1 + ratio);
        return ratio + bias == 0 ? 0 : power * expf((power - 1) * logf(ratio + bias));
    }

    // These two need a bias and a power above 0, as learned ones are.
    float by_power(float ratio) const {
        const float y = value(ratio);
        return y * log_bias + (y + bias_power) * log1pf(ratio / bias);
    }
    float by_bias(float ratio) const { return power * bias_power / bias * expm1f((power - 1) * log1pf(ratio / bias)); }
};

inline void clear_padding(float* row, int count, int frames) {
    for (int t = count + lane(); t < frames; t += WARP) row[t] = 0;
}

extern "C" __global__ void __launch_bounds__(THREADS) melfront_pcen(
    const long long* __restrict__ counts,  // (items), or null
    int rows, int frames, int all_rows,
    const float* __restrict__ given,       // the settings, (4, columns); or with offsets, where they start, (4)
    const float* __restrict__ offsets,     // (4, columns), or null
    int columns, float reach, float input_gain, float eps,
    const float* __restrict__ features,    // (items, rows, frames)
    float* __restrict__ output             // (items, rows, frames)
) {
    if (blockIdx.x * WARPS + warp() >= all_rows) return;
    const Row row(blockIdx.x * WARPS + warp(), counts, rows, frames);
    const Settings settings(row, given, offsets, columns, reach);
    const Compression compression(settings);
    float* result = row.of(output, frames);
    smooth(row.of(features, frames), row.count, input_gain, settings.b, [&](int t, float energy, float before) {
        result[t] = compression.value(Attenuated(energy, before, settings, eps).ratio);
    });
    clear_padding(result, row.count, frames);
}

extern "C" __global__ void __launch_bounds__(THREADS) melfront_pcen_adjoint(
    const long long* __restrict__ counts,   // (items), or null
    int rows, int frames, int all_rows,
    const float* __restrict__ given,        // as above
    const float* __restrict__ offsets,
    int columns, float reach, float input_gain, float eps,
    const float* __restrict__ features,     // (items, rows, frames)
    const float* __restrict__ output_grad,  // (items, rows, frames)
    float* features_grad,                   // (items, rows, frames)
    float* __restrict__ row_grads           // (items, rows, 4): each row's gradient of its settings; or null
) {
    if (blockIdx.x * WARPS + warp() >= all_rows) return;
    const Row row(blockIdx.x * WARPS + warp(), counts, rows, frames);
    const Settings settings(row, given, offsets, columns, reach);
    const Compression compression(settings);
    const float *values = row.of(features, frames), *grads = row.of(output_grad, frames);
    float* result = row.of(features_grad, frames);

    // The levels wait in the result's own memory, until the pass backwards replaces them.
    smooth(values, row.count, input_gain, settings.b, [&](int t, float, float before) { result[t] = before; });
    __syncwarp();

    // The smoother's adjoint is the same filter, backwards in time.
    Smoother smoother(settings.b, 0);
    float sums[SETTINGS] = {};
#pragma unroll 1
    for (int t = row.count - 1 - lane(); t + lane() >= 0; t -= WARP) {
        const float energy = t >= 0 ? input_gain * values[t] : 0, before = t >= 0 ? result[t] : 1;
        const float grad = t >= 0 ? grads[t] : 0;
        const Attenuated frame(energy, before, settings, eps);
        const float ratio_grad = grad * compression.slope(frame.ratio), log_attenuation_grad = ratio_grad * frame.ratio;
        const float level_grad = smoother.advance(-settings.gain * log_attenuation_grad / frame.level);
        if (t < 0) continue;
        result[t] = input_gain * (ratio_grad * frame.attenuation + settings.b * level_grad);
        if (!row_grads) continue;
        sums[GAIN] -= log_attenuation_grad * frame.log_level;
        sums[POWER] += grad * compression.by_power(frame.ratio);
        sums[B] += level_grad * (energy - before);
        sums[BIAS] += grad * compression.by_bias(frame.ratio);
    }
    clear_padding(result, row.count, frames);
    if (!row_grads) return;
#pragma unroll
    for (int setting = 0; setting < SETTINGS; ++setting) {
        const float sum = over_warp<Sum>(sums[setting]);
        if (lane() == 0) row.of(row_grads, SETTINGS)[setting] = sum;
    }
}

// A block takes a column, and each of its four warps a setting.
extern "C" __global__ void __launch_bounds__(THREADS) melfront_pcen_settings_adjoint(
    int all_rows,
    const float* __restrict__ given,      // as above
    const float* __restrict__ offsets,
    int columns, float reach,
    const float* __restrict__ row_grads,  // (items, rows, 4)
    float* __restrict__ result            // the gradient of the offsets if there are any, and else of the settings
) {
    static_assert(WARPS == SETTINGS);
    const int column = blockIdx.x, setting = warp(), place = setting * columns + column;
    float sum = 0;
    for (long long row = column + lane() * columns; row < all_rows; row += WARP * columns)
        sum += row_grads[row * SETTINGS + setting];
    sum = over_warp<Sum>(sum);
    if (lane() == 0) result[place] = offsets ? sum * Learned(setting, given[setting], offsets[place], reach).slope : sum;
}
