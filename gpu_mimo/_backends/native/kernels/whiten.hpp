// Multiplies received vectors and channels by their whiteners, which are triangular.
#pragma once

#include "product.hpp"

namespace gm {
namespace {

template <class T>
class Whitener {
    const int antennas, columns;
    const Packed<T> triangle, channel;
    T* const panels;  // the whitener by blocks of rows, which else lie in too few cache sets
    const T *packed = nullptr, *in_panels = nullptr;

  public:
    static Index size(int antennas, int columns) {
        return Packed<T>::size(antennas, antennas) + Packed<T>::size(antennas, columns) +
               ceil_div<Index>(Index(antennas + product_rows) * (antennas + 2 * product_rows),
                               width<T>);
    }

    Whitener(int m, int k, void* memory)
        : antennas(m),
          columns(k),
          triangle{(Vec<T>*)memory, m, m},
          channel{triangle.memory + Packed<T>::size(m, m), m, k},
          panels((T*)(channel.memory + Packed<T>::size(m, k))) {}

    // next(from, to) gives each vector in turn, and is called `count` times.
    template <class Next>
    GM_INLINE void vectors(const T* whitener, Index count, Next next) {
        if (whitener != packed) triangle.fill(packed = whitener, true);
        const T* from;
        T* to;
        for (next(from, to); count > 0;) {
            LeftRows<T> left = {{}, 2, 1, 0};
            T* out[product_rows];
            for (int r = 0; r < product_rows; ++r) {  // rows beyond the last repeat it
                left.rows[r] = from;
                out[r] = to;
                if (--count > 0) next(from, to);
            }
            left.ahead = (std::uintptr_t)from;
            multiply(
                left, triangle,
                [&](int v) { return least((v + 1) * triangle.per_vector, antennas); },
                [&](int r, int v, Vec<T> x) { store_part(out[r], antennas, v, x); });
        }
    }

    // Fetches the matrix at `ahead` meanwhile.
    void matrix(const T* whitener, const T* from, T* to, const T* ahead) {
        if (whitener != in_panels) fill_panels(in_panels = whitener);
        channel.fill(from, false);
        const T* panel = panels;
        for (int end = antennas; end > 0; panel += 2 * product_rows * end, end -= product_rows) {
            LeftRows<T> left = {{}, 2 * product_rows, 1, 0};
            left.ahead = (std::uintptr_t)(ahead + 2 * (antennas - end) * columns);
            for (int r = 0; r < product_rows; ++r) left.rows[r] = panel + 2 * r;
            const int first = most(end - product_rows, 0);
            multiply(
                left, channel, [end](int) { return end; },
                [&](int r, int v, Vec<T> x) {
                    if (first + r < end) store_part(to + 2 * (first + r) * columns, columns, v, x);
                });
        }
    }

  private:
    // From the last rows up, so that a short block falls where the rows are short too.
    void fill_panels(const T* whitener) const {
        T* to = panels;
        for (int end = antennas; end > 0; end -= product_rows) {
            const T* from = whitener + 2 * most(end - product_rows, 0);
            for (int m = 0; m < end; ++m, from += 2 * antennas, to += 2 * product_rows) {
                if (end >= product_rows) std::memcpy(to, from, 2 * product_rows * sizeof(T));
                for (int i = 0; i < 2 * product_rows && end < product_rows; ++i)
                    to[i] = i < 2 * end ? from[i] : 0;
            }
        }
    }
};

template <class T>
std::size_t whiten_bytes(int antennas, int columns) {
    return Whitener<T>::size(antennas, columns) * vector_bytes;
}

template <class T>
void whiten(const WhitenJob<T>& job, Queue& pieces, void* scratch) {
    const FlushToZero flush;
    const Grid grid = job.grid, step = job.strides;
    const Index all = grid.a * grid.b, share = ceil_div(all, job.pieces), m = job.antennas;
    Whitener<T> whitener(job.antennas, job.columns, scratch);
    for_each_claimed(pieces, [&](Index piece) {
        const Index system = piece / job.pieces, first = piece % job.pieces * share;
        const Index g = system / grid.f, f = system % grid.f, count = least(share, all - first);
        Index a = first / grid.b, b = first % grid.b;
        auto source = [&] {
            return job.data + 2 * (g * step.g + a * step.a + f * step.f + b * step.b);
        };
        auto next = [&](const T*& from, T*& to) {
            from = source();
            to = job.out + 2 * (((g * grid.a + a) * grid.f + f) * grid.b + b) * m * job.columns;
            if (++b == grid.b) {
                b = 0;
                ++a;
            }
        };
        const T *mine = job.whitener + 2 * system * m * m, *from;
        if (job.columns == 1 && count > 0) return whitener.vectors(mine, count, next);
        T* to;
        for (Index i = 0; i < count; ++i) {
            next(from, to);
            whitener.matrix(mine, from, to, source());
        }
    });
}

}  // namespace
}  // namespace gm
