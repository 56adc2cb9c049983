// Multiplies received vectors and channels by their whiteners, which are triangular.
#pragma once

#include "product.hpp"

namespace gm {
namespace {

template <class T>
class Whitening {
    const WhitenJob<T>& job;
    const int antennas, columns;
    const Packed<T> right;

    // One of a system's vectors or matrices, which steps through them in order.
    struct Cursor {
        const WhitenJob<T>& job;
        Index g, a, f, b;

        const T* data() const {
            const Grid step = job.strides;
            return job.data + 2 * (g * step.g + a * step.a + f * step.f + b * step.b);
        }
        Index item() const { return ((g * job.grid.a + a) * job.grid.f + f) * job.grid.b + b; }
        void advance() {
            if (++b == job.grid.b) b = 0, ++a;
        }
    };

  public:
    Whitening(const WhitenJob<T>& j, void* scratch)
        : job(j),
          antennas(j.antennas),
          columns(j.columns),
          right{(Vec<T>*)scratch, antennas, columns == 1 ? antennas : columns} {}

    void run(Index piece) {
        const Grid grid = job.grid;
        const Index system = piece / job.pieces, all = grid.a * grid.b;
        const Index share = ceil_div(all, job.pieces), first = piece % job.pieces * share;
        const Cursor at = {job, system / grid.f, first / grid.b, system % grid.f, first % grid.b};
        const T* whitener = job.whitener + 2 * system * antennas * antennas;
        const Index count = least(share, all - first);
        if (columns == 1) return vectors(whitener, at, count);
        matrices(whitener, at, count);
    }

  private:
    void vectors(const T* whitener, Cursor at, Index count) {
        right.fill(whitener, true);
        while (count > 0) {
            LeftRows<T> left = {{}, 2, 1, 0};
            T* out[product_rows];
            for (int r = 0; r < product_rows; ++r) {  // rows beyond the last repeat it
                left.rows[r] = at.data(), out[r] = job.out + 2 * at.item() * antennas;
                if (--count > 0) at.advance();
            }
            left.ahead = (std::uintptr_t)at.data();
            multiply(
                left, right, [&](int v) { return least((v + 1) * right.per_vector, antennas); },
                [&](int r, int v, Vec<T> x) { store_part(out[r], antennas, v, x); });
        }
    }

    void matrices(const T* whitener, Cursor at, Index count) {
        for (; count > 0; --count) {
            right.fill(at.data(), false);
            T* out = job.out + 2 * at.item() * antennas * columns;
            if (count > 1) at.advance();
            // A short block comes first, where the rows are short too.
            for (int end = antennas; end > 0; end -= product_rows) {
                auto row = [end](int r) { return most(end - 1 - r, 0); };
                LeftRows<T> left = {{}, 2 * Index(antennas), 1, 0};
                left.ahead = (std::uintptr_t)(at.data() + 2 * (antennas - end) * columns);
                for (int r = 0; r < product_rows; ++r) left.rows[r] = whitener + 2 * row(r);
                multiply(
                    left, right, [end](int) { return end; },
                    [&](int r, int v, Vec<T> x) {
                        store_part(out + 2 * row(r) * columns, columns, v, x);
                    });
            }
        }
    }
};

template <class T>
std::size_t whiten_bytes(int antennas, int columns) {
    return Packed<T>::size(antennas, columns == 1 ? antennas : columns) * vector_bytes;
}

template <class T>
void whiten(const WhitenJob<T>& job, Queue& pieces, void* scratch) {
    const FlushToZero flush;
    Whitening<T> whitening(job, scratch);
    for_each_claimed(pieces, [&](Index piece) { whitening.run(piece); });
}

}  // namespace
}  // namespace gm
