// One thread's share of a job: brings groups in from the caller's arrays and writes results back.
#pragma once

#include "cancel.hpp"
#include "eliminate.hpp"
#include "inverse.hpp"
#include "staging.hpp"
#include "substitute.hpp"

namespace gm {
namespace {

template <class T>
class Worker {
    using V = Vec<T>;
    static constexpr int lanes = width<T>;

    const Job<T>& job;
    const Plan<T>& plan;
    const Grid grid;
    const Index system_count, vector_count;
    const bool by_inverse;  // enough vectors share a channel to repay forming its inverse vectors
    Group<T> g;
    Staging<T> staging;

    // What each place in the group holds. Places beyond the batch repeat its last system.
    int live = 0;
    Index system[lanes] = {}, copy[lanes] = {}, first_vector[lanes] = {};
    T* targets[lanes] = {};  // where each place's first solution goes

  public:
    Worker(const Job<T>& j, void* scratch)
        : job(j),
          plan(j.plan),
          grid(j.grid),
          system_count(grid.g * grid.f),
          vector_count(grid.a * grid.b),
          by_inverse(!plan.orders && !job.whitener && plan.outputs >= 4 &&
                     vector_count >= 48 + plan.columns),
          g(j.plan, scratch),
          staging(j, (char*)scratch + g.scratch.bytes) {
        if (job.state_out) std::memset(g.stack, 0, g.state_size * sizeof(V));
        for (int v = 0; v < g.upper; ++v)
            for (int k = 0; k < plan.columns; ++k)
                g.place[v * plan.columns + k] = plan.position[k] * g.stride + v;
        for (int n = 0; n < plan.outputs; ++n)
            for (int s = 0; s < g.systems; ++s)
                g.source[s * plan.outputs + n] = entry(s, plan.columns - plan.outputs + n);
    }

    void run(Index group, Index next) {
        assign(group);
        fetch(next);
        g.ahead.start();
        if (job.channel) {
            load_channel();
        } else {
            load_state();
        }
        if (plan.orders) follow_order();
        if (job.deviation && !plan.orders) store_deviation();
        if (job.state_out) store_state();
        if (!job.received) return;
        if (!by_inverse || any(*g.short_cut == 0)) solve();
        if (by_inverse) solve_by_inverse();
    }

  private:
    // Where lower entry k of the group's system s lies among values kept by row.
    int entry(int s, int k) const {
        return g.vector_of(k) * lanes + s * g.fold + (k & (g.fold - 1));
    }

    Index vector_index(Index n) const {
        return (n / grid.f * grid.a * grid.f + n % grid.f) * grid.b;
    }

    void assign(Index group) {
        const Index first = group * g.systems;
        live = least<Index>(g.systems, system_count * job.copies - first);
        Index n = first / job.copies, c = first % job.copies, f = n % grid.f, at = vector_index(n);
        for (int s = 0; s < g.systems; ++s) {
            system[s] = n, copy[s] = c, first_vector[s] = at;
            if (s + 1 >= live || ++c < job.copies) continue;
            c = 0, ++n, at += grid.b;
            if (++f == grid.f) f = 0, at += (grid.a - 1) * grid.f * grid.b;
        }
    }

    void fetch(Index group) {
        g.ahead.clear();
        const Index n = group * g.systems, complex_bytes = 2 * sizeof(T);
        if (job.copies > 1 || n >= system_count) return;
        const Index size = Index(plan.antennas) * plan.columns;
        if (const Interpolation<T>& from = job.interpolation; from.weights) {
            const Index at =
                n / from.subcarriers / from.symbols * from.subcarriers + n % from.subcarriers;
            g.ahead.add(from.known + 2 * at * from.pilots * size,
                        g.systems * from.pilots * size * complex_bytes);
        } else if (job.channel) {
            g.ahead.add(job.channel + 2 * n * size, g.systems * size * complex_bytes);
        } else {
            g.ahead.add(job.state_in + n * g.fold * g.state_size, g.state_size * sizeof(V));
        }
        if (!job.received || by_inverse) return;
        const Index first = vector_index(n), run = g.systems * grid.b * complex_bytes;
        for (Index a = 0; a < least<Index>(grid.a, Prefetcher::capacity / 2); ++a) {
            const Index at = first + a * grid.f * grid.b;
            g.ahead.add(job.received + 2 * at * plan.antennas, run * plan.antennas);
            g.ahead.add(job.symbols + 2 * at * plan.outputs, run * plan.outputs);
        }
    }

    // Point each lane at its rows of item[s], in an array of `items` matrices with `columns`
    // columns. Lanes read past their last row; near the end of the array they read a copy instead.
    void aim(const T** runs, const T* array, Index items, const Index* item, int columns) {
        const Index size = 2 * Index(plan.antennas) * columns, run = 2 * Index(g.upper) * columns;
        const Index reach = run + tile<T>, total = items * size;
        const int shift = __builtin_ctz(g.fold);
        Index furthest = 0;
        for (int lane = 0; lane < lanes; ++lane) {
            const Index at = item[lane >> shift] * size + (lane & (g.fold - 1)) * run;
            runs[lane] = (const T*)((std::uintptr_t)array + at * sizeof(T));
            furthest = most(furthest, at);
        }
        if (furthest + reach <= total) return;
        for (int lane = 0; lane < lanes; ++lane) {
            const Index left = total - item[lane >> shift] * size - (lane & (g.fold - 1)) * run;
            if (left >= reach) continue;
            T* stand_in = g.padding + lane * reach;
            std::memset(stand_in, 0, reach * sizeof(T));
            if (left > 0) std::memcpy(stand_in, runs[lane], left * sizeof(T));
            runs[lane] = stand_in;
        }
    }

    // Weight a freshly loaded column, and zero the rows beyond the last antenna.
    GM_INLINE void tidy(Cx<T>* column, bool weighted) {
        if (weighted)
            for (int v = 0; v < g.upper; ++v)
                column[v].re *= g.weights[v], column[v].im *= g.weights[v];
        for (int v = most(plan.antennas - (g.fold - 1) * g.upper, 0); v < g.upper; ++v) {
            const Mask<T> real = g.row * T(g.upper) < T(plan.antennas - v);
            column[v] = {real ? column[v].re : 0, real ? column[v].im : 0};
        }
        clear_lower(g, column);
    }

    void load_channel() {
        const T* runs[lanes];
        if (staging.has_channels()) {
            staging.make_channels(runs, system);
        } else {
            aim(runs, job.channel, system_count, system, plan.columns);
        }
        gather(runs, 0, g.upper * plan.columns,
               [stack = g.stack, place = g.place](Index e, Cx<T> z) {
                   stack[place[e]].re = z.re, stack[place[e]].im = z.im;
               });

        V sigma = splat(job.sigma[0]);
        for (int v = 0; v < g.upper; ++v) g.weights[v] = splat<T>(1);
        for (int lane = 0; lane < lanes && (job.weights || !job.one_sigma); ++lane) {
            const Index n = system[lane / g.fold];
            if (!job.one_sigma) sigma[lane] = job.sigma[n];
            if (!job.weights) continue;
            const T* weights = job.weights + (job.one_weights ? 0 : n * plan.antennas);
            const int first = lane % g.fold * g.upper;
            for (int v = 0; v < least(g.upper, plan.antennas - first); ++v)
                g.weights[v][lane] = weights[first + v];
        }
        for (int k = 0; k < plan.columns; ++k) tidy(g.column(k), job.weights);
        Elimination<T>(g, sigma).run();
    }

    Index state_of(int lane) const {
        return (system[g.vector_of(lane)] * g.fold + (lane & (g.fold - 1))) * g.state_size;
    }

    void load_state() {
        const T* runs[lanes];
        for (int lane = 0; lane < lanes; ++lane) runs[lane] = job.state_in + state_of(lane);
        gather(runs, 0, g.state_size / 2,
               [state = g.stack](Index e, Cx<T> z) { state[e].re = z.re, state[e].im = z.im; });
    }

    void store_state() {
        T* runs[lanes];  // places beyond the batch write their copy of the last system again
        for (int lane = 0; lane < lanes; ++lane) runs[lane] = job.state_out + state_of(lane);
        for (int e = 0; e < g.state_size; e += tile<T>) {
            V x[tile<T>];
            std::memcpy(x, (const V*)g.stack + e, sizeof x);
            scatter<T>(x, runs, e);
        }
    }

    void follow_order() {
        for (int s = 0; s < live; ++s) {
            for (int k = 0; k < plan.columns; ++k) {
                const int at = entry(s, k);
                g.source[s * plan.outputs + int(((const T*)g.stream)[at])] = at;
            }
        }
    }

    GM_INLINE void store_by_stream(const V* deviation, int s, Index item) {
        const int outputs = plan.outputs, *source = g.source + s * outputs;
        T* __restrict out = job.deviation + item * outputs;
        for (int n = 0; n < outputs; ++n) out[n] = ((const T*)deviation)[source[n]];
    }

    void store_deviation() {
        for (int s = 0; s < live; ++s)
            if (!copy[s]) store_by_stream(g.deviation, s, system[s]);
    }

    // From a system's first vector to its s-th.
    Index offset(Index s) const {
        if (grid.b == 1) return s * grid.f;
        return grid.a == 1 ? s : s / grid.b * grid.f * grid.b + s % grid.b;
    }

    // The vectors that the places hold in one turn: first_vector + shift in a regular turn, else
    // `item`, which is negative for a place whose result is not wanted.
    struct Turn {
        bool regular;
        Index shift, item[lanes];
    };

    void solve() {
        Mask<T> differs = {};
        for (int v = 0; v < g.upper; ++v) differs |= g.weights[v] != 1;
        const bool weighted = any(differs), full = job.copies == 1 && live == g.systems;
        const Index turns = ceil_div(vector_count, job.copies), m = plan.antennas;
        // A regular turn needs room for the last lane to read past its rows.
        const Index room = system_count * vector_count - first_vector[g.systems - 1];
        const Index last_regular =
            full ? room - ceil_div<Index>(g.fold * g.upper + tile<T>, m) : -1;
        const T* runs[lanes];
        for (int lane = 0; lane < lanes && full; ++lane) {
            const int s = g.vector_of(lane);
            const Index at = 2 * (first_vector[s] * m + (lane & (g.fold - 1)) * g.upper);
            runs[lane] = (const T*)((std::uintptr_t)job.received + at * sizeof(T));
            targets[s] = job.symbols + 2 * first_vector[s] * plan.outputs;
        }

        for (Index first = 0; first < turns; first += batch) {
            const int count = least<Index>(batch, turns - first);
            Turn turn[batch];
            const T* whitened[lanes];
            if (job.whitener) {
                Index shift[batch];
                for (int i = 0; i < count; ++i) shift[i] = offset(first + i);
                staging.make_vectors(whitened, system, count, [&](int s, int i) {
                    return first_vector[s] +
                           (job.copies > 1
                                ? offset(least(copy[s] * turns + first + i, vector_count - 1))
                                : shift[i]);
                });
            }
            for (int i = 0; i < count; ++i) {
                Cx<T>* vector = g.vectors + i * g.stride;
                const T* own_runs[lanes];
                turn[i].shift = offset(first + i);
                turn[i].regular = turn[i].shift <= last_regular;
                if (!turn[i].regular) aim_each(own_runs, turn[i], first + i, turns);
                const Index start = job.whitener ? i : turn[i].regular ? turn[i].shift : 0;
                gather(job.whitener      ? whitened
                       : turn[i].regular ? runs
                                         : own_runs,
                       2 * start * m, g.upper,
                       [vector](Index e, Cx<T> z) { vector[e].re = z.re, vector[e].im = z.im; });
                tidy(vector, weighted);
            }
            project_vectors(g, count);
            if (plan.orders) cancel(g, count);
            for (int i = 0; i < count; ++i) {
                store_symbols(g.vectors + i * g.stride + g.upper, turn[i]);
                if (plan.orders) store_vector_deviation(g.vector_errors + i * g.lower, turn[i]);
            }
        }
    }

    void solve_by_inverse() {
        const InverseVectors<T> inverse(g);
        const Index share = ceil_div(vector_count, job.copies), m = plan.antennas;
        for (int s = 0; s < live; ++s) {
            if ((*g.short_cut)[s * g.fold] == 0) continue;
            if (s == 0 || system[s] != system[s - 1]) inverse.form(s);
            Index left = least(share, vector_count - copy[s] * share);
            Index at = first_vector[s] + offset(copy[s] * share), b = copy[s] * share % grid.b;
            while (left > 0) {
                Index item[product_rows];  // rows beyond the last repeat it
                for (Index& each : item) {
                    each = at;
                    if (--left <= 0) continue;
                    ++at;
                    if (++b == grid.b) b = 0, at += (grid.f - 1) * grid.b;
                }
                inverse.apply(job, item, job.received + 2 * at * m);
            }
        }
    }

    Index item_of(int s, const Turn& turn) const {
        return turn.regular ? first_vector[s] + turn.shift : turn.item[s];
    }

    void store_vector_deviation(const V* deviation, const Turn& turn) {
        for (int s = 0; s < g.systems; ++s)
            if (item_of(s, turn) >= 0) store_by_stream(deviation, s, item_of(s, turn));
    }

    void aim_each(const T** runs, Turn& turn, Index number, Index turns) {
        for (int s = 0; s < g.systems; ++s)
            turn.item[s] =
                first_vector[s] + offset(least(copy[s] * turns + number, vector_count - 1));
        aim(runs, job.received, system_count * vector_count, turn.item, 1);
        for (int s = 0; s < g.systems; ++s)
            if (s >= live || copy[s] * turns + number >= vector_count) turn.item[s] = -1;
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
                for (int i = 0; i < step; ++i)
                    parts[2 * i] = x[v + i].re, parts[2 * i + 1] = x[v + i].im;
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

    GM_INLINE void store_symbols(Cx<T>* x, const Turn& turn) {
        const int outputs = plan.outputs, skipped = plan.columns - outputs;
        V poison = {};
        for (int v = g.vector_of(skipped); v < g.lower; ++v) {
            if (!plan.orders) x[v].re *= g.gain[v], x[v].im *= g.gain[v];
            poison += x[v].re * 0, poison += x[v].im * 0;
        }
        const bool clean = !any(poison != 0), in_order = !plan.orders && !skipped;
        const int done = turn.regular && in_order ? store_in_order(x, 2 * turn.shift * outputs) : 0;
        if (clean && done == outputs) return;

        for (int v = g.vector_of(skipped + done); v < g.lower; ++v) {
            const V re = x[v].re, im = x[v].im;
            x[v].re = shuffle<Interleave<0>>(re, im), x[v].im = shuffle<Interleave<1>>(re, im);
        }
        if (!clean) poison = g.sum(poison);
        for (int s = 0; s < g.systems; ++s) {
            const Index item = item_of(s, turn);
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
};

template <class T>
void run(const Job<T>& job, Queue& groups, void* scratch) {
    const FlushToZero flush;
    Index first = claim(groups);
    if (first >= groups.count) return;
    Worker<T> worker(job, scratch);
    while (first < groups.count) {
        const Index last = least(first + groups.step, groups.count) - 1;
        for (Index group = first; group < last; ++group) worker.run(group, group + 1);
        // Claiming early lets the last group fetch ahead, but must not starve the other threads.
        const bool early = groups.step > 1;
        if (early) first = claim(groups);
        worker.run(last, early ? first : groups.count);
        if (!early) first = claim(groups);
    }
}

}  // namespace
}  // namespace gm
