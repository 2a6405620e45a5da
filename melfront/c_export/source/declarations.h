#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* How many frames a clip of so many samples has. */
size_t stem_frames(size_t samples);

/* How many floats of scratch memory such a clip needs. It need not be cleared, and keeps nothing between calls. */
size_t stem_work_floats(size_t samples);

/* The features of a whole clip: stem_frames(count) frames of STEM_ROWS floats, one frame after another. */
void stem_compute(const float *samples, size_t count, float *features, float *work);
void stem_compute_int16(const int16_t *samples, size_t count, float *features, float *work);

/* Private: the first input that a step still holds, how many it has seen, and how many outputs it has made. */
typedef struct {
    int64_t first, seen, done;
} stem_progress;

#if STEM_CAN_STREAM
/* All the memory of one stream. It holds no pointers, so it may be copied. The fields are private. */
typedef struct {
    stem_progress progress[STEM_STREAM_STEPS];
    float memory[STEM_STREAM_FLOATS];
} stem_stream;

/* Start a signal. Call this before the first push. */
void stem_reset(stem_stream *stream);

/* Take the next samples, of any number, and write the frames that they complete. Returns how many frames that is:
 * at most STEM_MAX_PUSH_FRAMES(count). */
size_t stem_push(stem_stream *stream, const float *samples, size_t count, float *features);
size_t stem_push_int16(stem_stream *stream, const int16_t *samples, size_t count, float *features);

/* End the signal, write its remaining frames, and reset the stream. Returns how many frames that is: at most
 * STEM_MAX_FLUSH_FRAMES. */
size_t stem_flush(stem_stream *stream, float *features);
#endif

#ifdef STEM_SELF_TEST_FLOATS
/* Run a stored clip through every entry point, and compare the results with those of Python. Returns 0 if all agree.
 * Otherwise it returns the sum of 1 (floats differ), 2 (int16 differs) and 4 (the stream differs).
 * `work` holds STEM_SELF_TEST_FLOATS floats. */
int stem_self_test(float *work);
#endif

#ifdef __cplusplus
}
#endif
