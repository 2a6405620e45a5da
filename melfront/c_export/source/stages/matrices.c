/* ---- Stages: the DCT, the filters and the logarithm ---- */

/* `weights` has a line of `stride` floats for each input row, and one more that is added to the result. */
typedef struct {
    int rows, stride;
    const float *weights;
} dense_settings;

HELPER void write_dense(const void *settings, const stage_input *in, int64_t t, float *state, float *out) {
    const dense_settings s = *(const dense_settings *)settings;
    const float *x = frame_at(in, t);
    const size_t count = (size_t)in->rows, stride = (size_t)s.stride;
    (void)state;
    for (int row = 0; row < s.rows; row += LANES) {
        const float *weights = s.weights + row;
        vec sums[4] = {splat(0), splat(0), splat(0), splat(0)};
        size_t i = 0;
        for (; i + 8 <= count; i += 8, weights += 8 * stride)
            UNROLL for (size_t j = 0; j < 8; j++) sums[j % 4] += load(weights + j * stride) * x[i + j];
        for (; i < count; i++, weights += stride) sums[0] += load(weights) * x[i];
        store_at_most(out + row, (sums[0] + sums[1]) + (sums[2] + sums[3]) + load(weights), s.rows - row);
    }
}

HELPER void write_filtered(const void *settings, const stage_input *in, int64_t t, float *state, float *out) {
    (void)state;
    apply_filters((const filter_matrix *)settings, frame_at(in, t), out);
}

HELPER void write_logs(const void *settings, const stage_input *in, int64_t t, float *state, float *out) {
    (void)state;
    take_logs(*(const log_settings *)settings, frame_at(in, t), out, in->rows);
}
