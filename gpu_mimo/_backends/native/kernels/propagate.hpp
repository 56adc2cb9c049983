// Expectation propagation, a received vector to a lane; see ../../array/propagation.py.
//
// Column j of the real triangle stacked on its diagonal block has j + 1 entries in each. They are
// stored in turns, upper then lower, so that a pivot meets the first 2 j + 2 of any later column.
#pragma once

#include "posterior.hpp"
#include "triangle.hpp"

namespace gm {
namespace {

template <class T>
class Propagation {
    using V = Vec<T>;
    static constexpr int lanes = width<T>, panel = vector_bytes == 64 ? 4 : 2;

    const Plan<T>& plan;
    const int antennas, columns, axes;
    const bool is_pam;
    Cx<T>*y, *q, *r;
    V *z, *stack, *inverse_energy, *precision, *shift, *prior, *diagonal;
    V *own_bias, *cross_error, *mean, *variance;

  public:
    Scratch scratch;

    Propagation(const Plan<T>& p, void* memory)
        : plan(p),
          antennas(p.antennas),
          columns(p.columns),
          axes(2 * columns),
          is_pam(has_one_axis(p.orders[0])),
          scratch{memory} {
        scratch.carve(y, antennas);
        scratch.carve(q, antennas);
        scratch.carve(r, Index(columns) * (columns + 1) / 2);
        scratch.carve(stack, Index(axes + 1) * (axes + 2));
        V** const vectors[] = {&z,        &inverse_energy, &precision,   &shift, &prior,
                               &diagonal, &own_bias,       &cross_error, &mean,  &variance};
        for (V** each : vectors) scratch.carve(*each, axes);
    }

    void run(const Job<T>& job, Index first) {
        const Grid grid = job.grid;
        const Index count = grid.g * grid.a * grid.f * grid.b;
        const T *received[lanes], *state[lanes];
        T *symbols[lanes], *deviation[lanes];
        for (int lane = 0; lane < lanes; ++lane) {
            const Index n = least(first + lane, count - 1), cell = n / grid.b;
            const Index system = cell / (grid.a * grid.f) * grid.f + cell % grid.f;
            received[lane] = job.received + 2 * n * antennas;
            state[lane] = job.state_in + 2 * system * triangle_state(antennas, columns);
            symbols[lane] = job.symbols + 2 * n * columns;
            deviation[lane] = job.deviation + 2 * n * columns;
        }
        project(received, state);
        for (int j = 0; j < axes; ++j) {
            precision[j] = splat<T>(is_pam ? 0.5 : 1);  // see _FIRST_PRECISION
            shift[j] = V{};
        }
        for (int iteration = 0; iteration < plan.iterations; ++iteration) {
            if (iteration) update_priors();
            find_cavities();
        }
        const Mask<T> lost = finish();
        scatter_exactly((const Cx<T>*)mean, columns, symbols, 0);
        scatter_exactly((const Cx<T>*)variance, columns, deviation, 0);
        for (int lane = 0; lane < least<Index>(lanes, count - first); ++lane)
            job.lost[first + lane] = lost[lane];
    }

  private:
    V* column(int j) const { return stack + Index(j) * (j + 1); }

    void project(const T* const* received, const T* const* state) {
        gather_exactly(received, 0, antennas, y);
        gather_exactly(state, 0, antennas, q);
        const V gain = q[0].im * (is_pam ? root_half<T> : 1);
        for (int m = 0; m < antennas; ++m) {
            y[m].re *= q[m].re;
            y[m].im *= q[m].re;
        }
        for (int k = 0; k < columns; ++k) {
            gather_exactly(state, 2 * Index(k + 1) * antennas, antennas, q);
            const Cx<T> product = remove_unit(q, y, antennas);
            z[2 * k] = (is_pam ? product.re + product.im : product.re) * gain;
            z[2 * k + 1] = (is_pam ? product.im - product.re : product.im) * gain;
        }
        gather_exactly(state, 2 * Index(columns + 1) * antennas, columns * (columns + 1) / 2, r);
    }

    // The last column is z without the priors' means.
    void fill_stack() {
        V* rest = column(axes);
        for (int j = 0; j < axes; ++j) {
            rest[2 * j] = z[j];
            rest[2 * j + 1] = cross_error[j] = V{};
            prior[j] = shift[j] / precision[j];
            diagonal[j] = root(precision[j]);
        }
        const Cx<T>* entry = r;
        const T second = !is_pam;
        for (int j = 0; j < axes; j += 2) {
            V *one = column(j), *two = column(j + 1);
            const V re = prior[j], im = prior[j + 1] * second;
            for (int i = 0; i <= 2 * j; i += 4, ++entry) {
                one[i] = entry->re;
                one[i + 1] = V{};
                if (i < 2 * j) {
                    one[i + 2] = entry->im;
                    one[i + 3] = V{};
                }
                two[i] = -entry->im * second;
                two[i + 2] = entry->re * second;
                two[i + 1] = two[i + 3] = V{};
                subtract_product(rest[i], rest[i + 2], *entry, re, im);
            }
        }
    }

    // Remove pivots [from, end) from C columns. Each pass over the rows finishes one update and
    // takes the next inner product.
    template <int C>
    GM_INLINE void remove(V* const* v, int from, int end) {
        V factor[C] = {};
        const V* last = column(from);
        for (int j = from; j < end; ++j) {
            const V* a = column(j);
            const int updated = j > from ? 2 * j : 0;
            V sums[C][2] = {};
            for (int i = 0; i < updated; i += 2) {
                GM_UNROLL
                for (int n = 0; n < 2 * C; ++n) {
                    const int c = n / 2, row = i + n % 2;
                    sums[c][n % 2] += a[row] * (v[c][row] -= last[row] * factor[c]);
                }
            }
            for (int i = updated; i < 2 * j + 2; i += 2) {
                GM_UNROLL
                for (int n = 0; n < 2 * C; ++n)
                    sums[n / 2][n % 2] += a[i + n % 2] * v[n / 2][i + n % 2];
            }
            GM_UNROLL
            for (int c = 0; c < C; ++c) factor[c] = (sums[c][0] + sums[c][1]) * inverse_energy[j];
            last = a;
        }
        for (int i = 0; i < 2 * end && from < end; ++i) {
            GM_UNROLL
            for (int c = 0; c < C; ++c) v[c][i] -= last[i] * factor[c];
        }
    }

    void take(int j) {
        V* a = column(j);
        V sums[2] = {};
        for (int i = 0; i < 2 * j + 2; i += 2) {
            sums[0] += a[i] * a[i];
            sums[1] += a[i + 1] * a[i + 1];
        }
        const V signal = sums[0] + sums[1],
                inverse = inverse_energy[j] = 1 / (signal + precision[j]);
        for (int i = 0; i < j; ++i) cross_error[i] += a[2 * i + 1] * a[2 * i + 1] * inverse;
        own_bias[j] = signal * inverse;
        a[2 * j + 1] = diagonal[j];
    }

    template <int C = panel>
    GM_INLINE void eliminate_from(int first) {
        for (; first + C <= axes; first += C) {
            V* v[C];
            for (int c = 0; c < C; ++c) v[c] = column(first + c);
            remove<C>(v, 0, first);
            for (int c = 0; c < C; ++c) {
                remove<1>(v + c, first, first + c);
                take(first + c);
            }
        }
        if constexpr (C > 2) eliminate_from<C / 2>(first);
    }

    void find_cavities() {
        fill_stack();
        eliminate_from(0);
        V* rest = column(axes);
        remove<1>(&rest, 0, axes);
        for (int j = 0; j < axes; ++j) {
            const V bias = most(own_bias[j] - cross_error[j], own_bias[j] * Traits<T>::eps);
            const Mask<T> valid = bias > plan.least_sinr;
            const V boost = 1 / (precision[j] * bias);
            mean[j] = valid ? prior[j] - rest[2 * j + 1] * diagonal[j] * boost : 0;
            variance[j] = valid ? (precision[j] * inverse_energy[j] + cross_error[j]) * boost
                                : T(__builtin_inf());
        }
    }

    void update_priors() {
        for (int j = 0; j < axes; ++j) {
            const int bits = plan.orders[j / 2];
            const T unit = spacing<T>(bits);
            const V cavity = 1 / variance[j], amplitude[1] = {mean[j] * (1 / unit)};
            Moments<T> level[1];
            posterior<T>(amplitude, least(cavity * (unit * unit / 2), splat<T>(1e30)),
                         splat<T>(top_level(bits)), level);
            const V whole = 1 / most(level[0].variance * (unit * unit), splat<T>(1e-6));
            const V new_precision = whole - cavity;
            const V new_shift = level[0].mean * unit * whole - mean[j] * cavity;
            const Mask<T> proper = new_precision > T(1e-4);
            precision[j] += proper ? (1 - plan.damping) * (new_precision - precision[j]) : 0;
            shift[j] += proper ? (1 - plan.damping) * (new_shift - shift[j]) : 0;
        }
    }

    // Turn means into symbols and variances into deviations. Returns the lanes that are lost.
    Mask<T> finish() {
        V poison = {};
        for (int j = 0; j < axes; ++j) poison += z[j] * 0 + mean[j] * 0;
        for (int j = 0; j < axes; j += 2) {
            if (is_pam) {
                mean[j] = mean[j + 1] = mean[j] * root_half<T>;
                variance[j + 1] = V{};
            }
            const Mask<T> valid = variance[j] + variance[j + 1] <= Traits<T>::largest;
            for (int i = j; i < j + 2; ++i) {
                mean[i] = (valid & (poison == 0)) ? mean[i] : 0;
                variance[i] = valid ? root(2 * variance[i]) : T(__builtin_inf());
            }
        }
        return poison != 0;
    }
};

template <class T>
std::size_t propagation_bytes(const Plan<T>& plan) {
    return most(Triangularisation<T>(plan, nullptr).scratch.bytes,
                Propagation<T>(plan, nullptr).scratch.bytes);
}

template <class T>
void propagate(const Job<T>& job, Queue& groups, void* scratch) {
    const FlushToZero flush;
    Propagation<T> work(job.plan, scratch);
    for_each_claimed(groups, [&](Index group) { work.run(job, group * width<T>); });
}

}  // namespace
}  // namespace gm
