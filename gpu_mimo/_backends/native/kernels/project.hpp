// The rank-one updates, v -= a (a^H v) / (a^H a), several columns a against several v at a time.
//
// Taking a panel's inner products all at once would be classical Gram-Schmidt, which loses accuracy
// when rounding has left the panel's columns not quite orthogonal. Correcting each coefficient by
// their measured inner products (the overlap) restores the one-at-a-time result.
#pragma once

#include "group.hpp"

namespace gm {
namespace {

struct Rows {
    int inner;       // inner products run over [0, inner)
    int first, end;  // updates over [first, end)
};

// out[2 (p C + c)] and its successor become a_p^H v_c.
template <int P, int C, class T>
GM_INLINE void inner_products(Group<T>& g, const Cx<T>* a, const Cx<T>* v, int rows,
                              Vec<T> (&out)[2 * P * C]) {
    // One column offers too few sums to hide their latency, so it keeps the cross terms apart.
    constexpr bool apart = P == 1;
    const Index stride = g.stride;
    const auto ahead = g.ahead.begin(rows, a);
    Vec<T> cross[2 * P * C];
    GM_UNROLL
    for (int n = 0; n < 2 * P * C; ++n) out[n] = cross[n] = Vec<T>{};
    for (int i = 0; i < rows; ++i) {
        Prefetcher::row(ahead, i);
        Cx<T> y[C];
        GM_UNROLL
        for (int c = 0; c < C; ++c) y[c] = {v[c * stride + i].re, v[c * stride + i].im};
        GM_UNROLL
        for (int p = 0; p < P; ++p) {
            const Vec<T> re = a[p * stride + i].re, im = a[p * stride + i].im;
            GM_UNROLL
            for (int c = 0; c < C; ++c) {
                const int n = 2 * (p * C + c);
                out[n] += re * y[c].re;
                out[n + 1] += re * y[c].im;
                (apart ? cross : out)[n] += im * y[c].im;
                (apart ? cross : out)[n + 1] -= im * y[c].re;
            }
        }
    }
    if constexpr (apart) {
        GM_UNROLL
        for (int n = 0; n < 2 * P * C; ++n) out[n] += cross[n];
    }
    sum_lanes<T>(out, g.fold);
}

// Remove columns k to k + P - 1 from C columns that start at v. With `residual`, also lower what is
// left of their squared norms.
template <int P, int C, class T>
GM_INLINE void project_block(Group<T>& g, int k, Cx<T>* v, Rows rows, bool overlapping,
                             Vec<T>* residual) {
    const Index stride = g.stride;
    const Cx<T>* a = g.column(k);
    Vec<T> x[2 * P * C];
    inner_products<P, C>(g, a, v, rows.inner, x);

    GM_UNROLL
    for (int p = 0; p < P; ++p) {
        if (overlapping) {
            const Cx<T>* overlap = g.overlap_of(k) + p * (p - 1) / 2;
            GM_UNROLL
            for (int i = 0; i < p; ++i) {
                GM_UNROLL
                for (int c = 0; c < C; ++c) {
                    const int n = 2 * (p * C + c), m = 2 * (i * C + c);
                    subtract_product(x[n], x[n + 1], overlap[i], x[m], x[m + 1]);
                }
            }
        }
        GM_UNROLL
        for (int c = 0; c < C; ++c) {
            const int n = 2 * (p * C + c);
            if (P == 1 && residual) residual[c] -= power<T>({x[n], x[n + 1]}) * g.inverse_energy[k];
            x[n] *= g.inverse_energy[k + p];
            x[n + 1] *= g.inverse_energy[k + p];
        }
    }

    const auto ahead = g.ahead.begin(rows.end - rows.first, a);
    for (int i = rows.first; i < rows.end; ++i) {
        Prefetcher::row(ahead, i - rows.first);
        Vec<T> re[C], im[C];
        GM_UNROLL
        for (int c = 0; c < C; ++c) {
            re[c] = v[c * stride + i].re;
            im[c] = v[c * stride + i].im;
        }
        GM_UNROLL
        for (int p = 0; p < P; ++p) {
            const Cx<T> entry = {a[p * stride + i].re, a[p * stride + i].im};
            GM_UNROLL
            for (int c = 0; c < C; ++c)
                subtract_product(re[c], im[c], entry, x[2 * (p * C + c)], x[2 * (p * C + c) + 1]);
        }
        GM_UNROLL
        for (int c = 0; c < C; ++c) {
            v[c * stride + i].re = re[c];
            v[c * stride + i].im = im[c];
        }
    }
}

// The same for any number of columns v, in blocks of as many as the registers hold.
template <int P, int C = (P == 1 && panel == 4 ? 3 : 2), class T>
void project(Group<T>& g, int k, Cx<T>* v, int count, Rows rows, bool overlapping = false,
             Vec<T>* residual = nullptr) {
    for (; count >= C; count -= C, v += C * Index(g.stride), residual += residual ? C : 0)
        project_block<P, C>(g, k, v, rows, overlapping, residual);
    if constexpr (C > 1)
        if (count) project<P, C - 1>(g, k, v, count, rows, overlapping, residual);
}

// Remove the panel that starts at column k; the last one may be short.
template <int P = panel, class T>
GM_INLINE void project_panel(Group<T>& g, int k, Cx<T>* v, int count, Rows rows, bool overlapping) {
    if (k + P <= g.plan.columns) return project<P>(g, k, v, count, rows, overlapping);
    if constexpr (P > 1) project_panel<P - 1>(g, k, v, count, rows, overlapping);
}

template <class T>
GM_INLINE bool is_overlapping(const Group<T>& g, int k) {
    const Cx<T>* overlap = g.overlap_of(k);
    Vec<T> size = {};
    GM_UNROLL
    for (int n = 0; n < panel_pairs; ++n)
        size += magnitude(overlap[n].re) + magnitude(overlap[n].im);
    return any(size > 0);
}

}  // namespace
}  // namespace gm
