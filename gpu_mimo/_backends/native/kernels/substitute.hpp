// Takes a batch of received vectors through an eliminated group. Each one's solution collects in
// its lower entries.
#pragma once

#include "project.hpp"

namespace gm {
namespace {

template <class T>
GM_INLINE void clear_lower(const Group<T>& g, Cx<T>* column) {
    for (int v = g.upper; v < g.upper + g.lower; ++v) column[v].re = column[v].im = Vec<T>{};
}

template <class T>
void project_fully(Group<T>& g, int count) {
    for (int k = 0; k < g.plan.columns; k += panel) {
        const int end = least(k + panel, g.plan.columns);
        const int first_row = end < g.plan.columns ? 0 : g.upper;  // nothing reads the residual
        const Rows rows = {g.inner_rows(k), first_row, g.rows_after(end)};
        project_panel(g, k, g.vectors, count, rows, is_overlapping(g, k));
    }
}

// Columns that were nearly orthogonal to begin with come out orthogonal to rounding, and then
// removing one does not change the coefficient of the next. That halves the work, and the columns
// before the wanted ones need none at all.
template <class T>
void project_short(Group<T>& g, int count) {
    const int first = (g.plan.columns - g.plan.outputs) / panel * panel;
    for (int k = first; k < g.plan.columns; k += panel) {
        const int end = least(k + panel, g.plan.columns);
        project_panel(g, k, g.vectors, count, {g.upper, g.upper, g.rows_after(end)}, false);
    }
}

// Every system takes the path that it would take alone, so no result depends on its neighbours.
template <class T>
void project_vectors(Group<T>& g, int count) {
    const Mask<T> short_cut = *g.short_cut > 0;
    if (!any(short_cut)) return project_fully(g, count);
    project_short(g, count);
    if (!any(~short_cut)) return;
    for (int s = 0; s < count; ++s) {
        Cx<T>* vector = g.vectors + s * g.stride;
        std::memcpy(g.spare + s * g.lower, vector + g.upper, g.lower * sizeof(Cx<T>));
        clear_lower(g, vector);
    }
    project_fully(g, count);
    for (int s = 0; s < count; ++s) {
        for (int v = 0; v < g.lower; ++v) {
            Cx<T>&full = g.vectors[s * g.stride + g.upper + v], &quick = g.spare[s * g.lower + v];
            full = {short_cut ? quick.re : full.re, short_cut ? quick.im : full.im};
        }
    }
}

// From the last column back, replace each estimate by its decision in the streams before it.
template <class T>
void cancel(Group<T>& g, int count) {
    using V = Vec<T>;
    const int bits = g.plan.sic_bits;
    const T unit = bits == 1 ? root_half<T> : spacing<T>(bits);
    const T top = (1 << most(bits / 2, 1)) - 1;
    for (int k = g.plan.columns - 1; k > 0; --k) {
        const int last = g.vector_of(k);
        const Mask<T> mine = g.holds(k);
        const Cx<T>* column = g.column(k) + g.upper;
        const Cx<T> edge = {mine ? 0 : column[last].re, mine ? 0 : column[last].im};
        const V to_grid = g.gain[last] * (1 / unit), from_grid = g.from_decision[last] * unit;
        const V from_entry = g.from_entry[last];
        for (int s = 0; s < count; ++s) {
            Cx<T>* x = g.vectors + s * g.stride + g.upper;
            V re = x[last].re * to_grid, im = x[last].im * to_grid;
            if (bits == 1) re = im = re + im;
            V change[2] = {mine ? nearest_odd(re, top) * from_grid + x[last].re * from_entry : 0,
                           mine ? nearest_odd(im, top) * from_grid + x[last].im * from_entry : 0};
            sum_lanes<T>(change, g.fold);
            for (int v = 0; v < last; ++v)
                subtract_product(x[v].re, x[v].im, column[v], change[0], change[1]);
            subtract_product(x[last].re, x[last].im, edge, change[0], change[1]);
        }
    }
}

}  // namespace
}  // namespace gm
