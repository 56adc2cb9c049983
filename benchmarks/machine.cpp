// This machine's limits: single-precision FMA rate and read bandwidth. Loaded by machine.py.
#include <cstring>

#if defined(__AVX512F__)
constexpr int bytes = 64;
#elif defined(__AVX__)
constexpr int bytes = 32;
#else
constexpr int bytes = 16;
#endif
typedef float Vec __attribute__((vector_size(bytes)));
constexpr int lanes = bytes / sizeof(float);
volatile float sink;

// Returns the operations done.
extern "C" double multiply_add(long rounds) {
    constexpr int chains = 12;
    Vec sums[chains], factor = Vec{} + sink;
    for (int i = 0; i < chains; ++i) sums[i] = factor + float(i);
    for (long round = 0; round < rounds; ++round) {
#pragma GCC unroll 12
        for (int i = 0; i < chains; ++i) sums[i] = sums[i] * factor + factor;
    }
    for (int i = 1; i < chains; ++i) sums[0] += sums[i];
    for (int lane = 0; lane < lanes; ++lane) sink = sums[0][lane];
    return 2.0 * lanes * chains * rounds;
}

// Returns the bytes read.
extern "C" double read_all(const float* data, long count) {
    Vec sums[4] = {}, next;
    const long part = count / 4 / lanes * lanes;
    for (long i = 0; i < part; i += lanes)
        for (int j = 0; j < 4; ++j) {
            std::memcpy(&next, data + j * part + i, bytes);
            sums[j] += next;
        }
    next = sums[0] + sums[1] + sums[2] + sums[3];
    for (int lane = 0; lane < lanes; ++lane) sink = next[lane];
    return 4.0 * part * sizeof(float);
}
