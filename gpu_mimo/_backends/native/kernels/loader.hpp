// Brings a group's channels, saved states and received vectors in from the caller's arrays.
#pragma once

#include "interpolate.hpp"
#include "seating.hpp"
#include "staging.hpp"

namespace gm {
namespace {

template <class T>
class Loader {
    using V = Vec<T>;
    static constexpr int lanes = width<T>;

    const Job<T>& job;
    const Plan<T>& plan;
    Group<T>& g;
    const Seating<T>& seats;
    Staging<T> staging;

    // For the vectors of the group at hand.
    bool weighted = false;
    Index turns = 0, last_regular = -1;
    const T* regular_runs[lanes];

  public:
    Loader(const Job<T>& j, Group<T>& group, const Seating<T>& seating, void* scratch)
        : job(j), plan(j.plan), g(group), seats(seating), staging(j, scratch) {
        for (int v = 0; v < g.upper; ++v)
            for (int k = 0; k < plan.columns; ++k)
                g.place[v * plan.columns + k] = plan.position[k] * g.stride + v;
    }

    // Has a later group fetched into the cache while this one is worked on.
    void look_ahead(Index group, bool with_vectors) {
        g.ahead.clear();
        const Index n = group * g.systems, complex_bytes = 2 * sizeof(T);
        if (job.copies > 1 || n >= seats.system_count) return;
        const Index size = Index(plan.antennas) * plan.columns;
        if (const Interpolation<T>& from = job.interpolation; from.weights) {
            if (!from.is_kept)
                g.ahead.add(job.channel + 2 * n * from.pilots * size,
                            g.systems * from.pilots * size * complex_bytes);
        } else if (job.channel) {
            g.ahead.add(job.channel + 2 * n * size, g.systems * size * complex_bytes);
        } else {
            g.ahead.add(job.state_in + n * g.fold * g.state_size, g.state_size * sizeof(V));
        }
        if (!with_vectors) return;
        const Index first = seats.first_vector_of(n), run = g.systems * job.grid.b * complex_bytes;
        for (Index a = 0; a < least<Index>(job.grid.a, Prefetcher::capacity / 2); ++a) {
            const Index at = first + a * job.grid.f * job.grid.b;
            g.ahead.add(job.received + 2 * at * plan.antennas, run * plan.antennas);
            g.ahead.add(job.symbols + 2 * at * plan.outputs, run * plan.outputs);
        }
    }

    // Returns the noise's deviation.
    V channel() {
        if (job.interpolation.weights) {
            mix_pilots();
        } else {
            gather_channel();
        }

        V sigma = splat(job.sigma[0]);
        for (int v = 0; v < g.upper; ++v) g.weights[v] = splat<T>(1);
        for (int lane = 0; lane < lanes && (job.weights || !job.one_sigma); ++lane) {
            const Index n = seats.system[lane / g.fold];
            if (!job.one_sigma) sigma[lane] = job.sigma[n];
            if (!job.weights) continue;
            const T* weights = job.weights + (job.one_weights ? 0 : n * plan.antennas);
            const int first = lane % g.fold * g.upper;
            for (int v = 0; v < least(g.upper, plan.antennas - first); ++v)
                g.weights[v][lane] = weights[first + v];
        }
        for (int k = 0; k < plan.columns; ++k) tidy(g.column(k), job.weights);
        return sigma;
    }

    void state() {
        const T* runs[lanes];
        for (int lane = 0; lane < lanes; ++lane)
            runs[lane] = job.state_in + state_of(g, seats, lane);
        gather(runs, 0, g.state_size / 2, [state = g.stack](Index e, Cx<T> z) {
            state[e].re = z.re;
            state[e].im = z.im;
        });
    }

    // Before a group's first vectors.
    void begin_vectors() {
        Mask<T> differs = {};
        for (int v = 0; v < g.upper; ++v) differs |= g.weights[v] != 1;
        weighted = any(differs);
        turns = seats.turns();
        last_regular = -1;
        if (!seats.is_full()) return;

        // A regular turn needs room for the last lane to read past its rows.
        const Index m = plan.antennas;
        const Index room =
            seats.system_count * seats.vector_count - seats.first_vector[g.systems - 1];
        last_regular = room - ceil_div<Index>(g.fold * g.upper + tile<T>, m);
        for (int lane = 0; lane < lanes; ++lane) {
            const Index first = seats.first_vector[g.vector_of(lane)];
            const Index at = 2 * (first * m + (lane & (g.fold - 1)) * g.upper);
            regular_runs[lane] = (const T*)((std::uintptr_t)job.received + at * sizeof(T));
        }
    }

    // The vectors of `count` turns, which are noted in `turn`.
    GM_INLINE void vectors(Index first, int count, Turn<T>* turn) {
        const T* whitened[lanes];
        if (job.whitener) whiten(whitened, first, count);
        for (int i = 0; i < count; ++i) {
            Cx<T>* vector = g.vectors + i * g.stride;
            const T* own_runs[lanes];
            turn[i].shift = seats.offset(first + i);
            turn[i].regular = turn[i].shift <= last_regular;
            if (!turn[i].regular) aim_each(own_runs, turn[i], first + i);
            const T* const* runs = job.whitener      ? whitened
                                   : turn[i].regular ? regular_runs
                                                     : own_runs;
            const Index start = job.whitener ? i : turn[i].regular ? turn[i].shift : 0;
            gather(runs, 2 * start * plan.antennas, g.upper, [vector](Index e, Cx<T> z) {
                vector[e].re = z.re;
                vector[e].im = z.im;
            });
            tidy(vector, weighted);
        }
    }

  private:
    void gather_channel() {
        const T* runs[lanes];
        if (job.whitener) {
            staging.make_channels(runs, seats.system);
        } else {
            aim(runs, job.channel, seats.system_count, seats.system, plan.columns);
        }
        gather(runs, 0, g.upper * plan.columns,
               [stack = g.stack, place = g.place](Index e, Cx<T> z) {
                   stack[place[e]].re = z.re;
                   stack[place[e]].im = z.im;
               });
    }

    // The pilots' channels are dealt out to the lanes once, for all symbols.
    void mix_pilots() {
        const Interpolation<T>& from = job.interpolation;
        const Index size = kept_size(plan.geometry, plan.columns);
        Cx<T>* kept = (Cx<T>*)from.kept + seats.system[0] / g.systems * from.pilots * size;
        for (int d = 0; d < from.pilots && !from.is_kept; ++d)
            for (int k = 0; k < plan.columns; ++k) keep_column(k, d, kept + d * size + k * g.upper);
        interpolate(from, kept, g);
    }

    void keep_column(int column, int pilot, Cx<T>* kept) {
        const int pilots = job.interpolation.pilots;
        Index item[lanes];
        for (int s = 0; s < g.systems; ++s)
            item[s] = (seats.system[s] * plan.columns + column) * pilots + pilot;
        const T* runs[lanes];
        aim(runs, job.channel, seats.system_count * plan.columns * pilots, item, 1);
        gather(runs, 0, g.upper, [kept](Index e, Cx<T> z) {
            kept[e].re = z.re;
            kept[e].im = z.im;
        });
    }

    void whiten(const T** runs, Index first, int count) {
        Index shift[batch];
        for (int i = 0; i < count; ++i) shift[i] = seats.offset(first + i);
        staging.make_vectors(runs, seats.system, count, [&](int s, int i) {
            if (job.copies > 1) return seats.vector_at(s, first + i, turns);
            return seats.first_vector[s] + shift[i];
        });
    }

    void aim_each(const T** runs, Turn<T>& turn, Index number) {
        for (int s = 0; s < g.systems; ++s) turn.item[s] = seats.vector_at(s, number, turns);
        aim(runs, job.received, seats.system_count * seats.vector_count, turn.item, 1);
        for (int s = 0; s < g.systems; ++s)
            if (s >= seats.live || seats.copy[s] * turns + number >= seats.vector_count)
                turn.item[s] = -1;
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
    GM_INLINE void tidy(Cx<T>* column, bool weigh) {
        if (weigh)
            for (int v = 0; v < g.upper; ++v) {
                column[v].re *= g.weights[v];
                column[v].im *= g.weights[v];
            }
        for (int v = most(plan.antennas - (g.fold - 1) * g.upper, 0); v < g.upper; ++v) {
            const Mask<T> real = g.row * T(g.upper) < T(plan.antennas - v);
            column[v] = {real ? column[v].re : 0, real ? column[v].im : 0};
        }
        clear_lower(g, column);
    }
};

}  // namespace
}  // namespace gm
