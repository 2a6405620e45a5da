// From samples to complex bins in one launch: the STFT, or the gradient of its inverse. See complex.cuh.
#include "complex.cuh"
#include "envelope.cuh"

struct Shared {
    Work work;
    float means[FRAMES];
};
static_assert(sizeof(Shared) <= SHARED_BYTES);

// The bins pass through shared memory, so that a warp stores whole lines of the result.
inline void put_bins_in_order(Work& work, const LastButterfly& last) {
    if (!last.exists()) return;
#pragma unroll
    for (int output = 0; output < LAST; ++output) {
        const int bin = last.bin(output);
        float2 z = last.is_mirrored(output) ? conjugate(last.X[output]) : last.X[output];
        if (INSET) z = times(z, INSET_TURNS[bin]);
        if (last.owns(output)) work.groups(last.slot.frame)[bin] = weighted(z, last.is_real(output));
    }
}

extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS) melfront_analysis(
    const Sample* __restrict__ wave,        // (batch, samples), with rows `pitch` apart
    long long pitch,
    const long long* __restrict__ lengths,  // (batch), or null
    int batch, int samples, int frames,
    const float* __restrict__ window,       // (WIN)
    float2* __restrict__ spectrum           // (batch, frames, BINS)
) {
    Shared& shared = as<Shared>(dynamic_shared_memory());
    Column column(window);
    const Envelope envelope = INVERSE ? Envelope::of(window) : Envelope{};
    if (INVERSE) envelope.divide_window(column);

    for (Tile tile(frames); tile.item < batch; tile.advance()) {
        const Signal signal{extent_of(lengths, tile.item, samples, frames), wave + tile.item * pitch};
        const int in_item = signal.frames - tile.first_frame();
        if (in_item > 0) {
            if (REMOVE_DC) measure_means(shared.means, signal, tile.first_frame());
            LastButterfly last;
            if constexpr (INVERSE)
                transform(shared.work, last, column, CorrectedSignal{signal, envelope}, tile.first_frame(), nullptr);
            else
                transform(shared.work, last, column, signal, tile.first_frame(), shared.means);
            put_bins_in_order(shared.work, last);
            __syncthreads();
        }

        float2* out = spectrum + ((long long)tile.item * frames + tile.first_frame()) * BINS;
        const unsigned stop = least(frames - tile.first_frame(), FRAMES) * BINS;
#pragma unroll 4
        for (unsigned place = threadIdx.x; place < stop; place += THREADS) {
            const int frame = place / BINS;
            out[place] = frame < in_item ? shared.work.groups(frame)[place % BINS] : float2{0, 0};
        }
        __syncthreads();
    }
}
