/* ---- The FFT ----
 * The frame is read as a matrix of HEIGHT rows and WIDTH columns, with HEIGHT * WIDTH = N_FFT. The first pass takes
 * a DFT down each column, with a lane for each column. The samples are real, so only HALF_HEIGHT of its rows are
 * needed. They are multiplied by the twiddle factors. The second pass takes a DFT along each of these rows, with a
 * lane for each row. Output k of row r is bin r + HEIGHT * k.
 *
 * Where the lanes do not divide a size, the last vector steps back and repeats some of the work. */

#define HALF_HEIGHT (HEIGHT / 2 + 1)
#define IMAGINARY (HALF_HEIGHT * WIDTH) /* from a real part to its imaginary part, in `matrix` and `twiddles` */

static void column_dft(const float *frame, const float *twiddles, float *matrix);
static void row_dft(const float *real, const float *imag, float *bins, int row);

/* An output of the first pass. */
INLINE void put_row(float *matrix, const float *twiddles, int row, vec real, vec imag) {
    const int at = row * WIDTH;
    const vec c = load(twiddles + at), s = load(twiddles + IMAGINARY + at);
    store(matrix + at, row == 0 ? real : real * c - imag * s);
    store(matrix + IMAGINARY + at, row == 0 ? imag : real * s + imag * c);
}

/* A bin above the middle stands for its mirror image, which no row holds. */
INLINE void put_part(float *bins, int row, int k, vec part) {
    if (2 * k < WIDTH)
        store(bins + row + HEIGHT * k, part);
    else
        store(bins + (N_FFT - HEIGHT * k - (LANES - 1)) - row, reversed(part));
}

/* An output of the second pass. Its mirror image is its conjugate. */
INLINE void put_bins(float *bins, int row, int k, vec real, vec imag) {
    put_part(bins, row, k, IS_COMPLEX ? real : real * real + imag * imag);
    if (IS_COMPLEX) put_part(bins + IMAGINARY_BINS_AT, row, k, 2 * k < WIDTH ? imag : -imag);
}

/* LANES rows of the matrix become WIDTH vectors. */
INLINE void gather_columns(const float *rows, float *columns) {
    for (int next = 0; next < WIDTH; next += LANES) {
        const int column = next < WIDTH - LANES ? next : WIDTH - LANES;
        vec tile[LANES];
        UNROLL for (int i = 0; i < LANES; i++) tile[i] = load(rows + i * WIDTH + column);
        transpose(tile);
        UNROLL for (int i = 0; i < LANES; i++) store(columns + (column + i) * LANES, tile[i]);
    }
}

/* Replace a frame by |X|^2 of its BINS bins. If IS_COMPLEX, replace it by their real parts instead, and put their
 * imaginary parts at IMAGINARY_BINS_AT. `matrix` holds 2 * IMAGINARY floats, and `columns` 2 * WIDTH vectors. */
static void real_fft(float *frame, float *matrix, float *columns) {
    for (int next = 0; next < WIDTH; next += LANES) {
        const int column = next < WIDTH - LANES ? next : WIDTH - LANES;
        column_dft(frame + column, twiddle_table + column, matrix + column);
    }
    for (int next = 0; next < HALF_HEIGHT; next += LANES) {
        const int row = next < HALF_HEIGHT - LANES ? next : HALF_HEIGHT - LANES;
        gather_columns(matrix + row * WIDTH, columns);
        gather_columns(matrix + IMAGINARY + row * WIDTH, columns + WIDTH * LANES);
        row_dft(columns, columns + WIDTH * LANES, frame, row);
    }
}

#if PLAIN_COLUMN_DFT || PLAIN_ROW_DFT
/* A size with a prime factor above 31 has no butterflies, and is summed by the definition. This is output k of a DFT
 * of `size` real values, of which the first `count` are not zero. Summing in runs keeps the rounding error small. */
static void plain_dft(const float *x, int stride, int count, int size, const float *roots, int k, vec *result) {
    int turn = 0;
    result[0] = result[1] = splat(0);
    for (int first = 0; first < count; first += 16) {
        vec real = splat(0), imag = splat(0);
        for (int n = first; n < first + 16 && n < count; n++) {
            real += load(x + n * stride) * roots[turn];
            imag += load(x + n * stride) * roots[size + turn];
            turn += turn + k < size ? k : k - size;
        }
        result[0] += real;
        result[1] += imag;
    }
}
#endif

#if PLAIN_COLUMN_DFT
static void column_dft(const float *frame, const float *twiddles, float *matrix) {
    for (int row = 0; row < HALF_HEIGHT; row++) {
        vec z[2];
        plain_dft(frame, WIDTH, FILLED_HEIGHT, HEIGHT, column_roots, row, z);
        put_row(matrix, twiddles, row, z[0], z[1]);
    }
}
#endif

#if PLAIN_ROW_DFT
static void row_dft(const float *real, const float *imag, float *bins, int row) {
    for (int k = 0; k < WIDTH; k++) {
        vec a[2], b[2];
        plain_dft(real, LANES, WIDTH, WIDTH, row_roots, k, a);
        plain_dft(imag, LANES, WIDTH, WIDTH, row_roots, k, b);
        put_bins(bins, row, k, a[0] - b[1], a[1] + b[0]);
    }
}
#endif
