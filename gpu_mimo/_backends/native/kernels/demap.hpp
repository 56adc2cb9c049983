// Max-log LLRs and hard bits. The folding is explained in _core/constellation.py.
#pragma once

#include "simd.hpp"

namespace gm {
namespace {

template <class T>
class Demapper {
    using V = Vec<T>;
    static constexpr int tile_symbols = 256, lanes = width<T>;
    static constexpr T limit = T(1e30);

    const DemapJob<T>& job;
    alignas(V) T deviation[2 * tile_symbols];  // one or two for each symbol
    alignas(V) T amplitude[2 * tile_symbols];
    alignas(V) T planes[5][2 * tile_symbols];  // one per level: real axis, imaginary axis, ...

  public:
    explicit Demapper(const DemapJob<T>& j) : job(j) {}

    void run(Index vector, Index end) {
        const Grid grid = job.grid;
        const int streams = job.streams, each = 1 + job.per_axis;
        Index b = vector % grid.b, f = vector / grid.b % grid.f;
        Index a = vector / grid.b / grid.f % grid.a, g = vector / grid.b / grid.f / grid.a;
        Index start = vector * streams;
        int filled = 0;
        for (; vector < end; ++vector) {
            const T* from = job.deviation + (g * grid.f + f) * streams * each;
            for (int k = 0; k < streams;) {
                const int count = least(streams - k, tile_symbols - filled);
                const T added = job.lost[vector] ? T(__builtin_inf()) : 0;
                for (int i = 0; i < count * each; ++i)
                    deviation[filled * each + i] = from[k * each + i] + added;
                k += count;
                filled += count;
                if (filled == tile_symbols) {
                    flush(start, filled);
                    start += filled;
                    filled = 0;
                }
            }
            if (++b < grid.b) continue;
            b = 0;
            if (++f < grid.f) continue;
            f = 0;
            if (++a == grid.a) {
                a = 0;
                ++g;
            }
        }
        if (filled) flush(start, filled);
    }

  private:
    void flush(Index start, int count) {
        const int levels = most(job.bits / 2, 1);
        const T unit = spacing<T>(job.bits);
        const T* symbols = job.symbols + 2 * start;
        if (count < tile_symbols) {
            std::memset(amplitude, 0, sizeof amplitude);
            std::memcpy(amplitude, symbols, 2 * count * sizeof(T));
            for (int i = count << job.per_axis; i < 2 * tile_symbols; ++i) deviation[i] = 1;
            symbols = amplitude;
        }
        auto weight_at = [&](int i) {
            const V spread = load(deviation + i), ratio = unit / spread;
            return job.hard ? (spread <= Traits<T>::largest ? splat<T>(1) : 0)
                            : least(ratio * ratio, splat(limit));
        };
        for (int i = 0; i < count && !job.per_axis; i += lanes) {
            const V weight = weight_at(i);
            fold(symbols, 2 * i, shuffle<Interleave<0>>(weight, weight), levels, unit);
            fold(symbols, 2 * i + lanes, shuffle<Interleave<1>>(weight, weight), levels, unit);
        }
        for (int i = 0; i < 2 * count && job.per_axis; i += lanes)
            fold(symbols, i, weight_at(i), levels, unit);
        if (job.llrs) return write(job.llrs + start * job.bits, count, [](T x) { return x; });
        if (job.quantized)
            return write(job.quantized + start * job.bits, count, [](T x) { return int(x); });
        write(job.hard + start * job.bits, count, [](T x) { return x < 0; });
    }

    GM_INLINE void fold(const T* symbols, int at, V weight, int levels, T unit) {
        V x = load(symbols + at);
        x = job.bits == 1 ? (x + shuffle<Neighbour<1>>(x, x)) * root_half<T> : x * (1 / unit);
        x = most(least(x, splat(limit)), splat(-limit));
        for (int level = 0; level < levels; ++level) {
            const T half = 1 << (levels - 1 - level);
            const V size = magnitude(x), point = nearest_odd<T>(size, splat(2 * half - 1));
            const V distance = (point + 1) * (2 * size + (1 - point));
            V llr = job.hard ? weight : least(distance * weight, splat(limit));
            constexpr T shift = T(1.5) / Traits<T>::eps;  // adding this rounds
            if (job.quantized) llr = least(llr * job.scale, splat<T>(127)) + shift - shift;
            store(planes[level] + at, x < 0 ? -llr : llr);
            x = half - size;
        }
    }

    template <int Levels = 5, class Out, class Convert>
    GM_INLINE void write(Out* __restrict out, int count, Convert convert) {
        if constexpr (Levels == 0) {
            for (int i = 0; i < count; ++i) out[i] = convert(planes[0][2 * i]);
        } else if (job.bits != 2 * Levels) {
            write<Levels - 1>(out, count, convert);
        } else {
            alignas(V) Out flat[Levels][2 * tile_symbols];
            for (int level = 0; level < Levels; ++level)
                for (int i = 0; i < 2 * count; ++i) flat[level][i] = convert(planes[level][i]);
            for (int i = 0; i < count; ++i) {
                GM_UNROLL
                for (int level = 0; level < Levels; ++level)
                    std::memcpy(out + 2 * (i * Levels + level), flat[level] + 2 * i,
                                2 * sizeof(Out));
            }
        }
    }
};

template <class T>
void demap(const DemapJob<T>& job, Queue& vectors) {
    const FlushToZero flush;
    Demapper<T> demapper(job);
    for (Index first; (first = claim(vectors)) < vectors.count;)
        demapper.run(first, least(first + vectors.step, vectors.count));
}

}  // namespace
}  // namespace gm
