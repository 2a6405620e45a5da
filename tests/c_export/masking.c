/* Streams floats from standard input through "analysis", a mask and "synthesis", to standard output.
 * The mask changes with both the frame and the bin. */

#include <stdio.h>

#include "analysis.h"
#include "synthesis.h"

#define CHUNK 100

static analysis_stream forward;
static synthesis_stream back;
static float frames[(ANALYSIS_MAX_PUSH_FRAMES(CHUNK) + ANALYSIS_MAX_FLUSH_FRAMES) * ANALYSIS_ROWS];
static float samples[SYNTHESIS_MAX_PUSH_SAMPLES(1) + SYNTHESIS_MAX_FLUSH_SAMPLES];
static int frames_done;

static void mask_and_write(size_t count) {
    for (float *frame = frames; count > 0; count--, frame += ANALYSIS_ROWS, frames_done++) {
        for (int bin = 0; bin < ANALYSIS_BIN_COUNT; bin++) {
            const float gain = (float)((3 * frames_done + 5 * bin) % 8) / 8;
            frame[2 * bin] *= gain;
            frame[2 * bin + 1] *= gain;
        }
        fwrite(samples, sizeof(float), synthesis_push(&back, frame, 1, samples), stdout);
    }
}

int main(void) {
    float chunk[CHUNK];
    size_t count;
    analysis_reset(&forward);
    synthesis_reset(&back);
    while ((count = fread(chunk, sizeof(float), CHUNK, stdin)) > 0)
        mask_and_write(analysis_push(&forward, chunk, count, frames));
    mask_and_write(analysis_flush(&forward, frames));
    fwrite(samples, sizeof(float), synthesis_flush(&back, samples), stdout);
    return 0;
}
