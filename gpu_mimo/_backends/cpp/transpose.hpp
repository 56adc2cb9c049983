// Moves runs of reals between memory, where each lane has its own, and vectors.
#pragma once

#include "simd.hpp"

namespace gm {
namespace {

// Reals per lane that move at a time. Wide vectors are loaded in halves, which saves a shuffle.
template <class T>
constexpr int tile = width<T> >= 8 ? width<T> / 2 : width<T>;

template <int Block, bool High>
struct SwapBlocks {
    static constexpr int at(int j, int w) {
        return (j & Block ? w + j - Block : j) + (High ? Block : 0);
    }
};

template <class T, int Block = tile<T> / 2>
GM_INLINE void transpose(Vec<T> (&x)[tile<T>]) {
    if constexpr (Block > 0) {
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

// Calls put(e, z) with complex element e of every lane's run, for e < count.
// Reads whole tiles, so up to tile<T> - 2 reals beyond each run.
template <class T, class Put>
GM_INLINE void gather(const T* const* lanes, int count, Put put) {
    constexpr int step = tile<T> / 2;
    for (int e = 0; e < count; e += step) {
        Vec<T> x[tile<T>];
        GM_UNROLL
        for (int i = 0; i < tile<T>; ++i) x[i] = load_tile_row(lanes, i, 2 * Index(e));
        transpose<T>(x);
        GM_UNROLL
        for (int i = 0; i < step; ++i)
            if (e + i < count) put(e + i, Cx<T>{x[2 * i], x[2 * i + 1]});
    }
}

// Writes each lane of `count` vectors, a whole number of tiles, to that lane's run, if it has one.
template <class T>
void scatter(const Vec<T>* from, int count, T* const* lanes) {
    for (int e = 0; e < count; e += tile<T>) {
        Vec<T> x[tile<T>];
        GM_UNROLL
        for (int i = 0; i < tile<T>; ++i) x[i] = from[e + i];
        transpose<T>(x);
        GM_UNROLL
        for (int lane = 0; lane < width<T>; ++lane) {
            const T* run = (const T*)&x[lane % tile<T>] + lane / tile<T> * tile<T>;
            if (lanes[lane]) std::memcpy(lanes[lane] + e, run, tile<T> * sizeof(T));
        }
    }
}

}  // namespace
}  // namespace gm
