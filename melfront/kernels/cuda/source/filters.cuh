// The filterbank, and its adjoints. A block finds and packs the filters for itself, from the layer's dense matrix,
// before its first tile. No copy outlives the launch, so none can be stale.
#pragma once
#include "fft.cuh"

// Floats `first` to `first` + 3 of an array of SIZE, with zeros past its end. ALIGNED says that they are one Quad.
template <int SIZE, bool ALIGNED = SIZE % 4 == 0>
inline Quad quad_of(const float* __restrict__ values, int first) {
    if (ALIGNED) return as<Quad>(values + first);
    Quad quad;
#pragma unroll
    for (int i = 0; i < 4; ++i) quad[i] = first + i < SIZE ? values[first + i] : 0;
    return quad;
}

inline float add_products(float sum, Quad a, Quad b) {
#pragma unroll
    for (int i = 0; i < 4; ++i) sum = fmaf(a[i], b[i], sum);
    return sum;
}

struct alignas(16) Filter {
    int first, stop;  // its bins; `first` is rounded down to a multiple of 4
    int place;        // of its first quad among the packed ones, or -1 if there was no room
};

struct Bank {
    static constexpr int FILTERS = HAS_FILTERS ? BANDS : 1;
    Filter filters[FILTERS];
    Quad packed[PACKED_QUADS];
    int used;

    // weights: (BANDS, BINS), aligned to 16 bytes
    void pack(const float* __restrict__ weights) {
        for (int band = threadIdx.x; band < FILTERS; band += THREADS) filters[band] = {BINS, 0, -1};
        if (threadIdx.x == 0) used = 0;
        __syncthreads();
        find_extents(weights);
        __syncthreads();
        for (int band = threadIdx.x; band < FILTERS; band += THREADS) {
            Filter& filter = filters[band];
            filter.first = least(filter.first, filter.stop) & ~3;
            const int quads = ceil_div(filter.stop - filter.first, 4), place = atomicAdd(&used, quads);
            if (place + quads <= PACKED_QUADS) filter.place = place;
        }
        __syncthreads();
        for_each_weight([&](int band, const Filter& filter, int bin) {
            if (filter.place >= 0)
                packed[filter.place + (bin - filter.first) / 4][bin % 4] = bin < BINS ? weights[band * BINS + bin] : 0;
        });
        __syncthreads();
    }

    void find_extents(const float* __restrict__ weights) {
        constexpr int SIZE = FILTERS * BINS, QUADS = SIZE / 4, AT_ONCE = 8;  // loads in flight
        const auto include = [&](unsigned index) {
            atomicMin(&filters[index / BINS].first, int(index % BINS));
            atomicMax(&filters[index / BINS].stop, int(index % BINS) + 1);
        };
#pragma unroll 1
        for (int start = threadIdx.x; start < QUADS; start += AT_ONCE * THREADS) {
            unsigned nonzero = 0;  // a bit for each weight
#pragma unroll
            for (int i = 0; i < AT_ONCE; ++i) {
                const int index = start + i * THREADS;
                const Quad quad = index < QUADS ? as<Quad>(weights + 4 * index) : Quad{};
#pragma unroll
                for (int j = 0; j < 4; ++j)
                    if (quad[j] != 0) nonzero |= 1u << (4 * i + j);
            }
            for (; nonzero; nonzero &= nonzero - 1) {
                const unsigned bit = __ffs(nonzero) - 1;
                include(4 * (start + bit / 4 * THREADS) + bit % 4);
            }
        }
        const int rest = 4 * QUADS + threadIdx.x;
        if (rest < SIZE && weights[rest] != 0) include(rest);
    }

    // Calls work(band, filter, bin) for each filter's whole quads, and a thread always has the same ones.
    template <typename Visit>
    void for_each_weight(Visit work) const {
        constexpr int LANES = 8;
#pragma unroll 1
        for (int band = threadIdx.x / LANES; band < FILTERS; band += THREADS / LANES) {
            const Filter filter = filters[band];
#pragma unroll 1
            for (int bin = filter.first + threadIdx.x % LANES; bin < (filter.stop + 3 & ~3); bin += LANES)
                work(band, filter, bin);
        }
    }

    // The last quad may reach past the spectrum, where its weights are zeros.
    float apply(int band, const float* spectrum, const float* __restrict__ weights) const {
        const Filter filter = filters[band];
        float sum = 0;
        if (filter.place >= 0) {
            const Quad* quad = packed + filter.place;
#pragma unroll 1
            for (int bin = filter.first; bin < filter.stop; bin += 4)
                sum = add_products(sum, *quad++, as<Quad>(spectrum + bin));
        } else {
#pragma unroll 1
            for (int bin = filter.first; bin < filter.stop; bin += 4)
                sum = add_products(sum, quad_of<BINS, false>(weights + band * BINS, bin), as<Quad>(spectrum + bin));
        }
        return sum;
    }
};

// The bands' gradient in a tile: a set of frames moves at once.
using FrameSet = Run<float, LANE_FRAMES>;
struct alignas(16) BandGrads {
    float values[Bank::FILTERS][FRAMES];
};

// For each bin, the bands from the first to the last that hold it.
struct BandsOfBins {
    struct alignas(4) Range { short first, stop; } ranges[HAS_FILTERS ? BINS : 1];

    // Atomics need whole words, so the search borrows the work area.
    void find(const Bank& bank, const float* __restrict__ weights, Work& work) {
        static_assert(2 * BINS <= FRAMES * PITCH);
        int *firsts = reinterpret_cast<int*>(work.values), *stops = firsts + BINS;
        for (int bin = threadIdx.x; bin < BINS; bin += THREADS) firsts[bin] = BANDS, stops[bin] = 0;
        __syncthreads();
        bank.for_each_weight([&](int band, const Filter& filter, int bin) {
            if (bin >= filter.stop || weights[band * BINS + bin] == 0) return;
            atomicMin(firsts + bin, band);
            atomicMax(stops + bin, band + 1);
        });
        __syncthreads();
        for (int bin = threadIdx.x; bin < BINS; bin += THREADS) ranges[bin] = {short(firsts[bin]), short(stops[bin])};
        __syncthreads();
    }
};

// Writes the spectrum's gradient over the spectrum.
inline void filters_adjoint(Work& work, const BandsOfBins& bands_of, const BandGrads& grads,
                            const float* __restrict__ weights) {
#pragma unroll 1
    for (unsigned turn = threadIdx.x; turn < BINS * FRAME_SETS; turn += THREADS) {
        const Slot<BINS> slot(turn, 0);
        const auto range = bands_of.ranges[slot.task];
        FrameSet sums = {};
#pragma unroll 1
        for (int band = range.first; band < range.stop; ++band) {
            const float weight = weights[band * BINS + slot.task];
            const auto grad = as<FrameSet>(&grads.values[band][slot.frame]);
#pragma unroll
            for (int i = 0; i < LANE_FRAMES; ++i) sums[i] = fmaf(weight, grad[i], sums[i]);
        }
#pragma unroll
        for (int i = 0; i < LANE_FRAMES; ++i) work.spectrum(slot.frame + i)[slot.task] = sums[i];
    }
}

// sums: (BANDS, BINS), the block's own, of which only the filters' extents are touched
inline void add_weight_grads(float* __restrict__ sums, Work& work, const Bank& bank, const BandGrads& grads) {
    bank.for_each_weight([&](int band, const Filter& filter, int bin) {
        if (bin >= filter.stop) return;
        float sum = 0;
#pragma unroll
        for (int frame = 0; frame < FRAMES; ++frame)
            sum = fmaf(grads.values[band][frame], work.spectrum(frame)[bin], sum);
        sums[band * BINS + bin] += sum;
    });
}
