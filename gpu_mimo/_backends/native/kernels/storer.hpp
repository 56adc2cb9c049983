// Writes a group's symbols, deviations and state to the caller's arrays.
#pragma once

#include "seating.hpp"

namespace gm {
namespace {

template <class T>
class Storer {
    using V = Vec<T>;
    static constexpr int lanes = width<T>;

    const Job<T>& job;
    const Plan<T>& plan;
    Group<T>& g;
    const Seating<T>& seats;
    T* targets[lanes] = {};  // where each place's first solution goes

  public:
    Storer(const Job<T>& j, Group<T>& group, const Seating<T>& seating)
        : job(j), plan(j.plan), g(group), seats(seating) {
        for (int n = 0; n < plan.outputs; ++n)
            for (int s = 0; s < g.systems; ++s)
                g.source[s * plan.outputs + n] = entry(s, plan.columns - plan.outputs + n);
    }

    // Cancellation has put the streams in an order of each system's own.
    void follow_order() {
        for (int s = 0; s < seats.live; ++s) {
            for (int k = 0; k < plan.columns; ++k) {
                const int at = entry(s, k);
                g.source[s * plan.outputs + int(((const T*)g.stream)[at])] = at;
            }
        }
    }

    void state() {
        T* runs[lanes];  // places beyond the batch write their copy of the last system again
        for (int lane = 0; lane < lanes; ++lane)
            runs[lane] = job.state_out + state_of(g, seats, lane);
        for (int e = 0; e < g.state_size; e += tile<T>) {
            V x[tile<T>];
            std::memcpy(x, (const V*)g.stack + e, sizeof x);
            scatter<T>(x, runs, e);
        }
    }

    void deviation() {
        for (int s = 0; s < seats.live; ++s)
            if (!seats.copy[s]) store_by_stream(g.deviation, s, seats.system[s]);
    }

    void vector_deviation(const V* values, const Turn<T>& turn) {
        for (int s = 0; s < g.systems; ++s)
            if (turn.item_of(seats, s) >= 0) store_by_stream(values, s, turn.item_of(seats, s));
    }

    // Before a group's first symbols.
    void begin_symbols() {
        for (int s = 0; s < g.systems; ++s)
            targets[s] = job.symbols + 2 * seats.first_vector[s] * plan.outputs;
    }

    GM_INLINE void symbols(Cx<T>* x, const Turn<T>& turn) {
        const int outputs = plan.outputs, skipped = plan.columns - outputs;
        V poison = {};
        for (int v = g.vector_of(skipped); v < g.lower; ++v) {
            if (!plan.orders) {
                x[v].re *= g.gain[v];
                x[v].im *= g.gain[v];
            }
            poison += x[v].re * 0;
            poison += x[v].im * 0;
        }
        const bool clean = !any(poison != 0), in_order = !plan.orders && !skipped;
        const int done = turn.regular && in_order ? store_in_order(x, 2 * turn.shift * outputs) : 0;
        if (clean && done == outputs) return;

        for (int v = g.vector_of(skipped + done); v < g.lower; ++v) {
            const V re = x[v].re, im = x[v].im;
            x[v].re = shuffle<Interleave<0>>(re, im);
            x[v].im = shuffle<Interleave<1>>(re, im);
        }
        if (!clean) poison = g.sum(poison);
        for (int s = 0; s < g.systems; ++s) {
            const Index item = turn.item_of(seats, s);
            if (item < 0) continue;
            T* __restrict out = job.symbols + 2 * item * outputs;
            const int* source = g.source + s * outputs;
            _Pragma("GCC unroll 4") for (int n = done; n < outputs; ++n)
                std::memcpy(out + 2 * n, (const T*)x + 2 * source[n], 2 * sizeof(T));
            if (clean || poison[s * g.fold] == 0) continue;
            std::memset(out, 0, 2 * outputs * sizeof(T));
            job.lost[item] = true;
        }
    }

  private:
    // Where lower entry k of the group's system s lies among values kept by row.
    int entry(int s, int k) const {
        return g.vector_of(k) * lanes + s * g.fold + (k & (g.fold - 1));
    }

    GM_INLINE void store_by_stream(const V* values, int s, Index item) {
        const int outputs = plan.outputs, *source = g.source + s * outputs;
        T* __restrict out = job.deviation + item * outputs;
        for (int n = 0; n < outputs; ++n) out[n] = ((const T*)values)[source[n]];
    }

    // With the streams in their own order, whole runs of lanes go out at a time. Returns how many
    // streams that covered.
    template <int Fold = 1>
    GM_INLINE int store_in_order(const Cx<T>* x, Index at) {
        if constexpr (Fold < lanes)
            if (g.fold != Fold) return store_in_order<2 * Fold>(x, at);
        constexpr int step = Fold == 1 ? tile<T> / 2 : 1;
        const int whole = plan.outputs / (Fold * step) * step;
        for (int v = 0; v < whole; v += step) {
            if constexpr (Fold == 1) {
                V parts[tile<T>];
                GM_UNROLL
                for (int i = 0; i < step; ++i) {
                    parts[2 * i] = x[v + i].re;
                    parts[2 * i + 1] = x[v + i].im;
                }
                scatter<T>(parts, targets, at + 2 * v);
            } else {
                const V pairs[2] = {shuffle<Interleave<0>>(x[v].re, x[v].im),
                                    shuffle<Interleave<1>>(x[v].re, x[v].im)};
                GM_UNROLL
                for (int s = 0; s < lanes / Fold; ++s)
                    std::memcpy(targets[s] + at + 2 * v * Fold, (const T*)pairs + 2 * s * Fold,
                                2 * Fold * sizeof(T));
            }
        }
        return whole * Fold;
    }
};

}  // namespace
}  // namespace gm
