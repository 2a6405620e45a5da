// Which samples an item has, and what stands in for those beyond its ends.
#pragma once
#include "plan.cuh"

inline float to_float(float sample) { return sample; }
inline float to_float(short sample) { return sample * (1.0f / 32768); }
inline float to_float(Half sample) { return from_half_bits(sample.bits); }
inline float to_float(BFloat16 sample) { return __uint_as_float(unsigned(sample.bits) << 16); }

inline void assign(float& sample, float value) { sample = value; }
inline void assign(short&, float) {}  // integers have no gradient
inline void assign(Half& sample, float value) { sample.bits = to_half_bits(value); }
inline void assign(BFloat16& sample, float value) {
    const unsigned bits = __float_as_uint(value);  // rounds to nearest, and ties to even
    sample.bits = value != value ? 0x7fff : (bits + 0x7fff + (bits >> 16 & 1)) >> 16;
}

struct Extent {
    int stored;  // samples that are read
    int size;    // those, and the silence that fills DURATION
    int frames;

    // Nothing has checked lengths that were already on the device, so they are clamped here.
    Extent(const long long* lengths, int item, int samples) {
        const long long length = lengths ? lengths[item] : samples;
        stored = length < 0 ? 0 : length < samples ? length : samples;
        if (DURATION) stored = least(stored, DURATION);
        size = DURATION ? DURATION : stored;
        frames = size > 0 ? most(unsigned(most(size + SLACK, 0)) / HOP, MIN_FRAMES) : 0;
    }

    int padded_size() const { return size + 2 * PAD; }

    // Mirroring repeats after so many samples.
    int period() const { return most(2 * (padded_size() - (PAD_MODE == PadMode::reflect)), 1); }
};

inline int modulo(int value, int period) {
    const int rest = value % period;
    return rest < 0 ? rest + period : rest;
}

struct Signal : Extent {
    const Sample* __restrict__ samples;

    float stored_at(int index) const { return unsigned(index) < unsigned(stored) ? to_float(samples[index]) : 0; }

    // The pre-emphasised signal at any index.
    float at(int index) const {
        if (PAD_MODE != PadMode::constant && unsigned(index + PAD) >= unsigned(padded_size()))
            index = mirrored(index + PAD) - PAD;
        if (SIGNAL_EMPHASIS == 0) return stored_at(index);
        return index < size ? stored_at(index) - SIGNAL_EMPHASIS * stored_at(index - 1) : 0;
    }

    int mirrored(int index) const {
        if (PAD_MODE == PadMode::replicate) return index < 0 ? 0 : padded_size() - 1;
        const int phase = modulo(index, period());
        return least(phase, period() - (PAD_MODE == PadMode::symmetric) - phase);
    }
};

// A frame whose samples are all stored, so that reading them takes no tests.
struct InnerFrame {
    static constexpr int UNROLL = 36;
    const Sample* __restrict__ samples;

    float operator[](int n) const {
        const float value = to_float(samples[n]);
        return SIGNAL_EMPHASIS == 0 ? value : value - SIGNAL_EMPHASIS * to_float(samples[n - 1]);
    }
};

// One in the silence that fills DURATION.
struct SilentFrame {
    static constexpr int UNROLL = 36;
    float operator[](int) const { return 0; }
};

// Any other frame. One past the item's last is silent.
struct EdgeFrame {
    static constexpr int UNROLL = 1;
    Signal signal;
    int index;

    float operator[](int n) const { return index < signal.frames ? signal.at(index * HOP - LEAD + n) : 0; }
};

// Calls `use` with the kind of frame that this one is.
template <typename Use>
inline void with_frame(const Signal& signal, int index, Use use) {
    const int start = index * HOP - LEAD;
    if (start >= (SIGNAL_EMPHASIS != 0) && start + WIN <= signal.stored && index < signal.frames)
        use(InnerFrame{signal.samples + start});
    else if (DURATION && start > signal.stored && start + WIN <= signal.size)
        use(SilentFrame{});
    else
        use(EdgeFrame{signal, index});
}

// In place of a Signal, where no sample is needed.
struct Silence {};

template <typename Use>
inline void with_frame(Silence, int, Use use) { use(SilentFrame{}); }

// Sample n of a frame, ready for the window. The first sample stands in for the one before it.
template <typename Frame>
inline float shaped(const Frame& frame, int n, float mean) {
    const float value = frame[n] - mean;
    return FRAME_EMPHASIS == 0 ? value : value - FRAME_EMPHASIS * (frame[n > 0 ? n - 1 : 0] - mean);
}
