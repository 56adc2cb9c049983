// The parts of the pilots' energy that the ports explain; see `shares` in _recording.py.
#pragma once

#include "fft.hpp"

namespace gm {
namespace {

// Of each lane's positive numbers.
template <class T>
struct GeometricMean {
    static constexpr int fraction_bits = sizeof(T) == 4 ? 23 : 52;

    Vec<T> fraction = splat<T>(1);
    Mask<T> exponent = {};

    void add(Vec<T> x) {
        const Mask<T> product = (Mask<T>)(fraction * x);
        const Mask<T> excess = (product - (Mask<T>)splat<T>(1)) >> fraction_bits;
        exponent += excess;
        fraction = (Vec<T>)(product - excess * ((Mask<T>{} + 1) << fraction_bits));
    }

    Vec<T> of(int count) const {
        Vec<T> mean;
        for (int lane = 0; lane < width<T>; ++lane)
            mean[lane] = exp2((log2(fraction[lane]) + exponent[lane]) / count);
        return mean;
    }
};

// An item is `hops_together` hops.
template <class T>
class Matcher {
    using V = Vec<T>;
    static constexpr int lanes = width<T>;
    static constexpr int tile = vector_bytes == 64 ? 4 : 2;  // of lags, as the registers allow

    const MatchJob<T>& job;
    const Cut<T>& cut = job.cut;
    const int pilots = cut.bins / job.groups;
    const int signals = cut.factor_rows * cut.antennas;  // of a hop

  public:
    Scratch scratch;

    Matcher(const MatchJob<T>& j, void* memory) : job(j), scratch{memory} {
        scratch.carve(shares, 2 * job.lags);
    }

    void run(Index item) const {
        const Index first_hop = item * job.hops_together;
        const Index hops =
            least<Index>(job.hops_together, cut.windows / cut.factor_rows - first_hop);
        std::memset(job.shares + first_hop * 2 * job.lags, 0, hops * 2 * job.lags * sizeof(T));
        const Index end = (first_hop + hops) * signals;
        for (Index first = first_hop * signals; first < end; first += lanes) {
            const int count = least<Index>(lanes, end - first);
            spectra.take(first, count);
            std::memset(shares, 0, 2 * job.lags * sizeof(V));
            for (int group = 0; group < job.groups; ++group) {
                const V weight = level(spectra.kept + group * pilots) / T(signals * job.groups);
                for (int lag = 0; lag < job.lags; lag += tile) match(group, lag, weight);
            }
            for (int lane = 0; lane < count; ++lane) {
                T* out = job.shares + (first + lane) / signals * 2 * job.lags;
                for (int n = 0; n < 2 * job.lags; ++n) out[n] += shares[n][lane];
            }
        }
    }

  private:
    const Spectra<T> spectra = {cut, scratch};
    V* shares;  // (declared or both, lag)

    // Clips the outliers. Returns what makes the power of a perfect match 1.
    V level(Cx<T>* row) const {
        const V tiny = splat(Traits<T>::tiny);
        V peak = tiny;
        for (int n = 0; n < pilots; ++n)
            peak = most(peak, most(magnitude(row[n].re), magnitude(row[n].im)));
        const V scale = reciprocal_power<T>(peak);
        GeometricMean<T> mean;
        for (int n = 0; n < pilots; ++n) {
            row[n] = {row[n].re * scale, row[n].im * scale};
            mean.add(most(power(row[n]), tiny));
        }
        const V limit = mean.of(pilots) * T(CLIP_LEVEL * CLIP_LEVEL);
        V energy = {};
        for (int n = 0; n < pilots; ++n) {
            const V gain = 1 / root(most(power(row[n]), limit));
            row[n] = {row[n].re * gain, row[n].im * gain};
            energy += power(row[n]);
        }
        return 1 / most(energy * T(pilots), tiny);
    }

    void match(int group, int first_lag, V weight) const {
        const Cx<T>* row = spectra.kept + group * pilots;
        Cx<T> sums[2][tile] = {};  // of the even pilots, and of the odd ones
        for (int n = 0; n < pilots; n += 2) {
            GM_UNROLL
            for (int at = 0; at < 2 * tile; ++at) {
                const int odd = at / tile;
                const int lag = least(first_lag + at % tile, job.lags - 1);
                const T* turn = job.steering + 2 * ((n + odd) * job.lags + lag);
                rules::add_product(sums[odd][at % tile], row[n + odd],
                                   {splat(turn[0]), splat(turn[1])});
            }
        }
        const bool* declared = job.declared + 2 * group;
        GM_UNROLL
        for (int n = 0; n < tile; ++n) {
            if (first_lag + n >= job.lags) break;
            const Cx<T>&even = sums[0][n], &odd = sums[1][n];
            const V first = power<T>({even.re + odd.re, even.im + odd.im}) * weight;
            const V second = power<T>({even.re - odd.re, even.im - odd.im}) * weight;
            shares[first_lag + n] += first * T(declared[0]) + second * T(declared[1]);
            shares[job.lags + first_lag + n] += first + second;
        }
    }
};

}  // namespace
}  // namespace gm
