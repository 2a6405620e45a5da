/* Print the features of a 16-bit mono WAV file, one frame on each line. The file is streamed in short chunks, as
 * from a microphone. digits_in_c.py writes digits.c and digits.h, and then builds this with
 *
 *     cc -O2 -I results examples/wav_features.c results/digits.c -o results/wav_features -lm
 */

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "digits.h"

#define CHUNK 256

static void fail(const char *reason) {
    fprintf(stderr, "error: %s\n", reason);
    exit(1);
}

static void read_bytes(FILE *file, unsigned char *to, size_t count) {
    if (fread(to, 1, count, file) != count) fail("the file ends before its samples");
}

static uint32_t little_endian(const unsigned char *bytes, int count) {
    uint32_t value = 0;
    while (count--) value = value << 8 | bytes[count];
    return value;
}

/* Move to the first sample, and return how many there are. */
static uint32_t find_samples(FILE *file) {
    unsigned char head[12], format[16] = {0};
    read_bytes(file, head, 12);
    if (memcmp(head, "RIFF", 4) || memcmp(head + 8, "WAVE", 4)) fail("this is not a WAV file");
    for (read_bytes(file, head, 8); memcmp(head, "data", 4); read_bytes(file, head, 8)) {
        uint32_t size = little_endian(head + 4, 4);
        if (!memcmp(head, "fmt ", 4) && size >= sizeof format) {
            read_bytes(file, format, sizeof format);
            size -= sizeof format;
        }
        if (fseek(file, (long)size + size % 2, SEEK_CUR)) fail("cannot skip a part of the file");
    }
    if (little_endian(format + 2, 2) != 1 || little_endian(format + 14, 2) != 16) fail("the file must be 16-bit mono");
    if (little_endian(format + 4, 4) != DIGITS_SAMPLE_RATE) fail("the file's sample rate is not the front-end's");
    return little_endian(head + 4, 4) / 2;
}

static void print_frames(const float *frames, size_t count) {
    for (size_t i = 0; i < count * DIGITS_ROWS; i++) printf("%.6f%c", frames[i], (i + 1) % DIGITS_ROWS ? ' ' : '\n');
}

int main(int argc, char **argv) {
    static digits_stream stream;
    static float frames[(DIGITS_MAX_PUSH_FRAMES(CHUNK) + DIGITS_MAX_FLUSH_FRAMES) * DIGITS_ROWS];
    unsigned char bytes[2 * CHUNK];
    int16_t samples[CHUNK];
    FILE *file = argc == 2 ? fopen(argv[1], "rb") : NULL;
    if (!file) fail("give the name of one WAV file that can be read");

    size_t left = find_samples(file), count;
    digits_reset(&stream);
    for (; (count = fread(bytes, 2, left < CHUNK ? left : CHUNK, file)) > 0; left -= count) {
        for (size_t i = 0; i < count; i++) samples[i] = (int16_t)little_endian(bytes + 2 * i, 2);
        print_frames(frames, digits_push_int16(&stream, samples, count, frames));
    }
    print_frames(frames, digits_flush(&stream, frames));
    fclose(file);
    return 0;
}
