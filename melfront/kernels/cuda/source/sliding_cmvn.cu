// CMVN over a sliding window. A warp takes 32 neighbouring frames. Their windows share a core, which the warp sums
// once, and each lane adds the fringes that its own window has on either side. No sum is ever subtracted from another,
// so nothing outside a window can reach its result, be it a huge value or a NaN.
#include "moments.cuh"

struct Range {
    int first, stop;
    int size() const { return stop - first; }
};

// Kaldi's rule: at an item's ends a window shifts, and does not shrink. No edge ever moves back as the frame advances.
struct Windows {
    int count, size, fewest, center;

    Range of(int frame) const {
        if (center) {
            const int first = least(most(frame - size / 2, 0), most(count - size, 0));
            return {first, least(first + size, count)};
        }
        return {most(frame - reach_back(), 0), least(most(frame + 1, fewest), count)};
    }

    // The frames whose windows hold this one.
    Range holding(int frame) const {
        if (center)
            return {frame < size ? 0 : frame + 1 - size + size / 2, frame >= count - size ? count : frame + 1 + size / 2};
        return {frame < fewest ? 0 : frame, least(frame + 1 + reach_back(), count)};
    }

    int reach_back() const { return size + most(fewest - count, 0); }
};

inline Pair from_lane(Pair pair, int source) { return {from_lane(pair.first, source), from_lane(pair.second, source)}; }

template <typename Term>
inline Pair sum_by_lane(Range range, Term term) {
    Pair sums{};
    for (int t = range.first; t < range.stop; ++t) sums = sums + term(t);
    return sums;
}

template <typename Term>
inline Pair sum_by_warp(Range range, Term term) {
    Pair sums{};
#pragma unroll 4
    for (int t = range.first + lane(); t < range.stop; t += WARP) sums = sums + term(t);
    return {over_warp<Sum>(sums.first), over_warp<Sum>(sums.second)};
}

// Each lane gets the sum of its `own` first terms, of those at origin, origin + step, ... No lane has more than `widest`.
template <typename Term>
inline Pair sum_of_fringe(int origin, int step, int own, int widest, Term term) {
    Pair sums{};
    for (int done = 0; done < widest; done += WARP) {
        Pair running = done + lane() < widest ? term(origin + step * (done + lane())) : Pair{};
#pragma unroll
        for (int distance = 1; distance < WARP; distance *= 2) {
            const Pair earlier = from_lane(running, most(lane() - distance, 0));
            if (lane() >= distance) running = running + earlier;
        }
        const Pair share = from_lane(running, least(most(own - done, 1), WARP) - 1);
        if (own > done) sums = sums + share;
    }
    return sums;
}

// The ranges of a warp's first lane, of this lane, and of its last.
struct WarpRanges {
    Range lowest, own, highest;

    Range core() const { return {highest.first, lowest.stop}; }

    template <typename Term>
    Pair sum_before_core(Term term) const {
        return sum_of_fringe(highest.first - 1, -1, highest.first - own.first, highest.first - lowest.first, term);
    }

    template <typename Term>
    Pair sum_after_core(Term term) const {
        return sum_of_fringe(lowest.stop, 1, own.stop - lowest.stop, highest.stop - lowest.stop, term);
    }
};

// The frames of a warp. Lanes that would pass `stop` repeat the last frame, and must write nothing.
struct WarpFrames {
    int first, own, last;
    bool is_live;

    WarpFrames(int first, int stop)
        : first(first), own(least(first + lane(), stop - 1)), last(least(first + WARP, stop) - 1),
          is_live(first + lane() < stop) {}
};

template <typename Visit>
inline void for_each_warp_of(Range range, Visit work) {
#pragma unroll 1
    for (int first = range.first + warp() * WARP; first < range.stop; first += THREADS) work(WarpFrames(first, range.stop));
}

inline Moments window_moments(const float* __restrict__ values, WarpFrames frames, Windows windows, Scaling scaling) {
    const WarpRanges ranges{windows.of(frames.first), windows.of(frames.own), windows.of(frames.last)};
    const Range core = ranges.core();
    const bool has_core = core.size() > 0;  // short windows have none
    const float pivot = has_core ? pivot_of(values + core.first, core.size()) : values[frames.own];
    const auto term = [&](int t) { return with_square(values[t] - pivot); };
    Pair sums = has_core ? sum_by_warp(core, term) : sum_by_lane(ranges.own, term);
    if (has_core) sums = sums + ranges.sum_before_core(term);
    if (has_core) sums = sums + ranges.sum_after_core(term);
    sums.first += 0 * sums.first;  // a window that holds an infinity gives NaN
    return Moments(pivot, sums, ranges.own.size(), scaling);
}

// Copies the rows that are not normalised, and clears the padding. It returns the frames that are left to do.
inline Range pass_through(const RowTile& tile, int top, const float* __restrict__ from, float* __restrict__ to) {
    tile.for_each_column([&](int t) {
        if (t >= tile.count || tile.index >= top) to[t] = t < tile.count ? from[t] : 0;
    });
    return {tile.first, tile.index < top ? least(tile.stop, tile.count) : 0};
}

extern "C" __global__ void __launch_bounds__(THREADS) melfront_sliding_cmvn(
    const long long* __restrict__ counts,  // (items), or null
    int rows, int frames, int top, int variance, int unbiased, float floor, float inside, float outside,
    int window, int min_window, int center,
    const float* __restrict__ features,    // (items, rows, frames)
    float* __restrict__ output             // (items, rows, frames)
) {
    const RowTile tile(counts, rows, frames, frames);
    const Windows windows{tile.count, window, min_window, center};
    const float* values = tile.of(features, frames);
    float* result = tile.of(output, frames);
    for_each_warp_of(pass_through(tile, top, values, result), [&](WarpFrames at) {
        const Moments moments = window_moments(values, at, windows, {variance, unbiased, floor, inside, outside});
        if (at.is_live) result[at.own] = moments.centred(values[at.own]) * moments.scale;
    });
}

// What the gradient of output t gives: `direct` to x[t], and -(level + slope (x[s] - x[t])) to each x[s] in its window.
struct Share {
    float direct, level, slope;
};

// A block first finds the shares of all the windows that touch its tile, and then gathers them.
extern "C" __global__ void __launch_bounds__(THREADS) melfront_sliding_cmvn_adjoint(
    const long long* __restrict__ counts,   // (items), or null
    int rows, int frames, int top, int variance, int unbiased, float floor, float inside, float outside,
    int window, int min_window, int center, int tile_size,
    const float* __restrict__ features,     // (items, rows, frames)
    const float* __restrict__ output_grad,  // (items, rows, frames)
    Share* scratch,                         // (items, rows, frames), if a tile is a row; or null, for shared memory
    float* __restrict__ features_grad       // (items, rows, frames)
) {
    const RowTile tile(counts, rows, frames, frames, tile_size);
    const Windows windows{tile.count, window, min_window, center};
    const float *values = tile.of(features, frames), *grads = tile.of(output_grad, frames);
    float* result = tile.of(features_grad, frames);
    const Range wanted = pass_through(tile, top, grads, result);
    if (wanted.size() <= 0) return;

    const Range touching{windows.holding(wanted.first).first, windows.holding(wanted.stop - 1).stop};
    Share* shares = scratch ? tile.of(scratch, frames) : static_cast<Share*>(dynamic_shared_memory());
    // Without the variance the stage is linear, and its gradient needs no features.
    const auto value = [&](int t) { return variance ? values[t] : 0; };
    for_each_warp_of(touching, [&](WarpFrames at) {
        const Scaling scaling{variance, unbiased, floor, inside, outside};
        const Moments moments = variance ? window_moments(values, at, windows, scaling) : Moments(0, {}, 1, scaling);
        const float centred = moments.centred(value(at.own)), direct = grads[at.own] * moments.scale;
        const float slope = direct * (centred * moments.scale) * moments.pull;
        const float level = direct / windows.of(at.own).size() + slope * centred;
        if (at.is_live) shares[at.own - touching.first] = {direct, level, slope};
    });
    __syncthreads();

    // The sum of the shares that a value of x would get, and of their slopes. Each x used below lies in all the
    // windows that are summed for it: the first lane's up to the core's end, and the last lane's after that.
    const auto shares_for = [&](float x) {
        return [&, x](int t) {
            const Share& share = shares[t - touching.first];
            return Pair{share.level + share.slope * (x - value(t)), share.slope};
        };
    };
    for_each_warp_of(wanted, [&](WarpFrames at) {
        const WarpRanges ranges{windows.holding(at.first), windows.holding(at.own), windows.holding(at.last)};
        const float x = value(at.own), first_x = value(at.first), last_x = value(at.last);
        float total;
        if (ranges.core().size() > 0) {
            const Pair core = sum_by_warp(ranges.core(), shares_for(first_x));
            const Pair early = core + ranges.sum_before_core(shares_for(first_x));
            const Pair late = ranges.sum_after_core(shares_for(last_x));
            total = early.first + early.second * (x - first_x) + late.first + late.second * (x - last_x);
        } else {
            total = sum_by_lane(ranges.own, shares_for(x)).first;
        }
        if (at.is_live) result[at.own] = shares[at.own - touching.first].direct - total;
    });
}
