/* ---- Resampling, before the front-end ---- */

#define RESAMPLER_RUN 64 /* outputs that are passed on together */

/* Output m is the dot product of line m % phases of `weights` with the `taps` inputs that start at
 * (m * step + bias) / phases - lead. Outside the clip the inputs are 0. */
typedef struct {
    int step, phases, taps, lead, bias;
    size_t buffer_at;
    const float *weights;
} resampler;

static const resampler *resampler_at(int index);

static int64_t resampler_count(const resampler *r, int64_t inputs) {
    return (inputs * r->phases + r->step - 1) / r->step;
}

static int64_t resampled_count(int64_t samples) {
    for (int index = 0; index < RESAMPLERS; index++) samples = resampler_count(resampler_at(index), samples);
    return samples;
}

static float one_output(const stem_progress *p, const float *buffer, int64_t start, const float *weights, int taps) {
    vec sum = splat(0);
    if (start >= 0 && start + taps <= p->seen) {
        const float *x = buffer + (start - p->first);
        for (int j = 0; j < taps; j += LANES) sum += load(x + j) * load(weights + j);
    } else {
        for (int j = 0; j < taps; j += LANES) {
            float x[LANES];
            for (int i = 0; i < LANES; i++) {
                const int64_t at = start + j + i;
                x[i] = at >= 0 && at < p->seen ? buffer[at - p->first] : 0;
            }
            sum += load(x) * load(weights + j);
        }
    }
    return sum_of_lanes(sum);
}

static void resample(context *c, int index, audio from);

/* Make a resampler's outputs up to `ready`, and hand them to the next step. */
static void resample_until(context *c, int index, int64_t ready) {
    const resampler *r = resampler_at(index);
    stem_progress *p = &c->progress[1 + STAGES + index];
    const int whole_step = r->step / r->phases, part_step = r->step % r->phases;
    int64_t start = (p->done * r->step + r->bias) / r->phases - r->lead;
    int part = (int)((p->done * r->step + r->bias) % r->phases), phase = (int)(p->done % r->phases);
    while (p->done < ready) {
        float run[RESAMPLER_RUN];
        const audio made = {run, NULL, (size_t)least(ready - p->done, RESAMPLER_RUN)};
        for (size_t i = 0; i < made.count; i++) {
            run[i] = one_output(p, c->memory + r->buffer_at, start, r->weights + phase * r->taps, r->taps);
            phase = phase + 1 < r->phases ? phase + 1 : 0;
            start += whole_step;
            part += part_step;
            if (part >= r->phases) {
                part -= r->phases;
                start++;
            }
        }
        p->done += (int64_t)made.count;
        resample(c, index + 1, made);
    }
}

/* Give samples to resampler `index`. After the last one comes the front-end. */
static void resample(context *c, int index, audio from) {
    if (index >= RESAMPLERS) {
        take_samples(c, from);
        return;
    }
    const resampler *r = resampler_at(index);
    stem_progress *p = &c->progress[1 + STAGES + index];
    while (from.count > 0) {
        refill(p, c->memory + r->buffer_at, r->taps, RESAMPLER_STEP, &from, INT64_MAX);
        /* An output is certain once its last input has come. */
        const int64_t reach = most((p->seen - r->taps + r->lead + 1) * r->phases - r->bias, 0);
        resample_until(c, index, least((reach + r->step - 1) / r->step, resampler_count(r, p->seen)));
    }
}

static void take_audio(context *c, audio from) { resample(c, 0, from); }

static void end_audio(context *c) {
    for (int index = 0; index < RESAMPLERS; index++)
        resample_until(c, index, resampler_count(resampler_at(index), c->progress[1 + STAGES + index].seen));
    end_samples(c);
}
