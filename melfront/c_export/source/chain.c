/* ---- Passing frames through the stages ---- */

/* One call's view of the memory. Progress is kept for the front-end, then each stage, then each resampler. */
typedef struct {
    stem_progress *progress;
    float *memory;
    float *out;   /* where the next finished frame goes */
    int is_whole; /* if set, the front-end's frames go straight to `out`, and the stages run afterwards */
} context;

static int64_t stage_count(const stage *s, int64_t n) {
    return s->fixed > 0 ? s->fixed : most(n + s->slack, 0) / ((int64_t)s->stride * s->multiple) * s->multiple;
}

/* How many outputs are certain after n inputs, whatever follows them. */
static int64_t stage_ready(const stage *s, int64_t n) {
    if (n < s->warm_up || n <= s->lag) return 0;
    return least(stage_count(s, n), (n - s->lag - 1) / s->stride + 1);
}

/* Where to write the next input of stage `index`, which is a frame of so many rows. */
static float *next_slot(context *c, int index, int rows) {
    if (c->is_whole || index >= STAGES) {
        c->out += rows;
        return c->out - rows;
    }
    const stage *s = &stages[index];
    return c->memory + s->ring_at + ring_place(c->progress[1 + index].seen++, s->kept) * (size_t)rows;
}

/* Let a stage of a stream write what it can. Each frame goes through all the later stages before the next is made. */
static void advance(context *c, int index, int has_ended) {
    if (c->is_whole || index >= STAGES) return;
    const stage *s = &stages[index];
    stem_progress *p = &c->progress[1 + index];
    const stage_input in = {c->memory + s->ring_at, s->rows_in, s->kept, p->seen};
    const int64_t ready = has_ended ? stage_count(s, p->seen) : stage_ready(s, p->seen);
    for (; p->done < ready; p->done++) {
        s->write(s->settings, &in, p->done, c->memory + s->state_at, next_slot(c, index + 1, s->rows_out));
        advance(c, index + 1, 0);
    }
}

/* The most floats that any stage takes in, when the front-end makes so many frames. */
static size_t largest_input(int64_t count) {
    int64_t largest = 0;
    for (int index = 0; index < STAGES; index++) {
        largest = most(largest, count * stages[index].rows_in);
        count = stage_count(&stages[index], count);
    }
    return (size_t)largest;
}

/* Run the stages over a whole clip. Their inputs lie by turns in `values` and in `spare`. */
static void run_stages(float *memory, int64_t count, float *values, float *spare, float *features) {
    for (int index = 0; index < STAGES; index++) {
        const stage *s = &stages[index];
        const stage_input in = {values, s->rows_in, count, count};
        float *out = index == STAGES - 1 ? features : spare;
        count = stage_count(s, count);
        for (int64_t t = 0; t < count; t++)
            s->write(s->settings, &in, t, memory + s->state_at, out + (size_t)t * (size_t)s->rows_out);
        spare = values;
        values = out;
    }
}
