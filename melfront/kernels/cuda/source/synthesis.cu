// The gradient of the complex STFT, as far as the spans that melfront_gather joins. See complex.cuh.
#include "complex.cuh"
#include "overlap.cuh"

static_assert(sizeof(Work) <= SHARED_BYTES);

extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS) melfront_synthesis(
    const float2* __restrict__ spectrum,    // (batch, frames, BINS), with these three pitches
    long long item_pitch, long long frame_pitch, unsigned bin_pitch,
    const long long* __restrict__ lengths,  // (batch), or null
    int batch, int samples, int frames,
    const float* __restrict__ window,       // (WIN)
    float* __restrict__ spans               // (batch, tiles, SPAN)
) {
    Work& work = as<Work>(dynamic_shared_memory());
    const Column column(window);

    for (Tile tile(frames); tile.item < batch; tile.advance()) {
        const int item_frames = Extent(lengths, tile.item, samples).frames;
        if (tile.first_frame() >= item_frames) continue;

        const float2* bins = spectrum + tile.item * item_pitch;
        synthesise(work, column, bins, frame_pitch, bin_pitch, tile.first_frame(), item_frames);
        if (IS_SHAPED) shaping_adjoint(work, Silence{}, 0, nullptr, nullptr);
        overlap_add(spans + tile.number() * SPAN, work);
        __syncthreads();
    }
}
