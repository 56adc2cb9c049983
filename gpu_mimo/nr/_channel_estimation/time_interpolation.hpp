// DTX detection and interpolation in time, which need no vectors; see _time_interpolation.py.
#pragma once

#include <algorithm>

#include "nr/_native/rules.hpp"
#include "nr/_native/jobs.hpp"

namespace gm {
namespace {

// One layer's sums over the probes, whose channels lie `pitch` reals apart from the `first` on.
// `noise` is at the first entry of the layer's filters.
template <class T>
rules::Fading measure_fading(const rules::Link& link, const T* first, Index pitch, double scale,
                             const double* noise) {
    const Index size = 2 * link.antennas;
    rules::Fading sums = {};
    for (int probe = FIRST_PROBE; probe < link.subcarriers(); probe += link.fading_stride) {
        sums.noise += noise[BLOCK * link.block_in_window(probe / BLOCK) + probe % BLOCK];
        for (const T* z = first; z < first + (link.occasions - 1) * size; z += 2) {
            const rules::Cx before = rules::Cx{z[0], z[1]} * scale;
            const rules::Cx now = rules::Cx{z[size], z[size + 1]} * scale;
            sums.lagged_re += before.re * now.re + before.im * now.im;
            sums.lagged_im += before.re * now.im - before.im * now.re;
            sums.power += (rules::power(before) + rules::power(now)) / 2;
        }
        first += pitch;
    }
    return sums;
}

// What `interpolate_in_time` takes and leaves, for all slots. The fields are those of Profile,
// Smoothed and Estimate.
template <class T>
struct TimeInterpolator {
    const rules::Link& link;
    const double *powers, *noise, *shift;
    const bool* structured;
    const rules::Moments* moments;
    const double *independent, *captured, *filtered_noise;
    const rules::Cx* correlation;
    T* weights;
    double *interpolation_error, *estimation_noise, *delay, *delay_spread, *offset, *doppler;

    void run(Index slot) const {
        const Index size = Index(link.symbols) * rows();
        std::fill_n(interpolation_error + slot * size, size, 0);
        std::fill_n(estimation_noise + slot * size, size, 0);
        auto purity_of = [&](int block) { return moments[slot * link.blocks + block].purity; };
        const double mean_purity = rules::sum_of(link.blocks, purity_of) / link.blocks;
        const double witnesses = rules::independent_antennas(link, mean_purity, independent[slot]);
        for (int layer = 0; layer < link.layers; ++layer) add_layer(slot, layer, witnesses);
        for (Index n = slot * size; n < (slot + 1) * size; ++n)
            interpolation_error[n] = std::max(interpolation_error[n], 0.0);
    }

  private:
    int rows() const { return BLOCK * link.window_blocks; }

    void add_layer(Index slot, int index, double witnesses) const {
        const Index own = slot * link.layers + index;
        const Index source = slot * link.observations + link.sources[index];
        auto port = [&](int cover) { return powers + (2 * source + cover) * link.delays; };
        const int cover = link.covers[index];
        const rules::Layer layer = {link,        noise[source],  shift[source], structured[source],
                                    port(cover), port(1 - cover)};
        rules::FilterQuality qualities[BLOCK * WINDOW], mean = {};
        for (int row = 0; row < rows(); ++row) {
            const Index at = own * rows() + row;
            qualities[row] = {captured[at] / layer.noise, filtered_noise[at] / layer.noise};
            mean.captured += qualities[row].captured / rows();
            mean.noise += qualities[row].noise / rows();
        }
        const double snr = layer.snr(mean, witnesses);
        const double layer_power = layer.total(layer.own);
        layer.delays(delay[own], delay_spread[own]);
        const rules::Rates rates(link, correlation[own]);
        offset[own] = rates.offset;
        doppler[own] = rates.spread;

        double by_lag[2 * MOST_SYMBOLS];
        for (int n = 0; n < 2 * link.symbols; ++n) by_lag[n] = rules::clarke(rates.spread * n / 2);
        for (int symbol = 0; symbol < link.symbols; ++symbol) {
            const Index line = slot * link.symbols + symbol;
            const rules::TimeFilter filter(link, symbol, snr, [&](int n) { return by_lag[n]; });
            for (int d = 0; d < link.occasions; ++d) {
                const rules::Cx weight = filter.weight(link, symbol, d, rates.offset);
                T* out = weights + 2 * ((line * link.occasions + d) * link.layers + index);
                out[0] = weight.re;
                out[1] = weight.im;
            }
            const rules::TimeQuality time = filter.quality();
            const double noise_gain = time.noise_gain / link.despreading_gain();
            for (int row = 0; row < rows(); ++row) {
                const double explained = layer.noise * time.explained(link, qualities[row]);
                interpolation_error[line * rows() + row] += layer_power - explained;
                estimation_noise[line * rows() + row] += noise_gain * qualities[row].noise;
            }
        }
    }
};

}  // namespace
}  // namespace gm
