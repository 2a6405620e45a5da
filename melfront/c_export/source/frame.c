/* ---- One frame: from WINDOW samples to its spectrum, or to its bands and its energy ---- */

/* The second sum corrects the rounding of the first, so a constant frame loses exactly its value. */
INLINE float frame_mean(const float *x) {
    const float rough = sum_about(x, WINDOW, 0, 0) / WINDOW;
    return rough + sum_about(x, WINDOW, rough, 0) / WINDOW;
}

/* Remove the mean, pre-emphasise and multiply by the window. The result starts INSET samples into the FFT's frame.
 * Zeros come before it, and fill the last row of the FFT's matrix after it. */
INLINE void apply_window(const float *x, float mean, float *frame) {
    enum { FIRST = HAS_FRAME_EMPHASIS, END = WINDOW - (WINDOW - FIRST) % LANES };
    for (int i = 0; i < INSET; i++) *frame++ = 0;
    if (HAS_FRAME_EMPHASIS) /* the first sample stands in for the one before it */
        frame[0] = ((x[0] - mean) - FRAME_EMPHASIS * (x[0] - mean)) * window_table[0];
    UNROLL for (int i = FIRST; i < END; i += LANES) {
        vec value = load(x + i) - mean;
        if (HAS_FRAME_EMPHASIS) value -= FRAME_EMPHASIS * (load(x + i - 1) - mean);
        store(frame + i, value * load(window_table + i));
    }
    for (int i = END; i < WINDOW; i++) {
        float value = x[i] - mean;
        if (HAS_FRAME_EMPHASIS) value -= FRAME_EMPHASIS * (x[i - 1] - mean);
        frame[i] = value * window_table[i];
    }
    for (int i = WINDOW; i < FILLED_HEIGHT * WIDTH - INSET; i++) frame[i] = 0;
}

/* From |X|^2 to (|X|^2 + POWER_OFFSET) ^ (POWER / 2). */
INLINE void apply_power(float *bins) {
    if (POWER == 2 && POWER_OFFSET == 0) return;
    if (POWER == 1) {
        enum { END = BINS - BINS % LANES };
        for (int i = 0; i < END; i += LANES) store(bins + i, square_root(load(bins + i) + POWER_OFFSET));
        for (int i = END; i < BINS; i++) bins[i] = sqrtf(bins[i] + POWER_OFFSET);
    } else {
        for (int i = 0; i < BINS; i++)
            bins[i] = POWER == 2 ? bins[i] + POWER_OFFSET : powf(bins[i] + POWER_OFFSET, POWER / 2);
    }
}

/* Write each bin's real part and then its imaginary part. That of the highest bin of an even size is exactly 0. */
INLINE void write_pairs(const float *real, const float *imag, float *out) {
    for (int next = 0; next < BINS; next += LANES) {
        const int i = next < BINS - LANES ? next : BINS - LANES;
        store(out + 2 * i, interleave_low(load(real + i), load(imag + i)));
        store(out + 2 * i + LANES, interleave_high(load(real + i), load(imag + i)));
    }
    if (N_FFT % 2 == 0) out[2 * BINS - 1] = 0;
}

INLINE float log_energy(float energy) {
    const float scaled = ENERGY_GAIN * energy, value = logf(scaled < ENERGY_FLOOR ? ENERGY_FLOOR : scaled);
    return value < SILENT_BELOW ? SILENT_ENERGY : value;
}

/* Write the FRONT_END_VALUES values of one frame. The DCT, and whatever needs the clip's peak, follow as stages.
 *
 * The scratch memory starts with the windowed frame, whose place is later taken by the bins and the FFT's columns.
 * After it comes the FFT's matrix, whose place is later taken by the bands. The samples `x` may lie there too. */
static void analyse(const float *x, float *scratch, float *out) {
    float *frame = scratch, *matrix = scratch + MATRIX_AT, *rows = out + ENERGY_IS_FIRST;
    const float mean = REMOVE_DC ? frame_mean(x) : 0;
    float energy = 0;

    if (ENERGY_OF_SAMPLES) energy = sum_about(x, WINDOW, mean, 1);
    apply_window(x, mean, frame);
    if (ENERGY_OF_WINDOW) energy = sum_about(frame, WINDOW, 0, 1);
    real_fft(frame, matrix, scratch + COLUMNS_AT);
    if (!IS_COMPLEX) apply_power(frame);
    if (ENERGY_OF_SPECTRUM) energy = sum_about(frame, BINS, 0, 0);

#if IS_COMPLEX
    write_pairs(frame, frame + IMAGINARY_BINS_AT, rows);
#elif BANDS == 0
    copy_floats(rows, frame, BINS);
#elif LOG_OF_BINS
    take_logs(front_end_log, frame, rows, BINS);
#elif LOG_OF_BANDS
    apply_filters(&front_end_filters, frame, matrix);
    take_logs(front_end_log, matrix, rows, BANDS);
#else
    apply_filters(&front_end_filters, frame, rows);
#endif
    if (HAS_ENERGY) out[ENERGY_IS_FIRST ? 0 : FRONT_END_VALUES - 1] = log_energy(energy);
}
