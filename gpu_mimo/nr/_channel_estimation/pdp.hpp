// Fits an observation's power delay profile (PDP); see `fit_pdp` in _pdp_fit.py.
#pragma once

#include <initializer_list>

#include "lags.hpp"
#include "nr/_native/jobs.hpp"

namespace gm {
namespace {

class PdpFitter {
    const PdpJob& job;
    const rules::Link& link = rules::link_at(job.link);
    const int pilots = link.window_pilots();
    const int count = 2 * link.delays;  // of the paths

  public:
    Scratch scratch;

    PdpFitter(const PdpJob& j, void* memory) : job(j), scratch{memory} {}

    void run(Index item) {
        if (!link.has_users(item % link.observations)) return;  // nothing reads its paths
        sample.read(job.sample + item * pilots * pilots);
        double trace = 0;
        for (int n = 0; n < pilots; ++n) trace += sample[n][n];
        least_noise = LEAST_NOISE * trace / pilots + NOTHING;

        take_periodogram(0);
        job.structured[item] = has_structure(trace);
        const double shift = job.shift[item] = choose_shift();
        take_periodogram(shift);
        noise = raise_to_floor();
        for_each_path([&](int port, int d) {
            powers[port][d] = rules::first_guess(link, d, found[port][d], noise);
        });
        for (int iteration = 0; iteration < ITERATIONS; ++iteration) improve();

        invert_covariance(noise / link.occasions);
        for (int port = 0; port < 2; ++port)
            if (link.declared >> (2 * (item % link.observations) + port) & 1)
                save_paths(item, port, shift);
        powers.write(job.powers + item * count);
        job.noise[item] = noise;
    }

  private:
    const Lags lags = {link, scratch};
    const Matrix sample = {scratch, pilots, pilots}, inverse = {scratch, pilots, pilots};
    const Matrix halfway = {scratch, pilots, pilots}, whitened = {scratch, pilots, pilots};
    const Matrix by_delay = {scratch, link.delays, pilots};
    // These are (port, delay).
    const Matrix powers = {scratch, 2, link.delays}, found = {scratch, 2, link.delays};
    const Matrix expected = {scratch, 2, link.delays};
    double noise = 0, least_noise = 0;

    template <class Visit>
    GM_INLINE void for_each_path(Visit visit) const {
        for (int port = 0; port < 2; ++port)
            for (int d = 0; d < link.delays; ++d) visit(port, d);
    }

    template <class Term>
    GM_INLINE double sum_over_paths(const Matrix& values, Term term) const {
        double sum = 0;
        for_each_path([&](int port, int d) { sum += term(values[port][d]); });
        return sum;
    }

    // A declared port's paths and the estimators of their gains, both as (delay, folded pilot).
    void save_paths(Index item, int port, double shift) const {
        const int half = pilots / 2;
        const Index first = (2 * item + port) * link.delays * pilots;
        double* paths = job.paths + first;
        for (int pilot = 0; pilot < half; ++pilot) {
            Wave wave(link, link.position(pilot), shift);
            const double cover = 1 - 2 * (pilot % 2);
            for (int d = 0; d < link.delays; ++d) {
                const rules::Cx z = wave.next() * (2 * root_half<double>);
                paths[d * pilots + pilot] = port ? -cover * z.im : z.re;
                paths[d * pilots + half + pilot] = port ? cover * z.re : z.im;
            }
        }
        by_delay.set_product({paths, link.delays, pilots, 1}, inverse);
        for (int d = 0; d < link.delays; ++d)
            for (int v = 0; v < by_delay.vectors(); ++v)
                by_delay.vectors_of(d)[v] *= powers[port][d];
        by_delay.write(job.estimators + first);
    }

    void take_periodogram(double shift) const {
        lags.set_shift(shift);
        lags.take_forms(sample, found);
        for_each_path([&](int port, int d) { found[port][d] /= pilots; });
    }

    // Raises the periodogram to the least noise, and returns its harmonic mean.
    double raise_to_floor() const {
        for_each_path([&](int port, int d) { found[port][d] = most(found[port][d], least_noise); });
        return count / sum_over_paths(found, [](double x) { return 1 / x; });
    }

    static double greatest(const double* values, int length) {
        double peak = 0;
        for (int n = 0; n < length; ++n) peak = most(peak, values[n]);
        return peak;
    }

    bool has_structure(double trace) const {
        using rules::squared, rules::sum_of;
        const int half = pilots / 2;
        const double mean = sum_over_paths(found, [](double x) { return x; }) / count;
        auto own_power = [&](int n) { return squared(sample[n][n] + sample[half + n][half + n]); };
        rules::Structure structure;
        structure.trace = trace;
        structure.correlations = sum_of(pilots, [&](int n) { return sample.inner(n, sample, n); });
        structure.correlations -= sum_of(half, own_power) / 2;
        structure.peak = most(greatest(found[0], link.delays), greatest(found[1], link.delays));
        structure.variance =
            sum_over_paths(found, [=](double x) { return squared(x - mean); }) / count;
        return structure.is_there(link);
    }

    double choose_shift() const {
        const double floor = raise_to_floor();
        double first = EARLY_MARGIN;
        for (const double* port : {found[0], found[1]}) {
            const double strong =
                rules::strong_path(link, greatest(port, link.early_delays), floor);
            for (int d = 0; d < link.early_delays; ++d)
                if (port[d] > strong) first = least(first, link.delay(d));
        }
        return rules::shift_for(link, first);
    }

    void invert_covariance(double variance) const {
        lags.set_covariance(powers, inverse);
        for (int n = 0; n < pilots; ++n) inverse[n][n] += variance;
        inverse.invert();
    }

    void improve() {
        invert_covariance(noise);
        halfway.set_product(sample.left(), inverse);
        whitened.set_lower_product(inverse.left(), halfway);
        lags.take_forms(inverse, expected);
        lags.take_forms(whitened, found);
        double all_found = 0, all_expected = 0;
        for_each_path([&](int port, int d) {
            powers[port][d] *= rules::path_growth(link, found[port][d] / expected[port][d]);
            all_found += found[port][d];
            all_expected += expected[port][d];
        });
        noise = most(noise * rules::noise_growth(all_found / all_expected), least_noise);
    }
};

}  // namespace
}  // namespace gm
