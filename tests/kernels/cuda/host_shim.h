// Enough of CUDA to run the kernels on the host: a block's threads are real ones, and blocks run in turn.
// It stands in for intrinsics.cuh too. See host.py for the file that `run` reads and rewrites.
#pragma once
#include <math.h>
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <utility>

#define __device__
#define __global__
#define __launch_bounds__(...)
#define __shared__ static
#define __log2f log2f
#define __ffs __builtin_ffs

struct alignas(8) float2 { float x, y; };
struct Index { unsigned x; };
inline thread_local Index threadIdx, blockIdx;
inline Index gridDim;

namespace host {
inline pthread_barrier_t block_barrier, block_end, warp_barriers[32];
inline float lanes[2][1024];
inline void* shared_memory;
inline uint64_t shared_bytes, slots[128];
inline void (*kernel)();

template <typename To, typename From>
To bits_of(From from) {
    To to;
    memcpy(&to, &from, sizeof to);
    return to;
}
}  // namespace host

inline void __syncthreads() { pthread_barrier_wait(&host::block_barrier); }
inline void __syncwarp() { pthread_barrier_wait(&host::warp_barriers[threadIdx.x / 32]); }

// Shuffles take turns between two arrays, so that one barrier is enough for each.
inline float __shfl_sync(unsigned, float value, int source) {
    static thread_local int turn;
    float* lanes = host::lanes[turn ^= 1] + threadIdx.x / 32 * 32;
    lanes[threadIdx.x % 32] = value;
    __syncwarp();
    return lanes[source];
}

inline float __shfl_xor_sync(unsigned mask, float value, int distance) {
    return __shfl_sync(mask, value, threadIdx.x % 32 ^ distance);
}

inline int atomicAdd(int* place, int value) { return __atomic_fetch_add(place, value, __ATOMIC_RELAXED); }
inline void atomicMin(int* place, int value) {
    for (int seen = atomicAdd(place, 0); value < seen;) __atomic_compare_exchange_n(place, &seen, value, true, 0, 0);
}
inline void atomicMax(int* place, int value) {
    for (int seen = atomicAdd(place, 0); value > seen;) __atomic_compare_exchange_n(place, &seen, value, true, 0, 0);
}

inline float __uint_as_float(unsigned bits) { return host::bits_of<float>(bits); }
inline unsigned __float_as_uint(float value) { return host::bits_of<unsigned>(value); }
inline float __fdividef(float a, float b) { return a / b; }
inline float rsqrtf(float value) { return 1 / sqrtf(value); }

inline void* dynamic_shared_memory() { return host::shared_memory; }
inline float from_half_bits(unsigned short bits) { return host::bits_of<_Float16>(bits); }
inline unsigned short to_half_bits(float value) { return host::bits_of<unsigned short>(_Float16(value)); }
inline float fast_sqrt(float value) { return sqrtf(value); }

namespace host {
template <typename... Parameters, size_t... PLACES>
void call(void (*function)(Parameters...), std::index_sequence<PLACES...>) {
    function(bits_of<Parameters>(slots[PLACES])...);
}

template <typename... Parameters>
void call(void (*function)(Parameters...)) { call(function, std::index_sequence_for<Parameters...>()); }

inline void* thread(void* number) {
    threadIdx.x = uintptr_t(number);
    for (blockIdx.x = 0; blockIdx.x < gridDim.x; ++blockIdx.x) {
        if (threadIdx.x == 0) memset(shared_memory, 0xff, shared_bytes);  // NaN, for whoever reads before writing
        pthread_barrier_wait(&block_end);
        kernel();
        pthread_barrier_wait(&block_end);
    }
    return nullptr;
}

inline int run(const char* path) {
    FILE* file = fopen(path, "r+b");
    struct { uint64_t blocks, threads, shared_bytes, arguments; } head;
    struct { uint64_t value, bytes, same_as; } arguments[128];
    fread(&head, sizeof head, 1, file);
    fread(arguments, sizeof *arguments, head.arguments, file);
    const long data = ftell(file);
    for (unsigned i = 0; i < head.arguments; ++i) {
        const auto [value, bytes, same_as] = arguments[i];
        // Each tensor gets an allocation that ends where it does, and keeps its distance from a 16-byte boundary.
        slots[i] = same_as < i ? slots[same_as] : bytes ? uintptr_t(malloc(value % 16 + bytes)) + value % 16 : value;
        if (bytes) fread((void*)slots[i], 1, bytes, file);
    }

    gridDim.x = head.blocks, shared_bytes = head.shared_bytes, shared_memory = malloc(shared_bytes);
    pthread_barrier_init(&block_barrier, nullptr, head.threads);
    pthread_barrier_init(&block_end, nullptr, head.threads);
    for (auto& barrier : warp_barriers) pthread_barrier_init(&barrier, nullptr, 32);
    pthread_attr_t small_stack;
    pthread_attr_init(&small_stack);
    pthread_attr_setstacksize(&small_stack, 256 << 10);
    pthread_t threads[1024];
    for (uintptr_t i = 0; i < head.threads; ++i)
        if (pthread_create(threads + i, &small_stack, thread, (void*)i)) abort();
    for (unsigned i = 0; i < head.threads; ++i) pthread_join(threads[i], nullptr);

    fseek(file, data, SEEK_SET);
    for (unsigned i = 0; i < head.arguments; ++i)
        if (arguments[i].bytes) fwrite((void*)slots[i], 1, arguments[i].bytes, file);
    return fclose(file);
}
}  // namespace host
