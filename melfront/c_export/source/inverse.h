#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* The fewest samples that make so many frames. A stream of that many frames writes this many samples in all. */
size_t stem_length(size_t frames);

/* Turn `count` frames of STEM_ROWS floats into exactly `length` samples. `work` holds STEM_WORK_FLOATS floats. It need
 * not be cleared, and keeps nothing between calls. */
void stem_compute(const float *spectrum, size_t count, float *samples, size_t length, float *work);
void stem_compute_int16(const float *spectrum, size_t count, int16_t *samples, size_t length, float *work);

/* Private: how many frames have been taken, and how many samples written. */
typedef struct {
    int64_t seen, done;
} stem_progress;

/* All the memory of one stream. It holds no pointers, so it may be copied. The fields are private. */
typedef struct {
    stem_progress progress;
    float memory[STEM_WORK_FLOATS];
} stem_stream;

/* Start a signal. Call this before the first push. */
void stem_reset(stem_stream *stream);

/* Take the next `count` frames, and write the samples that they complete. Returns how many samples that is: at most
 * STEM_MAX_PUSH_SAMPLES(count). */
size_t stem_push(stem_stream *stream, const float *spectrum, size_t count, float *samples);
size_t stem_push_int16(stem_stream *stream, const float *spectrum, size_t count, int16_t *samples);

/* End the signal, write its remaining samples, and reset the stream. Returns how many samples that is: at most
 * STEM_MAX_FLUSH_SAMPLES. */
size_t stem_flush(stem_stream *stream, float *samples);
size_t stem_flush_int16(stem_stream *stream, int16_t *samples);

#ifdef STEM_SELF_TEST_FLOATS
/* Invert a fixed spectrum in each way, and compare the results with those of Python. Returns 0 if all agree.
 * Otherwise it returns the sum of 1 (floats differ), 2 (int16 differs) and 4 (the stream differs).
 * `work` holds STEM_SELF_TEST_FLOATS floats. */
int stem_self_test(float *work);
#endif

#ifdef __cplusplus
}
#endif
