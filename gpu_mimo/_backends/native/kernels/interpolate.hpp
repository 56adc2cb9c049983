// Channels at every symbol from those at the pilots; see `interpolate` in nr/_equalizer.py.
#pragma once

#include "simd.hpp"

namespace gm {
namespace {

template <class T>
class Interpolator {
    const Interpolation<T> job;
    const int period, reals;  // in a row, and in a channel
    // One symbol's weights, repeated along `width` rows, which is a whole number of vectors.
    Cx<T>* const pattern;
    Index symbol = -1;

  public:
    static Index size(int pilots, int streams) { return Index(pilots) * 2 * streams; }

    Interpolator(const Interpolation<T>& j, void* memory)
        : job(j), period(2 * j.streams), reals(j.antennas * period), pattern((Cx<T>*)memory) {}

    void run(Index system, T* __restrict out) {
        const int pilots = job.pilots, whole = reals / width<T> * width<T>;
        const Index mine = system / job.subcarriers, subcarrier = system % job.subcarriers;
        const T* weights = job.weights + mine * pilots * period;
        const T* known =
            job.known + (mine / job.symbols * job.subcarriers + subcarrier) * pilots * reals;
        if (mine != symbol) {
            lay_out(weights);
            symbol = mine;
        }
        for (int d = 0; d < pilots; ++d, known += reals, weights += period) {
            const Cx<T>* weight = pattern + d * period;
            for (int i = 0, phase = 0; i < whole;
                 i += width<T>, phase = phase + 1 == period ? 0 : phase + 1) {
                const Vec<T> z = load(known + i),
                             sum = weight[phase].re * z + (d ? load(out + i) : Vec<T>{});
                store(out + i, sum + weight[phase].im * shuffle<Neighbour<1>>(z, z));
            }
            for (int i = whole; i < reals; ++i) {
                const T* w = weights + i % period / 2 * 2;
                out[i] = (d ? out[i] : 0) + w[0] * known[i] + (i % 2 ? w[1] : -w[1]) * known[i ^ 1];
            }
        }
    }

  private:
    void lay_out(const T* weights) {
        for (int d = 0; d < job.pilots; ++d, weights += period) {
            for (int i = 0, k = 0; i < period * width<T>; i += 2, k = k + 2 == period ? 0 : k + 2) {
                Cx<T>& entry = pattern[d * period + i / width<T>];
                const int lane = i % width<T>;
                entry.re[lane] = entry.re[lane + 1] = weights[k];
                entry.im[lane] = -weights[k + 1];
                entry.im[lane + 1] = weights[k + 1];
            }
        }
    }
};

}  // namespace
}  // namespace gm
