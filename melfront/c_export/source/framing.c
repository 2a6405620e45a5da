/* ---- From samples to frames ----
 * A whole clip and a stream take the same way, through one short buffer, so they give the same frames. */

/* The caller's samples: floats, or 16-bit integers, or silence if both are null. */
typedef struct {
    const float *floats;
    const int16_t *integers;
    size_t count;
} audio;

/* Move at most `limit` samples from the audio to the end of a buffer of kept + step floats, and return how many.
 * A full buffer first drops all but its last `kept` samples. */
INLINE int refill(stem_progress *p, float *buffer, int kept, int step, audio *from, int64_t limit) {
    if (p->seen - p->first == kept + step) {
        memmove(buffer, buffer + step, sizeof(float) * (size_t)kept);
        p->first += step;
    }
    float *to = buffer + (p->seen - p->first);
    const int count = (int)least(least(p->first + kept + step - p->seen, limit), (int64_t)from->count);
    if (from->floats) {
        copy_floats(to, from->floats, count);
        from->floats += count;
    } else if (from->integers) {
        int i = 0;
        for (; i + 8 <= count; i += 8) /* compilers vectorise a loop of a fixed length */
            for (int j = 0; j < 8; j++) to[i + j] = (float)from->integers[i + j] * (1.0f / 32768);
        for (; i < count; i++) to[i] = (float)from->integers[i] * (1.0f / 32768);
        from->integers += count;
    } else {
        for (int i = 0; i < count; i++) to[i] = 0;
    }
    from->count -= (size_t)count;
    p->seen += count;
    return count;
}

#if HAS_DITHER
static uint32_t scramble(uint32_t x) {
    x = (x ^ (x >> 15)) * 0x2C1B3C6Du;
    x = (x ^ (x >> 15)) * 0x297A2D39u;
    x = (x ^ (x >> 15)) * 0x2C1B3C6Du;
    return x ^ (x >> 15);
}

/* Gaussian noise by Box and Muller's method, as a function of the seed and the sample's position. */
static void add_dither(float *x, int count, int64_t position) {
    for (int i = 0; i < count; i++) {
        const uint32_t radius = scramble(scramble((uint32_t)(position + i)) ^ DITHER_SEED);
        const float uniform = ((float)radius + 1) / 4294967296.0f, angle = (float)scramble(radius ^ 0x5BD1E995u);
        x[i] += DITHER * sqrtf(-2 * logf(uniform)) * cosf(angle * (3.14159265f / 2147483648.0f));
    }
}
#endif

/* In place, and so from the end. `previous` is the sample before these, as it was before its own emphasis. */
INLINE void emphasise(float *x, int count, float *previous) {
    const float last = x[count - 1];
    int i = count;
    for (; i > LANES; i -= LANES) store(x + i - LANES, load(x + i - LANES) - SIGNAL_EMPHASIS * load(x + i - LANES - 1));
    for (; i > 1; i--) x[i - 1] -= SIGNAL_EMPHASIS * x[i - 2];
    x[0] -= SIGNAL_EMPHASIS * *previous;
    *previous = last;
}

static int64_t frame_count(int64_t samples) {
    return samples > 0 ? most(most(samples + SLACK, 0) / HOP, MIN_FRAME_COUNT) : 0;
}

/* Sample i of the padded signal. PAD zeros lie on each side of the samples, and beyond them the pad mode applies. */
static float padded_sample(const stem_progress *p, const float *buffer, int64_t i) {
    const int64_t size = p->seen + 2 * PAD;
    i += PAD;
    if (i < 0 || i >= size) {
        if (PAD_WITH_ZEROS) return 0;
        if (PAD_WITH_ENDS) {
            i = i < 0 ? 0 : size - 1;
        } else {
            const int64_t period = most(2 * (size - 1 + MIRROR_REPEATS_END), 1), phase = (i % period + period) % period;
            i = least(phase, period - MIRROR_REPEATS_END - phase);
        }
    }
    i -= PAD;
    return i >= 0 && i < p->seen ? buffer[i - p->first] : 0;
}

/* Analyse the frames that are not yet done, up to `ready`. `buffer` starts with the sample that is `first`. */
static void make_frames_until(context *c, const float *buffer, int64_t ready) {
    stem_progress *p = c->progress;
    float *scratch = c->memory + SCRATCH_AT;
    scratch += (0 - (uintptr_t)scratch) % 32 / sizeof(float); /* aligned vectors are faster */
    for (; p->done < ready; p->done++) {
        const int64_t start = p->done * HOP - LEAD;
        const float *x = scratch + MATRIX_AT;
        if (start >= 0 && start + WINDOW <= p->seen)
            x = buffer + (start - p->first);
        else
            for (int i = 0; i < WINDOW; i++) scratch[MATRIX_AT + i] = padded_sample(p, buffer, start + i);
        if (start >= 0 && start + WINDOW + 3 * HOP <= p->seen) prefetch(x + WINDOW + 2 * HOP, HOP);
        analyse(x, scratch, next_slot(c, 0, FRONT_END_VALUES));
        advance(c, 0, 0);
    }
}

/* Frame t is certain once there are t * HOP + FRAME_NEEDS samples, and the START_NEEDS that the padding before the
 * start mirrors. */
static void make_frames_now(context *c, const float *buffer) {
    const int64_t seen = c->progress->seen;
    if (seen >= FRAME_NEEDS && seen >= START_NEEDS)
        make_frames_until(c, buffer, least(frame_count(seen), (seen - FRAME_NEEDS) / HOP + 1));
}

/* Take so many more samples where the caller has them, without a copy. The SAMPLES_KEPT before them lie there too. */
static void take_in_place(context *c, const float *samples, int64_t count) {
    stem_progress *p = c->progress;
    p->first = p->seen - SAMPLES_KEPT;
    p->seen += count;
    make_frames_now(c, samples - SAMPLES_KEPT);
    p->first += count;
    copy_floats(c->memory + SAMPLES_AT, samples + count - SAMPLES_KEPT, SAMPLES_KEPT);
}

/* Take samples at the front-end's rate. Those past the DURATION are dropped. */
static void take_samples(context *c, audio from) {
    stem_progress *p = c->progress;
    const int64_t start = p->seen, end = DURATION > 0 ? DURATION : INT64_MAX;
    float *buffer = c->memory + SAMPLES_AT, *previous = c->memory + PREVIOUS_AT;
    if (p->seen == 0) *previous = 0;
    while (from.count > 0 && p->seen < end) {
        if (!HAS_DITHER && !HAS_SIGNAL_EMPHASIS && from.floats && p->seen - start >= SAMPLES_KEPT) {
            take_in_place(c, from.floats, least((int64_t)from.count, end - p->seen));
            return;
        }
        const int count = refill(p, buffer, SAMPLES_KEPT, SAMPLES_STEP, &from, end - p->seen);
        float *x = buffer + (p->seen - count - p->first);
#if HAS_DITHER
        if (from.floats || from.integers) add_dither(x, count, p->seen - count);
#endif
        if (HAS_SIGNAL_EMPHASIS) emphasise(x, count, previous);
        make_frames_now(c, buffer);
    }
}

static void end_samples(context *c) {
    const audio silence = {NULL, NULL, (size_t)most(DURATION - c->progress->seen, 0)};
    take_samples(c, silence);
    make_frames_until(c, c->memory + SAMPLES_AT, frame_count(c->progress->seen));
}
