/* ---- Stage: per-channel energy normalisation ----
 * (E / (eps + M)^gain + bias)^power - bias^power, where M is E smoothed in time. The state is M, a double a band. */

/* `bands` has five floats for each band: gain, power, the smoother's weight b, bias, and bias^power. */
typedef struct {
    float input_gain, eps;
    const float *bands;
} pcen_settings;

static void write_pcen(const void *settings, const stage_input *in, int64_t t, float *state, float *out) {
    const pcen_settings *s = (const pcen_settings *)settings;
    const float *x = frame_at(in, t);
    for (int row = 0; row < in->rows; row++) {
        const float *band = s->bands + 5 * row;
        const float gain = band[0], power = band[1], bias = band[3], energy = s->input_gain * x[row];
        const double b = (double)band[2], level = (1 - b) * (t == 0 ? 1 : get_double(state, row)) + b * (double)energy;
        const float ratio = energy * powf((float)level + s->eps, -gain);
        put_double(state, row, level);
        if (power == 0)
            out[row] = log1pf(ratio);
        else if (bias == 0)
            out[row] = powf(ratio, power);
        else /* this form has no cancellation for a small ratio */
            out[row] = band[4] * expm1f(power * log1pf(ratio / bias));
    }
}
