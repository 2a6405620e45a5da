// A learnable bank's weights from its parameter, and the parameter's gradient. portable/bank.py defines both.
// "constants.h" gives:
//
//   BANDS, BINS
//   AREA_BIN_HZ           a bin's width, if each filter has unit area; 0 leaves the peaks at 1
//   FOLD                  whether filters past Nyquist take the mirrored bins
//   CURVED, AXIS_POINTS   whether the triangles are straight on another axis than bins, and that curve's size
#include "common.cuh"
#include "constants.h"

constexpr int GAPS = BANDS + 1;
constexpr float LEAST_GAP = 1e-9f;

struct Sloped {
    float value, slope;
};

// A curve of cubics, (4, POINTS), highest power first.
template <int POINTS>
inline Sloped follow(const float* __restrict__ curve, float position) {
    const int index = position >= 1 ? int(fminf(position, POINTS - 1)) : 0;
    const float t = position - index, cubic = curve[index], square = curve[POINTS + index],
                slope = curve[2 * POINTS + index];
    return {fmaf(t, fmaf(t, fmaf(t, cubic, square), slope), curve[3 * POINTS + index]),
            fmaf(t, fmaf(t, 3 * cubic, 2 * square), slope)};
}

// Each warp works it out for itself. Equal offsets give exactly 1 / GAPS, so that no corner moves.
struct Softmax {
    const float* __restrict__ offsets;
    float largest = -3e38f, total = 0;

    explicit Softmax(const float* offsets) : offsets(offsets) {
        for (int gap = lane(); gap < GAPS; gap += WARP) largest = fmaxf(largest, offsets[gap]);
        largest = over_warp<Largest>(largest);
        for (int gap = lane(); gap < GAPS; gap += WARP) total += expf(offsets[gap] - largest);
        total = over_warp<Sum>(total);
    }

    float operator[](int gap) const { return expf(offsets[gap] - largest) / total; }
};

struct Corner {
    Sloped bin;   // its slope is by the sum of the softmax before it
    Sloped knot;  // on the triangles' axis; its slope is by `bin`
};

struct FixedBank {
    const float* __restrict__ corners;  // (2, BANDS + 2): in bins, and on the triangles' axis
    const float* __restrict__ bins;     // (4, BINS): place on that axis and gain; then the same of the mirror image
    const float* __restrict__ movable;  // (4, GAPS)
    const float* __restrict__ axis;     // (4, AXIS_POINTS)

    // By a whole warp.
    Corner moved(int corner, const Softmax& softmax) const {
        Sloped bin{corners[corner], 0};
        if (corner > 0 && corner < GAPS) {  // both ends stay
            float drift = 0;
            for (int gap = lane(); gap < corner; gap += WARP) drift += softmax[gap] - 1.0f / GAPS;
            const Sloped place = follow<GAPS>(movable, corner + GAPS * over_warp<Sum>(drift));
            bin = {bin.value + (place.value - movable[3 * GAPS + corner]), GAPS * place.slope};
        }
        if (!CURVED) return {bin, {bin.value, 1}};
        const Sloped now = follow<AXIS_POINTS>(axis, bin.value), before = follow<AXIS_POINTS>(axis, corners[corner]);
        return {bin, {corners[BANDS + 2 + corner] + (now.value - before.value), now.slope}};
    }
};

// Falls from 1 to 0 between two knots, and has a slope by each.
struct Ramp {
    float value, by_low = 0, by_high = 0;

    Ramp(float low, float high, float point) : value(low > point) {
        if ((low > point) == (high > point)) return;
        const float gap = high - low < LEAST_GAP ? LEAST_GAP : high - low, falling = (high - point) / gap;
        value += falling;
        by_low = high - low < LEAST_GAP ? 0 : falling / gap;
        by_high = 1 / gap - by_low;
    }
};

// A weight before the filter's scale, with its slope by each of the three knots.
struct Height {
    float value = 0, by_knot[3] = {};

    Height(const Corner* corners, const float* __restrict__ bins, int bin) {
        for (int image = 0; image <= FOLD; ++image) {
            const float point = bins[2 * image * BINS + bin], gain = bins[(2 * image + 1) * BINS + bin];
            const Ramp left(corners[0].knot.value, corners[1].knot.value, point);
            const Ramp right(corners[1].knot.value, corners[2].knot.value, point);
            if (right.value - left.value <= 0) continue;
            value += gain * (right.value - left.value);
            by_knot[0] -= gain * left.by_low;
            by_knot[1] += gain * (right.by_low - left.by_high);
            by_knot[2] += gain * right.by_high;
        }
        if (corners[1].knot.value != corners[1].knot.value)
            value = corners[1].knot.value;  // NaN must not pass for silence
    }
};

// A filter's scale, with its slope by the filter's width.
inline Sloped scale_of(const Corner* corners) {
    if (AREA_BIN_HZ == 0) return {1, 0};
    const float width = corners[2].bin.value - corners[0].bin.value, scale = 2 / AREA_BIN_HZ / fmaxf(width, LEAST_GAP);
    return {scale, width < LEAST_GAP ? 0 : -scale / width};
}

constexpr int BUILD_THREADS = 128, ADJOINT_WARPS = 16;

// A block takes a band.
extern "C" __global__ void __launch_bounds__(BUILD_THREADS) melfront_bank(
    const float* __restrict__ offsets,  // (GAPS)
    const float* corners, const float* bins, const float* movable, const float* axis,  // see FixedBank
    float* __restrict__ weights         // (BANDS, BINS)
) {
    const FixedBank fixed{corners, bins, movable, axis};
    const Softmax softmax(offsets);
    const int band = blockIdx.x;
    const Corner own[3] = {fixed.moved(band, softmax), fixed.moved(band + 1, softmax), fixed.moved(band + 2, softmax)};
    const float scale = scale_of(own).value;
    for (int bin = threadIdx.x; bin < BINS; bin += BUILD_THREADS)
        weights[band * BINS + bin] = Height(own, bins, bin).value * scale;
}

// One block, in which a warp takes a corner or a band at a time. Unless it is told that one block is enough,
// the compiler spills registers to make room for more.
extern "C" __global__ void __launch_bounds__(ADJOINT_WARPS * WARP, 1) melfront_bank_adjoint(
    const float* __restrict__ offsets,      // (GAPS)
    const float* corners, const float* bins, const float* movable, const float* axis,  // see FixedBank
    const float* __restrict__ weight_grad,  // (BANDS, BINS)
    float* __restrict__ offsets_grad        // (GAPS)
) {
    __shared__ Corner moved[BANDS + 2];
    __shared__ float drift_grads[BANDS][3];  // from each band, to the sums of the softmax before its three corners
    __shared__ float softmax_grads[GAPS];
    const FixedBank fixed{corners, bins, movable, axis};
    const Softmax softmax(offsets);
    for (int corner = warp(); corner < BANDS + 2; corner += ADJOINT_WARPS) {
        const Corner result = fixed.moved(corner, softmax);
        if (lane() == 0) moved[corner] = result;
    }
    __syncthreads();

    for (int band = warp(); band < BANDS; band += ADJOINT_WARPS) {
        const Corner* own = moved + band;
        const int first = FOLD ? 0 : int(fminf(fmaxf(own[0].bin.value - 1, 0), BINS));
        const int stop = FOLD ? BINS : int(fmaxf(fminf(own[2].bin.value + 2, BINS), 0));
        float scale_grad = 0, knot_grads[3] = {};
        for (int bin = first + lane(); bin < stop; bin += WARP) {
            const Height height(own, bins, bin);
            const float grad = weight_grad[band * BINS + bin];
            scale_grad += grad * height.value;
            for (int i = 0; i < 3; ++i) knot_grads[i] += grad * height.by_knot[i];
        }
        const Sloped scale = scale_of(own);
        const float width_grad = over_warp<Sum>(scale_grad) * scale.slope;
#pragma unroll
        for (int i = 0; i < 3; ++i) {
            const float bin_grad =
                over_warp<Sum>(knot_grads[i]) * scale.value * own[i].knot.slope + (i - 1) * width_grad;
            if (lane() == 0) drift_grads[band][i] = bin_grad * own[i].bin.slope;
        }
    }
    __syncthreads();

    for (int gap = warp(); gap < GAPS; gap += ADJOINT_WARPS) {  // a gap moves every corner after it
        float sum = 0;
        for (int band = lane(); band < BANDS; band += WARP)
            for (int i = 0; i < 3; ++i) sum += band + i > gap ? drift_grads[band][i] : 0;
        sum = over_warp<Sum>(sum);
        if (lane() == 0) softmax_grads[gap] = sum;
    }
    __syncthreads();

    float mean = 0;
    for (int gap = lane(); gap < GAPS; gap += WARP) mean += softmax[gap] * softmax_grads[gap];
    mean = over_warp<Sum>(mean);
    for (int gap = threadIdx.x; gap < GAPS; gap += ADJOINT_WARPS * WARP)
        offsets_grad[gap] = softmax[gap] * (softmax_grads[gap] - mean);
}
