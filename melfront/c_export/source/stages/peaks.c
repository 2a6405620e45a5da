/* ---- Stages: limits below the clip's peak ----
 * They change the rows from `first` up to `end`, and need the whole clip. The state is the peak. */

typedef struct {
    int first, end;
    float span, scale;
} peak_settings;

/* No comparison with NaN is true, so a NaN stays in its own frame. */
static float clip_peak(const peak_settings *s, const stage_input *in) {
    float peak = -1e30f;
    for (int64_t t = 0; t < in->count; t++) {
        const float *x = frame_at(in, t);
        for (int row = s->first; row < s->end; row++)
            if (x[row] > peak) peak = x[row];
    }
    return peak;
}

/* top_db: no value lies more than `span` below the peak. */
HELPER void write_limited(const void *settings, const stage_input *in, int64_t t, float *state, float *out) {
    const peak_settings s = *(const peak_settings *)settings;
    const float *x = frame_at(in, t);
    int row = s.first;
    if (t == 0) *state = clip_peak(&s, in);
    const float lowest = *state - s.span;
    copy_floats(out, x, in->rows);
    for (; row + LANES <= s.end; row += LANES) store(out + row, at_least(load(x + row), lowest));
    for (; row < s.end; row++) out[row] = x[row] < lowest ? lowest : x[row];
}

/* energy_top_db: the loudest frame becomes 1, and the others fall from it by at most `scale * span`. */
HELPER void write_relative_energy(const void *settings, const stage_input *in, int64_t t, float *state, float *out) {
    const peak_settings *s = (const peak_settings *)settings;
    if (t == 0) *state = clip_peak(s, in);
    copy_floats(out, frame_at(in, t), in->rows);
    const float fall = *state - out[s->first];
    out[s->first] = 1 - s->scale * (fall > s->span ? s->span : fall);
}
