// Whiteners from residuals, and their use on pilots; see _core/shrinkage.py and _irc.py.
#pragma once

#include "_backends/native/kernels/covariance.hpp"
#include "_backends/native/kernels/whiten.hpp"
#include "nr/_native/jobs.hpp"
#include "nr/_native/rules.hpp"

namespace gm {
namespace {

// Takes as many covariances at a time as a vector has lanes, since they are factored side by side.
template <class T>
class Shrinker {
    static constexpr int lanes = width<T>;

    const ShrinkageJob<T>& job;
    const int antennas = job.antennas;
    // The samples' Gram matrix has the covariance's eigenvalues but for zeros, and may be smaller.
    const int rank = least(job.samples, antennas);
    const Index matrix_size = 2 * Index(antennas) * antennas;
    const Index gram_size = 2 * Index(rank) * rank;

    T *covariances, *grams, *factors;  // one for each lane
    T *transposed, *inverse, *squared;
    Vec<T>* packed_memory;
    char* cholesky_memory;

  public:
    Scratch scratch;

    Shrinker(const ShrinkageJob<T>& j, void* memory) : job(j), scratch{memory} {
        const Index together = least<Index>(lanes, job.count);
        scratch.carve(covariances, together * matrix_size);
        scratch.carve(grams, together * gram_size);
        scratch.carve(factors, together * matrix_size);
        scratch.carve(transposed, 2 * Index(antennas) * rank);
        scratch.carve(inverse, gram_size);
        scratch.carve(squared, gram_size);
        scratch.carve(packed_memory, Packed<T>::size(most(job.samples, antennas), antennas));
        scratch.carve(cholesky_memory, covariance_bytes<T>(antennas));
    }

    void run(Index group) const {
        Shrinkage<T>* items = job.items + group * lanes;
        const int count = least<Index>(lanes, job.count - group * lanes);
        rules::Moments moments[lanes];
        for (int n = 0; n < count; ++n) {
            moments[n] = measure(items[n], covariances + n * matrix_size);
            items[n].coloured = moments[n].coloured;
            const T unit = rules::unit_scale(moments[n], job.samples);
            set_gram(items[n], covariances + n * matrix_size, grams + n * gram_size);
            scale_and_load(grams + n * gram_size, rank, unit, DAMPING);
        }
        factor(grams, rank, count);
        for (int n = 0; n < count; ++n) {
            items[n].floor = noise_floor(factors + n * gram_size);
            const T kept = rules::unit_scale(moments[n], job.samples) * (1 - moments[n].intensity);
            const T loading = rules::loading_of(moments[n], items[n].floor, items[n].least_floors);
            scale_and_load(covariances + n * matrix_size, antennas, kept, loading);
        }
        factor(covariances, antennas, count);
        for (int n = 0; n < count; ++n) {
            const T* whitener = factors + n * matrix_size;
            items[n].gain = inner(whitener, whitener, matrix_size) / antennas;
            const T unit = 1 / __builtin_sqrt(items[n].gain);
            for (Index i = 0; i < matrix_size; ++i) items[n].whitener[i] = whitener[i] * unit;
        }
    }

  private:
    static double inner(const T* one, const T* other, Index length) {
        Vec<T> sums = {};
        Index i = 0;
        for (; i + lanes <= length; i += lanes) sums += load(one + i) * load(other + i);
        double sum = summed<T>(sums, lanes)[0];
        for (; i < length; ++i) sum += one[i] * other[i];
        return sum;
    }

    static void scale_and_load(T* matrix, Index size, T scale, T loading) {
        for (Index i = 0; i < 2 * size * size; ++i) matrix[i] *= scale;
        for (Index i = 0; i < size; ++i) matrix[2 * i * (size + 1)] += loading;
    }

    // The sum of the outer products of a matrix's rows. Half of it is the other's mirror image.
    void outer_products(const T* matrix, int rows, int columns, bool is_upper, T* out) const {
        const Packed<T> packed = {packed_memory, rows, columns};
        packed.fill(matrix, false);
        Vec<T> conjugator;
        for (int lane = 0; lane < lanes; ++lane) conjugator[lane] = lane % 2 ? -1 : 1;
        for (int first = 0; first < columns; first += product_rows) {
            LeftRows<T> left = {{}, 2 * columns, 1, (std::uintptr_t)matrix};
            for (int r = 0; r < product_rows; ++r)
                left.rows[r] = matrix + 2 * least(first + r, columns - 1);
            const int terms = is_upper ? least(first + product_rows, rows) : rows;
            auto depth = [&](int v) { return (v + 1) * packed.per_vector > first ? terms : 0; };
            multiply<true>(left, packed, depth, [&](int r, int v, Vec<T> x) {
                if (first + r < columns)
                    store_part(out + 2 * (first + r) * columns, columns, v, x * conjugator);
            });
        }
        for (Index i = 0; i < columns; ++i) {
            for (Index j = 0; j < i; ++j) {
                out[2 * (i * columns + j)] = out[2 * (j * columns + i)];
                out[2 * (i * columns + j) + 1] = -out[2 * (j * columns + i) + 1];
            }
        }
    }

    rules::Moments measure(const Shrinkage<T>& item, T* sums) const {
        outer_products(item.residuals, job.samples, antennas, false, sums);
        rules::PowerSums found = {};
        for (Index m = 0; m < antennas; ++m) {
            const T own = sums[2 * m * (antennas + 1)];
            found.trace += own;
            found.live += own > 0;
        }
        found.squares = inner(sums, sums, matrix_size);
        found.live = most(found.live, 1.0);
        return found.moments(job.samples, item.samples);
    }

    void set_gram(const Shrinkage<T>& item, const T* sums, T* gram) const {
        if (rank == antennas) return (void)std::memcpy(gram, sums, gram_size * sizeof(T));
        for (Index m = 0; m < antennas; ++m)
            for (Index n = 0; n < rank; ++n)
                std::memcpy(transposed + 2 * (m * rank + n),
                            item.residuals + 2 * (n * antennas + m), 2 * sizeof(T));
        outer_products(transposed, antennas, rank, false, gram);
    }

    // Leaves the inverses of their Cholesky factors, transposed, in `factors`.
    void factor(const T* matrices, int size, int count) const {
        bool skewed[lanes];
        const CovarianceJob<T> all = {count, size, Traits<T>::eps, matrices, factors, skewed};
        Cholesky<T>(size, cholesky_memory).run(all, 0);
    }

    // From the damped Gram matrix's factor. Each eigenvalue that it lacks is the damping.
    double noise_floor(const T* damped_factor) const {
        outer_products(damped_factor, rank, rank, true, inverse);
        outer_products(inverse, rank, rank, false, squared);
        // That is the conjugate of the square, so one of the two is conjugated back.
        for (Index i = 1; i < gram_size; i += 2) inverse[i] = -inverse[i];
        const double lacking = (antennas - rank) / (DAMPING * DAMPING * DAMPING);
        return rules::noise_floor_of(inner(squared, inverse, gram_size) + lacking,
                                     inner(squared, squared, gram_size) + lacking / DAMPING);
    }
};

template <class T>
class Suppressor {
    const SuppressJob<T>& job;

  public:
    Scratch scratch;

    Suppressor(const SuppressJob<T>& j, void* memory)
        : job(j), scratch{memory}, whitener(j.antennas, 1, memory) {
        scratch.bytes = Whitener<T>::size(job.antennas, 1) * sizeof(Vec<T>);
    }

    void run(Index item) {
        const VectorRun<T>& vectors = job.runs[item];
        Index at = 0;
        whitener.vectors(vectors.suppressor, job.vectors, [&](const T*& from, T*& to) {
            from = vectors.from + at;
            to = vectors.to + at;
            at += 2 * job.antennas;
        });
    }

  private:
    Whitener<T> whitener;
};

}  // namespace
}  // namespace gm
