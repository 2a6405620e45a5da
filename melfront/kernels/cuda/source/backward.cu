// The backward pass. It repeats the forward work as far as the bands, keeps the bins in registers, and runs the
// adjoints in reverse. Every sum has a fixed order. plan.cuh lists the constants.
#include "cepstrum.cuh"
#include "overlap.cuh"
#include "spectrum.cuh"

struct Shared {
    Work work;
    Bank bank;
    BandGrads band_grads;
    BandsOfBins bands_of;
    float means[FRAMES], energy_grads[FRAMES];
};
static_assert(sizeof(Shared) <= SHARED_BYTES);

extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS) melfront_backward(
    const Sample* __restrict__ wave,        // (batch, samples), with rows `pitch` apart
    long long pitch,
    const long long* __restrict__ lengths,  // (batch), or null
    int batch, int samples, int frames,
    const float* __restrict__ window,       // (WIN)
    const float* __restrict__ weights,      // (BANDS, BINS)
    const float* __restrict__ dct,          // (COEFFICIENTS, BANDS)
    const float* __restrict__ features_grad,  // (batch, ROWS, frames)
    float* __restrict__ spans,              // (batch, tiles, SPAN), for melfront_gather
    float* __restrict__ block_sums          // (blocks, BANDS, BINS), for melfront_sum_blocks
) {
    Shared& shared = as<Shared>(dynamic_shared_memory());
    Work& work = shared.work;
    if (HAS_FILTERS) shared.bank.pack(weights);
    if (HAS_FILTERS && WAVE_GRAD) shared.bands_of.find(shared.bank, weights, work);
    float* weight_sums = WEIGHT_GRAD ? block_sums + (long long)blockIdx.x * BANDS * BINS : nullptr;
    if (WEIGHT_GRAD) {
        shared.bank.for_each_weight([&](int band, const Filter& filter, int bin) {
            if (bin < filter.stop) weight_sums[band * BINS + bin] = 0;
        });
    }
    const Column column(window);

    for (Tile tile(frames); tile.item < batch; tile.advance()) {
        const Signal signal{Extent(lengths, tile.item, samples), wave + tile.item * pitch};
        const TileRows<const float> grad(features_grad, frames, tile, signal);
        if (grad.in_item <= 0) continue;

        if (HAS_DCT) dct_adjoint(shared.band_grads, grad, dct);
        if (REMOVE_DC) measure_means(shared.means, signal, tile.first_frame());
        LastButterfly last;
        transform(work, last, column, signal, tile.first_frame(), shared.means);

        if (HAS_FILTERS) {
            if (HAS_LOG || WEIGHT_GRAD) {
                store_spectrum(work, last);
                __syncthreads();
            }
            if (HAS_ENERGY && WAVE_GRAD) {
                for_each_frame([&](int frame) {
                    const float energy = frame_energy(work, signal, tile.first_frame(), frame, shared.means, window);
                    if (lane() == 0)
                        shared.energy_grads[frame] = grad.load(ENERGY_ROW, frame) * log_energy_slope(energy);
                });
            }
            for_each_task<BANDS>([&](int band, int frame) {
                float value =
                    HAS_DCT ? shared.band_grads.values[band][frame] : grad.load(FIRST_FEATURE_ROW + band, frame);
                if (HAS_LOG) value *= logarithm_slope(shared.bank.apply(band, work.spectrum(frame), weights));
                shared.band_grads.values[band][frame] = value;
            });
            __syncthreads();
            if (WEIGHT_GRAD) {
                add_weight_grads(weight_sums, work, shared.bank, shared.band_grads);
                __syncthreads();
            }
            if (!WAVE_GRAD) continue;
            filters_adjoint(work, shared.bands_of, shared.band_grads, weights);
            __syncthreads();
        }

        if (last.exists()) {
            const int frame = last.slot.frame;
            const auto spectrum_grad = [&](int bin) {
                return HAS_FILTERS ? work.spectrum(frame)[bin] : grad.load(bin, frame);
            };
            spectrum_adjoint(last, spectrum_grad, HAS_ENERGY ? shared.energy_grads[frame] : 0);
        }
        if (HAS_FILTERS) __syncthreads();
        transform_adjoint(work, last, column);
        if (IS_SHAPED) shaping_adjoint(work, signal, tile.first_frame(), shared.means, shared.energy_grads);
        overlap_add(spans + tile.number() * SPAN, work);
        __syncthreads();
    }
}

constexpr int SUM_WARPS = 8;

// A block takes WARP weights, and each of its warps a share of their terms. A zero weight gets no gradient.
extern "C" __global__ void __launch_bounds__(SUM_WARPS * WARP) melfront_sum_blocks(
    const float* __restrict__ block_sums,  // (blocks, BANDS, BINS)
    int blocks,
    const float* __restrict__ weights,     // (BANDS, BINS)
    float* __restrict__ weight_grad        // (BANDS, BINS)
) {
    __shared__ float shares[SUM_WARPS][WARP];
    const int index = blockIdx.x * WARP + lane();
    float sum = 0;
    if (index < BANDS * BINS && weights[index] != 0) {
#pragma unroll 8
        for (int block = warp(); block < blocks; block += SUM_WARPS)
            sum += block_sums[(long long)block * BANDS * BINS + index];
    }
    shares[warp()][lane()] = sum;
    __syncthreads();
    if (warp() > 0 || index >= BANDS * BINS) return;
    for (int other = 1; other < SUM_WARPS; ++other) sum += shares[other][lane()];
    weight_grad[index] = sum;
}
