// Covariances and quadratic forms of paths, by way of the lags between pilots.
//
// A folded path is a cosine and a sine of each pilot's position. The product of two such entries is
// a sum of the same functions at the difference and at the sum of their positions. So a covariance
// is a Toeplitz plus a Hankel matrix, and costs the square of its size and not the cube.
#pragma once

#include "nr/_native/rules.hpp"
#include "real_product.hpp"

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

class Lags {
    // A port's correlation at one lag, as the real and the imaginary part of its paths' sum.
    struct Correlation {
        double cosine, sine;
    };
    static constexpr int most_lags = BLOCK * WINDOW;

    const rules::Link& link;
    const int half = link.window_pilots() / 2;
    const int step = link.dmrs_type == 1 ? 2 : 1;  // subcarriers that every lag is a multiple of
    const int last = link.subcarrier_of(link.window_pilots() - 1) / step;
    const Matrix cosines, sines;  // (lag, delay)

  public:
    Lags(const rules::Link& settings, Scratch& scratch)
        : link(settings),
          cosines(scratch, last + 1, link.delays),
          sines(scratch, last + 1, link.delays) {}

    void set_shift(double shift) const {
        for (int d = 0; d < link.delays; ++d) {
            const rules::Cx turn = rules::radians(2 * pi * step * (link.delay(d) + shift));
            cosines[0][d] = 1;
            sines[0][d] = 0;
            cosines[1][d] = turn.re;
            sines[1][d] = turn.im;
        }
        for (int lag = 2; lag <= last; ++lag) {
            for (int v = 0; v < cosines.vectors(); ++v) {
                const Cx<double> turn = {cosines.vectors_of(1)[v], sines.vectors_of(1)[v]};
                const Cx<double> z = {cosines.vectors_of(lag - 1)[v], sines.vectors_of(lag - 1)[v]};
                cosines.vectors_of(lag)[v] = z.re * turn.re - z.im * turn.im;
                sines.vectors_of(lag)[v] = z.re * turn.im + z.im * turn.re;
            }
        }
    }

    // Of paths with these `powers (port, delay)`.
    void set_covariance(const Matrix& powers, const Matrix& out) const {
        Correlation by_lag[2][most_lags];
        for (int port = 0; port < 2; ++port)
            for (int lag = 0; lag <= last; ++lag)
                by_lag[port][lag] = {powers.inner(port, cosines, lag),
                                     powers.inner(port, sines, lag)};
        for_each_pair([&](int p, int q, int difference, int sum, double cover) {
            const Correlation &near = by_lag[0][difference], &far = by_lag[0][sum];
            const Correlation &odd_near = by_lag[1][difference], &odd_far = by_lag[1][sum];
            const double toeplitz = near.cosine + cover * odd_near.cosine;
            const double hankel = far.cosine - cover * odd_far.cosine;
            const double skew = near.sine + cover * odd_near.sine;
            const double crossed = cover * odd_far.sine - far.sine;
            out[p][q] = out[q][p] = toeplitz + hankel;
            out[half + p][half + q] = out[half + q][half + p] = toeplitz - hankel;
            out[p][half + q] = out[half + q][p] = crossed - skew;
            out[q][half + p] = out[half + p][q] = crossed + skew;
        });
    }

    // Each path's v^T A v as `forms (port, delay)`. It reads the lower triangle of A.
    void take_forms(const Matrix& symmetric, const Matrix& forms) const {
        Correlation by_lag[2][most_lags];
        for (Correlation* port : by_lag) std::memset(port, 0, (last + 1) * sizeof *port);
        for_each_pair([&](int p, int q, int difference, int sum, double cover) {
            const double copies = p == q ? 1 : 2;
            const double upper = symmetric[p][q], lower = symmetric[half + p][half + q];
            const double one = symmetric[half + q][p], other = symmetric[half + p][q];
            const Correlation near = {copies * (upper + lower), copies * (other - one)};
            const Correlation far = {copies * (upper - lower), -copies * (other + one)};
            add(by_lag[0][difference], near, 1);
            add(by_lag[0][sum], far, 1);
            add(by_lag[1][difference], near, cover);
            add(by_lag[1][sum], far, -cover);
        });
        for (int v = 0; v < forms.vectors(); ++v) {
            Vec<double> sums[2][2] = {};
            for (int lag = 0; lag <= last; ++lag) {
                for (int port = 0; port < 2; ++port) {
                    sums[port][0] += by_lag[port][lag].cosine * cosines.vectors_of(lag)[v];
                    sums[port][1] += by_lag[port][lag].sine * sines.vectors_of(lag)[v];
                }
            }
            for (int port = 0; port < 2; ++port)
                forms.vectors_of(port)[v] = sums[port][0] + sums[port][1];
        }
    }

  private:
    static GM_INLINE void add(Correlation& sum, const Correlation& term, double sign) {
        sum = {sum.cosine + sign * term.cosine, sum.sine + sign * term.sine};
    }

    // Calls visit(p, q, lag between them, lag from p to the image of q, product of their cover
    // codes) for the pilots q <= p of the lower half.
    template <class Visit>
    GM_INLINE void for_each_pair(Visit visit) const {
        int places[most_lags / 2];
        for (int p = 0; p < half; ++p) {
            places[p] = link.subcarrier_of(p) / step;
            for (int q = 0; q <= p; ++q)
                visit(p, q, places[p] - places[q], last - places[p] - places[q],
                      1 - 2 * ((p + q) & 1));
        }
    }
};

}  // namespace
}  // namespace gm
