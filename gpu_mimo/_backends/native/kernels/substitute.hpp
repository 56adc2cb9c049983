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

}  // namespace
}  // namespace gm
