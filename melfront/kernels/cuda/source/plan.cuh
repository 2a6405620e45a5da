// The compile-time constants. program.py writes "constants.h" for each binary, with these:
//
//   N_FFT, WIN, HOP        sizes in samples
//   LEAD, SLACK            window t starts at t HOP - LEAD, and n samples make (n + SLACK) / HOP frames ...
//   MIN_FRAMES             ... or so many at least, if n > 0
//   PAD, PAD_MODE          zeros at both ends, and what lies beyond them
//   DURATION               if above 0, each item is cut or filled with silence to so many samples
//   Sample                 the waveform's type
//   SIGNAL_EMPHASIS        pre-emphasis before framing ...
//   REMOVE_DC, FRAME_EMPHASIS   ... and the two steps within a frame
//   POWER, POWER_OFFSET    the spectrum is (|X|^2 + POWER_OFFSET)^(POWER / 2)
//   HAS_FILTERS, BANDS     without filters the bands are the bins
//   HAS_LOG, LOG_FLOOR, LOG_OFFSET, LOG_MULTIPLIER, LOG_SHIFT
//   HAS_TOP_DB, LOG_SPAN   how far below its item's peak a logarithm may lie
//   HAS_DCT, COEFFICIENTS, DCT_SHIFT
//   ENERGY, ENERGY_FIRST, ENERGY_GAIN, ENERGY_FLOOR
//   WAVE_GRAD, WEIGHT_GRAD the gradients that the backward kernel gives
//   INSET                  the window starts so many samples into the FFT's frame, which only a complex spectrum shows
//   INVERSE                whether the binary serves the inverse STFT, or its gradient
//
// and with geometry.py's choices:
//
//   FIRST, MIDDLE, LAST    the FFT's radices; MIDDLE is 1 where two passes do
//   FRAMES, THREADS        of a tile, and of the block that takes it
//   BLOCKS                 that one multiprocessor must hold, which limits the registers
//   PITCH, GRAD_PITCH, BAND_PITCH   floats from frame to frame in shared memory
//   PACKED_QUADS           room for the filters' weights in shared memory
//   SHARED_BYTES, GATHER_THREADS
#pragma once
#include "common.cuh"

enum class PadMode { constant, reflect, symmetric, replicate };
enum class Energy { none, raw, windowed, spectrum };
struct Half { unsigned short bits; };
struct BFloat16 { unsigned short bits; };

#include "constants.h"

constexpr int BINS = N_FFT / 2 + 1;
constexpr int WARPS = THREADS / WARP;
constexpr bool HAS_ENERGY = ENERGY != Energy::none;
constexpr int FEATURES = HAS_DCT ? COEFFICIENTS : BANDS;
constexpr int ROWS = FEATURES + HAS_ENERGY;
constexpr int FIRST_FEATURE_ROW = HAS_ENERGY && ENERGY_FIRST;
constexpr int ENERGY_ROW = ENERGY_FIRST ? 0 : FEATURES;
constexpr float BELOW_ANY_LOG = -1e30f;
