// From samples to features in one launch: STFT, filters, logarithm, DCT. plan.cuh lists the constants.
// Under top_db it stops at the logarithms and each tile's peak, and top_db.cu goes on from there.
#include "cepstrum.cuh"
#include "spectrum.cuh"

struct Shared {
    Work work;
    Bank bank;
    LogBands logs;
    float means[FRAMES], peaks[WARPS];
};
static_assert(sizeof(Shared) <= SHARED_BYTES);

extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS) melfront_forward(
    const Sample* __restrict__ wave,        // (batch, samples), with rows `pitch` apart
    long long pitch,
    const long long* __restrict__ lengths,  // (batch), or null
    int batch, int samples, int frames,
    const float* __restrict__ window,       // (WIN)
    const float* __restrict__ weights,      // (BANDS, BINS)
    const float* __restrict__ dct,          // (COEFFICIENTS, BANDS)
    float* __restrict__ features,           // (batch, ROWS, frames)
    float* __restrict__ tile_peaks          // (batch, tiles)
) {
    Shared& shared = as<Shared>(dynamic_shared_memory());
    Work& work = shared.work;
    if (HAS_DCT && BANDS % 4 != 0) shared.logs.clear_last_quads();
    if (HAS_FILTERS) shared.bank.pack(weights);
    const Column column(window);

    for (Tile tile(frames); tile.item < batch; tile.advance()) {
        const Signal signal{Extent(lengths, tile.item, samples), wave + tile.item * pitch};
        const TileRows<float> out(features, frames, tile, signal);
        if (out.in_item <= 0) {
            for_each_task<ROWS>([&](int row, int frame) { out.store(row, frame, 0); });
            continue;
        }

        if (REMOVE_DC) measure_means(shared.means, signal, tile.first_frame());
        LastButterfly last;
        transform(work, last, column, signal, tile.first_frame(), shared.means);
        store_spectrum(work, last);
        __syncthreads();

        if (HAS_ENERGY) {
            for_each_frame([&](int frame) {
                const float energy = frame_energy(work, signal, tile.first_frame(), frame, shared.means, window);
                if (lane() == 0) out.store(ENERGY_ROW, frame, log_energy(energy));
            });
        }

        float peak = BELOW_ANY_LOG;
        for_each_task<BANDS>([&](int band, int frame) {
            float value =
                HAS_FILTERS ? shared.bank.apply(band, work.spectrum(frame), weights) : work.spectrum(frame)[band];
            if (HAS_LOG) value = logarithm(value);
            if (HAS_TOP_DB && frame < out.in_item) peak = fmaxf(peak, value);
            if (HAS_DCT)
                shared.logs.values[frame][band] = value;
            else
                out.store(FIRST_FEATURE_ROW + band, frame, value);
        });
        if (HAS_TOP_DB) {
            peak = over_block<Largest>(peak, shared.peaks);
            if (threadIdx.x == 0) tile_peaks[tile.number()] = peak;
        } else {
            __syncthreads();
        }

        if (HAS_DCT) apply_dct(out, shared.logs, dct);
    }
}
