// Fits an observation's power delay profile (PDP); see `fit_pdp` in _pdp_fit.py.
#pragma once

#include "real_product.hpp"
#include "nr/_native/rules.hpp"
#include "nr/_native/jobs.hpp"

namespace gm {
namespace {

// exp(2 pi i x t) for the delays t of the grid in turn, with `shift` added to them.
struct Wave {
    rules::Cx value, step;

    Wave(const rules::Link& link, double position, double shift)
        : value(rules::radians(2 * pi * position * (link.delay(0) + shift))),
          step(rules::radians(2 * pi * position * link.delay_step)) {}

    rules::Cx next() {
        const rules::Cx present = value;
        value = value * step;
        return present;
    }
};

class PdpFitter {
    const PdpJob& job;
    const rules::Link& link = rules::link_at(job.link);
    const int pilots = link.window_pilots();
    const int count = 2 * link.delays;  // of the paths

  public:
    Scratch scratch;

    PdpFitter(const PdpJob& j, void* memory) : job(j), scratch{memory} {}

    void run(Index item) {
        sample.read(job.sample + item * pilots * pilots);
        double trace = 0;
        for (int n = 0; n < pilots; ++n) trace += sample[n][n];
        least_noise = LEAST_NOISE * trace / pilots + NOTHING;

        take_periodogram(0);
        job.structured[item] = has_structure(trace);
        const double shift = job.shift[item] = choose_shift();
        take_periodogram(shift);
        noise = raise_to_floor();
        for (int n = 0; n < count; ++n)
            powers[n] = rules::first_guess(link, n % link.delays, found[n], noise);
        for (int iteration = 0; iteration < ITERATIONS; ++iteration) improve();

        invert_covariance(noise / link.occasions);
        estimators.set_product(weighted.left(), inverse);
        estimators.write(job.estimators + item * count * pilots);
        paths.write(job.paths + item * pilots * count);
        std::memcpy(job.powers + item * count, powers, count * sizeof(double));
        job.noise[item] = noise;
    }

  private:
    const Matrix sample = {scratch, pilots, pilots}, inverse = {scratch, pilots, pilots};
    const Matrix paths = {scratch, pilots, count}, matched = {scratch, pilots, count};
    // The paths as rows; the same times their powers; and the estimators of their gains.
    const Matrix transposed = {scratch, count, pilots}, weighted = {scratch, count, pilots};
    const Matrix estimators = {scratch, count, pilots};
    const Matrix by_path = {scratch, 3, count};
    double *const powers = by_path[0], *const found = by_path[1], *const expected = by_path[2];
    double noise = 0, least_noise = 0;

    void set_paths(double shift) const {
        const int half = pilots / 2;
        for (int pilot = 0; pilot < half; ++pilot) {
            Wave wave(link, link.position(pilot), shift);
            const double cover = 1 - 2 * (pilot % 2);
            for (int d = 0; d < link.delays; ++d) {
                const rules::Cx z = wave.next() * (2 * root_half<double>);
                paths[pilot][d] = z.re;
                paths[half + pilot][d] = z.im;
                paths[pilot][link.delays + d] = -cover * z.im;
                paths[half + pilot][link.delays + d] = cover * z.re;
            }
        }
        for (int pilot = 0; pilot < pilots; ++pilot)
            for (int n = 0; n < count; ++n) transposed[n][pilot] = paths[pilot][n];
    }

    // Adds up each column's v^T A v in `forms`, and calls keep(r, v, x) with the vectors of A v.
    template <class Keep>
    GM_INLINE void take_forms(const Matrix& square, const Matrix& vectors, double* forms,
                              Keep keep) const {
        Vec<double>* sums = (Vec<double>*)forms;
        for (int v = 0; v < vectors.vectors(); ++v) sums[v] = Vec<double>{};
        auto put = [&](int r, int v, Vec<double> x, Vec<double> y) {
            sums[v] += x * vectors.vectors_of(r)[v] + y * vectors.vectors_of(r + 1)[v];
            keep(r, v, x);
            keep(r + 1, v, y);
        };
        multiply_real(square.left(), vectors.right(), put);
    }

    void find_in_sample(const Matrix& vectors) const {
        take_forms(sample, vectors, found, [](int, int, Vec<double>) {});
    }

    void take_periodogram(double shift) const {
        set_paths(shift);
        find_in_sample(paths);
        for (int n = 0; n < count; ++n) found[n] /= pilots;
    }

    // Raises the periodogram to the least noise, and returns its harmonic mean.
    double raise_to_floor() const {
        for (int n = 0; n < count; ++n) found[n] = most(found[n], least_noise);
        return count / rules::sum_of(count, [&](int n) { return 1 / found[n]; });
    }

    static double greatest(const double* values, int length) {
        double peak = 0;
        for (int n = 0; n < length; ++n) peak = most(peak, values[n]);
        return peak;
    }

    bool has_structure(double trace) const {
        using rules::squared, rules::sum_of;
        const int half = pilots / 2;
        const double mean = sum_of(count, [&](int n) { return found[n]; }) / count;
        auto own_power = [&](int n) { return squared(sample[n][n] + sample[half + n][half + n]); };
        rules::Structure structure;
        structure.trace = trace;
        structure.correlations = sum_of(pilots, [&](int n) { return sample.inner(n, sample, n); });
        structure.correlations -= sum_of(half, own_power) / 2;
        structure.peak = greatest(found, count);
        structure.variance = sum_of(count, [&](int n) { return squared(found[n] - mean); }) / count;
        return structure.is_there(link);
    }

    double choose_shift() const {
        const double floor = raise_to_floor();
        double first = EARLY_MARGIN;
        for (const double* port = found; port < found + count; port += link.delays) {
            const double strong =
                rules::strong_path(link, greatest(port, link.early_delays), floor);
            for (int d = 0; d < link.early_delays; ++d)
                if (port[d] > strong) first = least(first, link.delay(d));
        }
        return rules::shift_for(link, first);
    }

    void invert_covariance(double variance) const {
        for (int n = 0; n < count; ++n)
            for (int v = 0; v < weighted.vectors(); ++v)
                weighted.vectors_of(n)[v] = transposed.vectors_of(n)[v] * powers[n];
        inverse.set_product(paths.left(), weighted);
        for (int n = 0; n < pilots; ++n) inverse[n][n] += variance;
        inverse.invert();
    }

    void improve() {
        invert_covariance(noise);
        take_forms(inverse, paths, expected,
                   [&](int r, int v, Vec<double> x) { matched.vectors_of(r)[v] = x; });
        find_in_sample(matched);
        double all_found = 0, all_expected = 0;
        for (int n = 0; n < count; ++n) {
            powers[n] *= rules::path_growth(link, found[n] / expected[n]);
            all_found += found[n];
            all_expected += expected[n];
        }
        noise = most(noise * rules::noise_growth(all_found / all_expected), least_noise);
    }
};

}  // namespace
}  // namespace gm
