// Which systems and vectors of a job the places of a group hold.
#pragma once

#include "group.hpp"

namespace gm {
namespace {

template <class T>
struct Seating {
    static constexpr int lanes = width<T>;

    const Grid grid;
    const Index system_count, vector_count, copies;
    const int places;

    // Places beyond the batch repeat its last system.
    int live = 0;
    Index system[lanes] = {}, copy[lanes] = {}, first_vector[lanes] = {};

    explicit Seating(const Job<T>& job)
        : grid(job.grid),
          system_count(grid.g * grid.f),
          vector_count(grid.a * grid.b),
          copies(job.copies),
          places(job.plan.geometry.systems) {}

    Index first_vector_of(Index n) const {
        return (n / grid.f * grid.a * grid.f + n % grid.f) * grid.b;
    }

    // From a system's first vector to its s-th.
    Index offset(Index s) const {
        if (grid.b == 1) return s * grid.f;
        return grid.a == 1 ? s : s / grid.b * grid.f * grid.b + s % grid.b;
    }

    // Whether each place has a system of its own.
    bool is_full() const { return copies == 1 && live == places; }

    // The vectors that each copy of a system takes.
    Index turns() const { return ceil_div(vector_count, copies); }

    // What a place holds in a turn. Those beyond the system's last vector repeat it.
    Index vector_at(int place, Index turn, Index turns) const {
        return first_vector[place] + offset(least(copy[place] * turns + turn, vector_count - 1));
    }

    void assign(Index group) {
        const Index first = group * places;
        live = least<Index>(places, system_count * copies - first);
        Index n = first / copies;
        Index c = first % copies;
        Index f = n % grid.f;
        Index at = first_vector_of(n);
        for (int s = 0; s < places; ++s) {
            system[s] = n;
            copy[s] = c;
            first_vector[s] = at;
            if (s + 1 >= live || ++c < copies) continue;
            c = 0;
            ++n;
            at += grid.b;
            if (++f == grid.f) {
                f = 0;
                at += (grid.a - 1) * grid.f * grid.b;
            }
        }
    }
};

// Where a lane's part of its system's saved state begins.
template <class T>
GM_INLINE Index state_of(const Group<T>& g, const Seating<T>& seats, int lane) {
    return (seats.system[g.vector_of(lane)] * g.fold + (lane & (g.fold - 1))) * g.state_size;
}

// The vectors that the places hold in one turn: first_vector + shift in a regular turn, else
// `item`, which is negative for a place whose result is not wanted.
template <class T>
struct Turn {
    bool regular;
    Index shift, item[width<T>];

    Index item_of(const Seating<T>& seats, int s) const {
        return regular ? seats.first_vector[s] + shift : item[s];
    }
};

}  // namespace
}  // namespace gm
