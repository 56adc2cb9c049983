// Reduces channels to the triangles that expectation propagation works on, a system to a lane; see
// ../../array/propagation.py.
//
// A system's state is complex numbers: M of (weight, gain), Q by columns, and R's triangle by
// columns.
#pragma once

#include "transpose.hpp"

namespace gm {
namespace {

// v -= q (q^H v), for q of unit norm. Returns q^H v.
template <class T>
GM_INLINE Cx<T> remove_unit(const Cx<T>* q, Cx<T>* v, int rows) {
    Cx<T> straight = {}, cross = {};
    for (int i = 0; i < rows; ++i) {
        straight.re += q[i].re * v[i].re;
        straight.im += q[i].re * v[i].im;
        cross.re += q[i].im * v[i].im;
        cross.im -= q[i].im * v[i].re;
    }
    const Cx<T> product = {straight.re + cross.re, straight.im + cross.im};
    for (int i = 0; i < rows; ++i) subtract_product(v[i].re, v[i].im, q[i], product.re, product.im);
    return product;
}

template <class T>
class Triangularisation {
    using V = Vec<T>;
    static constexpr int lanes = width<T>;

    const Plan<T>& plan;
    const int antennas, columns;
    Cx<T>*state, *row;

  public:
    Scratch scratch;

    Triangularisation(const Plan<T>& p, void* memory)
        : plan(p), antennas(p.antennas), columns(p.columns), scratch{memory} {
        scratch.carve(state, triangle_state(antennas, columns));
        scratch.carve(row, columns);
    }

    void run(const Job<T>& job, Index first) {
        const Index size = triangle_state(antennas, columns);
        const T* from[lanes];
        T* to[lanes];
        V sigma;
        for (int lane = 0; lane < lanes; ++lane) {
            const Index n = least(first + lane, job.grid.g * job.grid.f - 1);
            from[lane] = job.channel + 2 * n * antennas * columns;
            to[lane] = job.state_out + 2 * n * size;
            sigma[lane] = job.sigma[job.one_sigma ? 0 : n];
            for (int m = 0; m < antennas && job.weights; ++m)
                state[m].re[lane] = job.weights[(job.one_weights ? 0 : n * antennas) + m];
        }
        V peak = sigma, poison = sigma * 0;
        for (int m = 0; m < antennas; ++m) {
            const V weight = state[m].re = job.weights ? state[m].re : splat<T>(1);
            gather_exactly(from, 2 * Index(m) * columns, columns, row);
            for (int k = 0; k < columns; ++k) {
                const Cx<T> z = column(k)[m] = {row[k].re * weight, row[k].im * weight};
                peak = most(peak, most(magnitude(z.re), magnitude(z.im)));
                poison += z.re * 0 + z.im * 0;
            }
        }
        const Mask<T> usable = poison == 0;
        const V scale = reciprocal_power<T>(usable ? peak : 1);
        const V gain = T(1.4142135623730950488) /
                       most(usable ? sigma * scale : 1, splat<T>(64 * Traits<T>::eps));
        for (int m = 0; m < antennas; ++m) state[m] = {state[m].re * scale, gain};
        for (Cx<T>* z = column(0); z < column(columns); ++z)
            *z = {usable ? z->re * scale : 0, usable ? z->im * scale : 0};
        eliminate(gain);
        scatter_exactly(state, size, to, 0);
    }

  private:
    Cx<T>* column(int k) const { return state + Index(k + 1) * antennas; }

    void eliminate(V gain) {
        Cx<T>* r = column(columns);
        for (int k = 0; k < columns; ++k) {
            Cx<T>* v = column(k);
            for (int j = 0; j < k; ++j) {
                const Cx<T> product = remove_unit(column(j), v, antennas);
                *r++ = {product.re * gain, product.im * gain};
            }
            const V energy = squared_norm(v, antennas);
            const V inverse_norm = energy > plan.least_sinr ? 1 / root(energy) : 0;
            for (int m = 0; m < antennas; ++m) {
                v[m].re *= inverse_norm;
                v[m].im *= inverse_norm;
            }
            *r++ = {energy * inverse_norm * gain, V{}};
        }
    }
};

template <class T>
void triangularise(const Job<T>& job, Queue& groups, void* scratch) {
    const FlushToZero flush;
    Triangularisation<T> work(job.plan, scratch);
    for_each_claimed(groups, [&](Index group) { work.run(job, group * width<T>); });
}

}  // namespace
}  // namespace gm
