// The inverse STFT divides each sample by the envelope: the summed squares of the windows that cover it. Away from an
// item's ends the envelope repeats with the hop. So the window is divided by it once, and only the ends are corrected.
#pragma once
#include "fft.cuh"

struct Envelope {
    static constexpr int DEPTH = ceil_div(WIN, HOP);  // the most windows over one sample
    const float* __restrict__ window;
    float negligible;  // as least_overlap in portable/synthesis.py

    // All the lanes of a warp call this together.
    static Envelope of(const float* __restrict__ window) {
        float peak = 0;
#pragma unroll 4
        for (int n = lane(); n < WIN; n += WARP) peak = fmaxf(peak, fabsf(window[n]));
        peak = over_warp<Largest>(peak);
        return {window, 1e-14f * (peak * peak)};
    }

    // At `place` samples after the start of frame `index`, in an item of so many frames.
    float at(int index, unsigned place, int frames) const {
        float sum = 0;
#pragma unroll 1
        for (int n = place % HOP, frame = index + int(place / HOP); n < WIN; n += HOP, --frame)
            if (unsigned(frame) < unsigned(frames)) sum += window[n] * window[n];
        return sum;
    }

    float periodic(unsigned place) const { return at(DEPTH - 1, place % HOP, DEPTH); }
    float quotient(float value, float envelope) const { return envelope > negligible ? __fdividef(value, envelope) : 0; }

    void divide_window(Column& column) const {
#pragma unroll
        for (int row = 0; row < LIVE; ++row)
            column.window[row] = quotient(column.window[row], periodic(column.sample(row)));
    }

    // The factor that a sample still lacks after `divide_window`.
    float correction(int index, unsigned place, int frames) const {
        return quotient(periodic(place), at(index, place, frames));
    }

    // Whether that factor is 1 over `hops` hops from the start of frame `index`.
    static bool is_periodic(int index, int hops, int frames) { return index >= DEPTH - 1 && index + hops <= frames; }
};

// The gradient of the inverse's samples, which gets the same correction as it is read.
struct CorrectedSignal {
    Signal signal;
    Envelope envelope;
};

struct CorrectedFrame {
    static constexpr int UNROLL = 1;
    EdgeFrame frame;
    Envelope envelope;

    float operator[](int n) const { return frame[n] * envelope.correction(frame.index, n, frame.signal.frames); }
};

template <typename Use>
inline void with_frame(const CorrectedSignal& corrected, int index, Use use) {
    const Signal& signal = corrected.signal;
    const int start = index * HOP - LEAD;
    if (start >= 0 && start + WIN <= signal.stored && Envelope::is_periodic(index, Envelope::DEPTH, signal.frames))
        use(InnerFrame{signal.samples + start});
    else if (index >= signal.frames)
        use(SilentFrame{});
    else
        use(CorrectedFrame{{signal, index}, corrected.envelope});
}
