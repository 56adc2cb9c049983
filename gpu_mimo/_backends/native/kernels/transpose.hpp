// Moves runs of reals between memory, where each lane has its own, and vectors.
#pragma once

#include "simd.hpp"

namespace gm {
namespace {

// Reals per lane that move at a time. Wide vectors are loaded in halves, which saves a shuffle.
template <class T>
constexpr int tile = width<T> >= 8 ? width<T> / 2 : width<T>;

// In each run of four lanes: the even, or the odd, lanes of one vector and then of the other.
template <int Odd>
struct EveryOther {
    static constexpr int at(int j, int w) { return j / 4 * 4 + j % 2 * 2 + Odd + j % 4 / 2 * w; }
};

template <class T, int Block = tile<T> / 2>
GM_INLINE void transpose(Vec<T> (&x)[tile<T>]) {
    if constexpr (tile<T> == 4 && sizeof(T) == 4) {  // one instruction a vector and a round
        GM_UNROLL
        for (int round = 0; round < 2; ++round) {
            const Vec<T> a = x[0], b = x[1], c = x[2], d = x[3];
            x[0] = shuffle<EveryOther<0>>(a, b);
            x[1] = shuffle<EveryOther<0>>(c, d);
            x[2] = shuffle<EveryOther<1>>(a, b);
            x[3] = shuffle<EveryOther<1>>(c, d);
        }
    } else if constexpr (Block > 0) {
        GM_UNROLL
        for (int i = 0; i < tile<T>; ++i) {
            if (i & Block) continue;
            const Vec<T> a = x[i], b = x[i + Block];
            x[i] = shuffle<SwapBlocks<Block, false>>(a, b);
            x[i + Block] = shuffle<SwapBlocks<Block, true>>(a, b);
        }
        transpose<T, Block / 2>(x);
    }
}

template <class T>
GM_INLINE Vec<T> load_tile_row(const T* const* lanes, int i, Index at) {
    if constexpr (tile<T> == width<T>) {
        return load(lanes[i] + at);
    } else {
        [[maybe_unused]] const float *low = (const float*)(lanes[i] + at),
                                     *high = (const float*)(lanes[i + tile<T>] + at);
#if defined(__AVX512F__)
        return (Vec<T>)_mm512_insertf32x8(_mm512_castps256_ps512(_mm256_loadu_ps(low)),
                                          _mm256_loadu_ps(high), 1);
#elif defined(__AVX2__)
        return (Vec<T>)_mm256_insertf128_ps(_mm256_castps128_ps256(_mm_loadu_ps(low)),
                                            _mm_loadu_ps(high), 1);
#endif
    }
}

// Calls put(e, z) with complex element e of every lane's run, from `start` reals on, for e < count.
// Reads whole tiles, so up to tile<T> - 2 reals beyond each run.
template <class T, class Put>
GM_INLINE void gather(const T* const* lanes, Index start, int count, Put put) {
    constexpr int step = tile<T> / 2;
    const T* runs[width<T>];  // a copy, which no store can be suspected of changing
    GM_UNROLL
    for (int lane = 0; lane < width<T>; ++lane) runs[lane] = lanes[lane];
    auto move = [&](Index e, int elements) __attribute__((always_inline)) {
        Vec<T> x[tile<T>];
        GM_UNROLL
        for (int i = 0; i < tile<T>; ++i) x[i] = load_tile_row(runs, i, start + 2 * e);
        transpose<T>(x);
        GM_UNROLL
        for (int i = 0; i < step; ++i)
            if (i < elements) put(e + i, Cx<T>{x[2 * i], x[2 * i + 1]});
    };
    Index e = 0;
    for (; e + step <= count; e += step) move(e, step);
    if (e < count) move(e, count - e);
}

// Writes each lane of a tile of vectors to that lane's run, `at` reals in.
template <class T>
GM_INLINE void scatter(Vec<T> (&x)[tile<T>], T* const* lanes, Index at) {
    transpose<T>(x);
    GM_UNROLL
    for (int i = 0; i < tile<T>; ++i) {
        if constexpr (tile<T> == width<T>) {
            store(lanes[i] + at, x[i]);
        } else {
            [[maybe_unused]] float *low = (float*)(lanes[i] + at),
                                   *high = (float*)(lanes[i + tile<T>] + at);
#if defined(__AVX512F__)
            _mm256_storeu_ps(low, _mm512_maskz_extractf32x8_ps(0xff, (__m512)x[i], 0));
            _mm256_storeu_ps(high, _mm512_maskz_extractf32x8_ps(0xff, (__m512)x[i], 1));
#elif defined(__AVX2__)
            _mm_storeu_ps(low, _mm256_castps256_ps128((__m256)x[i]));
            _mm_storeu_ps(high, _mm256_extractf128_ps((__m256)x[i], 1));
#endif
        }
    }
}

// `gather` into an array, reading nothing beyond the runs.
template <class T>
GM_INLINE void gather_exactly(const T* const* lanes, Index start, int count, Cx<T>* to) {
    constexpr int step = tile<T> / 2;
    auto from = [&](int first, int n) {
        gather(lanes, start + 2 * first, n, [to = to + first](Index e, Cx<T> z) {
            to[e].re = z.re;
            to[e].im = z.im;
        });
    };
    if (count >= step) {
        from(0, count / step * step);
        if (count % step) from(count - step, step);
        return;
    }
    for (int lane = 0; lane < width<T>; ++lane)
        for (int i = 0; i < 2 * count; ++i) ((Vec<T>*)to)[i][lane] = lanes[lane][start + i];
}

// Its reverse.
template <class T>
GM_INLINE void scatter_exactly(const Cx<T>* from, int count, T* const* lanes, Index start) {
    const Vec<T>* parts = (const Vec<T>*)from;
    for (int i = 0; i < 2 * count && 2 * count >= tile<T>; i += tile<T>) {
        const int first = least(i, 2 * count - tile<T>);
        Vec<T> x[tile<T>];
        GM_UNROLL
        for (int n = 0; n < tile<T>; ++n) x[n] = parts[first + n];
        scatter<T>(x, lanes, start + first);
    }
    for (int lane = 0; lane < width<T> && 2 * count < tile<T>; ++lane)
        for (int i = 0; i < 2 * count; ++i) lanes[lane][start + i] = parts[i][lane];
}

}  // namespace
}  // namespace gm
