// Detects a slot's data; see _equalizer.py. A stretch of a few resource blocks is
// weighted, whitened, interpolated and detected on all symbols while it is in the cache.
#pragma once

#include "gram.hpp"
#include "nr/_channel_estimation/least_squares.hpp"
#include "_backends/native/kernels/worker.hpp"

namespace gm {
namespace {

template <class T>
class StretchEqualizer {
    static constexpr int widest = stretch_blocks * BLOCK;

    const EqualizeJob<T>& job;
    const int antennas = job.plan.antennas;
    const int layers = job.plan.columns;
    const int known = layers * job.occasions;  // vectors of a subcarrier's channel
    const Index subcarrier_size = 2 * Index(known) * antennas;
    const Index subcarriers = Index(job.blocks) * BLOCK;

    // Received vectors as (row, subcarrier), and channels as (subcarrier, layer, DMRS).
    struct Buffers {
        T *received, *channel;
    } weighted, whitened;
    Cx<T>* kept_channels;
    Vec<T>* whitener_memory;
    char* detector_memory;

    // The stretch at hand, and where its channels and each row's received vectors now are.
    Index slot = 0;
    Index first = 0;
    int count = 0;
    const T* channel = nullptr;
    const T* received[MOST_SYMBOLS] = {};

  public:
    Scratch scratch;

    StretchEqualizer(const EqualizeJob<T>& j, void* memory) : job(j), scratch{memory} {
        const Geometry& shape = job.plan.geometry;
        const Index received_size = 2 * Index(job.rows) * widest * antennas;
        const Index groups = ceil_div(widest, shape.systems);
        scratch.carve(detector_memory, shape.scratch_bytes);
        scratch.carve(kept_channels, groups * job.occasions * kept_size(shape, layers));
        scratch.carve(weighted.received, job.antenna_weights ? received_size : 0);
        scratch.carve(weighted.channel, job.antenna_weights ? widest * subcarrier_size : 0);
        scratch.carve(whitened.received, job.whitener ? received_size : 0);
        scratch.carve(whitened.channel, job.whitener ? widest * subcarrier_size : 0);
        scratch.carve(whitener_memory, job.whitener ? Whitener<T>::size(antennas, 1) : 0);
    }

    void run(Index item) {
        const int per_slot = ceil_div(job.blocks, stretch_blocks);
        const int first_block = item % per_slot * stretch_blocks;
        slot = item / per_slot;
        first = Index(first_block) * BLOCK;
        count = least<Index>(widest, subcarriers - first);
        channel = job.channel + (slot * subcarriers + first) * subcarrier_size;
        for (int row = 0; row < job.rows; ++row)
            received[row] = element_of(job.grid, slot, job.data_symbols[row], first);

        if (job.antenna_weights) weigh_antennas();
        const Index block = slot * job.blocks + first_block;
        if (job.whitener && std::memchr(job.coloured + block, true, count / BLOCK)) whiten(block);

        const unsigned solved = job.plan.orders ? 0 : solve_normal_equations();
        bool is_kept = false;
        for (int row = 0; row < job.rows; ++row) {
            std::memset(job.lost + place_of(row), 0, count);
            if (solved >> row & 1) continue;
            eliminate(row, is_kept);
            is_kept = true;
        }
    }

  private:
    GramSolver<T> solver = {job, scratch};

    Index place_of(int row) const { return (slot * job.rows + row) * subcarriers + first; }

    const T* weights_of(int row) const {
        return job.weights + 2 * (slot * job.symbol_count + job.data_symbols[row]) * known;
    }

    // Returns a bit for each row whose answers all stand.
    unsigned solve_normal_equations() {
        unsigned solved = (1u << job.rows) - 1;
        for (int start = 0; start < count && solved; start += width<T>) {
            solver.load(channel, received, start, least(width<T>, count - start));
            for (int row = 0; row < job.rows; ++row)
                if (solved >> row & 1 && !solver.solve(row, weights_of(row), place_of(row) + start))
                    solved ^= 1u << row;
        }
        return solved;
    }

    T* row_of(const Buffers& buffers, int row) const {
        return buffers.received + 2 * Index(row) * count * antennas;
    }

    void eliminate(int row, bool is_kept) const {
        const Index at = place_of(row);
        Job<T> batch = {};
        batch.plan = job.plan;
        batch.grid = {1, 1, count, 1};
        batch.copies = 1;
        batch.channel = channel;
        batch.interpolation.pilots = job.occasions;
        batch.interpolation.weights = weights_of(row);
        batch.interpolation.kept = kept_channels;
        batch.interpolation.is_kept = is_kept;
        batch.received = received[row];
        batch.sigma = job.sigma + at;
        batch.symbols = job.symbols + 2 * at * layers;
        batch.deviation = job.deviation + at * layers;
        batch.lost = job.lost + at;
        const Index groups = ceil_div(count, job.plan.geometry.systems);
        Queue all = {groups, groups, 0};
        gm::run(batch, all, detector_memory);
    }

    void weigh_antennas() {
        const T* weights = job.antenna_weights + slot * antennas;
        weigh(weights, channel, weighted.channel, count * known);
        channel = weighted.channel;
        for (int row = 0; row < job.rows; ++row) {
            weigh(weights, received[row], row_of(weighted, row), count);
            received[row] = row_of(weighted, row);
        }
    }

    // A weight of 0 also clears what is not finite.
    void weigh(const T* weights, const T* from, T* to, Index vectors) const {
        for (Index n = 0; n < vectors; ++n, from += 2 * antennas, to += 2 * antennas)
            for (int i = 0; i < 2 * antennas; ++i)
                to[i] = weights[i / 2] > 0 ? from[i] * weights[i / 2] : 0;
    }

    void whiten(Index first_block) {
        Whitener<T> whitener(antennas, 1, whitener_memory);
        for (int start = 0; start < count; start += BLOCK) {
            const T* matrix =
                job.whitener + 2 * (first_block + start / BLOCK) * antennas * antennas;
            Index at = start * subcarrier_size;
            whitener.vectors(matrix, BLOCK * known, [&](const T*& from, T*& to) {
                from = channel + at;
                to = whitened.channel + at;
                at += 2 * antennas;
            });
            int done = 0;
            whitener.vectors(matrix, job.rows * BLOCK, [&](const T*& from, T*& to) {
                const int row = done / BLOCK;
                const Index offset = 2 * Index(start + done % BLOCK) * antennas;
                from = received[row] + offset;
                to = row_of(whitened, row) + offset;
                ++done;
            });
        }
        channel = whitened.channel;
        for (int row = 0; row < job.rows; ++row) received[row] = row_of(whitened, row);
    }
};

}  // namespace
}  // namespace gm
