/* ---- Stages ----
 * A stage is a function that writes output frame t, and is called for t = 0, 1, 2 ... in turn. The same function
 * serves a whole clip, where all its input is at hand, and a stream, where the latest frames are kept in a ring. */

typedef struct {
    const float *values;
    int rows;
    int64_t kept;  /* the size of the ring, in frames */
    int64_t count; /* the frames so far; a stage is asked to look past them only once the clip has ended */
} stage_input;

typedef void stage_function(const void *settings, const stage_input *in, int64_t t, float *state, float *out);

typedef struct {
    stage_function *write;
    const void *settings;
    int rows_in, rows_out;
    /* n frames become `fixed` if that is above 0, and else (n + slack) / (stride * multiple) * multiple. */
    int fixed, stride, multiple, slack;
    /* In a stream, output t waits for input t * stride + lag, and for `warm_up` inputs in all. */
    int lag, warm_up, kept;
    size_t state_at, ring_at; /* places in the memory */
} stage;

INLINE size_t ring_place(int64_t t, int64_t kept) { return (size_t)(t < kept ? t : t % kept); }

/* Frame t. Before the clip's start and after its end, this is the nearest frame. */
INLINE const float *frame_at(const stage_input *in, int64_t t) {
    return in->values + ring_place(most(least(t, in->count - 1), 0), in->kept) * (size_t)in->rows;
}

/* A state keeps a double in two floats. Copying its bytes is right at any alignment. */
INLINE double get_double(const float *state, int index) {
    double value;
    memcpy(&value, state + 2 * index, sizeof value);
    return value;
}

INLINE void put_double(float *state, int index, double value) { memcpy(state + 2 * index, &value, sizeof value); }
