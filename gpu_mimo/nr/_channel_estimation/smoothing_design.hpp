// Designs filters from the PDP; see `residual_filters` and `smoother` in
// _pdp.py. They are the even and odd ones of Mirror in _setup/windows_rule.hpp, and
// take the pilots of FoldedPilots.
#pragma once

#include "pdp.hpp"

namespace gm {
namespace {

// For one observation.
template <class T>
class ResidualDesigner {
    const ResidualDesignJob<T>& job;
    const rules::Link& link = rules::link_at(job.link);
    const int pilots = link.window_pilots();
    const int half = pilots / 2;
    const int count = 2 * link.delays;

  public:
    Scratch scratch;

    ResidualDesigner(const ResidualDesignJob<T>& j, void* memory) : job(j), scratch{memory} {}

    void run(Index item) const {
        set_explained(item);
        for (int n = 0; n < pilots; ++n) excess[n][n] -= 1;

        for (int n = 0; n < half; ++n) {
            const double energy =
                excess.inner(n, excess, n) + excess.inner(half + n, excess, half + n);
            T* out = job.filters + (item * half + half - 1 - n) * 2 * pilots;
            for (int odd = 0; odd < 2; ++odd) {
                double* row = excess[odd * half + n];
                const double scale = -1 / __builtin_sqrt(energy);
                for (int k = 0; k < pilots; ++k) row[k] *= scale;
                for (int k = 0; k < pilots; ++k) out[odd * pilots + k] = row[k] * root_half<double>;
            }
        }
        for (int block = 0; block < link.window_blocks; ++block)
            job.overlap[item * link.window_blocks + block] = overlap(block);
    }

  private:
    const Matrix estimators = {scratch, count, pilots};
    const Matrix excess = {scratch, pilots, pilots};  // of what is explained over the identity

    // What the declared ports explain.
    void set_explained(Index item) const {
        const int observation = item % link.observations;
        if (!link.has_users(observation)) return excess.clear();
        const int declared = link.declared >> 2 * observation & 3;
        const int paths = declared == 3 ? count : link.delays;
        const Index first = (2 * item + (declared == 2)) * link.delays * pilots;
        const Matrix own = estimators.first_rows(paths);
        own.read(job.estimators + first);
        excess.set_product({job.paths + first, pilots, 1, pilots}, own);
    }

    // The squared inner products of a block's rows.
    double overlap(int block) const {
        const int first = block * link.per_block;
        double sum = link.per_block;
        for (int row = first; row < first + link.per_block; ++row)
            for (int other = first; other < row; ++other) sum += 2 * squared_product(row, other);
        return sum;
    }

    double squared_product(int row, int other) const {
        const int a = least(row, pilots - 1 - row);
        const int b = least(other, pilots - 1 - other);
        const double sign = (a == row) == (b == other) ? 1 : -1;
        const double re =
            excess.inner(a, excess, b) + sign * excess.inner(half + a, excess, half + b);
        const double im =
            excess.inner(half + a, excess, b) - sign * excess.inner(a, excess, half + b);
        return re * re + im * im;
    }
};

// For one layer.
template <class T>
class SmootherDesigner {
    const SmootherDesignJob<T>& job;
    const rules::Link& link = rules::link_at(job.link);
    const int pilots = link.window_pilots();
    const int distances = rules::distance_count(link);

  public:
    Scratch scratch;

    SmootherDesigner(const SmootherDesignJob<T>& j, void* memory) : job(j), scratch{memory} {}

    void run(Index item) const {
        const int layer = item % link.layers;
        const Index observation = item / link.layers * link.observations + link.sources[layer];
        const rules::Mirror mirror = rules::mirror_of_layer(link, layer);
        set_responses(mirror, job.shift[observation]);

        const Index port = 2 * observation + link.covers[layer];
        by_path.read(job.estimators + port * link.delays * pilots);
        filters.set_product(responses.left(), by_path);
        by_path.read(job.paths + port * link.delays * pilots);
        for (int d = 0; d < link.delays; ++d)
            for (int v = 0; v < by_path.vectors(); ++v)
                by_path.vectors_of(d)[v] *= job.powers[port * link.delays + d];
        cross.set_product(responses.left(), by_path);

        T* out = job.filters + item * filters.rows * pilots;
        for (int r = 0; r < filters.rows; ++r)
            for (int k = 0; k < pilots; ++k)
                out[r * pilots + k] = filters[r][k] * root_half<double>;
        const int rows = BLOCK * link.window_blocks;
        for (int row = 0; row < rows; ++row) {
            const int even = 2 * mirror.distance_of(row);
            auto with = [&](const Matrix& other) {
                return filters.inner(even, other, even) + filters.inner(even + 1, other, even + 1);
            };
            job.captured[item * rows + row] = with(cross);
            job.filtered_noise[item * rows + row] = with(filters) * job.noise[observation];
        }
    }

  private:
    const Matrix responses = {scratch, 2 * distances, link.delays};
    const Matrix by_path = {scratch, link.delays, pilots};
    const Matrix filters = {scratch, 2 * distances, pilots};
    const Matrix cross = {scratch, 2 * distances, pilots};  // the channel's correlation with pilots

    void set_responses(const rules::Mirror& mirror, double shift) const {
        for (int distance = 0; distance < distances; ++distance) {
            Wave wave(link, -mirror.position(distance), shift);
            for (int d = 0; d < link.delays; ++d) {
                const rules::Cx z = wave.next();
                responses[2 * distance][d] = z.re;
                responses[2 * distance + 1][d] = z.im;
            }
        }
    }
};

}  // namespace
}  // namespace gm
