// Each antenna's own noise; see _antennas.py.
#pragma once

#include <vector>

#include "nr/_native/jobs.hpp"
#include "nr/_native/rules.hpp"

namespace gm {
namespace {

// Every antenna's power in one block's `residuals (sample, antenna)`.
template <class T>
void measure_antennas(const rules::Link& link, const T* residuals, rules::AntennaPower* powers) {
    constexpr int lags = PREDICTORS + 1;
    const int antennas = link.antennas;
    // The sums of conj(z[m]) z[m + lag] as (lag, m), and one sample, which wraps around.
    std::vector<T> sums_re(lags * antennas), sums_im(lags * antennas);
    std::vector<T> re(antennas + lags), im(antennas + lags);
    for (int sample = 0; sample < link.samples(); ++sample, residuals += 2 * antennas) {
        for (int m = 0; m < antennas + lags; ++m) {
            re[m] = m < antennas ? residuals[2 * m] : re[m - antennas];
            im[m] = m < antennas ? residuals[2 * m + 1] : im[m - antennas];
        }
        for (int lag = 0; lag < lags; ++lag) {
            for (int m = 0; m < antennas; ++m)
                sums_re[lag * antennas + m] += re[m] * re[m + lag] + im[m] * im[m + lag];
            for (int m = 0; m < antennas; ++m)
                sums_im[lag * antennas + m] += re[m] * im[m + lag] - im[m] * re[m + lag];
        }
    }
    for (int m = 0; m < antennas; ++m) {
        rules::Neighbourhood around;
        for (int i = 0; i < lags; ++i) {
            const int member = around.member(link, m, i);
            for (int j = 0; j <= i; ++j) {
                const int at = (i - j) * antennas + member;
                around.gram[i][j] = {sums_re[at], sums_im[at]};
            }
        }
        powers[m] = around.eliminate(link);
    }
}

// One slot's weights, from the `powers` of its sampled blocks. Returns whether any is other than 1.
template <class T>
bool weigh_antennas(const rules::Link& link, const rules::AntennaPower* powers, double independent,
                    T* weights) {
    std::vector<rules::AntennaNoise> antennas;
    rules::Inequality sums = {};
    double mean = 0;
    for (int m = 0; m < link.antennas; ++m) {
        const rules::AntennaNoise& own = antennas.emplace_back(link, powers, m);
        sums.live += own.is_live;
        sums.unpredicted += own.unpredicted;
        mean += own.logarithm;
    }
    mean /= fmax(sums.live, 1);
    auto excess = [&](int m) { return antennas[m].is_live ? antennas[m].logarithm - mean : 0; };
    sums.scatter = rules::sum_of(link.antennas, [&](int m) { return rules::squared(excess(m)); });
    const double believed = sums.believed(link, independent);
    for (int m = 0; m < link.antennas; ++m) weights[m] = exp(-believed / 2 * excess(m));
    return believed > 0;
}

}  // namespace
}  // namespace gm
