/* ---- Stages: the DCT, the filters and the logarithm ---- */

/* `weights` has a line of `stride` floats for each input row, and one more that is added to the result. */
typedef struct {
    int rows, stride;
    const float *weights;
} dense_settings;

/* So many vectors of results at once, which share each load of an input. Two partial sums hide the latency. */
INLINE void dense_vectors(dense_settings s, const float *x, int count, int row, int vectors, float *out) {
    const float *weights = s.weights + row;
    vec even[5], odd[5];
    int i = 0;
    UNROLL for (int k = 0; k < vectors; k++) even[k] = odd[k] = splat(0);
    for (; i + 2 <= count; i += 2, weights += 2 * s.stride)
        UNROLL for (int k = 0; k < vectors; k++) {
            even[k] += load(weights + k * LANES) * x[i];
            odd[k] += load(weights + s.stride + k * LANES) * x[i + 1];
        }
    for (; i < count; i++, weights += s.stride)
        UNROLL for (int k = 0; k < vectors; k++) even[k] += load(weights + k * LANES) * x[i];
    UNROLL for (int k = 0; k < vectors; k++)
        store_at_most(out + row + k * LANES, even[k] + odd[k] + load(weights + k * LANES), s.rows - row - k * LANES);
}

HELPER void write_dense(const void *settings, const stage_input *in, int64_t t, float *state, float *out) {
    const dense_settings s = *(const dense_settings *)settings;
    const float *x = frame_at(in, t);
    int row = 0;
    (void)state;
    for (; s.rows - row > 4 * LANES; row += 5 * LANES) dense_vectors(s, x, in->rows, row, 5, out);
    for (; s.rows - row > LANES; row += 2 * LANES) dense_vectors(s, x, in->rows, row, 2, out);
    if (row < s.rows) dense_vectors(s, x, in->rows, row, 1, out);
}

HELPER void write_filtered(const void *settings, const stage_input *in, int64_t t, float *state, float *out) {
    (void)state;
    apply_filters((const filter_matrix *)settings, frame_at(in, t), out);
}

HELPER void write_logs(const void *settings, const stage_input *in, int64_t t, float *state, float *out) {
    (void)state;
    take_logs(*(const log_settings *)settings, frame_at(in, t), out, in->rows);
}
