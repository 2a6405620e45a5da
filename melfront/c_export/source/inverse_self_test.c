/* ---- The self-test ---- */

/* Compare the stored samples, which are a selection, and then spoil them so that the next run must write them anew. */
static int differs(float *samples) {
    int found = 0;
    for (int i = 0; i < TEST_VALUES; i++) {
        if (!(fabsf(samples[test_places[i]] - test_values[i]) <= test_tolerances[i])) found = 1;
        samples[test_places[i]] = 3e38f;
    }
    return found;
}

static int integers_differ(const int16_t *samples) {
    int found = 0;
    for (int i = 0; i < TEST_VALUES; i++) {
        const float value = test_values[i], clipped = value > 1 ? 1 : value < -1 ? -1 : value;
        int16_t integer;
        memcpy(&integer, samples + test_places[i], sizeof integer);
        if (!(fabsf((float)integer / 32768 - clipped) <= test_tolerances[i] + 1.0f / 32768)) found = 1;
    }
    return found;
}

int stem_self_test(float *work) {
    float *spectrum = work, *samples = spectrum + TEST_FRAME_COUNT * STEM_ROWS, *rest = samples + TEST_SAMPLES;
    int result = 0;
    if (stem_length(TEST_FRAME_COUNT) != TEST_SAMPLES) return 7;
    for (uint32_t i = 0; i < TEST_FRAME_COUNT * STEM_ROWS; i++)
        spectrum[i] = TEST_GAIN * ((float)(i * i * 2654435761u >> 16) / 32768 - 1);
    stem_compute_int16(spectrum, TEST_FRAME_COUNT, (int16_t *)samples, TEST_SAMPLES, rest);
    result += 2 * integers_differ((const int16_t *)samples);
    stem_compute(spectrum, TEST_FRAME_COUNT, samples, TEST_SAMPLES, rest);
    result += differs(samples);

    /* A stream's steps, with its memory in `work` and not on the stack. */
    stem_progress progress;
    context c = {&progress, rest, samples, NULL};
    start(&progress, rest);
    for (int t = 0; t < TEST_FRAME_COUNT; t++) take(&c, spectrum + t * STEM_ROWS, 1, INT64_MAX);
    finish(&c);
    return result + 4 * differs(samples);
}
