// A thin layer over the vector extensions of GCC and Clang.
//
// The kernels live in an unnamed namespace and instantiate no standard templates. Otherwise the
// linker could pick an AVX-512 copy of some inline function for every instruction set.
#pragma once

#include <cfloat>
#include <cstring>
#include <type_traits>
#include <utility>
#if defined(__SSE2__)
#include <immintrin.h>
#endif

#include "job.hpp"

#define GM_INLINE inline __attribute__((always_inline))
#define GM_UNROLL _Pragma("GCC unroll 16")

namespace gm {
namespace {

#if defined(__AVX512F__)
constexpr int vector_bytes = 64;
#elif defined(__AVX2__)
constexpr int vector_bytes = 32;
#else
constexpr int vector_bytes = 16;
#endif

template <class T>
struct Traits;
template <>
struct Traits<float> {
    typedef float Vec __attribute__((vector_size(vector_bytes)));
    static constexpr float eps = FLT_EPSILON, tiny = FLT_MIN, largest = FLT_MAX;
};
template <>
struct Traits<double> {
    typedef double Vec __attribute__((vector_size(vector_bytes)));
    static constexpr double eps = DBL_EPSILON, tiny = DBL_MIN, largest = DBL_MAX;
};

template <class T>
using Vec = typename Traits<T>::Vec;
template <class T>
using Mask = decltype(Vec<T>{} < Vec<T>{});
template <class T>
constexpr int width = vector_bytes / sizeof(T);

// One complex number per lane.
template <class T>
struct Cx {
    Vec<T> re, im;
};

template <class X>
GM_INLINE X least(X a, X b) {
    return a < b ? a : b;
}
template <class X>
GM_INLINE X most(X a, X b) {
    return a > b ? a : b;
}
template <class X>
GM_INLINE X magnitude(X a) {
    return most(a, -a);
}
template <class X>
GM_INLINE X ceil_div(X a, X b) {
    return (a + b - 1) / b;
}
template <class T>
GM_INLINE Vec<T> splat(T x) {
    return x - Vec<T>{};
}
template <class T>
GM_INLINE Vec<T> power(Cx<T> z) {
    return z.re * z.re + z.im * z.im;
}

template <class T>
GM_INLINE Vec<T> load(const T* from) {
    Vec<T> x;
    std::memcpy(&x, from, sizeof x);
    return x;
}

template <class T>
GM_INLINE void store(T* to, Vec<T> x) {
    std::memcpy(to, &x, sizeof x);
}

template <class M>
GM_INLINE bool any(M mask) {
#if defined(__AVX512F__)
    return _mm512_test_epi32_mask((__m512i)mask, (__m512i)mask);
#elif defined(__AVX2__)
    return _mm256_movemask_ps((__m256)mask);
#else
    typedef long long Pair __attribute__((vector_size(16)));
    return ((Pair)mask)[0] | ((Pair)mask)[1];
#endif
}

#if defined(__AVX512F__)
GM_INLINE Vec<float> root(Vec<float> x) { return _mm512_maskz_sqrt_ps(0xffff, x); }
GM_INLINE Vec<double> root(Vec<double> x) { return _mm512_maskz_sqrt_pd(0xff, x); }
#elif defined(__AVX2__)
GM_INLINE Vec<float> root(Vec<float> x) { return _mm256_sqrt_ps(x); }
GM_INLINE Vec<double> root(Vec<double> x) { return _mm256_sqrt_pd(x); }
#else
GM_INLINE Vec<float> root(Vec<float> x) {
    for (int lane = 0; lane < 4; ++lane) x[lane] = __builtin_sqrtf(x[lane]);
    return x;
}
GM_INLINE Vec<double> root(Vec<double> x) {
    return Vec<double>{__builtin_sqrt(x[0]), __builtin_sqrt(x[1])};
}
#endif

// Lane j of the result is lane Pick::at(j, width) of a followed by b.
template <class Pick, class V, int... J>
GM_INLINE V shuffle(V a, V b, std::integer_sequence<int, J...>) {
#if defined(__clang__)
    return __builtin_shufflevector(a, b, Pick::at(J, sizeof...(J))...);
#else
    return __builtin_shuffle(a, b, decltype(a < b){Pick::at(J, sizeof...(J))...});
#endif
}

template <class Pick, class V>
GM_INLINE V shuffle(V a, V b) {
    return shuffle<Pick>(a, b, std::make_integer_sequence<int, sizeof a / sizeof a[0]>{});
}

template <int Distance>
struct Neighbour {
    static constexpr int at(int j, int w) { return (j ^ Distance) % w; }
};

template <int Half>
struct Interleave {
    static constexpr int at(int j, int w) { return j % 2 * w + j / 2 + Half * w / 2; }
};

// Exchanges blocks of lanes between two vectors, as in transposing a 2 x 2 matrix of blocks.
template <int Block, bool High>
struct SwapBlocks {
    static constexpr int at(int j, int w) {
        return (j & Block ? w + j - Block : j) + (High ? Block : 0);
    }
};

template <int Fold, int Lane>
struct Spread {
    static constexpr int at(int j, int) { return j / Fold * Fold + Lane; }
};

// Leaves in lane i of each run of Fold lanes that run's sum in x[i].
template <int Fold, class V>
GM_INLINE V packed_sums(const V* x) {
    if constexpr (Fold == 1) {
        return x[0];
    } else {
        const V a = packed_sums<Fold / 2>(x), b = packed_sums<Fold / 2>(x + Fold / 2);
        return shuffle<SwapBlocks<Fold / 2, false>>(a, b) +
               shuffle<SwapBlocks<Fold / 2, true>>(a, b);
    }
}

template <int Fold, class V, int... I>
GM_INLINE void sum_packed(V* x, std::integer_sequence<int, I...>) {
    const V sums = packed_sums<Fold>(x);
    ((x[I] = shuffle<Spread<Fold, I>>(sums, sums)), ...);
}

// Give every lane the sum over its run of `fold` lanes, for each of N vectors.
template <class T, int N, int Distance = 1>
GM_INLINE void sum_lanes(Vec<T> (&x)[N], int fold) {
    if constexpr (Distance < width<T>) {
        if (Distance >= fold) return;
        if constexpr (Distance == 1 && N == 16 && width<T> >= 8) {  // the same sums, in fewer steps
            constexpr auto eight = std::make_integer_sequence<int, 8>{};
            if (fold == 8) {
                sum_packed<8>(x, eight);
                return sum_packed<8>(x + 8, eight);
            }
            if constexpr (width<T> == 16)
                if (fold == 16) return sum_packed<16>(x, std::make_integer_sequence<int, 16>{});
        }
        GM_UNROLL
        for (int i = 0; i < N; ++i) x[i] += shuffle<Neighbour<Distance>>(x[i], x[i]);
        sum_lanes<T, N, 2 * Distance>(x, fold);
    }
}

template <class T>
GM_INLINE Vec<T> summed(Vec<T> x, int fold) {
    Vec<T> one[1] = {x};
    sum_lanes<T>(one, fold);
    return one[0];
}

template <class T>
GM_INLINE Vec<T> squared_norm(const Cx<T>* a, int rows) {
    Vec<T> sums[4] = {};
    int i = 0;
    for (; i + 1 < rows; i += 2) {
        sums[0] += a[i].re * a[i].re;
        sums[1] += a[i].im * a[i].im;
        sums[2] += a[i + 1].re * a[i + 1].re;
        sums[3] += a[i + 1].im * a[i + 1].im;
    }
    if (i < rows) {
        sums[0] += a[i].re * a[i].re;
        sums[1] += a[i].im * a[i].im;
    }
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

// (re, im) -= a * (c_re, c_im)
template <class T>
GM_INLINE void subtract_product(Vec<T>& re, Vec<T>& im, const Cx<T>& a, Vec<T> c_re, Vec<T> c_im) {
    re -= a.re * c_re;
    im -= a.re * c_im;
    re += a.im * c_im;
    im -= a.im * c_re;
}

// The power of two that brings a finite x > 0 into [1, 2), as far as normal numbers go.
template <class T>
GM_INLINE Vec<T> reciprocal_power(Vec<T> x) {
    const Mask<T> exponent = (Mask<T>)splat<T>(__builtin_inf());
    const Vec<T> clipped = least(x, splat<T>(Traits<T>::largest / 4));
    return 1 / most((Vec<T>)((Mask<T>)clipped & exponent), splat<T>(Traits<T>::tiny));
}

// The odd integer in [-top, top] that is nearest to x.
template <class T>
GM_INLINE Vec<T> nearest_odd(Vec<T> x, Vec<T> top) {
    constexpr T shift = T(1.5) / Traits<T>::eps;  // adding this drops the fraction
    x = most(least(x, top), -top);
    return ((x - 1) * T(0.5) + shift - shift) * 2 + 1;
}

// These three take a constellation's order; see _core/constellation.py.
GM_INLINE bool has_one_axis(int order) { return order % 2; }
GM_INLINE int top_level(int order) { return (1 << (order + 1) / 2) - 1; }

// Half the distance between neighbouring points.
template <class T>
GM_INLINE T spacing(int order) {
    const int top = top_level(order);
    return T(__builtin_sqrt((has_one_axis(order) ? 3 : 1.5) / (top * (top + 2))));
}

template <class T>
constexpr T root_half = T(0.70710678118654752440);

// Deals out a thread's working memory. With null `memory` it only measures.
struct Scratch {
    void* memory;
    std::size_t bytes = 0;

    template <class X>
    void carve(X*& pointer, Index count) {
        pointer = (X*)((std::uintptr_t)memory + bytes);
        bytes += ceil_div<Index>(count * sizeof(X), vector_bytes) * vector_bytes;
    }
};

// Results too small to be normal numbers take a slow path on x86, and mean nothing here.
struct FlushToZero {
#if defined(__SSE2__)
    const unsigned saved = _mm_getcsr();
    FlushToZero() { _mm_setcsr(saved | _MM_FLUSH_ZERO_ON); }
    ~FlushToZero() { _mm_setcsr(saved); }
#else
    FlushToZero() {}
#endif
};

}  // namespace
}  // namespace gm
