/* ---- The entry points ---- */

#if RESAMPLERS == 0
static int64_t resampled_count(int64_t samples) { return samples; }
static void take_audio(context *c, audio from) { take_samples(c, from); }
static void end_audio(context *c) { end_samples(c); }
#endif

static int64_t front_end_count(size_t samples) {
    return frame_count(DURATION > 0 ? DURATION : resampled_count((int64_t)samples));
}

size_t stem_frames(size_t samples) {
    int64_t count = front_end_count(samples);
    for (int index = 0; index < STAGES; index++) count = stage_count(&stages[index], count);
    return (size_t)count;
}

size_t stem_work_floats(size_t samples) {
    return CLIP_MEMORY + (STAGES > 1 ? 2 : 1) * largest_input(front_end_count(samples));
}

static void compute(audio from, float *features, float *work) {
    const int64_t count = front_end_count(from.count);
    float *values = work + CLIP_MEMORY;
    stem_progress progress[1 + STAGES + RESAMPLERS];
    context c = {progress, work, STAGES > 0 ? values : features, 1};
    memset(progress, 0, sizeof progress);
    take_audio(&c, from);
    end_audio(&c);
    run_stages(work, count, values, values + largest_input(count), features);
}

void stem_compute(const float *samples, size_t count, float *features, float *work) {
    const audio from = {samples, NULL, count};
    compute(from, features, work);
}

void stem_compute_int16(const int16_t *samples, size_t count, float *features, float *work) {
    const audio from = {NULL, samples, count};
    compute(from, features, work);
}

#if STEM_CAN_STREAM
void stem_reset(stem_stream *stream) { memset(stream->progress, 0, sizeof stream->progress); }

static size_t push(stem_stream *stream, audio from, float *features) {
    context c = {stream->progress, stream->memory, features, 0};
    const int64_t before = stream->progress[STAGES].done;
    take_audio(&c, from);
    return (size_t)(stream->progress[STAGES].done - before);
}

size_t stem_push(stem_stream *stream, const float *samples, size_t count, float *features) {
    const audio from = {samples, NULL, count};
    return push(stream, from, features);
}

size_t stem_push_int16(stem_stream *stream, const int16_t *samples, size_t count, float *features) {
    const audio from = {NULL, samples, count};
    return push(stream, from, features);
}

size_t stem_flush(stem_stream *stream, float *features) {
    context c = {stream->progress, stream->memory, features, 0};
    const int64_t before = stream->progress[STAGES].done;
    end_audio(&c);
    for (int index = 0; index < STAGES; index++) advance(&c, index, 1);
    const size_t written = (size_t)(stream->progress[STAGES].done - before);
    stem_reset(stream);
    return written;
}
#endif
