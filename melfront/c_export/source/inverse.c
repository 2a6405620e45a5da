/* ---- One frame: from its bins to N_FFT samples ----
 * The Hartley transform of a real signal is Re X - Im X, where X is its Fourier transform. It is real, and it is its
 * own inverse but for a factor of N_FFT. So the forward FFT serves here too, between two such changes of form. */

/* Bins 1 to PAIRED each have a mirror image. The others are real. */
#define PAIRED ((N_FFT - 1) / 2)

/* Part p of bin k is bins[k * step + p * apart]. */
INLINE void to_hartley(const float *bins, int step, int apart, float *out) {
    enum { END = 1 + PAIRED - PAIRED % LANES };
    out[0] = bins[0];
    for (int k = 1; k < END; k += LANES) {
        const vec a = load(bins + k * step), b = load(bins + k * step + (step == 2 ? LANES : apart));
        const vec real = step == 2 ? evens(a, b) : a, imag = step == 2 ? odds(a, b) : b;
        store(out + k, real - imag);
        store(out + (N_FFT - (LANES - 1) - k), reversed(real + imag));
    }
    for (int k = END; k <= PAIRED; k++) {
        out[k] = bins[k * step] - bins[k * step + apart];
        out[N_FFT - k] = bins[k * step] + bins[k * step + apart];
    }
    if (N_FFT % 2 == 0) out[N_FFT / 2] = bins[N_FFT / 2 * step];
}

/* Returns the samples, times N_FFT. They lie in the scratch memory, where the FFT's matrix was. */
static const float *inverse_fft(const float *pairs, float *scratch) {
    to_hartley(pairs, 2, 1, scratch);
    real_fft(scratch, scratch + MATRIX_AT, scratch + COLUMNS_AT);
    to_hartley(scratch, 1, IMAGINARY_BINS_AT, scratch + MATRIX_AT);
    return scratch + MATRIX_AT;
}

/* ---- From frames to samples ----
 * A sample is the sum of the windowed frames that cover it, over the sum of their squared windows. Both sums are kept
 * for the PENDING samples from seen * HOP - STEM_DELAY on, and zeros follow them. A whole clip and a stream both pass
 * through these sums, so they give the same samples. */

/* One call's view of the memory, and where the next sample goes: to `floats`, or else to `integers`. */
typedef struct {
    stem_progress *progress;
    float *memory; /* the sums of the frames, the sums of the squares, and the scratch memory */
    float *floats;
    int16_t *integers;
} context;

static void start(stem_progress *p, float *memory) {
    p->seen = p->done = 0;
    memset(memory, 0, sizeof(float) * 2 * SUM_FLOATS);
}

/* NaN becomes 0. */
INLINE int16_t to_integer(float sample) {
    const float scaled = sample * 32768;
    if (scaled > -32768 && scaled < 32767) return (int16_t)lrintf(scaled);
    return (int16_t)(scaled > 0 ? 32767 : scaled < 0 ? -32768 : 0);
}

INLINE void put_values(context *c, vec values, int count) {
    float lanes[LANES];
    if (c->floats) {
        store_at_most(c->floats, values, count);
        c->floats += count;
        return;
    }
    store(lanes, values);
    for (int i = 0; i < count && i < LANES; i++) {
        const int16_t integer = to_integer(lanes[i]);
        memcpy(c->integers++, &integer, sizeof integer); /* the self-test's memory is declared as floats */
    }
}

/* Write the samples that are not yet done, up to `end`. */
static void write_until(context *c, int64_t end) {
    const float *sums = c->memory, *squares = sums + SUM_FLOATS;
    const int64_t first = c->progress->seen * HOP - STEM_DELAY;
    for (int64_t at = c->progress->done - first; at < end - first;) {
        const int count = (int)least(least(end - first - at, LANES), at < 0 ? -at : LANES);
        vec values = splat(0);
        if (at >= 0 && at < PENDING) values = quotient_or_zero(load(sums + at), load(squares + at), LEAST_OVERLAP);
        put_values(c, values, count);
        at += count;
    }
    c->progress->done = most(c->progress->done, end);
}

INLINE void add_frame(const float *x, float *sums, float *squares) {
    enum { END = WINDOW - WINDOW % LANES };
    for (int i = 0; i < END; i += LANES) {
        store(sums + i, load(sums + i) + load(x + i) * load(window_table + i));
        store(squares + i, load(squares + i) + load(square_table + i));
    }
    for (int i = END; i < WINDOW; i++) {
        sums[i] += x[i] * window_table[i];
        squares[i] += square_table[i];
    }
}

INLINE void drop_one_hop(float *sums) {
    memmove(sums, sums + HOP, sizeof(float) * (PENDING - HOP));
    for (int i = PENDING - HOP; i < PENDING; i++) sums[i] = 0;
}

/* Take frames, and write the samples that they complete, as far as sample `limit`. Returns how many it wrote. */
static size_t take(context *c, const float *spectrum, size_t count, int64_t limit) {
    stem_progress *p = c->progress;
    const int64_t before = p->done;
    float *sums = c->memory, *squares = sums + SUM_FLOATS, *scratch = squares + SUM_FLOATS;
    scratch += (0 - (uintptr_t)scratch) % 32 / sizeof(float); /* aligned vectors are faster */
    for (size_t t = 0; t < count && p->done < limit; t++, p->seen++) {
        const float *x = inverse_fft(spectrum + t * STEM_ROWS, scratch);
        add_frame(x + INSET, sums + (STEM_DELAY - LEAD), squares + (STEM_DELAY - LEAD));
        write_until(c, least((p->seen + 1) * HOP - STEM_DELAY, limit));
        drop_one_hop(sums);
        drop_one_hop(squares);
    }
    return (size_t)(p->done - before);
}

/* ---- The entry points ---- */

static int64_t sample_count(int64_t frames) { return frames > 0 ? most(frames * HOP - SLACK, 0) : 0; }

size_t stem_length(size_t frames) { return (size_t)sample_count((int64_t)frames); }

static void compute(const float *spectrum, size_t count, float *floats, int16_t *integers, size_t length, float *work) {
    stem_progress progress;
    context c = {&progress, work, floats, integers};
    start(&progress, work);
    take(&c, spectrum, count, (int64_t)length);
    write_until(&c, (int64_t)length);
}

void stem_compute(const float *spectrum, size_t count, float *samples, size_t length, float *work) {
    compute(spectrum, count, samples, NULL, length, work);
}

void stem_compute_int16(const float *spectrum, size_t count, int16_t *samples, size_t length, float *work) {
    compute(spectrum, count, NULL, samples, length, work);
}

void stem_reset(stem_stream *stream) { start(&stream->progress, stream->memory); }

size_t stem_push(stem_stream *stream, const float *spectrum, size_t count, float *samples) {
    context c = {&stream->progress, stream->memory, samples, NULL};
    return take(&c, spectrum, count, INT64_MAX);
}

size_t stem_push_int16(stem_stream *stream, const float *spectrum, size_t count, int16_t *samples) {
    context c = {&stream->progress, stream->memory, NULL, samples};
    return take(&c, spectrum, count, INT64_MAX);
}

static size_t finish(context *c) {
    const int64_t before = c->progress->done, end = sample_count(c->progress->seen);
    write_until(c, end);
    start(c->progress, c->memory);
    return (size_t)(end - before);
}

size_t stem_flush(stem_stream *stream, float *samples) {
    context c = {&stream->progress, stream->memory, samples, NULL};
    return finish(&c);
}

size_t stem_flush_int16(stem_stream *stream, int16_t *samples) {
    context c = {&stream->progress, stream->memory, NULL, samples};
    return finish(&c);
}
