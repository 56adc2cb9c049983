// The spectra of a cut's windows; see Recording in _recording.py. Each lane has a signal
// of its own, which is one antenna in one window, so the transform needs no shuffles.
#pragma once

#include "nr/_native/rules.hpp"
#include "_backends/native/kernels/transpose.hpp"
#include "nr/_native/jobs.hpp"

namespace gm {
namespace {

template <class T>
GM_INLINE Cx<T> times(const Cx<T>& z, const T* factor) {
    return {z.re * factor[0] - z.im * factor[1], z.re * factor[1] + z.im * factor[0]};
}

// By decimation in frequency, in place and depth first. `places` in _native/synchronization.py says
// where that leaves each bin.
template <class T>
struct Fft {
    const T* roots;  // exp(-2 pi i n / size)
    int size;

    void run(Cx<T>* x, int length) const {
        if (length % 4 == 0) return split<4>(x, length);
        if (length % 2 == 0) return split<2>(x, length);
        if (length % 3 == 0) return split<3>(x, length);
        split<5>(x, length);
    }

  private:
    template <int Radix>
    GM_INLINE void butterfly(Cx<T> (&z)[Radix]) const {
        auto add_and_subtract = [](Cx<T>& a, Cx<T>& b) {
            const Cx<T> sum = {a.re + b.re, a.im + b.im};
            b = {a.re - b.re, a.im - b.im};
            a = sum;
        };
        if constexpr (Radix == 2) {
            add_and_subtract(z[0], z[1]);
        } else if constexpr (Radix == 4) {
            add_and_subtract(z[0], z[2]);
            add_and_subtract(z[1], z[3]);
            const Cx<T> turned = {z[3].im, -z[3].re};
            z[3] = turned;
            add_and_subtract(z[0], z[1]);
            add_and_subtract(z[2], z[3]);
            const Cx<T> second = z[1];
            z[1] = z[2];
            z[2] = second;
        } else {
            Cx<T> sums[Radix];
            GM_UNROLL
            for (int k = 0; k < Radix; ++k) {
                sums[k] = z[0];
                GM_UNROLL
                for (int n = 1; n < Radix; ++n) {
                    const Cx<T> term = times(z[n], roots + 2 * (k * n % Radix) * (size / Radix));
                    sums[k] = {sums[k].re + term.re, sums[k].im + term.im};
                }
            }
            GM_UNROLL
            for (int k = 0; k < Radix; ++k) z[k] = sums[k];
        }
    }

    template <int Radix>
    void split(Cx<T>* x, int length) const {
        const int part = length / Radix;
        const int step = 2 * (size / length);
        for (int n = 0; n < part; ++n) {
            Cx<T> z[Radix];
            GM_UNROLL
            for (int k = 0; k < Radix; ++k) z[k] = {x[n + k * part].re, x[n + k * part].im};
            butterfly(z);
            GM_UNROLL
            for (int k = 0; k < Radix; ++k) {
                const Cx<T> turned = k ? times(z[k], roots + k * n * step) : z[k];
                x[n + k * part].re = turned.re;
                x[n + k * part].im = turned.im;
            }
        }
        for (int k = 0; k < Radix && part > 1; ++k) run(x + k * part, part);
    }
};

template <class T>
class Spectra {
    static constexpr int lanes = width<T>;

    const Cut<T>& cut;
    Cx<T>* samples;
    T* padded;  // for each lane, a window that reaches beyond the recording

  public:
    Cx<T>* kept;  // by bin

    Spectra(const Cut<T>& its_cut, Scratch& scratch) : cut(its_cut) {
        scratch.carve(samples, cut.size);
        scratch.carve(padded, 2 * Index(lanes) * cut.size);
        scratch.carve(kept, cut.bins);
    }

    // Of `count` signals from the `first` on. Further lanes repeat the last.
    void take(Index first, int count) const {
        const T *windows[lanes], *factors[lanes];
        for (int lane = 0; lane < lanes; ++lane) {
            const Index signal = first + least(lane, count - 1);
            const Index window = signal / cut.antennas;
            windows[lane] = window_at(signal % cut.antennas, cut.firsts[window], lane);
            factors[lane] = cut.factors + 2 * (window % cut.factor_rows) * cut.bins;
        }
        gather_exactly(windows, 0, cut.size, samples);
        for (int n = 0; n < cut.size && cut.tamed; ++n) {
            const Mask<T> is_finite = samples[n].re * 0 + samples[n].im * 0 == 0;
            samples[n].re = is_finite ? samples[n].re : 0;
            samples[n].im = is_finite ? samples[n].im : 0;
        }
        for (int n = 0; n < cut.size && cut.taper; ++n)
            samples[n] = times(samples[n], cut.taper + 2 * n);
        Fft<T>{cut.roots, cut.size}.run(samples, cut.size);

        gather_exactly(factors, 0, cut.bins, kept);
        const T unitary = 1 / __builtin_sqrt(cut.size);
        for (int bin = 0; bin < cut.bins; ++bin) {
            Cx<T> product = {};
            rules::add_product(product, kept[bin], samples[cut.places[bin]]);
            kept[bin].re = product.re * unitary;
            kept[bin].im = product.im * unitary;
        }
    }

  private:
    const T* window_at(Index antenna, Index first, int lane) const {
        const T* row = cut.samples + 2 * antenna * cut.antenna_stride;
        if (first >= 0 && first + cut.size <= cut.length) return row + 2 * first;
        T* copy = padded + 2 * Index(lane) * cut.size;
        std::memset(copy, 0, 2 * cut.size * sizeof(T));
        const Index start = most<Index>(first, 0);
        const Index stop = least(first + cut.size, cut.length);
        if (start < stop)
            std::memcpy(copy + 2 * (start - first), row + 2 * start,
                        2 * (stop - start) * sizeof(T));
        return copy;
    }
};

// An item is a vector of signals.
template <class T>
class Transformer {
    static constexpr int lanes = width<T>;

    const TransformJob<T>& job;
    const Cut<T>& cut = job.cut;

  public:
    Scratch scratch;

    Transformer(const TransformJob<T>& j, void* memory) : job(j), scratch{memory} {}

    void run(Index item) const {
        const Index first = item * lanes;
        const int count = least<Index>(lanes, cut.windows * cut.antennas - first);
        spectra.take(first, count);
        if (job.as_grid) return write_grid(first, count);
        T* rows[lanes];
        for (int lane = 0; lane < lanes; ++lane)
            rows[lane] = job.out + 2 * (first + least(lane, count - 1)) * cut.bins;
        scatter_exactly(spectra.kept, cut.bins, rows, 0);
    }

  private:
    const Spectra<T> spectra = {cut, scratch};

    void write_grid(Index first, int count) const {
        for (int lane = 0, run; lane < count; lane += run) {  // the lanes of one window
            const Index window = (first + lane) / cut.antennas;
            const int antenna = (first + lane) % cut.antennas;
            run = least(count - lane, cut.antennas - antenna);
            T* out = job.out + 2 * (window * cut.bins * cut.antennas + antenna);
            for (int bin = 0; bin < cut.bins; ++bin, out += 2 * cut.antennas) {
                const Cx<T>& z = spectra.kept[bin];
                if (run == lanes) {
                    store(out, shuffle<Interleave<0>>(z.re, z.im));
                    store(out + lanes, shuffle<Interleave<1>>(z.re, z.im));
                    continue;
                }
                for (int n = 0; n < run; ++n) {
                    out[2 * n] = z.re[lane + n];
                    out[2 * n + 1] = z.im[lane + n];
                }
            }
        }
    }
};

}  // namespace
}  // namespace gm
