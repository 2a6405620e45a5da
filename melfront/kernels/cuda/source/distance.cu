// The distance of a spectral loss, for up to eight scales in a launch. Each scale has `parts` blocks. Each block tallies
// its share of the values, and a second launch adds the tallies in a fixed order.
#include "counting.cuh"

struct Scale {
    const float *estimate, *target;      // (items, rows, frames)
    float *estimate_grad, *target_grad;  // likewise; or null
    int rows, frames;
    CountRule rule;                      // from a length to a count of frames

    // The limit only keeps the rule from overflowing.
    int count_of(const long long* lengths, int item) const {
        return lengths ? least(rule.of(length_of(lengths, item, 1 << 30)), frames) : frames;
    }

    // How many values lie within their items. A whole warp must call it.
    float values(const long long* lengths, int items) const {
        float counts = 0;
        for (int item = lane(); item < items; item += WARP) counts += count_of(lengths, item);
        return over_warp<Sum>(counts) * rows;
    }

    // Calls work(place, whether it lies within its item) for this block's share of the values.
    template <typename Visit>
    void for_each_value(const long long* lengths, int items, int parts, Visit work) const {
        const long long size = (long long)rows * frames, tiles = (size + TILE - 1) / TILE;
#pragma unroll 1
        for (long long tile = blockIdx.x % parts; tile < items * tiles; tile += parts) {
            const long long item = tile / tiles, first = tile % tiles * TILE;
            const int count = count_of(lengths, item);
            const unsigned first_frame = first % frames, stop = size - first < TILE ? size - first : TILE;
#pragma unroll 2
            for (unsigned i = threadIdx.x; i < stop; i += THREADS)
                work(item * size + first + i, count == frames || (first_frame + i) % frames < count);
        }
    }
};

// A launch's arguments are single numbers and pointers, so the scales are spelled out.
#define EACH_SCALE(X) X(0) X(1) X(2) X(3) X(4) X(5) X(6) X(7)
#define PARAMETERS(i) , const float* estimate##i, const float* target##i, float* estimate_grad##i, float* target_grad##i, \
    int rows##i, int frames##i, int slack##i, int step##i, int fewest##i
#define TAKE_IF_OWN(i) if (blockIdx.x / parts == i) scale = {estimate##i, target##i, estimate_grad##i, target_grad##i, \
    rows##i, frames##i, {slack##i, step##i, fewest##i}};

struct Tally {
    float distance;                       // the weighted sum of the terms that are averaged
    float values;                         // how many lie within their items
    float error_squares, target_squares;  // for the spectral convergence

    template <typename Join>
    Tally joined(Join join) const {
        return {join(distance, 0), join(values, 1), join(error_squares, 2), join(target_squares, 3)};
    }
    void add(Tally other) {
        distance += other.distance, values += other.values;
        error_squares += other.error_squares, target_squares += other.target_squares;
    }
};

constexpr float LEAST_NORM = 1e-10f;  // of the target

inline float raised(float value, float floor) { return floor > 0 && value < floor ? floor : value; }  // keeps a NaN

inline float penalty(float error, float l1, float l2) {
    return (l1 > 0 ? l1 * fabsf(error) : 0) + (l2 > 0 ? l2 * error * error : 0);
}

inline float penalty_slope(float error, float l1, float l2) {
    return (error > 0 ? l1 : error < 0 ? -l1 : 0) + (l2 > 0 ? 2 * l2 * error : 0);
}

extern "C" __global__ void __launch_bounds__(THREADS) melfront_distance_tallies(
    Tally* __restrict__ tallies,  // (scales, parts)
    const long long* __restrict__ lengths,  // (items), or null
    int items, int parts, float l1, float l2, float log_l1, float log_l2, float floor, float offset
    EACH_SCALE(PARAMETERS)
) {
    __shared__ float scratch[4][WARPS];
    Scale scale{};
    EACH_SCALE(TAKE_IF_OWN)
    Tally tally{};
    scale.for_each_value(lengths, items, parts, [&](long long place, bool is_within) {
        if (!is_within) return;
        const float estimate = raised(scale.estimate[place], floor), target = raised(scale.target[place], floor);
        const float error = estimate - target;
        float distance = penalty(error, l1, l2);
        if (log_l1 > 0 || log_l2 > 0) distance += penalty(logf(estimate + offset) - logf(target + offset), log_l1, log_l2);
        tally.add({distance, 1, error * error, target * target});
    });
    tally = tally.joined([&](float sum, int field) { return over_block<Sum>(sum, scratch[field]); });
    if (threadIdx.x == 0) tallies[blockIdx.x] = tally;
}

// One block.
extern "C" __global__ void __launch_bounds__(THREADS) melfront_distance(
    const Tally* __restrict__ tallies,  // (scales, parts)
    int scales, int parts, float convergence,
    Tally* __restrict__ totals,         // (scales), for the adjoint
    float* __restrict__ loss            // (1)
) {
    __shared__ float scratch[WARPS];
    float sum = 0;
    for (int scale = warp(); scale < scales; scale += WARPS) {
        Tally total{};
#pragma unroll 4
        for (int part = lane(); part < parts; part += WARP) total.add(tallies[scale * parts + part]);
        total = total.joined([](float own, int) { return over_warp<Sum>(own); });
        if (lane() == 0) totals[scale] = total;
        sum += total.distance / fmaxf(total.values, 1);
        if (convergence > 0) sum += convergence * sqrtf(total.error_squares) / raised(sqrtf(total.target_squares), LEAST_NORM);
    }
    sum = over_block<Sum>(lane() == 0 ? sum : 0, scratch);  // all of a warp's lanes hold the same sum
    if (threadIdx.x == 0) *loss = sum;
}

extern "C" __global__ void __launch_bounds__(THREADS) melfront_distance_adjoint(
    const Tally* __restrict__ totals,     // (scales); or null if there is no convergence
    const float* __restrict__ loss_grad,  // (1)
    float convergence,
    const long long* __restrict__ lengths,  // (items), or null
    int items, int parts, float l1, float l2, float log_l1, float log_l2, float floor, float offset
    EACH_SCALE(PARAMETERS)
) {
    Scale scale{};
    EACH_SCALE(TAKE_IF_OWN)
    const Tally total = totals ? totals[blockIdx.x / parts] : Tally{};
    const float per_value = *loss_grad / fmaxf(scale.values(lengths, items), 1);
    // The convergence is |e| / |t|, with the gradients e / (|e| |t|) and -t |e| / |t|^3. A norm of 0 has none.
    const float error_norm = sqrtf(total.error_squares), target_norm = sqrtf(total.target_squares);
    const float weight = *loss_grad * convergence / raised(target_norm, LEAST_NORM);
    const float per_error = convergence > 0 && error_norm != 0 ? weight / error_norm : 0;
    const float per_target = convergence > 0 && target_norm >= LEAST_NORM ? weight * (error_norm / target_norm) / target_norm : 0;

    scale.for_each_value(lengths, items, parts, [&](long long place, bool is_within) {
        float estimate_grad = 0, target_grad = 0;
        if (is_within) {
            const float given_estimate = scale.estimate[place], given_target = scale.target[place];
            const float estimate = raised(given_estimate, floor), target = raised(given_target, floor);
            estimate_grad = per_value * penalty_slope(estimate - target, l1, l2) + per_error * (estimate - target);
            target_grad = -estimate_grad - per_target * target;
            if (log_l1 > 0 || log_l2 > 0) {
                const float log_error = logf(estimate + offset) - logf(target + offset);
                const float log_grad = per_value * penalty_slope(log_error, log_l1, log_l2);
                estimate_grad += log_grad / (estimate + offset), target_grad -= log_grad / (target + offset);
            }
            if (given_estimate < estimate) estimate_grad = 0;  // the floor holds it
            if (given_target < target) target_grad = 0;
        }
        if (scale.estimate_grad) scale.estimate_grad[place] = estimate_grad;
        if (scale.target_grad) scale.target_grad[place] = target_grad;
    });
}
