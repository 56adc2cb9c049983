// For a channel that many vectors share: the short cut multiplied out into one matrix, the inverse
// vectors, which then meets the received vectors where they lie.
#pragma once

#include "group.hpp"

namespace gm {
namespace {

template <class T>
class InverseVectors {
    using V = Vec<T>;

    const Group<T>& g;
    const Packed<T> block, inverse;

  public:
    explicit InverseVectors(const Group<T>& group)
        : g(group),
          block{g.packed_block, g.plan.columns, g.plan.outputs},
          inverse{g.packed_inverse, g.plan.antennas, g.plan.outputs} {}

    // Those of the group's system s.
    void form(int s) const {
        const int columns = g.plan.columns, skipped = columns - g.plan.outputs;
        const int first_lane = s * g.fold;
        for (int p = 0; p < columns; ++p) {
            for (int v = 0; v < block.vectors(); ++v) block.at(p, v) = V{};
            const T factor = -g.inverse_energy[p][first_lane];
            for (int k = skipped; k <= p; ++k) {
                const int v = g.vector_of(k), lane = first_lane + (k & (g.fold - 1));
                const Cx<T>& z = g.column(p)[g.upper + v];
                T* entry = block.entry(p, k - skipped);
                entry[0] = z.re[lane] * factor * g.gain[v][lane];
                entry[1] = z.im[lane] * factor * g.gain[v][lane];
            }
        }
        for (int m = 0, v = 0, lane = first_lane; m < g.plan.antennas; m += product_rows) {
            const int count = least(product_rows, g.plan.antennas - m);
            LeftRows<T> left = {{}, 2 * Index(g.stride) * width<T>, width<T>, 0};
            T weight[product_rows];
            for (int r = 0; r < product_rows; ++r) {
                left.rows[r] = (const T*)(g.stack + v) + lane;
                weight[r] = g.weights[v][lane];
                if (m + r + 1 < g.plan.antennas && ++v == g.upper) {
                    v = 0;
                    ++lane;
                }
            }
            left.ahead = (std::uintptr_t)block.memory;
            multiply<true>(
                left, block, [&](int) { return columns; },
                [&](int r, int vector, V x) {
                    if (r < count) inverse.at(m + r, vector) = x * weight[r];
                });
        }
    }

    // Solve the vectors at `item`, and fetch what lies at `ahead` meanwhile.
    GM_INLINE void apply(const Job<T>& job, const Index (&item)[product_rows],
                         const T* ahead) const {
        const int antennas = g.plan.antennas, outputs = g.plan.outputs;
        LeftRows<T> left = {{}, 2, 1, (std::uintptr_t)ahead};
        GM_UNROLL
        for (int r = 0; r < product_rows; ++r) left.rows[r] = job.received + 2 * item[r] * antennas;
        V poison = {};
        multiply(
            left, inverse, [&](int) { return antennas; },
            [&](int r, int v, V x) {
                poison += x * 0;
                store_part(job.symbols + 2 * item[r] * outputs, outputs, v, x);
            });
        if (!any(poison != 0)) return;
        for (const Index at : item) {
            T *symbols = job.symbols + 2 * at * outputs, mine = 0;
            for (int i = 0; i < 2 * outputs; ++i) mine += symbols[i] * 0;
            if (mine == 0) continue;
            std::memset(symbols, 0, 2 * outputs * sizeof(T));
            job.lost[at] = true;
        }
    }
};

}  // namespace
}  // namespace gm
