// Soft successive cancellation; see ../../array/cancellation.py.
#pragma once

#include "posterior.hpp"
#include "project.hpp"

namespace gm {
namespace {

// Leaves each vector's symbols in its lower entries, and their deviations in `vector_errors`.
template <class T>
void cancel(Group<T>& g, int count) {
    using V = Vec<T>;
    const bool is_pam = has_one_axis(g.plan.orders[0]);
    for (int i = 0; i < count * g.lower; ++i) g.vector_errors[i] = V{};
    for (int k = g.plan.columns - 1; k >= 0; --k) {
        const int last = g.vector_of(k);
        const Mask<T> mine = g.holds(k);
        const Feedback<T> own = g.feedback[last];
        const Cx<T>* column = g.column(k) + g.upper;
        const Cx<T> edge = {mine ? 0 : column[last].re, mine ? 0 : column[last].im};
        const V gain = g.gain[last], to_grid = (is_pam ? root_half<T> : 1) / own.unit;
        const V from_grid = own.unit * (is_pam ? root_half<T> : 1);
        const V clarity = own.unit / own.noise;
        for (int s = 0; s < count; ++s) {
            Cx<T>* x = g.vectors + s * g.stride + g.upper;
            V* errors = g.vector_errors + s * g.lower;
            const V cross = errors[last];
            const V boost =
                g.plan.mmse ? 1 / most(own.own_bias - cross, own.least_bias) : splat<T>(1);
            const Cx<T> biased = {x[last].re * gain, x[last].im * gain};
            const Cx<T> symbol = {biased.re * boost, biased.im * boost};
            const V error = (own.own_error + cross) * boost;
            x[last] = {mine ? symbol.re : x[last].re, mine ? symbol.im : x[last].im};
            const V deviation = least(own.noise * root(error), splat(Traits<T>::largest));
            errors[last] = mine ? (gain != 0 ? deviation : T(__builtin_inf())) : cross;
            if (k == 0) continue;

            const V weight = mine ? least(clarity * clarity / error, splat<T>(1e30)) : T(1e30);
            const V amplitude[2] = {(is_pam ? symbol.re + symbol.im : symbol.re) * to_grid,
                                    (is_pam ? symbol.re + symbol.im : symbol.im) * to_grid};
            Moments<T> axis[2];
            posterior<T>(amplitude, weight, own.top, axis);
            const V variance = is_pam ? axis[0].variance : axis[0].variance + axis[1].variance;
            const V doubt =
                own.from_symbol > 0 ? least(variance * weight * boost, splat<T>(1e12)) : 1;
            V change[3] = {mine ? (axis[0].mean * from_grid - biased.re) * own.from_symbol : 0,
                           mine ? (axis[1].mean * from_grid - biased.im) * own.from_symbol : 0,
                           mine ? doubt * g.inverse_energy[k] : 0};
            sum_lanes<T>(change, g.fold);
            for (int v = 0; v < last; ++v) {
                subtract_product(x[v].re, x[v].im, column[v], change[0], change[1]);
                errors[v] += power(column[v]) * change[2];
            }
            if (g.fold == 1) continue;
            subtract_product(x[last].re, x[last].im, edge, change[0], change[1]);
            errors[last] += power(edge) * change[2];
        }
    }
}

}  // namespace
}  // namespace gm
