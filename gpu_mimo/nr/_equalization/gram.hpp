// Linear detection of a vector of subcarriers on all data symbols. Every symbol's channel is a mix
// of those at the DMRS, so the inner products over the antennas are taken once for all of them.
#pragma once

#include "nr/_native/rules.hpp"
#include "_backends/native/kernels/transpose.hpp"
#include "nr/_native/jobs.hpp"

namespace gm {
namespace {

template <class T>
class GramSolver {
    using V = Vec<T>;
    static constexpr int lanes = width<T>;
    static constexpr int tile_rows = vector_bytes == 64 ? 4 : 2;  // as the registers allow
    static constexpr int tile_columns = 2;

    const EqualizeJob<T>& job;
    const int antennas = job.plan.antennas;
    const int layers = job.plan.columns;
    const int known = layers * job.occasions;  // columns of the channel, as (layer, DMRS)
    const int columns = known + job.rows;      // which the received vectors follow
    const int pitch = columns + tile_columns;

    Cx<T>* entries;   // (column, antenna)
    Cx<T>* products;  // (known column, column)
    rules::NormalEquations<V, Cx<T>> system = {layers};
    int count = 0;

  public:
    GramSolver(const EqualizeJob<T>& j, Scratch& scratch) : job(j) {
        scratch.carve(entries, Index(columns + tile_rows) * antennas);
        scratch.carve(products, (known + tile_rows) * pitch);
        scratch.carve(system.gram, rules::in_triangle(layers, 0));
        scratch.carve(system.symbols, layers);
        scratch.carve(system.energies, layers);
        scratch.carve(system.variances, layers);
    }

    // Takes `subcarriers`, at most a vector of them, from the `first` on.
    void load(const T* channel, const T* const* received, int first, int subcarriers) {
        count = subcarriers;
        gather_from(channel, first, known * antennas, entries);
        for (int row = 0; row < job.rows; ++row)
            gather_from(received[row], first, antennas, entries + (known + row) * antennas);
        const Index spare = Index(tile_rows) * antennas;  // what the last tiles read
        std::memset(entries + Index(columns) * antennas, 0, spare * sizeof(Cx<T>));

        // A column's products with its own layer's columns, all later ones and the vectors.
        for (int i = 0; i < known; i += tile_rows)
            for (int j = i / job.occasions * job.occasions; j < columns; j += tile_columns)
                multiply_tile(i, j);
    }

    // `at` is the place of the first resource element. Returns false if any answer is in doubt.
    bool solve(int row, const T* weights, Index at) const {
        V sigma;
        for (int lane = 0; lane < lanes; ++lane)
            sigma[lane] = job.sigma[at + least(lane, count - 1)];
        if (any(~(sigma > rules::least_sigma<T>))) return false;
        mix(row, weights, 1 / (sigma * sigma));
        const V loading = splat<T>(job.plan.mmse);
        if (any(system.solve(loading, splat<T>(antennas), splat(job.plan.hidden_rounding)) != 0))
            return false;

        T* out[lanes];
        for (int lane = 0; lane < lanes; ++lane)
            out[lane] = job.symbols + 2 * (at + least(lane, count - 1)) * layers;
        scatter_exactly(system.symbols, layers, out, 0);
        for (int k = 0; k < layers; ++k) {
            const V deviation = root(system.variances[k]);
            for (int lane = 0; lane < count; ++lane)
                job.deviation[(at + lane) * layers + k] = deviation[lane];
        }
        return true;
    }

  private:
    // Lanes beyond the last subcarrier repeat it.
    void gather_from(const T* array, int first, int length, Cx<T>* to) const {
        const T* runs[lanes];
        for (int lane = 0; lane < lanes; ++lane)
            runs[lane] = array + 2 * Index(first + least(lane, count - 1)) * length;
        gather_exactly(runs, 0, length, to);
    }

    void multiply_tile(int i, int j) const {
        Cx<T> sums[tile_rows][tile_columns] = {};
        const Cx<T>* left = entries + Index(i) * antennas;
        const Cx<T>* right = entries + Index(j) * antennas;
        for (Index m = 0; m < antennas; ++m) {
            GM_UNROLL
            for (int a = 0; a < tile_rows; ++a) {
                GM_UNROLL
                for (int b = 0; b < tile_columns; ++b)
                    rules::add_inner(sums[a][b], left[a * antennas + m], right[b * antennas + m]);
            }
        }
        GM_UNROLL
        for (int a = 0; a < tile_rows; ++a) {
            GM_UNROLL
            for (int b = 0; b < tile_columns; ++b) products[(i + a) * pitch + j + b] = sums[a][b];
        }
    }

    // `weights` is (DMRS, layer).
    void mix(int row, const T* weights, V precision) const {
        const int occasions = job.occasions;
        auto weight = [&](int layer, int d) {
            const T* z = weights + 2 * (d * layers + layer);
            return Cx<T>{splat(z[0]), splat(z[1])};
        };
        // The inner product of a layer's channel on this symbol with a column.
        auto with_column = [&](int layer, int column) {
            Cx<T> sum = {};
            for (int d = 0; d < occasions; ++d)
                rules::add_inner(sum, weight(layer, d),
                                 products[(layer * occasions + d) * pitch + column]);
            return sum;
        };
        for (int j = 0; j < layers; ++j) {
            for (int i = j; i < layers; ++i) {
                Cx<T> sum = {};
                for (int d = 0; d < occasions; ++d)
                    rules::add_product(sum, with_column(j, i * occasions + d), weight(i, d));
                system.gram[rules::in_triangle(i, j)] = {sum.re * precision, -sum.im * precision};
            }
            const Cx<T> matched = with_column(j, known + row);
            system.symbols[j] = {matched.re * precision, matched.im * precision};
            V energy = {};
            for (int d = 0; d < occasions; ++d)
                energy += power(weight(j, d)) * products[(j * occasions + d) * (pitch + 1)].re;
            system.energies[j] = most(energy * precision, system.gram[rules::in_triangle(j, j)].re);
            system.variances[j] = splat<T>(__builtin_inf());
        }
    }
};

}  // namespace
}  // namespace gm
