// Vectors of saturating bytes, which the compilers' vector extensions lack.
#pragma once

#include "_backends/native/kernels/simd.hpp"
#if defined(__ARM_NEON)
#include <arm_neon.h>
#endif

namespace gm {
namespace {

typedef std::int8_t Bytes __attribute__((vector_size(vector_bytes)));
typedef std::uint8_t Sizes __attribute__((vector_size(vector_bytes)));

#if defined(__AVX512BW__)
#define GM_BYTES(operation, a, b) _mm512_##operation((__m512i)(a), (__m512i)(b))
#elif defined(__AVX2__)
#define GM_BYTES(operation, a, b) _mm256_##operation((__m256i)(a), (__m256i)(b))
#elif defined(__SSE2__)
#define GM_BYTES(operation, a, b) _mm_##operation((__m128i)(a), (__m128i)(b))
#endif

#if defined(GM_BYTES)
GM_INLINE Bytes saturated_sum(Bytes a, Bytes b) { return (Bytes)GM_BYTES(adds_epi8, a, b); }
GM_INLINE Bytes saturated_difference(Bytes a, Bytes b) { return (Bytes)GM_BYTES(subs_epi8, a, b); }
// a - b, or 0.
GM_INLINE Sizes excess(Sizes a, Sizes b) { return (Sizes)GM_BYTES(subs_epu8, a, b); }
GM_INLINE Sizes smaller(Sizes a, Sizes b) { return (Sizes)GM_BYTES(min_epu8, a, b); }
GM_INLINE Sizes larger(Sizes a, Sizes b) { return (Sizes)GM_BYTES(max_epu8, a, b); }
#else
GM_INLINE Sizes smaller(Sizes a, Sizes b) { return least(a, b); }
GM_INLINE Sizes larger(Sizes a, Sizes b) { return most(a, b); }
GM_INLINE Sizes excess(Sizes a, Sizes b) { return a - least(a, b); }
#if defined(__ARM_NEON)
GM_INLINE Bytes saturated_sum(Bytes a, Bytes b) {
    return (Bytes)vqaddq_s8((int8x16_t)a, (int8x16_t)b);
}
GM_INLINE Bytes saturated_difference(Bytes a, Bytes b) {
    return (Bytes)vqsubq_s8((int8x16_t)a, (int8x16_t)b);
}
#else
GM_INLINE Bytes saturated_sum(Bytes a, Bytes b) {
    for (int n = 0; n < vector_bytes; ++n) a[n] = most(least(a[n] + b[n], 127), -128);
    return a;
}
GM_INLINE Bytes saturated_difference(Bytes a, Bytes b) {
    for (int n = 0; n < vector_bytes; ++n) a[n] = most(least(a[n] - b[n], 127), -128);
    return a;
}
#endif
#endif

// That of -128 is 128.
GM_INLINE Sizes size_of(Bytes x) {
#if defined(__AVX2__) && !defined(__AVX512BW__)
    return (Sizes)_mm256_abs_epi8((__m256i)x);
#else
    return smaller((Sizes)x, -(Sizes)x);
#endif
}

// `size`, negated where `sign` is negative.
GM_INLINE Bytes with_sign(Sizes size, Bytes sign) {
#if defined(__AVX2__) && !defined(__AVX512BW__)
    return (Bytes)_mm256_sign_epi8((__m256i)size, (__m256i)(sign | 1));
#else
    return (Bytes)(sign < 0 ? -size : size);
#endif
}

GM_INLINE Sizes all_lanes(int size) { return Sizes{} + std::uint8_t(size); }

// A bit for each.
GM_INLINE std::uint64_t negative_lanes(Bytes x) {
#if defined(__AVX512BW__)
    return _mm512_movepi8_mask((__m512i)x);
#elif defined(__AVX2__)
    return std::uint32_t(_mm256_movemask_epi8((__m256i)x));
#else
    std::uint64_t lanes = 0;
    for (int n = 0; n < vector_bytes; ++n) lanes |= std::uint64_t(x[n] < 0) << n;
    return lanes;
#endif
}

template <int... N>
GM_INLINE Bytes lane_numbers(std::integer_sequence<int, N...>) {
    return Bytes{N...};
}

// All ones in so many lanes.
GM_INLINE Bytes first_lanes(int count) {
    return lane_numbers(std::make_integer_sequence<int, vector_bytes>{}) < std::int8_t(count);
}

// The first is the highest bit.
GM_INLINE std::uint8_t signs_of_eight(const std::int8_t* from) {
    static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__);
    std::uint64_t bytes;
    std::memcpy(&bytes, from, sizeof bytes);
    return std::uint8_t((bytes >> 7 & 0x0101010101010101) * 0x8040201008040201 >> 56);
}

GM_INLINE Bytes load_bytes(const std::int8_t* from) {
    Bytes x;
    std::memcpy(&x, from, sizeof x);
    return x;
}

GM_INLINE void store_bytes(std::int8_t* to, Bytes x) { std::memcpy(to, &x, sizeof x); }

}  // namespace
}  // namespace gm
