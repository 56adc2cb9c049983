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

    // A residual energy that has been lowered to this share of the column's has lost too many
    // digits to order the columns by.
    static constexpr T stale_share = T(0x1p-10);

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
            g.diagonal[v] = g.scale_by_row[v] = splat<T>(1);
            if (plan.orders) g.stream[v] = V{};
        }
        for (int first = 0; first < columns; first += panel) {
            const int end = least(first + panel, columns);
            lossy = Mask<T>{};
            for (int k = first; k < end; ++k) {
                if (plan.orders) bring_weakest(k);
                take(k);
                const int reach = plan.orders ? columns : end;  // ordering needs all up to date
                project<1>(g, k, g.column(k + 1), reach - k - 1, rows_through(k + 1), false,
                           plan.orders ? g.residual + k + 1 : nullptr);
                if (plan.orders) refresh_residuals(k + 1);
            }
            measure_overlap(first, end);
            if (!plan.orders && end < columns)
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
        if (!plan.orders) return;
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
        common_scale = reciprocal_power<T>(top);
        for (int k = 0; k < plan.columns; ++k) {
            const V scale = reciprocal_power<T>((usable & (g.scale[k] > 0)) ? g.scale[k] : top);
            for (Cx<T>*z = g.column(k), *end = z + g.upper; z < end; ++z)
                *z = {usable ? z->re * scale : 0, usable ? z->im * scale : 0};
            g.scale[k] = scale;
            g.energy[k] = g.sum(squared_norm(g.column(k), g.upper));
        }
        for (int v = 0; v < g.upper; ++v) g.weights[v] *= usable ? common_scale : 0;
        rescaled = true;
    }

    void refresh_residuals(int first) {
        for (int k = first; k < plan.columns; ++k) {
            const V noise = sigma * g.scale[k];
            const Mask<T> stale = g.residual[k] < stale_share * stacked(g.energy[k], noise);
            if (!any(stale)) continue;
            const V energy = g.sum(squared_norm(g.column(k), g.inner_rows(first)));
            g.residual[k] = stale ? stacked(energy, noise) : g.residual[k];
        }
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
            swap(g.energy[k], g.energy[j]);
            swap(g.scale[k], g.scale[j]);
            swap(g.residual[k], g.residual[j]);
            swap(g.origin[k], g.origin[j]);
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
        set(below[last].re, diagonal);
        set(g.diagonal[last], diagonal);
        set(g.snr[last], plan.mmse ? energy / diagonal_energy : (energy > 0 ? splat<T>(1) : 0));
        set(g.own_bias[last], signal * inverse_energy);
        set(g.own_error[last], diagonal_energy * inverse_energy);
        set(g.scale_by_row[last], g.scale[k]);
        if (plan.orders) set(g.stream[last], g.origin[k]);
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

    // Returns the systems in which no stream takes part in a dependence.
    Mask<T> choose_short_cut() {
        // Dependent streams, streams that interference inflates, and y's energy over the noise.
        V counts[3] = {}, inflation = {};
        for (int v = 0; v < g.lower; ++v) {
            const V error = g.own_error[v] + g.cross_error[v];
            const V mine = error * (g.snr[v] + T(plan.mmse));
            inflation = most(inflation, mine);
            counts[0] += g.dependence[v] > error ? splat<T>(1) : 0;
            counts[1] += mine > most_inflation ? splat<T>(1) : 0;
            if (plan.hidden_rounding == 0) continue;
            const V ratio = g.diagonal[v] / (sigma * g.scale_by_row[v]);
            counts[2] += g.snr[v] > 0 ? g.snr[v] * ratio * ratio : 0;
        }
        sum_lanes<T>(counts, g.fold);
        const V exposed = inflation * (counts[2] + T(plan.antennas));
        const Mask<T> hidden = g.sum(exposed < plan.hidden_rounding ? V{} : 1) == 0;
        const V tall = splat<T>(plan.antennas >= 2 * plan.columns);
        const Mask<T> safe = (((counts[1] == 0) & (tall > 0)) | hidden) & (counts[0] == 0);
        *g.short_cut = safe ? splat<T>(1) : 0;
        return counts[0] == 0;
    }

    void judge() {
        const Mask<T> independent = choose_short_cut();
        for (int v = 0; v < g.lower; ++v) {
            const V own_bias = g.own_bias[v], scale = g.scale_by_row[v];
            const V error = g.own_error[v] + g.cross_error[v];
            const V bias =
                plan.mmse ? most(own_bias - g.cross_error[v], own_bias * Traits<T>::eps) : own_bias;
            const V unit = 1 / g.diagonal[v], boost = 1 / bias, noise = sigma * scale * unit;
            const V gain = -(rescaled ? scale / common_scale : scale) * unit;
            const Mask<T> valid = (g.dependence[v] <= error) & (bias > plan.least_sinr) &
                                  (gain * boost >= -Traits<T>::largest);
            const V deviation = least(noise * root(error * boost), splat(Traits<T>::largest));
            g.deviation[v] = valid ? deviation : T(__builtin_inf());
            g.gain[v] = valid ? (plan.orders ? gain : gain * boost) : 0;
            if (!plan.orders) continue;
            Feedback<T>& feedback = g.feedback[v];
            feedback = {(valid & independent) ? common_scale / scale : 0,
                        valid ? least(noise, splat(Traits<T>::largest)) : T(__builtin_inf()),
                        valid ? g.own_error[v] : 1,
                        valid ? own_bias : 1,
                        valid ? bias : 1,
                        splat(spacing<T>(plan.orders[0])),
                        splat<T>(top_level(plan.orders[0]))};
            for (int k = 1; k < plan.columns; ++k) {
                if (plan.orders[k] == plan.orders[0]) continue;
                const Mask<T> here = g.stream[v] == T(k);
                feedback.unit = here ? spacing<T>(plan.orders[k]) : feedback.unit;
                feedback.top = here ? T(top_level(plan.orders[k])) : feedback.top;
            }
        }
    }
};

}  // namespace
}  // namespace gm
