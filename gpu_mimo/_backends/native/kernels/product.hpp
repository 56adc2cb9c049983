// A small complex matrix product on rows as they lie in the caller's memory. The left factor's
// entries are broadcast one by one, so nothing is transposed on the way in or out.
#pragma once

#include "prefetch.hpp"

namespace gm {
namespace {

// The right factor: rows of interleaved complex numbers, in strips that are two vectors wide.
template <class T>
struct Packed {
    static constexpr int per_vector = width<T> / 2;

    Vec<T>* memory;
    int rows, columns;

    static Index size(int rows, int columns) {
        return 2 * Index(rows) * ceil_div(columns, width<T>);
    }
    int vectors() const { return ceil_div(columns, per_vector); }
    Vec<T>& at(int row, int vector) const {
        return memory[2 * (Index(vector / 2) * rows + row) + vector % 2];
    }
    T* entry(int row, int column) const {
        return (T*)&at(row, column / per_vector) + 2 * (column % per_vector);
    }

    // With `triangular`, only the strips that reach the diagonal or lie right of it.
    void fill(const T* from, bool triangular) const {
        const int whole = columns / per_vector;
        const int rest = columns % per_vector;
        const Index step = 2 * columns;
        for (int v = 0; v < whole; ++v) {
            const int end = triangular ? least(rows, (v / 2 + 1) * width<T>) : rows;
            const T* source = from + v * width<T>;
            Vec<T>* strip = &at(0, v);
            for (int row = 0; row < end; ++row) strip[2 * row] = load(source + row * step);
        }
        for (int row = 0; row < rows && rest; ++row) {
            at(row, whole) = Vec<T>{};
            std::memcpy(&at(row, whole), from + row * step + whole * width<T>,
                        2 * rest * sizeof(T));
        }
    }
};

// Writes vector v of a row of `columns` complex numbers.
template <class T>
GM_INLINE void store_part(T* row, int columns, int v, Vec<T> x) {
    const int left = 2 * columns - v * width<T>;
    if (left >= width<T>) return store(row + v * width<T>, x);
    for (int i = 0; i < left; ++i) row[v * width<T> + i] = x[i];
}

constexpr int product_rows = vector_bytes == 64 ? 6 : 3;  // as many as the registers hold

// Rows of the left factor. Entry m of row r is rows[r][m * Step], its imaginary part `Imag`
// further.
template <class T>
struct LeftRows {
    const T* rows[product_rows];
    Index step, imag;
    // One line is fetched for each entry: from `ahead`, if there is anything to fetch.
    std::uintptr_t ahead;
};

template <int C, class T>
GM_INLINE void accumulate(Cx<T> (&sums)[product_rows][2], const LeftRows<T>& left,
                          const Vec<T>* right, int from, int to) {
    for (Index m = from; m < to; ++m) {
        prefetch(left.ahead, m);
        Vec<T> entry[2];
        GM_UNROLL
        for (int c = C & 1 ? 0 : 1; c < (C & 2 ? 2 : 1); ++c) entry[c] = right[2 * m + c];
        GM_UNROLL
        for (int r = 0; r < product_rows; ++r) {
            const T* z = left.rows[r] + m * left.step;
            const Vec<T> re = splat(z[0]), im = splat(z[left.imag]);
            GM_UNROLL
            for (int c = C & 1 ? 0 : 1; c < (C & 2 ? 2 : 1); ++c) {
                sums[r][c].re += re * entry[c];
                sums[r][c].im += im * entry[c];
            }
        }
    }
}

// Calls put(r, v, x) with each vector of each row of the product. Vector v of the right factor is 0
// beyond its first depth(v) rows. With `Conjugate`, the left factor is conjugated.
template <bool Conjugate = false, class T, class Depth, class Put>
GM_INLINE void multiply(LeftRows<T> left, const Packed<T>& right, Depth depth, Put put) {
    Vec<T> sign;
    GM_UNROLL
    for (int lane = 0; lane < width<T>; ++lane) sign[lane] = (lane % 2 != Conjugate) ? 1 : -1;
    const int vectors = right.vectors();
    for (int v = 0; v < vectors; v += 2) {
        Cx<T> sums[product_rows][2];
        GM_UNROLL
        for (int r = 0; r < product_rows; ++r) sums[r][0] = sums[r][1] = Cx<T>{};
        const bool both = v + 1 < vectors;
        if (both) {
            accumulate<3>(sums, left, &right.at(0, v), 0, depth(v));
            accumulate<2>(sums, left, &right.at(0, v), depth(v), depth(v + 1));
        } else {
            accumulate<1>(sums, left, &right.at(0, v), 0, depth(v));
        }
        GM_UNROLL
        for (int r = 0; r < product_rows; ++r) {
            GM_UNROLL
            for (int c = 0; c < 2; ++c) {
                const Cx<T> sum = sums[r][c];
                if (c == 0 || both)
                    put(r, v + c, sum.re + sign * shuffle<Neighbour<1>>(sum.im, sum.im));
            }
        }
    }
}

}  // namespace
}  // namespace gm
