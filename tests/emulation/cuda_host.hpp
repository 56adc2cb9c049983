// CUDA's execution model on the host, for one-dimensional launches whose shuffles name the whole
// warp. Include it before a kernel's source, and link fibers.cpp or threads.cpp.
#pragma once

#include <math.h>

#include <cstdint>
#include <cstring>
#include <string>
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
inline Dimension blockIdx, blockDim;

namespace emulator {
void block_barrier(int line);
void warp_barrier(int line);
// Every lane of the warp offers a value and gets all 32. This orders no memory.
void exchange(unsigned mask, std::uint64_t mine, std::uint64_t (&all)[32], int line);
}  // namespace emulator

inline void __syncthreads(int line = __builtin_LINE()) { emulator::block_barrier(line); }
inline void __syncwarp(int line = __builtin_LINE()) { emulator::warp_barrier(line); }

template <class T>
T __shfl_xor_sync(unsigned mask, T value, int distance, int line = __builtin_LINE()) {
    std::uint64_t mine = 0, all[32];
    std::memcpy(&mine, &value, sizeof value);
    emulator::exchange(mask, mine, all, line);
    std::memcpy(&value, &all[(threadIdx.x ^ distance) % 32], sizeof value);
    return value;
}

inline bool __any_sync(unsigned mask, bool vote, int line = __builtin_LINE()) {
    std::uint64_t all[32], any = 0;
    emulator::exchange(mask, vote, all, line);
    for (std::uint64_t one : all) any |= one;
    return any;
}

inline float __int_as_float(int bits) {
    float value;
    std::memcpy(&value, &bits, sizeof value);
    return value;
}

namespace emulator {

// "p8" for a pointer to 8-byte items, "i4" for a 32-bit integer, "f8" for a double.
template <class T>
std::string describe() {
    if constexpr (std::is_pointer_v<T>)
        return "p" + std::to_string(sizeof(std::remove_pointer_t<T>));
    else return (std::is_integral_v<T> ? "i" : "f") + std::to_string(sizeof(T));
}

struct Kernel {
    const char* name;
    std::string signature;
    void (*call)(const std::uint64_t* arguments);
};

template <class T>
T unpack(const std::uint64_t& bits) {
    T value;
    std::memcpy(&value, &bits, sizeof value);
    return value;
}

template <auto function, class... Arguments>
Kernel wrap(const char* name, void (*)(Arguments...)) {
    return {name, ((describe<Arguments>() + " ") + ...), [](const std::uint64_t* arguments) {
                [&]<std::size_t... I>(std::index_sequence<I...>) {
                    function(unpack<Arguments>(arguments[I])...);
                }(std::index_sequence_for<Arguments...>{});
            }};
}

const Kernel& find(const char* name);

}  // namespace emulator

#define EMULATED_KERNEL(name) emulator::wrap<name>(#name, name)
#define EMULATED_KERNELS(...)                                  \
    const emulator::Kernel& emulator::find(const char* name) { \
        static const Kernel kernels[] = {__VA_ARGS__};         \
        for (const Kernel& kernel : kernels)                   \
            if (!std::strcmp(kernel.name, name)) return kernel; \
        __builtin_trap();                                      \
    }
