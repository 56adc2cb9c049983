// A small product of real matrices. The left factor's entries are broadcast one by one.
#pragma once

#include "_backends/native/kernels/simd.hpp"

namespace gm {
namespace {

template <class T>
struct LeftFactor {
    const T* data;
    int rows;  // an even number
    Index row_step, column_step;
};

// Its columns lie in strips that are two vectors wide.
template <class T>
struct RightFactor {
    const Vec<T>* data;
    int rows, strips;
    Index row_step, strip_step;

    static int strips_for(int columns) { return ceil_div(columns, 2 * width<T>); }
};

// Calls put(r, v, x, y) with vector v of the product's rows r and r + 1, for every even r. With
// `Lower`, the strips right of the diagonal are left out.
template <bool Lower = false, class T, class Put>
GM_INLINE void multiply_real(const LeftFactor<T>& left, const RightFactor<T>& right, Put put) {
    constexpr int height = 6;  // with their strip, so many rows fill sixteen registers
    for (int first = 0; first < left.rows; first += height) {
        const T* rows[height];
        GM_UNROLL
        for (int r = 0; r < height; ++r)  // rows beyond the last repeat it
            rows[r] = left.data + least(first + r, left.rows - 1) * left.row_step;
        for (int strip = 0; strip < right.strips; ++strip) {
            if (Lower && 2 * strip * width<T> >= first + height) break;
            Vec<T> sums[height][2] = {};
            const Vec<T>* entries = right.data + strip * right.strip_step;
            for (Index k = 0; k < right.rows; ++k, entries += right.row_step) {
                GM_UNROLL
                for (int r = 0; r < height; ++r) {
                    const Vec<T> factor = splat(rows[r][k * left.column_step]);
                    sums[r][0] += factor * entries[0];
                    sums[r][1] += factor * entries[1];
                }
            }
            GM_UNROLL
            for (int r = 0; r < height; r += 2) {
                if (first + r >= left.rows) break;
                put(first + r, 2 * strip, sums[r][0], sums[r + 1][0]);
                put(first + r, 2 * strip + 1, sums[r][1], sums[r + 1][1]);
            }
        }
    }
}

// In a thread's working memory. It is 0 beyond its last column, up to the end of that strip.
class Matrix {
    typedef Vec<double> V;

    V* data;
    int pitch;

  public:
    int rows, columns;

    Matrix(Scratch& scratch, int row_count, int column_count)
        : pitch(2 * RightFactor<double>::strips_for(column_count)),
          rows(row_count),
          columns(column_count) {
        scratch.carve(data, rows * pitch);
        if (scratch.memory) clear();
    }

    void clear() const { std::memset(data, 0, rows * pitch * sizeof(V)); }

    Matrix first_rows(int count) const {
        Matrix part = *this;
        part.rows = count;
        return part;
    }

    int vectors() const { return pitch; }
    V* vectors_of(int row) const { return data + row * pitch; }
    double* operator[](int row) const { return (double*)vectors_of(row); }

    LeftFactor<double> left() const { return {(*this)[0], rows, pitch * width<double>, 1}; }
    RightFactor<double> right() const { return {data, rows, pitch / 2, pitch, 2}; }

    void read(const double* from) const {
        for (int r = 0; r < rows; ++r)
            std::memcpy((*this)[r], from + r * columns, columns * sizeof(double));
    }
    void write(double* to) const {
        for (int r = 0; r < rows; ++r)
            std::memcpy(to + r * columns, (*this)[r], columns * sizeof(double));
    }

    template <bool Lower = false>
    void set_product(const LeftFactor<double>& one, const Matrix& other) const {
        multiply_real<Lower>(one, other.right(), [&](int r, int v, V x, V y) {
            vectors_of(r)[v] = x;
            vectors_of(r + 1)[v] = y;
        });
    }

    // Of a symmetric product, of which only the lower triangle is needed.
    void set_lower_product(const LeftFactor<double>& one, const Matrix& other) const {
        set_product<true>(one, other);
    }

    // Of one of its rows with one of a matrix that is as wide.
    double inner(int row, const Matrix& other, int other_row) const {
        V sum = {};
        for (int v = 0; v < pitch; ++v) sum += vectors_of(row)[v] * other.vectors_of(other_row)[v];
        return summed<double>(sum, width<double>)[0];
    }

    // By Gauss and Jordan, for a positive definite matrix of an even size. Two pivots at a time
    // halve the passes over it.
    void invert() const {
        for (int k = 0; k < rows; k += 2) {
            take_pivot(k, k + 1);
            take_pivot(k + 1, k);
            const V* __restrict one = vectors_of(k);
            const V* __restrict other = vectors_of(k + 1);
            for (int r = 0; r < rows; ++r) {
                if (r / 2 == k / 2) continue;
                double* entries = (*this)[r] + k;
                const double first = entries[0], second = entries[1];
                V* __restrict row = vectors_of(r);
                for (int v = 0; v < pitch; v += 2) {
                    row[v] = row[v] - first * one[v] - second * other[v];
                    row[v + 1] = row[v + 1] - first * one[v + 1] - second * other[v + 1];
                }
                for (int n = 0; n < 2; ++n)
                    entries[n] = -first * (*this)[k][k + n] - second * (*this)[k + 1][k + n];
            }
        }
    }

  private:
    // Scales row k, and eliminates it from one other.
    void take_pivot(int k, int other) const {
        const double inverse = 1 / (*this)[k][k];
        const double factor = (*this)[other][k];
        (*this)[k][k] = 1;
        (*this)[other][k] = 0;
        for (int v = 0; v < pitch; ++v) {
            vectors_of(k)[v] *= inverse;
            vectors_of(other)[v] -= factor * vectors_of(k)[v];
        }
    }
};

}  // namespace
}  // namespace gm
