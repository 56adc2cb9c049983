// How detected symbols fit their constellations; see `score` in nr/_tracking.py, and `tally` and
// `settle` in nr/_verdict.py. A row is one data symbol of one slot.
#pragma once

#include "simd.hpp"
#include "uplink_job.hpp"

namespace gm {
namespace {

constexpr double pi = 3.14159265358979323846;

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

// sin(pi e / 2)^2, where e is the distance from x to the nearest odd integer.
template <class T>
GM_INLINE Vec<T> lattice_loss(Vec<T> x) {
    const Vec<T> angle = (x - nearest_odd<T>(x, splat<T>(1 << 20))) * T(pi / 2);
    Vec<T> series = splat<T>(1);
    GM_UNROLL
    for (int n = 11; n > 1; n -= 2) series = 1 - series * angle * angle * T(1.0 / (n * (n - 1)));
    return series * series * angle * angle;
}

template <class T>
GM_INLINE Vec<T> clipped(Vec<T> x, T limit) {
    return most(least(x, splat(limit)), splat(-limit));
}

// The squared distance outside a square.
template <class T>
GM_INLINE Vec<T> beyond(Cx<T> x, T edge) {
    const Vec<T> zero = {};
    return power<T>({most(magnitude(x.re) - edge, zero), most(magnitude(x.im) - edge, zero)});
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
        const bool* is_data = all.is_data + row % all.rows * all.subcarriers;
        for (int i = 0; i < count; ++i) {
            const int subcarrier = first + i * stride;
            const Index vector = row * all.subcarriers + subcarrier;
            const Index at = vector * all.layers + layer;
            re[i] = all.symbols[2 * at];
            im[i] = all.symbols[2 * at + 1];
            const T one = all.deviation[at << all.per_axis];
            const T other = all.deviation[(at << all.per_axis) + all.per_axis];
            const bool there = is_data[subcarrier] & !all.lost[vector] & (re[i] != 0 || im[i] != 0);
            variance[i] = there ? (one * one + other * other) / 2 : infinity;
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
};

// The lanes hold the angles.
template <class T>
void score_layer(const ScoreJob<T>& job, Index row, int layer) {
    constexpr int vectors = ScoreJob<T>::angles / width<T>;
    const Detections<T>& all = job.detected;
    const T scale = 1 / all.units[layer];
    const Vec<T> top = splat<T>(all.tops[layer]);
    Vec<T> misfit[vectors] = {}, torque[vectors] = {}, inertia[vectors] = {}, evidence = {};
    for (int first = 0; first < all.subcarriers; first += tile_width * job.stride) {
        const SymbolRun<T> run(all, row, layer, first, job.stride);
        alignas(Vec<T>) T weight[tile_width];
        for (int i = 0; i < tile_width; i += width<T>) {
            const Vec<T> axis_variance = load(run.variance + i) * (scale * scale / 2);
            const Vec<T> harmonic = 1 - decayed<T>(axis_variance * T(pi * pi / 2));
            Vec<T> trust = least(harmonic * T(pi * pi / 3), splat<T>(1));
            trust = axis_variance < run.infinity ? trust : 0;
            store(weight + i, trust / (axis_variance + job.least_variance));
            evidence += trust;
        }
        for (int v = 0; v < vectors; ++v) {
            const Vec<T> cosine = load(job.turns + v * width<T>) * scale;
            const Vec<T> sine = load(job.turns + job.angles + v * width<T>) * scale;
            for (int i = 0; i < run.count; ++i) {
                const Cx<T> x = {run.re[i] * cosine + run.im[i] * sine,
                                 run.im[i] * cosine - run.re[i] * sine};
                const Cx<T> point = {nearest_odd<T>(x.re, top), nearest_odd<T>(x.im, top)};
                const Cx<T> error = {clipped(x.re - point.re, job.largest_error),
                                     clipped(x.im - point.im, job.largest_error)};
                misfit[v] += weight[i] * power(error);
                torque[v] += weight[i] * (error.im * point.re - error.re * point.im);
                inertia[v] += weight[i] * power(point);
            }
        }
    }
    const Index at = row * all.layers + layer;
    std::memcpy(job.misfit + at * job.angles, misfit, sizeof misfit);
    std::memcpy(job.torque + at * job.angles, torque, sizeof torque);
    std::memcpy(job.inertia + at * job.angles, inertia, sizeof inertia);
    job.evidence[at] = summed<T>(evidence, width<T>)[0];
}

template <class T>
void score(const ScoreJob<T>& job, Queue& rows, void*) {
    const FlushToZero flush;
    for_each_claimed(rows, [&](Index row) {
        for (int layer = 0; layer < job.detected.layers; ++layer) score_layer(job, row, layer);
    });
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
void tally(const TallyJob<T>& job, Queue& rows, void*) {
    const Detections<T>& all = job.detected;
    for_each_tile(all, rows, [&](Index row, int layer, int first, Index tile) {
        const SymbolRun<T> run(all, row, layer, first, 1);
        const T scale = 1 / all.units[layer];
        const T rim = (all.tops[layer] + 1) * all.units[layer];
        Vec<T> sums[TallyJob<T>::fields] = {};
        for (int i = 0; i < tile_width; i += width<T>) {
            const Cx<T> turned = run.turned(i, job.turns + 2 * (row * all.layers + layer));
            const Cx<T> x = {clipped(turned.re, job.largest_part),
                             clipped(turned.im, job.largest_part)};
            const Vec<T> variance = load(run.variance + i);
            const Vec<T> expected = decayed<T>(variance * (T(pi * pi / 4) * scale * scale));
            const Vec<T> scatter = expected * (2 - expected) / 2;
            const Vec<T> energy = power(x);
            const Vec<T> loss = lattice_loss<T>(x.re * scale) + lattice_loss<T>(x.im * scale);
            const Vec<T> quartic = energy * energy - 8 * (x.re * x.im) * (x.re * x.im);
            const Vec<T> terms[] = {// in the order of Tallies
                                    splat<T>(1),       loss,     expected,
                                    scatter * scatter, variance, energy,
                                    energy * energy,   quartic,  beyond(x, rim)};
            GM_UNROLL
            for (int n = 0; n < job.fields; ++n) sums[n] += variance < 1 ? terms[n] : 0;
        }
        sum_lanes<T>(sums, width<T>);
        for (int n = 0; n < job.fields; ++n) job.tallies[n * job.field_size + tile] = sums[n][0];
    });
}

template <class T>
void settle(const SettleJob<T>& job, Queue& rows, void*) {
    const Detections<T>& all = job.detected;
    for_each_tile(all, rows, [&](Index row, int layer, int first, Index tile) {
        SymbolRun<T> run(all, row, layer, first, 1);
        const T edge = all.tops[layer] * all.units[layer];
        alignas(Vec<T>) T deviation[tile_width];
        for (int i = 0; i < tile_width; i += width<T>) {
            const Cx<T> x = run.turned(i, job.turns + 2 * (row * all.layers + layer));
            const Vec<T> outside = beyond(x, edge);
            Vec<T> variance = load(run.variance + i) * T(job.factor[tile]) + T(job.added[tile]);
            variance = most(variance, splat<T>(job.floor[tile]));
            variance = outside > job.overshoot * variance ? outside : variance;
            store(run.re + i, variance < run.infinity ? x.re : 0);
            store(run.im + i, variance < run.infinity ? x.im : 0);
            store(deviation + i, root(variance));
        }

        const std::int32_t* elements = job.elements + row % all.rows * all.subcarriers + first;
        const Index start = row / all.rows * job.slot_size + job.firsts[layer];
        for (int i = 0; i < run.count; ++i) {
            if (elements[i] < 0) continue;
            const Index to = start + Index(elements[i]) * job.steps[layer];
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
