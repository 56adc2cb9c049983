// CUDA's execution model on the host, for one-dimensional launches whose shuffles name the whole
// warp. Include it before a kernel's source, and link fibers.cpp or threads.cpp.
#pragma once

#include <math.h>
#include <stdlib.h>

#include <bit>
#include <cstdint>
#include <cstring>
#include <type_traits>
#include <utility>

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
#ifdef EMULATE_WITH_THREADS
#define __shared__ static
#define PER_THREAD thread_local
#else
#define __shared__ static __attribute__((section("emulated_shared")))
#define PER_THREAD
#endif

struct Dimension {
    unsigned x;
};
inline PER_THREAD Dimension threadIdx;
inline Dimension blockIdx, blockDim, gridDim;

namespace emulator {
void block_barrier(int line);
void warp_barrier(int line);
// Every lane of the warp offers a value and sees all 32 until its next call. This orders no memory.
const std::uint64_t* exchange(unsigned mask, std::uint64_t mine, int line);
}  // namespace emulator

inline void __syncthreads(int line = __builtin_LINE()) { emulator::block_barrier(line); }
inline void __syncwarp(int line = __builtin_LINE()) { emulator::warp_barrier(line); }

template <class T>
T __shfl_sync(unsigned mask, T value, int lane, int width, int line = __builtin_LINE()) {
    std::uint64_t mine = 0;
    std::memcpy(&mine, &value, sizeof value);
    const std::uint64_t* all = emulator::exchange(mask, mine, line);
    std::memcpy(&value, &all[threadIdx.x % 32 / width * width + lane % width], sizeof value);
    return value;
}

template <class T>
T __shfl_xor_sync(unsigned mask, T value, int distance, int line = __builtin_LINE()) {
    return __shfl_sync(mask, value, (threadIdx.x ^ distance) % 32, 32, line);
}

inline bool __any_sync(unsigned mask, bool vote, int line = __builtin_LINE()) {
    const std::uint64_t* all = emulator::exchange(mask, vote, line);
    std::uint64_t any = 0;
    for (int lane = 0; lane < 32; ++lane) any |= all[lane];
    return any;
}

inline float __int_as_float(int bits) { return std::bit_cast<float>(bits); }
inline int __float_as_int(float value) { return std::bit_cast<int>(value); }
inline double __longlong_as_double(long long bits) { return std::bit_cast<double>(bits); }
inline long long __double_as_longlong(double value) { return std::bit_cast<long long>(value); }

template <class T>
T rsqrt(T x) {
    return 1 / sqrt(x);
}

inline int __popc(unsigned bits) { return std::popcount(bits); }
inline int __popcll(unsigned long long bits) { return std::popcount(bits); }
inline int __float2int_rn(float x) { return int(rint(x)); }

inline unsigned __funnelshift_r(unsigned low, unsigned high, unsigned bits) {
    return (std::uint64_t(high) << 32 | low) >> bits % 32;
}

inline unsigned __byte_perm(unsigned low, unsigned high, unsigned selector) {
    const std::uint64_t bytes = std::uint64_t(high) << 32 | low;
    unsigned result = 0;
    for (int n = 0; n < 4; ++n) result |= (bytes >> 8 * (selector >> 4 * n & 7) & 0xff) << 8 * n;
    return result;
}

// The instructions of half2.cuh, for finite numbers. half2.cpp has them.
unsigned hadd2(unsigned, unsigned), hsub2(unsigned, unsigned), heq2(unsigned, unsigned);
unsigned hadd2_sat(unsigned, unsigned), hsub2_sat(unsigned, unsigned);
unsigned hfma2(unsigned, unsigned, unsigned), habs2(unsigned);

inline void sincospi(double x, double* sine, double* cosine) { sincos(M_PI * x, sine, cosine); }
inline void sincospif(float x, float* sine, float* cosine) {
    *sine = sin(M_PI * x);
    *cosine = cos(M_PI * x);
}

// The real one may be two units in the last place off, and gives 0 for the largest divisors.
inline float __fdividef(float x, float y) {
    return fabs(y) > 0x1p126f ? x * 0 : x / y * (1 + 0x1p-23f);
}

namespace emulator {

// Plain data, since building strings here would be most of a small program's time to compile.
struct Parameter {
    char kind;  // p: pointer, i: integer, f: floating point, s: struct, which comes by its address
    int bytes;  // for a pointer, those of one item
};

template <class T>
constexpr Parameter describe() {
    if constexpr (std::is_pointer_v<T>) return {'p', sizeof(std::remove_pointer_t<T>)};
    return {std::is_class_v<T> ? 's' : std::is_integral_v<T> ? 'i' : 'f', sizeof(T)};
}

struct Kernel {
    const char* name;
    const Parameter* parameters;  // until one whose kind is 0
    void (*call)(const std::uint64_t* arguments);
};

template <class T>
T unpack(const std::uint64_t& bits) {
    T value;
    std::memcpy(&value, std::is_class_v<T> ? (const void*)bits : &bits, sizeof value);
    return value;
}

template <auto function, class... Arguments>
Kernel wrap(const char* name, void (*)(Arguments...)) {
    static constexpr Parameter parameters[] = {describe<Arguments>()..., {}};
    return {name, parameters, [](const std::uint64_t* arguments) {
                [&]<std::size_t... I>(std::index_sequence<I...>) {
                    function(unpack<Arguments>(arguments[I])...);
                }(std::index_sequence_for<Arguments...>{});
            }};
}

const Kernel& find(const char* name);

}  // namespace emulator

#define EMULATED_KERNEL(name) emulator::wrap<name>(#name, name)
#define EMULATED_KERNELS(...)                                   \
    const emulator::Kernel& emulator::find(const char* name) {  \
        static const Kernel kernels[] = {__VA_ARGS__};          \
        for (const Kernel& kernel : kernels)                    \
            if (!std::strcmp(kernel.name, name)) return kernel; \
        __builtin_trap();                                       \
    }
