// How detected symbols fit their constellations; see `measure_evm` and `correct_variances` in
// _evm.py.
#pragma once

#include "nr/_equalization/equalized.hpp"

namespace gm {
namespace {

// sin(pi e / 2)^2, where e is the distance from x to the nearest odd integer.
template <class T>
GM_INLINE Vec<T> lattice_loss(Vec<T> x) {
    const Vec<T> angle = (x - nearest_odd<T>(x, splat<T>(1 << 20))) * T(pi / 2);
    Vec<T> series = splat<T>(1);
    GM_UNROLL
    for (int n = 11; n > 1; n -= 2) series = 1 - series * angle * angle * T(1.0 / (n * (n - 1)));
    return series * series * angle * angle;
}

// The squared distance outside a square.
template <class T>
GM_INLINE Vec<T> beyond(Cx<T> x, T edge) {
    const Vec<T> zero = {};
    return power<T>({most(magnitude(x.re) - edge, zero), most(magnitude(x.im) - edge, zero)});
}

// Calls work(row, layer, first subcarrier, place among the tiles) for the rows that it claims.
template <class T, class Work>
GM_INLINE void for_each_tile(const Detections<T>& all, Queue& rows, Work work) {
    const FlushToZero flush;
    const int tiles = ceil_div(all.subcarriers, tile_width);
    for_each_claimed(rows, [&](Index row) {
        for (int tile = 0; tile < tiles; ++tile)
            for (int layer = 0; layer < all.layers; ++layer)
                work(row, layer, tile * tile_width, (row * tiles + tile) * all.layers + layer);
    });
}

template <class T>
void measure_evm(const EvmJob<T>& job, Queue& rows, void*) {
    const Detections<T>& all = job.detected;
    for_each_tile(all, rows, [&](Index row, int layer, int first, Index tile) {
        const SymbolRun<T> run(all, row, layer, first, 1);
        const T scale = 1 / all.units[layer];
        const T rim = (all.tops[layer] + 1) * all.units[layer];
        Vec<T> sums[EvmJob<T>::fields] = {};
        for (int i = 0; i < tile_width; i += width<T>) {
            const Cx<T> turned = run.turned(i, job.turns + 2 * (row * all.layers + layer));
            const Cx<T> x = {clipped(turned.re, T(LARGEST_PART)),
                             clipped(turned.im, T(LARGEST_PART))};
            const Vec<T> variance = load(run.variance + i);
            const Vec<T> expected = decayed<T>(variance * (T(pi * pi / 4) * scale * scale));
            const Vec<T> scatter = expected * (2 - expected) / 2;
            const Vec<T> energy = power(x);
            const Vec<T> loss = lattice_loss<T>(x.re * scale) + lattice_loss<T>(x.im * scale);
            const Vec<T> quartic = energy * energy - 8 * (x.re * x.im) * (x.re * x.im);
            const Vec<T> terms[] = {// in the order of EvmSums
                                    splat<T>(1), loss,   expected, scatter * scatter,
                                    variance,    energy, quartic,  beyond(x, rim)};
            GM_UNROLL
            for (int n = 0; n < job.fields; ++n) sums[n] += variance < 1 ? terms[n] : 0;
        }
        sum_lanes<T>(sums, width<T>);
        for (int n = 0; n < job.fields; ++n) job.evm_sums[tile * job.fields + n] = sums[n][0];
    });
}

template <class T>
GM_INLINE void write_neighbours(const SymbolRun<T>& run, const T* deviation, T* __restrict symbols,
                                T* __restrict deviations) {
    for (int i = 0, end = run.count; i < end; ++i) {
        symbols[2 * i] = run.re[i];
        symbols[2 * i + 1] = run.im[i];
        deviations[i] = deviation[i];
    }
}

template <class T>
void correct_variances(const CorrectionJob<T>& job, Queue& rows, void*) {
    const Detections<T>& all = job.detected;
    for_each_tile(all, rows, [&](Index row, int layer, int first, Index tile) {
        SymbolRun<T> run(all, row, layer, first, 1);
        const T edge = all.tops[layer] * all.units[layer];
        alignas(Vec<T>) T deviation[tile_width];
        Vec<T> valid_sums[2] = {};
        for (int i = 0; i < tile_width; i += width<T>) {
            const Cx<T> x = run.turned(i, job.turns + 2 * (row * all.layers + layer));
            const Vec<T> outside = beyond(x, edge);
            Vec<T> variance = load(run.variance + i) * T(job.factor[tile]) + T(job.added[tile]);
            variance = outside > T(OVERSHOOT) * variance ? outside : variance;
            store(run.re + i, variance < run.infinity ? x.re : 0);
            store(run.im + i, variance < run.infinity ? x.im : 0);
            store(deviation + i, root(variance));
            valid_sums[0] += variance < run.infinity ? splat<T>(1) : 0;
            valid_sums[1] += variance < run.infinity ? variance : 0;
        }
        sum_lanes<T>(valid_sums, width<T>);
        double* of_row = job.valid_sums + 2 * (row * all.layers + layer);
        for (int n = 0; n < 2; ++n) of_row[n] = (first ? of_row[n] : 0) + valid_sums[n][0];

        const RowReader<T> reader(all, row, layer);
        const int before = first / BLOCK * __builtin_popcount(reader.data_mask);
        const Index element = job.first_elements[row % all.rows] + before;
        const Index step = job.steps[layer];
        Index to = row / all.rows * job.slot_size + job.firsts[layer] + element * step;
        if (reader.is_all_data() && !all.per_axis && step == 1)
            return write_neighbours(run, deviation, job.symbols + 2 * to, job.deviation + to);
        to -= step;
        for (int i = 0; i < run.count; ++i) {
            if (!reader.is_all_data() && !reader.is_data(i)) continue;
            to += step;
            job.symbols[2 * to] = run.re[i];
            job.symbols[2 * to + 1] = run.im[i];
            if (!all.per_axis) {
                job.deviation[to] = deviation[i];
                continue;
            }
            const Index from = (row * all.subcarriers + first + i) * all.layers + layer;
            const T growth = deviation[i] / __builtin_sqrt(most(run.variance[i], Traits<T>::tiny));
            const bool valid = deviation[i] < run.infinity;
            for (int axis = 0; axis < 2; ++axis)
                job.deviation[2 * to + axis] =
                    valid ? all.deviation[2 * from + axis] * growth : run.infinity;
        }
    });
}

}  // namespace
}  // namespace gm
