/* ---- Stages: mean and variance normalisation of the first `rows` rows ---- */

typedef struct {
    int rows;
    const float *mean, *deviation;
} fixed_cmvn_settings;

HELPER void write_fixed_cmvn(const void *settings, const stage_input *in, int64_t t, float *state, float *out) {
    const fixed_cmvn_settings *s = (const fixed_cmvn_settings *)settings;
    const float *x = frame_at(in, t);
    (void)state;
    for (int row = 0; row < s->rows; row++) out[row] = (x[row] - s->mean[row]) / s->deviation[row];
    copy_floats(out + s->rows, x + s->rows, in->rows - s->rows);
}

/* A `window` of 0 is the whole clip. The divisor is sqrt(max(variance + inside, lowest)) + outside. */
typedef struct {
    int rows, window, min_window, center, variance, unbiased;
    double inside, lowest, outside;
} cmvn_settings;

/* The doubles in a row's state. The sums are of distances from a pivot, which is one of the row's own values, so a
 * nearly constant row loses nothing to cancellation. */
enum { CMVN_PIVOT, CMVN_SUM, CMVN_SQUARES, CMVN_MEAN, CMVN_SCALE, CMVN_DOUBLES };

typedef struct {
    int64_t start, stop;
} frame_range;

/* Kaldi's rule: at the clip's ends the window shifts, and does not shrink. */
static frame_range cmvn_window(const cmvn_settings *s, int64_t t, int64_t count) {
    frame_range range = {0, count};
    if (s->window > 0) {
        const int64_t start = most(t - (s->center ? s->window / 2 : s->window), 0);
        const int64_t stop = s->center ? start + s->window : most(t + 1, s->min_window);
        range.start = most(start - most(stop - count, 0), 0);
        range.stop = least(stop, count);
    }
    return range;
}

/* Add these frames to the sums, or take them out with a `sign` of -1. */
static void cmvn_add(int rows, const stage_input *in, int64_t start, int64_t stop, double sign, float *state) {
    for (int64_t t = start; t < stop; t++) {
        const float *x = frame_at(in, t);
        for (int row = 0; row < rows; row++) {
            float *own = state + 2 * CMVN_DOUBLES * row;
            const double distance = (double)x[row] - get_double(own, CMVN_PIVOT);
            put_double(own, CMVN_SUM, get_double(own, CMVN_SUM) + sign * distance);
            put_double(own, CMVN_SQUARES, get_double(own, CMVN_SQUARES) + sign * distance * distance);
        }
    }
}

static void cmvn_restart(int rows, const stage_input *in, frame_range range, float *state) {
    const float *pivots = frame_at(in, range.stop - 1);
    for (int row = 0; row < rows; row++) {
        float *own = state + 2 * CMVN_DOUBLES * row;
        put_double(own, CMVN_PIVOT, (double)pivots[row]);
        put_double(own, CMVN_SUM, 0);
        put_double(own, CMVN_SQUARES, 0);
    }
    cmvn_add(rows, in, range.start, range.stop, 1, state);
}

/* Work out each row's mean and scale from its sums over n frames. Returns whether all the sums are finite. */
static int cmvn_finish(const cmvn_settings *s, int64_t n, float *state) {
    int finite = 1;
    for (int row = 0; row < s->rows; row++) {
        float *own = state + 2 * CMVN_DOUBLES * row;
        const double sum = get_double(own, CMVN_SUM), mean = sum / (double)n;
        double variance = (get_double(own, CMVN_SQUARES) - sum * mean) / (double)most(n - s->unbiased, 1);
        variance = (variance < 0 ? 0 : variance) + s->inside;
        if (variance < s->lowest) variance = s->lowest;
        put_double(own, CMVN_MEAN, get_double(own, CMVN_PIVOT) + mean);
        put_double(own, CMVN_SCALE, s->variance ? 1 / (sqrt(variance) + s->outside) : 1);
        if (!isfinite(sum)) finite = 0;
    }
    return finite;
}

/* The sums slide with the window. They start anew once in each window's length, so that no rounding error builds up
 * in a long stream, and also while they are not finite, so that a NaN is forgotten when it leaves the window. */
HELPER void write_cmvn(const void *settings, const stage_input *in, int64_t t, float *state, float *out) {
    const cmvn_settings *s = (const cmvn_settings *)settings;
    const frame_range now = cmvn_window(s, t, in->count), before = cmvn_window(s, t - 1, in->count);
    const float *x = frame_at(in, t);
    int restart = s->window > 0 ? t % s->window == 0 : t == 0;
    if (!restart && (now.start != before.start || now.stop != before.stop)) {
        cmvn_add(s->rows, in, before.stop, now.stop, 1, state);
        cmvn_add(s->rows, in, before.start, now.start, -1, state);
        restart = !cmvn_finish(s, now.stop - now.start, state);
    }
    if (restart) {
        cmvn_restart(s->rows, in, now, state);
        cmvn_finish(s, now.stop - now.start, state);
    }
    for (int row = 0; row < s->rows; row++) {
        const float *own = state + 2 * CMVN_DOUBLES * row;
        out[row] = (float)(((double)x[row] - get_double(own, CMVN_MEAN)) * get_double(own, CMVN_SCALE));
    }
    copy_floats(out + s->rows, x + s->rows, in->rows - s->rows);
}
