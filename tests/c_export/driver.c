/* Runs exported code whose prefix is "fe" on the clips from standard input. Every buffer has exactly the size that
 * the header asks for and starts out as NaN, so a sanitizer sees any stray access, and the output any stale value.
 *
 * In, for each clip: its length and a chunk size as int32, then its samples as floats. A chunk size of 0 varies.
 * Out, for each entry point: a frame count as int32, then the frames. */

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "fe.h"

#define REQUIRE(condition) ((condition) ? (void)0 : (fprintf(stderr, "failed: %s\n", #condition), exit(1)))

static void *spoiled(size_t bytes) { return memset(malloc(bytes ? bytes : 1), 0xff, bytes); }
static float *floats(size_t count) { return (float *)spoiled(count * sizeof(float)); }

static void report(float *features, size_t frames) {
    const int32_t count = (int32_t)frames;
    fwrite(&count, sizeof count, 1, stdout);
    fwrite(features, sizeof(float), frames * FE_ROWS, stdout);
    free(features);
}

static void whole(const float *samples, const int16_t *integers, size_t count) {
    float *features = floats(fe_frames(count) * FE_ROWS), *work = floats(fe_work_floats(count));
    if (samples)
        fe_compute(samples, count, features, work);
    else
        fe_compute_int16(integers, count, features, work);
    report(features, fe_frames(count));
    free(work);
}

#if FE_CAN_STREAM
static size_t collect(float *all, size_t done, size_t total, float *frames, size_t written, size_t limit) {
    REQUIRE(written <= limit && done + written <= total);
    memcpy(all + done * FE_ROWS, frames, written * FE_ROWS * sizeof(float));
    free(frames);
    return done + written;
}

/* Pushes floats and integers by turns. Before the flush, it also reports how many frames have come. */
static void streamed(fe_stream *stream, const float *samples, const int16_t *integers, size_t count, size_t chunk) {
    static const size_t varied[] = {1, 0, 7, 160, 1, 1, 333, 2, 1500, 64, 159};
    const size_t total = fe_frames(count);
    float *all = floats(total * FE_ROWS), *frames;
    size_t done = 0;
    for (size_t at = 0, turn = 0; at < count; turn++) {
        const size_t wanted = chunk ? chunk : varied[turn % 11], size = wanted < count - at ? wanted : count - at;
        float *slice = (float *)memcpy(floats(size), samples + at, size * sizeof(float));
        frames = floats(FE_MAX_PUSH_FRAMES(size) * FE_ROWS);
        const size_t written =
            turn % 2 ? fe_push_int16(stream, integers + at, size, frames) : fe_push(stream, slice, size, frames);
        done = collect(all, done, total, frames, written, FE_MAX_PUSH_FRAMES(size));
        REQUIRE(memcmp(slice, samples + at, size * sizeof(float)) == 0);
        free(slice);
        at += size;
    }
    report((float *)memcpy(floats(done * FE_ROWS), all, done * FE_ROWS * sizeof(float)), done);
    frames = floats(FE_MAX_FLUSH_FRAMES * FE_ROWS);
    done = collect(all, done, total, frames, fe_flush(stream, frames), FE_MAX_FLUSH_FRAMES);
    report(all, done);
}
#endif

int main(void) {
    int32_t sizes[2];
#if FE_CAN_STREAM
    fe_stream *stream = (fe_stream *)spoiled(sizeof(fe_stream));
    fe_reset(stream); /* once: each flush must leave it ready for the next clip */
#endif
#ifdef FE_SELF_TEST_FLOATS
    float *work = floats(FE_SELF_TEST_FLOATS);
    const int failures = fe_self_test(work);
    if (failures) fprintf(stderr, "the self-test returned %d\n", failures);
    REQUIRE(failures == 0);
    free(work);
#endif
    while (fread(sizes, sizeof sizes, 1, stdin) == 1) {
        const size_t count = (size_t)sizes[0];
        float *samples = floats(count);
        int16_t *integers = (int16_t *)spoiled(count * sizeof(int16_t));
        REQUIRE(fread(samples, sizeof(float), count, stdin) == count);
        for (size_t i = 0; i < count; i++) integers[i] = samples[i] == samples[i] ? (int16_t)(samples[i] * 32768) : 0;
        whole(samples, NULL, count);
        whole(NULL, integers, count);
#if FE_CAN_STREAM
        streamed(stream, samples, integers, count, (size_t)sizes[1]);
#endif
        free(samples);
        free(integers);
    }
#if FE_CAN_STREAM
    free(stream);
#endif
    return 0;
}
