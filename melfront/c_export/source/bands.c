/* ---- Filters and the logarithm ---- */

/* A sparse matrix. Each row is cut into pieces of MAX_LANES neighbouring weights. The rows come in groups of
 * MAX_LANES, and a group stores the first piece of each of its rows, then the second of each, and so on. */
typedef struct {
    int rows;
    const int32_t *groups; /* the first piece of each group, and the end of the last */
    const int32_t *starts; /* the column at which each piece starts */
    const float *weights;
} filter_matrix;

INLINE void apply_filters(const filter_matrix *filters, const float *in, float *out) {
    const int32_t *groups = filters->groups, *starts = filters->starts;
    const float *weights = filters->weights;
    const size_t rows = (size_t)filters->rows;
    for (size_t row = 0; row < rows; row += LANES) {
        const size_t group = row / MAX_LANES, end = (size_t)groups[group + 1];
        vec sums[LANES];
        UNROLL for (int i = 0; i < LANES; i++) sums[i] = splat(0);
        for (size_t piece = (size_t)groups[group] + row % MAX_LANES; piece < end; piece += MAX_LANES)
            UNROLL for (size_t i = 0; i < LANES; i++)
                UNROLL for (size_t j = 0; j < MAX_LANES; j += LANES)
                    sums[i] += load(in + starts[piece + i] + j) * load(weights + (piece + i) * MAX_LANES + j);
        store_at_most(out + row, lane_sums(sums), (int)(rows - row));
    }
}

/* multiplier * ln(max(x + offset, lowest)) + shift */
typedef struct {
    float lowest, offset, multiplier, shift;
} log_settings;

INLINE vec logarithm(log_settings s, vec x) {
    return s.multiplier * natural_log(at_least(x + s.offset, s.lowest)) + s.shift;
}

/* `in` and `out` must differ, because the last vector may cover some values a second time. */
INLINE void take_logs(log_settings s, const float *in, float *out, int count) {
    if (count < LANES) {
        for (int i = 0; i < count; i++) store_at_most(out + i, logarithm(s, splat(in[i])), 1);
        return;
    }
    for (int next = 0; next < count; next += LANES) {
        const int i = next < count - LANES ? next : count - LANES;
        store(out + i, logarithm(s, load(in + i)));
    }
}
