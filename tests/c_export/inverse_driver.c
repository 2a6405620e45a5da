/* As driver.c, for an exported ISTFT whose prefix is "fe".
 *
 * In, for each spectrum: its frames, the length to ask for and a chunk size as int32, then its floats.
 * Out, each as an int32 count and then floats: the whole clip, the same from int16, the stream before its flush, the
 * whole stream, and the whole stream from int16. */

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "fe.h"

#define REQUIRE(condition) ((condition) ? (void)0 : (fprintf(stderr, "failed: %s\n", #condition), exit(1)))

static void *spoiled(size_t bytes) { return memset(malloc(bytes ? bytes : 1), 0xff, bytes); }
static float *floats(size_t count) { return (float *)spoiled(count * sizeof(float)); }
static int16_t *integers(size_t count) { return (int16_t *)spoiled(count * sizeof(int16_t)); }

static void report(const float *samples, size_t length) {
    const int32_t count = (int32_t)length;
    fwrite(&count, sizeof count, 1, stdout);
    fwrite(samples, sizeof(float), length, stdout);
}

static void whole(const float *spectrum, size_t count, size_t length) {
    float *samples = floats(length), *work = floats(FE_WORK_FLOATS);
    int16_t *rounded = integers(length);
    fe_compute(spectrum, count, samples, length, work);
    report(samples, length);
    fe_compute_int16(spectrum, count, rounded, length, work);
    for (size_t i = 0; i < length; i++) samples[i] = rounded[i];
    report(samples, length);
    free(samples);
    free(work);
    free(rounded);
}

/* One push, or without frames the flush. Returns how many samples it put at `to`, which has room for `room`. */
static size_t step(fe_stream *stream, const float *frames, size_t count, int as_integers, float *to, size_t room) {
    const size_t limit = frames ? FE_MAX_PUSH_SAMPLES(count) : FE_MAX_FLUSH_SAMPLES;
    float *samples = floats(limit);
    int16_t *rounded = integers(limit);
    size_t written;
    if (as_integers)
        written = frames ? fe_push_int16(stream, frames, count, rounded) : fe_flush_int16(stream, rounded);
    else
        written = frames ? fe_push(stream, frames, count, samples) : fe_flush(stream, samples);
    REQUIRE(written <= limit && written <= room);
    for (size_t i = 0; i < written; i++) to[i] = as_integers ? rounded[i] : samples[i];
    free(samples);
    free(rounded);
    return written;
}

static void streamed(fe_stream *stream, const float *spectrum, size_t count, size_t chunk, int as_integers) {
    static const size_t varied[] = {1, 0, 3, 1, 1, 17, 2};
    const size_t total = fe_length(count);
    float *all = floats(total);
    size_t done = 0;
    for (size_t at = 0, turn = 0; at < count; turn++) {
        const size_t wanted = chunk ? chunk : varied[turn % 7], size = wanted < count - at ? wanted : count - at;
        const size_t bytes = size * FE_ROWS * sizeof(float);
        float *slice = (float *)memcpy(spoiled(bytes), spectrum + at * FE_ROWS, bytes);
        done += step(stream, slice, size, as_integers, all + done, total - done);
        REQUIRE(memcmp(slice, spectrum + at * FE_ROWS, bytes) == 0);
        free(slice);
        at += size;
    }
    if (!as_integers) report(all, done);
    done += step(stream, NULL, 0, as_integers, all + done, total - done);
    report(all, done);
    free(all);
}

int main(void) {
    int32_t sizes[3];
    fe_stream *stream = (fe_stream *)spoiled(sizeof(fe_stream));
    fe_reset(stream); /* once: each flush must leave it ready for the next clip */
#ifdef FE_SELF_TEST_FLOATS
    float *work = floats(FE_SELF_TEST_FLOATS);
    const int failures = fe_self_test(work);
    if (failures) fprintf(stderr, "the self-test returned %d\n", failures);
    REQUIRE(failures == 0);
    free(work);
#endif
    while (fread(sizes, sizeof sizes, 1, stdin) == 1) {
        const size_t count = (size_t)sizes[0];
        float *spectrum = floats(count * FE_ROWS);
        REQUIRE(fread(spectrum, sizeof(float), count * FE_ROWS, stdin) == count * FE_ROWS);
        whole(spectrum, count, (size_t)sizes[1]);
        streamed(stream, spectrum, count, (size_t)sizes[2], 0);
        streamed(stream, spectrum, count, (size_t)sizes[2], 1);
        free(spectrum);
    }
    free(stream);
    return 0;
}
