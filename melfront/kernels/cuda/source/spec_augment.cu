// SpecAugment and its adjoint. Each block works out its item's masks from the draws, and then takes strips of WARP
// frames: a lane for each frame, and the warps share the rows. Padding is copied as it is.
#include "common.cuh"

constexpr int THREADS = 256, WARPS = THREADS / WARP;  // as in spec_augment.py
constexpr int MOST_MASKS = 512;                       // of both kinds together

struct Mask {
    int start, width;
};

inline bool is_under(const Mask* masks, int count, int position) {
    bool found = false;
    for (int index = 0; index < count; ++index)
        found |= unsigned(position - masks[index].start) < unsigned(masks[index].width);
    return found;
}

// With the mean as the fill, every block of an item sums that item for itself, in the same order. The forward pass sums
// all its frames. The adjoint sums the masked gradients, and gives each of its values an equal share of them.
extern "C" __global__ void __launch_bounds__(THREADS) melfront_spec_augment(
    const float* __restrict__ source,      // (items, rows, frames)
    const long long* __restrict__ counts,  // (items), or null
    const float* __restrict__ draws,       // (items, freq_masks + time_masks, 2)
    float* __restrict__ target,            // (items, rows, frames)
    int rows, int frames, int blocks_per_item, int freq_masks, int freq_width, int time_masks, int time_width,
    int time_millionths, float fill, int fills_mean, int is_adjoint) {
    __shared__ Mask masks[MOST_MASKS];
    __shared__ float scratch[WARPS];
    const int item = blockIdx.x / blocks_per_item, all_masks = freq_masks + time_masks;
    const long long given = counts ? counts[item] : frames;  // unchecked, if it was already on the device
    const int count = given < 0 ? 0 : given < frames ? given : frames;
    source += item * (long long)rows * frames, target += item * (long long)rows * frames;

    const int time_limit = least(time_width, count * (long long)time_millionths / 1000000);
    for (int index = threadIdx.x; index < all_masks; index += THREADS) {
        const float* own = draws + 2 * (item * (long long)all_masks + index);
        const int size = index < freq_masks ? rows : count;
        const int width = pick(own[0], least(index < freq_masks ? freq_width : time_limit, size) + 1);
        masks[index] = {pick(own[1], size - width + 1), width};
    }
    __syncthreads();

    float share = -0.0f;  // adding this changes no value, not even a zero's sign
    if (fills_mean) {
        float total = 0;
        for (int frame = lane(); frame < count; frame += WARP) {
            const bool takes_all = !is_adjoint || is_under(masks + freq_masks, time_masks, frame);
            float column = 0;  // short sums round less
#pragma unroll 4
            for (int row = warp(); row < rows; row += WARPS)
                if (takes_all || is_under(masks, freq_masks, row)) column += source[row * (long long)frames + frame];
            total += column;
        }
        fill = over_block<Sum>(total, scratch) / (float(rows) * most(count, 1));
        if (is_adjoint) share = fill;
    }

    for (int frame = blockIdx.x % blocks_per_item * WARP + lane(); frame < frames; frame += blocks_per_item * WARP) {
        const bool is_masked = is_under(masks + freq_masks, time_masks, frame);
#pragma unroll 4
        for (int row = warp(); row < rows; row += WARPS) {
            const long long place = row * (long long)frames + frame;
            const float value = source[place];
            target[place] = frame >= count ? value : is_masked || is_under(masks, freq_masks, row) ? fill : value + share;
        }
    }
}
