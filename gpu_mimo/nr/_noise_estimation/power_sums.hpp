// Measures the power of a block's residuals; see `power_sums` in _core/shrinkage.py.
#pragma once

#include "_backends/native/kernels/product.hpp"
#include "nr/_native/jobs.hpp"

namespace gm {
namespace {

template <class T>
std::size_t power_bytes(const PowerJob<T>& job) {
    return Packed<T>::size(job.samples, job.antennas) * sizeof(Vec<T>);
}

// The Gram matrix of one block's antennas is Hermitian, so what lies right of its diagonal counts
// twice, and the vectors left of it are not worked out. It is never stored.
template <class T>
void block_power(const PowerJob<T>& job, const Packed<T>& packed, Index block) {
    const int antennas = job.antennas;
    const T* residuals = job.residuals + 2 * block * job.samples * antennas;
    packed.fill(residuals, false);
    Vec<T> column_of_lane;
    for (int lane = 0; lane < width<T>; ++lane) column_of_lane[lane] = lane / 2;

    Vec<T> squares = {};
    double trace = 0;
    Index live = 0;
    for (int first = 0; first < antennas; first += product_rows) {
        LeftRows<T> left = {{}, 2 * antennas, 1, (std::uintptr_t)residuals};
        for (int r = 0; r < product_rows; ++r)
            left.rows[r] = residuals + 2 * least(first + r, antennas - 1);
        auto depth = [&](int v) { return (v + 1) * packed.per_vector > first ? job.samples : 0; };
        multiply<true>(left, packed, depth, [&](int r, int v, Vec<T> x) {
            const int diagonal = first + r - v * packed.per_vector;
            if (first + r >= antennas) return;
            const Vec<T> once = column_of_lane == T(diagonal) ? x : 0;
            const Vec<T> twice = column_of_lane > T(diagonal) ? x : 0;
            squares += once * once + 2 * twice * twice;
            if (diagonal < 0 || diagonal >= packed.per_vector) return;
            trace += x[2 * diagonal];
            live += x[2 * diagonal] > 0;
        });
    }
    job.trace[block] = trace;
    job.squares[block] = summed<T>(squares, width<T>)[0];
    job.live[block] = most<Index>(live, 1);
}

template <class T>
void power_sums(const PowerJob<T>& job, Queue& blocks, void* scratch) {
    const FlushToZero flush;
    const Packed<T> packed = {(Vec<T>*)scratch, job.samples, job.antennas};
    for_each_claimed(blocks, [&](Index block) { block_power(job, packed, block); });
}

}  // namespace
}  // namespace gm
