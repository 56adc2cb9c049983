// Reads detected symbols. A row is one data symbol of one slot.
#pragma once

#include "_backends/native/kernels/simd.hpp"
#include "nr/_native/jobs.hpp"

namespace gm {
namespace {

// 1 - exp(-x) for x >= 0, to seven digits: Taylor's series at x / 64, and six doublings.
template <class T>
GM_INLINE Vec<T> decayed(Vec<T> x) {
    const Vec<T> small = least(x, splat<T>(24)) * T(-1.0 / 64);
    Vec<T> series = {};
    GM_UNROLL
    for (int n = 6; n >= 1; --n) series = (1 + series) * small * T(1.0 / n);
    GM_UNROLL
    for (int n = 0; n < 6; ++n) series *= 2 + series;
    return -series;
}

template <class T>
GM_INLINE Vec<T> clipped(Vec<T> x, T limit) {
    return most(least(x, splat(limit)), splat(-limit));
}

// Up to `tile_width` symbols of one layer, `stride` subcarriers apart. Those that are not there
// have an infinite variance.
template <class T>
struct SymbolRun {
    static constexpr T infinity = __builtin_inf();

    alignas(Vec<T>) T re[tile_width], im[tile_width], variance[tile_width];
    int count;

    SymbolRun(const Detections<T>& all, Index row, int layer, int first, int stride)
        : count(least(tile_width, ceil_div(all.subcarriers - first, stride))) {
        const RowReader<T> reader(all, row, layer);
        const bool is_plain = stride == 1 && !all.per_axis && reader.is_all_data();
        if (is_plain && all.layers == 1) {
            read_neighbours<1>(reader, first);
        } else if (is_plain && all.layers == 2) {
            read_neighbours<2>(reader, first);
        } else {
            read(reader, first, stride);
        }
        for (int i = count; i < tile_width; ++i) {
            re[i] = im[i] = 0;
            variance[i] = infinity;
        }
    }

    // The vector of symbols from the i-th on, times the complex number at `turn`.
    Cx<T> turned(int i, const T* turn) const {
        const Cx<T> x = {load(re + i), load(im + i)};
        return {x.re * turn[0] - x.im * turn[1], x.re * turn[1] + x.im * turn[0]};
    }

  private:
    void read(const RowReader<T>& reader, int first, int stride) {
        for (int i = 0; i < count; ++i) {
            const Symbol<T> symbol = reader.at(first + i * stride);
            re[i] = symbol.re;
            im[i] = symbol.im;
            variance[i] = symbol.variance;
        }
    }

    // The same in a form that the compiler can vectorize, for the usual numbers of layers. The
    // symbols of a vector that was lost are 0.
    template <int Layers>
    void read_neighbours(const RowReader<T>& reader, int first) {
        const Index vector = reader.row * reader.all.subcarriers + first;
        const T* __restrict symbols = reader.all.symbols + 2 * (vector * Layers + reader.layer);
        const T* __restrict deviation = reader.all.deviation + vector * Layers + reader.layer;
        for (int i = 0, end = count; i < end; ++i) {
            re[i] = symbols[2 * Layers * i];
            im[i] = symbols[2 * Layers * i + 1];
            variance[i] = deviation[Layers * i];
        }
        for (int i = 0; i < count; i += width<T>) {
            const Mask<T> there = (load(re + i) != 0) | (load(im + i) != 0);
            store(variance + i, there ? load(variance + i) * load(variance + i) : infinity);
        }
    }
};

}  // namespace
}  // namespace gm
