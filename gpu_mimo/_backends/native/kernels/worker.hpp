// One thread's share of a job: group after group is loaded, eliminated, solved and stored.
#pragma once

#include "cancel.hpp"
#include "eliminate.hpp"
#include "inverse.hpp"
#include "loader.hpp"
#include "storer.hpp"
#include "substitute.hpp"
#include "tree_search.hpp"

namespace gm {
namespace {

template <class T>
class Worker {
    // From so many more vectors to a channel than it has columns, and so many outputs, forming its
    // inverse vectors repays itself.
    static constexpr int many_vectors = 48, many_outputs = 4;

    const Job<T>& job;
    const Plan<T>& plan;
    Seating<T> seats;
    const bool by_inverse;
    Group<T> g;
    TreeSearch<T> tree;
    Loader<T> load;
    Storer<T> store;

  public:
    Worker(const Job<T>& j, void* scratch)
        : job(j),
          plan(j.plan),
          seats(j),
          by_inverse(!plan.orders && !job.whitener && plan.outputs >= many_outputs &&
                     seats.vector_count >= many_vectors + plan.columns),
          g(j.plan, scratch),
          tree(j.plan, (char*)scratch + g.scratch.bytes),
          load(j, g, seats, (char*)scratch + g.scratch.bytes + tree.scratch.bytes),
          store(j, g, seats) {
        if (job.state_out) std::memset(g.stack, 0, g.state_size * sizeof(Vec<T>));
    }

    void run(Index group, Index next) {
        seats.assign(group);
        load.look_ahead(next, job.received && !by_inverse);
        g.ahead.start();
        if (job.channel) {
            Elimination<T>(g, load.channel()).run();
        } else {
            load.state();
        }
        if (plan.orders) store.follow_order();
        if (job.deviation && !plan.orders) store.deviation();
        if (job.state_out) store.state();
        if (!job.received) return;
        if (!by_inverse || any(*g.short_cut == 0)) solve();
        if (by_inverse) solve_by_inverse();
    }

  private:
    void solve() {
        load.begin_vectors();
        store.begin_symbols();
        const Index turns = seats.turns();
        for (Index first = 0; first < turns; first += batch) {
            const int count = least<Index>(batch, turns - first);
            Turn<T> turn[batch];
            load.vectors(first, count, turn);
            project_vectors(g, count);
            if (plan.list_size) {
                search(count, turn);
                continue;
            }
            if (plan.orders) cancel(g, count);
            for (int i = 0; i < count; ++i) {
                store.symbols(g.vectors + i * g.stride + g.upper, turn[i]);
                if (plan.orders) store.vector_deviation(g.vector_errors + i * g.lower, turn[i]);
            }
        }
    }

    void search(int count, const Turn<T>* turn) {
        for (int s = 0; s < seats.live; ++s) {
            tree.take_system(g, s);
            for (int i = 0; i < count; ++i)
                if (const Index item = turn[i].item_of(seats, s); item >= 0)
                    tree.run(job, g.vectors + i * g.stride + g.upper, item);
        }
    }

    void solve_by_inverse() {
        const InverseVectors<T> inverse(g);
        const Index share = seats.turns();
        const Grid& grid = seats.grid;
        for (int s = 0; s < seats.live; ++s) {
            if ((*g.short_cut)[s * g.fold] == 0) continue;
            if (s == 0 || seats.system[s] != seats.system[s - 1]) inverse.form(s);
            Index left = least(share, seats.vector_count - seats.copy[s] * share);
            Index at = seats.first_vector[s] + seats.offset(seats.copy[s] * share),
                  b = seats.copy[s] * share % grid.b;
            while (left > 0) {
                Index item[product_rows];  // rows beyond the last repeat it
                for (Index& each : item) {
                    each = at;
                    if (--left <= 0) continue;
                    ++at;
                    if (++b == grid.b) {
                        b = 0;
                        at += (grid.f - 1) * grid.b;
                    }
                }
                inverse.apply(job, item, job.received + 2 * at * plan.antennas);
            }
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
