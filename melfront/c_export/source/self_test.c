/* ---- The self-test ---- */

/* Compare the stored values, which are a selection, and then spoil them so that the next run must write them anew. */
static int differs(float *features) {
    int found = 0;
    for (int i = 0; i < TEST_VALUES; i++) {
        if (!(fabsf(features[test_places[i]] - test_values[i]) <= test_tolerances[i])) found = 1;
        features[test_places[i]] = 3e38f;
    }
    return found;
}

int stem_self_test(float *work) {
    float *samples = work, *features = samples + TEST_SAMPLES, *rest = features + TEST_FRAME_COUNT * STEM_ROWS;
    int result = 0;
    if (stem_frames(TEST_SAMPLES) != TEST_FRAME_COUNT) return 7;
    for (int i = 0; i < TEST_SAMPLES; i++) samples[i] = (float)test_samples[i] / 32768;
    stem_compute(samples, TEST_SAMPLES, features, rest);
    result += differs(features);
    stem_compute_int16(test_samples, TEST_SAMPLES, features, rest);
    result += 2 * differs(features);
#if STEM_CAN_STREAM
    /* A stream's steps, with its memory in `work` and not on the stack. */
    stem_progress progress[STEM_STREAM_STEPS];
    context c = {progress, rest, features, 0};
    memset(progress, 0, sizeof progress);
    for (int i = 0; i < TEST_SAMPLES; i += 97) {
        const audio from = {NULL, test_samples + i, (size_t)least(97, TEST_SAMPLES - i)};
        take_audio(&c, from);
    }
    end_audio(&c);
    for (int index = 0; index < STAGES; index++) advance(&c, index, 1);
    result += 4 * differs(features);
#endif
    return result;
}
