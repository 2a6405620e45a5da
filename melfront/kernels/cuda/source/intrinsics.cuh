// What plain C++ cannot say. NVRTC comes without CUDA's headers, so half precision is converted here too.
#pragma once

inline void* dynamic_shared_memory() {
    extern __shared__ float4 memory[];
    return memory;
}

inline float from_half_bits(unsigned short bits) {
    float value;
    asm("cvt.f32.f16 %0, %1;" : "=f"(value) : "h"(bits));
    return value;
}

inline unsigned short to_half_bits(float value) {
    unsigned short bits;
    asm("cvt.rn.f16.f32 %0, %1;" : "=h"(bits) : "f"(value));
    return bits;
}

// Within 1 ulp, in one instruction.
inline float fast_sqrt(float value) {
    asm("sqrt.approx.ftz.f32 %0, %0;" : "+f"(value));
    return value;
}
