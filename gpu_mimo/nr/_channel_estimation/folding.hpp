// A window's pilots as sums and differences about its middle; see _setup/_windows.py. Also their
// sample covariance; see `correlate` in _pdp_fit.py.
#pragma once

#include "real_product.hpp"
#include "nr/_native/rules.hpp"
#include "nr/_native/jobs.hpp"

namespace gm {
namespace {

template <class T>
GM_INLINE Vec<T> times_i(Vec<T> z) {
    Vec<T> sign;
    GM_UNROLL
    for (int lane = 0; lane < width<T>; ++lane) sign[lane] = lane % 2 ? 1 : -1;
    return sign * shuffle<Neighbour<1>>(z, z);
}

// One observation of one window. A folded pilot is a row, with its complex numbers interleaved.
template <class T>
class FoldedPilots {
    const rules::Link& link;
    const int reals = 2 * link.columns();
    Vec<T>* memory;

  public:
    const int pilots = link.window_pilots();
    const int strips = RightFactor<T>::strips_for(reals);

    FoldedPilots(const rules::Link& settings, Scratch& scratch) : link(settings) {
        scratch.carve(memory, 2 * strips * pilots);
    }

    RightFactor<T> factor() const { return {memory, pilots, strips, 2, 2 * pilots}; }
    Vec<T>& at(int row, int v) const { return memory[2 * (v / 2 * pilots + row) + v % 2]; }

    Index first_of(Index slot, int window) const {
        return (slot * link.blocks + link.window_start(window)) * link.per_block;
    }

    // From the `first` pilot on, which counts through all slots.
    void fold(const T* values, Index first, int observation, T scale) const {
        const Index pitch = Index(link.observations) * reals;
        values += first * pitch + observation * reals;
        for (int n = 0; n < pilots / 2; ++n) {
            for (int v = 0; v < 2 * strips; ++v) {
                const Vec<T> lower = part_of(values + n * pitch, v) * scale;
                const Vec<T> upper = part_of(values + (pilots - 1 - n) * pitch, v) * scale;
                at(n, v) = lower + upper;
                at(n + pilots / 2, v) = times_i<T>(lower - upper);
            }
        }
    }

  private:
    GM_INLINE Vec<T> part_of(const T* row, int v) const {
        const int left = reals - v * width<T>;
        if (left >= width<T>) return load(row + v * width<T>);
        Vec<T> part = {};
        for (int i = 0; i < left; ++i) part[i] = row[v * width<T> + i];
        return part;
    }
};

template <class T>
class Correlator {
    static constexpr int tile_rows = 4, tile_columns = 2;

    const CorrelateJob<T>& job;
    const rules::Link& link = rules::link_at(job.link);

  public:
    Scratch scratch;

    Correlator(const CorrelateJob<T>& j, void* memory) : job(j), scratch{memory} {
        scratch.carve(sums, (pilots + tile_rows) * pilots);
    }

    void run(Index item) const {
        const Index slot = item / link.observations;
        const int observation = item % link.observations;
        if (!link.has_users(observation)) return;
        std::memset(sums, 0, (pilots + tile_rows) * pilots * sizeof(Vec<T>));
        int snapshots = 0;
        for (int n = 0; n < link.sampled_windows(); ++n) {
            const Index first = job.is_suppressed ? (slot * link.sampled_windows() + n) * pilots
                                                  : folded.first_of(slot, n * link.window_stride);
            folded.fold(job.values, first, observation, 1 / job.peak[slot]);
            for (int i = 0; i < pilots; i += tile_rows)
                for (int j = 0; j < least(i + tile_rows, pilots); j += tile_columns) add_tile(i, j);
            snapshots += link.columns();
        }
        double* sample = job.sample + item * pilots * pilots;
        for (int i = 0; i < pilots; ++i) {
            for (int j = 0; j <= i; ++j) {
                const double sum = summed<T>(sums[i * pilots + j], width<T>)[0];
                sample[i * pilots + j] = sample[j * pilots + i] = sum / (2 * snapshots);
            }
        }
    }

  private:
    const FoldedPilots<T> folded = {link, scratch};
    const int pilots = folded.pilots;
    Vec<T>* sums;  // of the lower triangle, with the lanes still apart

    void add_tile(int i, int j) const {
        Vec<T> tile[tile_rows][tile_columns] = {};
        for (int v = 0; v < 2 * folded.strips; ++v) {
            GM_UNROLL
            for (int a = 0; a < tile_rows; ++a) {
                const Vec<T> left = folded.at(least(i + a, pilots - 1), v);
                GM_UNROLL
                for (int b = 0; b < tile_columns; ++b) tile[a][b] += left * folded.at(j + b, v);
            }
        }
        GM_UNROLL
        for (int a = 0; a < tile_rows; ++a) {
            GM_UNROLL
            for (int b = 0; b < tile_columns; ++b) sums[(i + a) * pilots + j + b] += tile[a][b];
        }
    }
};

}  // namespace
}  // namespace gm
