// A group of systems in vector registers, and the memory that its elimination works in.
//
// A vector holds `systems` systems, `fold` neighbouring lanes each. Small systems have fold 1, one
// to a lane. Larger ones spread their rows over more lanes, which keeps the group in cache at the
// price of a sum across lanes per inner product.
//
// A column is `upper` complex vectors of antenna entries and then `lower` of the diagonal block
// (see docs/method.md). Lane r of a system holds the antennas from r * upper on, and the lower
// entries r, r + fold, and so on. Values that exist once per stream lie "by row" like the lower
// entries, or "by column", one vector each with a system's lanes all equal.
#pragma once

#include "product.hpp"
#include "transpose.hpp"

namespace gm {
namespace {

constexpr int panel = vector_bytes == 64 ? 4 : 2;  // columns removed in one pass over the rest
constexpr int panel_pairs = panel * (panel - 1) / 2;
constexpr int batch = 16;  // received vectors in flight

// What cancellation needs, by row; see Feedback in ../../array/cancellation.py.
template <class T>
struct Feedback {
    Vec<T> from_symbol, noise, own_error, own_bias, least_bias, unit, top;
};

template <class T>
struct Group {
    using V = Vec<T>;

    const Plan<T> plan;
    const int fold, systems, upper, lower, stride;
    V row;  // each lane's place within its system

    // The state: all that later received vectors need. Contiguous.
    Cx<T>* stack;
    Cx<T>* overlap;     // a_p^H a_i within each panel, for i < p; 0 where it is negligible
    V* inverse_energy;  // by column: 1 / (a^H a), or 0
    V* gain;            // by row
    V* weights;         // like a column's antenna entries
    V* short_cut;       // 1 where received vectors may take it
    V* stream;          // by row; this and the next only with cancellation
    Feedback<T>* feedback;
    int state_size;

    V *energy, *scale, *residual, *origin;               // by column
    V *diagonal, *snr, *scale_by_row, *deviation;        // by row
    V *own_bias, *own_error, *cross_error, *dependence;  // by row
    Cx<T>*vectors, *spare;
    V *vector_errors, *packed_block, *packed_inverse;
    T* padding;  // stands in for runs that would read past the end of an array
    int *place, *source;
    Scratch scratch;
    Prefetcher ahead;

    Group(const Plan<T>& p, void* memory)
        : plan(p),
          fold(p.geometry.fold),
          systems(p.geometry.systems),
          upper(p.geometry.upper),
          lower(p.geometry.lower),
          stride(p.geometry.stride),
          scratch{memory} {
        auto carve = [&](auto*& pointer, Index count) { scratch.carve(pointer, count); };
        const Index k = p.columns, cancelled = p.orders ? lower : 0;
        carve(stack, k * stride);
        carve(overlap, ceil_div<Index>(k, panel) * panel_pairs);
        carve(inverse_energy, k);
        carve(gain, lower);
        carve(weights, upper);
        carve(short_cut, 1);
        carve(stream, cancelled);
        carve(feedback, cancelled);
        state_size = ceil_div<Index>(scratch.bytes / vector_bytes, tile<T>) * tile<T>;
        scratch.bytes = std::size_t(state_size) * vector_bytes;

        carve(energy, k);
        carve(scale, k);
        carve(residual, k);
        carve(origin, k);
        carve(diagonal, lower);
        carve(snr, lower);
        carve(scale_by_row, lower);
        carve(own_bias, lower);
        carve(own_error, lower);
        carve(cross_error, lower);
        carve(dependence, lower);
        carve(deviation, lower);
        carve(vectors, batch * stride);
        carve(spare, batch * lower);
        carve(vector_errors, batch * cancelled);
        carve(place, k * upper);
        carve(source, k * systems);
        carve(padding, width<T> * (2 * k * upper + tile<T>));
        carve(packed_block, Packed<T>::size(k, k));
        carve(packed_inverse, Packed<T>::size(p.antennas, k));
        for (int lane = 0; lane < width<T>; ++lane) row[lane] = lane % fold;
    }

    Cx<T>* column(int k) const { return stack + Index(k) * stride; }
    Cx<T>* overlap_of(int k) const { return overlap + k / panel * panel_pairs; }
    V sum(V x) const { return summed<T>(x, fold); }
    // The lanes of vector k / fold that hold lower entry k.
    Mask<T> holds(int k) const { return row == T(k & (fold - 1)); }
    int vector_of(int k) const { return k >> __builtin_ctz(fold); }
    // The vectors of a column that can be other than 0 once `k` columns are done.
    int rows_after(int k) const { return upper + vector_of(k + fold - 1); }
    int inner_rows(int k) const { return plan.mmse ? rows_after(k) : upper; }
};

template <class T>
Geometry geometry(Plan<T> plan) {
    const int antennas = plan.antennas, columns = plan.columns;
    // The least fold at which a panel fits the first-level cache, and the group leaves most of the
    // second level to the data on its way in.
    constexpr int longest = 32;
    constexpr Index cache_bytes = 5500 * vector_bytes;
    Geometry& g = plan.geometry;
    for (g.fold = 1;; g.fold *= 2) {
        g.systems = width<T> / g.fold;
        g.upper = ceil_div(antennas, g.fold);
        g.lower = ceil_div(columns, g.fold);
        g.stride = g.upper + g.lower;
        if (g.stride * sizeof(Cx<T>) % 2048 == 0) ++g.stride;  // or columns share cache sets
        const Index bytes = Index(columns) * g.stride * sizeof(Cx<T>);
        if (g.systems == 1 || (bytes <= cache_bytes && g.upper <= longest)) break;
    }
    const Group<T> measured(plan, nullptr);
    g.state_size = measured.state_size;
    g.scratch_bytes = measured.scratch.bytes;
    return g;
}

}  // namespace
}  // namespace gm
