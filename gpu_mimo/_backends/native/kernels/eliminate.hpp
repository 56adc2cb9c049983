// The elimination of one group. The rules, and the names, are those of docs/method.md.
#pragma once

#include "project.hpp"

namespace gm {
namespace {

template <class T>
class Elimination {
    using V = Vec<T>;

    // A panel's overlap is measured once a column has kept less than this share of its energy.
    static constexpr T least_kept = T(0.4);
    // Received vectors may take the short cut while no stream's error variance exceeds this
    // multiple of what it would be if the stream were alone.
    static constexpr T most_inflation = T(2.5);

    Group<T>& g;
    const Plan<T>& plan;
    V sigma;
    V common_scale = splat<T>(1);
    bool rescaled = false;
    Mask<T> lossy = {};  // systems in whose current panel a column has lost much of its energy

  public:
    Elimination(Group<T>& group, V noise) : g(group), plan(group.plan), sigma(noise) {}

    void run() {
        const int columns = plan.columns;
        measure();
        for (int v = 0; v < g.lower; ++v) {
            g.snr[v] = g.own_bias[v] = g.own_error[v] = g.cross_error[v] = g.dependence[v] = V{};
            g.diagonal[v] = g.scale_by_row[v] = g.stream[v] = splat<T>(1);
        }
        for (int first = 0; first < columns; first += panel) {
            const int end = least(first + panel, columns);
            lossy = Mask<T>{};
            for (int k = first; k < end; ++k) {
                if (plan.sic_bits) bring_weakest(k);
                take(k);
                const int reach = plan.sic_bits ? columns : end;  // ordering needs all up to date
                project<1>(g, k, g.column(k + 1), reach - k - 1, rows_through(k + 1), false,
                           plan.sic_bits ? g.residual + k + 1 : nullptr);
            }
            measure_overlap(first, end);
            if (!plan.sic_bits && end < columns)
                project<panel>(g, first, g.column(end), columns - end, rows_through(end),
                               any(lossy));
        }
        judge();
    }

  private:
    Rows rows_through(int k) const { return {g.inner_rows(k), 0, g.rows_after(k)}; }

    V stacked(V energy, V noise) const { return plan.mmse ? energy + noise * noise : energy; }

    // Scaling by a power of two changes no digit, so it is left out where nothing can overflow.
    void measure() {
        Mask<T> ordinary = sigma >= 0;
        for (int k = 0; k < plan.columns; ++k) {
            g.energy[k] = g.sum(squared_norm(g.column(k), g.upper));
            g.scale[k] = splat<T>(1);
            const V total = stacked(g.energy[k], sigma);
            ordinary &= (total > T(0x1p-16)) & (total < T(0x1p+16));
        }
        if (any(~ordinary)) rescale();
        if (!plan.sic_bits) return;
        for (int k = 0; k < plan.columns; ++k) {
            g.origin[k] = splat<T>(k);
            g.residual[k] = stacked(g.energy[k], sigma * g.scale[k]);
        }
    }

    V lane_max(V x) const {
        V out = x;
        for (int lane = 0; lane < width<T>; lane += g.fold) {
            T top = x[lane];
            for (int r = 1; r < g.fold; ++r) top = most<T>(top, x[lane + r]);
            for (int r = 0; r < g.fold; ++r) out[lane + r] = top;
        }
        return out;
    }

    // The power of two that brings a finite x > 0 into [1, 2), as far as normal numbers go.
    static V reciprocal_power(V x) {
        const Mask<T> exponent = (Mask<T>)splat<T>(__builtin_inf());
        const V clipped = least(x, splat<T>(Traits<T>::largest / 4));
        return 1 / most((V)((Mask<T>)clipped & exponent), splat<T>(Traits<T>::tiny));
    }

    void rescale() {
        V poison = sigma * 0, top = {};
        for (int k = 0; k < plan.columns; ++k) {
            V peak = plan.mmse ? sigma : V{};
            for (const Cx<T>*z = g.column(k), *end = z + g.upper; z < end; ++z) {
                peak = most(peak, most(magnitude(z->re), magnitude(z->im)));
                poison += z->re * 0 + z->im * 0;
            }
            g.scale[k] = lane_max(peak);
            top = most(top, g.scale[k]);
        }
        const Mask<T> usable = g.sum(poison) == 0;  // the others become zero matrices
        sigma = usable ? sigma : 0;
        top = (usable & (top > 0)) ? top : 1;
        common_scale = reciprocal_power(top);
        for (int k = 0; k < plan.columns; ++k) {
            const V scale = reciprocal_power((usable & (g.scale[k] > 0)) ? g.scale[k] : top);
            for (Cx<T>*z = g.column(k), *end = z + g.upper; z < end; ++z)
                *z = {usable ? z->re * scale : 0, usable ? z->im * scale : 0};
            g.scale[k] = scale;
            g.energy[k] = g.sum(squared_norm(g.column(k), g.upper));
        }
        for (int v = 0; v < g.upper; ++v) g.weights[v] *= usable ? common_scale : 0;
        rescaled = true;
    }

    // Each system swaps the column with the least left of it into place k.
    void bring_weakest(int k) {
        auto strength = [&](int j) {
            if (!rescaled) return g.residual[j];
            const V ratio = common_scale / g.scale[j];
            return g.residual[j] * (ratio * ratio);
        };
        V weakest = strength(k), pick = splat<T>(k);
        for (int j = k + 1; j < plan.columns; ++j) {
            const V mine = strength(j);
            pick = mine < weakest ? T(j) : pick;
            weakest = least(mine, weakest);
        }
        const int vectors = 2 * g.rows_after(k);
        for (int j = k + 1; j < plan.columns; ++j) {
            const Mask<T> picked = pick == T(j);
            if (!any(picked)) continue;
            auto swap = [picked](V& a, V& b) {
                const V old = a;
                a = picked ? b : a;
                b = picked ? old : b;
            };
            V *a = (V*)g.column(k), *b = (V*)g.column(j);
            for (int i = 0; i < vectors; ++i) swap(a[i], b[i]);
            swap(g.energy[k], g.energy[j]), swap(g.scale[k], g.scale[j]);
            swap(g.residual[k], g.residual[j]), swap(g.origin[k], g.origin[j]);
        }
    }

    // Column k is final. Measure it, and note what it adds to each stream's error.
    void take(int k) {
        Cx<T>*column = g.column(k), *below = column + g.upper;
        const int last = g.vector_of(k);
        const V energy = g.energy[k], norm = root(energy), noise = sigma * g.scale[k];
        const Mask<T> noiseless = plan.mmse ? noise <= plan.least_noise * norm : norm >= 0;
        V diagonal = plan.mmse ? most(noise, plan.least_noise * norm) : norm;
        diagonal = diagonal > 0 ? diagonal : 1;

        V sums[3] = {squared_norm(column, g.upper), {}, {}};
        for (int v = 0; v <= last; ++v) {
            sums[1] += power(below[v]);
            sums[2] += power(below[v]) * g.snr[v];
        }
        sum_lanes<T>(sums, g.fold);
        V upper = sums[0];
        const V tolerance = plan.rank_tolerance * (sums[2] + energy),
                diagonal_energy = diagonal * diagonal;
        const Mask<T> negligible = upper <= tolerance, dependent = negligible & noiseless;
        if (any(negligible)) {
            upper = negligible ? 0 : upper;
            for (int i = 0; i < g.upper; ++i)
                column[i] = {negligible ? 0 : column[i].re, negligible ? 0 : column[i].im};
            const V dependence_weight = (dependent & (tolerance > 0)) ? 1 / tolerance : 0;
            for (int v = 0; v <= last; ++v) g.dependence[v] += power(below[v]) * dependence_weight;
        }
        const V signal = plan.mmse ? upper + sums[1] : upper;
        const V total = plan.mmse ? signal + diagonal_energy : signal;
        const V inverse_energy = g.inverse_energy[k] = dependent ? 0 : 1 / total;
        lossy |= total < least_kept * stacked(energy, noise);
        for (int v = 0; v <= last; ++v) g.cross_error[v] += power(below[v]) * inverse_energy;

        auto set = [mine = g.holds(k)](V& by_row, V value) { by_row = mine ? value : by_row; };
        set(below[last].re, diagonal), set(g.diagonal[last], diagonal);
        set(g.snr[last], plan.mmse ? energy / diagonal_energy : (energy > 0 ? splat<T>(1) : 0));
        set(g.own_bias[last], signal * inverse_energy),
            set(g.own_error[last], diagonal_energy * inverse_energy);
        set(g.scale_by_row[last], g.scale[k]);
        if (plan.sic_bits) set(g.stream[last], g.origin[k]);
    }

    void measure_overlap(int first, int end) {
        Cx<T>* overlap = g.overlap_of(first);
        for (int n = 0; n < panel_pairs; ++n) overlap[n].re = overlap[n].im = V{};
        if (!any(lossy)) return;
        for (int p = first + 1; p < end; ++p) {
            for (int i = first; i < p; ++i) {
                V x[2];
                inner_products<1, 1>(g, g.column(p), g.column(i), g.inner_rows(i + 1), x);
                *overlap++ = {lossy ? x[0] : 0, lossy ? x[1] : 0};
            }
        }
    }

    void judge() {
        V trouble[2] = {};
        for (int v = 0; v < g.lower; ++v) {
            const V error = g.own_error[v] + g.cross_error[v];
            const V inflation = error * (g.snr[v] + T(plan.mmse));
            trouble[0] += g.dependence[v] > error ? splat<T>(1) : 0;
            trouble[1] += inflation > most_inflation ? splat<T>(1) : 0;
        }
        sum_lanes<T>(trouble, g.fold);
        const bool tall = plan.antennas >= 2 * plan.columns && plan.columns > panel;
        *g.short_cut = trouble[0] + trouble[1] == 0 ? splat<T>(tall) : 0;
        const Mask<T> cancels = plan.sic_bits ? trouble[0] == 0 : Mask<T>{};

        for (int v = 0; v < g.lower; ++v) {
            const V cross_error = cancels ? 0 : g.cross_error[v], own_bias = g.own_bias[v],
                    scale = g.scale_by_row[v];
            const V bias =
                plan.mmse ? most(own_bias - cross_error, own_bias * Traits<T>::eps) : own_bias;
            const V unit = 1 / g.diagonal[v], boost = 1 / bias;
            const V gain = -(rescaled ? scale / common_scale : scale) * unit * boost;
            const Mask<T> valid = (g.dependence[v] <= g.own_error[v] + g.cross_error[v]) &
                                  (bias > plan.least_sinr) & (gain >= -Traits<T>::largest);
            const V deviation = sigma * scale * unit * root((g.own_error[v] + cross_error) * boost);
            g.deviation[v] =
                valid ? least(deviation, splat(Traits<T>::largest)) : T(__builtin_inf());
            g.gain[v] = valid ? gain : 0;
            if (!plan.sic_bits) continue;
            g.from_decision[v] = (valid & cancels) ? common_scale / scale : 0;
            g.from_entry[v] = (valid & cancels) ? unit : 0;
        }
    }
};

}  // namespace
}  // namespace gm
