// How near their points the symbols come at each angle; see `score` in _cpe.py.
#pragma once

#include "nr/_equalization/equalized.hpp"

namespace gm {
namespace {

// The lanes hold the angles.
template <class T>
void score_layer(const ScoreJob<T>& job, Index row, int layer) {
    constexpr int vectors = RowScores<T>::angles / width<T>;
    const Detections<T>& all = job.detected;
    const T largest_error = LARGEST_ERROR;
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
            store(weight + i, trust / (axis_variance + T(LEAST_VARIANCE)));
            evidence += trust;
        }
        for (int v = 0; v < vectors; ++v) {
            const Vec<T> cosine = load(job.cosines + v * width<T>) * scale;
            const Vec<T> sine = load(job.sines + v * width<T>) * scale;
            for (int i = 0; i < run.count; ++i) {
                const Cx<T> x = {run.re[i] * cosine + run.im[i] * sine,
                                 run.im[i] * cosine - run.re[i] * sine};
                const Cx<T> point = {nearest_odd<T>(x.re, top), nearest_odd<T>(x.im, top)};
                const Cx<T> error = {clipped(x.re - point.re, largest_error),
                                     clipped(x.im - point.im, largest_error)};
                misfit[v] += weight[i] * power(error);
                torque[v] += weight[i] * (error.im * point.re - error.re * point.im);
                inertia[v] += weight[i] * power(point);
            }
        }
    }
    RowScores<T>& out = job.scores[row * all.layers + layer];
    std::memcpy(out.misfit, misfit, sizeof misfit);
    std::memcpy(out.torque, torque, sizeof torque);
    std::memcpy(out.inertia, inertia, sizeof inertia);
    out.evidence = summed<T>(evidence, width<T>)[0];
}

template <class T>
void score(const ScoreJob<T>& job, Queue& rows, void*) {
    const FlushToZero flush;
    for_each_claimed(rows, [&](Index row) {
        for (int layer = 0; layer < job.detected.layers; ++layer) score_layer(job, row, layer);
    });
}

}  // namespace
}  // namespace gm
