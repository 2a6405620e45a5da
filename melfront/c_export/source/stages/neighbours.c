/* ---- Stages: deltas, stacks of frames, and padding ---- */

/* To each frame, append `blocks` filtered copies of its last `rows` rows. Each filter has 2 * reach + 1 taps. */
typedef struct {
    int rows, blocks, reach;
    const float *taps;
} delta_settings;

/* The taps sum to zero, so they can weigh the differences from frame t, which round less than the values do. */
HELPER void write_deltas(const void *settings, const stage_input *in, int64_t t, float *state, float *out) {
    const delta_settings s = *(const delta_settings *)settings;
    const int first = in->rows - s.rows;
    const float *x = frame_at(in, t), *taps = s.taps;
    (void)state;
    copy_floats(out, x, in->rows);
    for (int block = 0; block < s.blocks; block++) {
        float *sums = out + in->rows + block * s.rows;
        for (int row = 0; row < s.rows; row++) sums[row] = 0;
        for (int q = -s.reach; q <= s.reach; q++) {
            const float tap = *taps++, *other = frame_at(in, t + q) + first, *own = x + first;
            int row = 0;
            if (tap == 0) continue;
            for (; row + LANES <= s.rows; row += LANES)
                store(sums + row, load(sums + row) + tap * (load(other + row) - load(own + row)));
            for (; row < s.rows; row++) sums[row] += tap * (other[row] - own[row]);
        }
    }
}

/* Stack t holds the `size` frames from t * stride - left. */
typedef struct {
    int size, stride, left, replicate, by_row;
} stack_settings;

HELPER void write_stack(const void *settings, const stage_input *in, int64_t t, float *state, float *out) {
    const stack_settings *s = (const stack_settings *)settings;
    (void)state;
    for (int i = 0; i < s->size; i++) {
        const int64_t source = t * s->stride - s->left + i;
        const int is_zero = !s->replicate && (source < 0 || source >= in->count);
        const float *x = frame_at(in, source);
        for (int row = 0; row < in->rows; row++)
            out[s->by_row ? row * s->size + i : i * in->rows + row] = is_zero ? 0 : x[row];
    }
}

typedef struct {
    float fill;
} pad_settings;

HELPER void write_padded(const void *settings, const stage_input *in, int64_t t, float *state, float *out) {
    (void)state;
    if (t < in->count)
        copy_floats(out, frame_at(in, t), in->rows);
    else
        for (int row = 0; row < in->rows; row++) out[row] = ((const pad_settings *)settings)->fill;
}
