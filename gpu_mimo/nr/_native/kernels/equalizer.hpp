// Detects a slot's data; see nr/_data/_equalizer.py. A stretch of a few resource blocks is
// weighted, whitened, interpolated and detected on all symbols while it is in the cache.
#pragma once

#include "pilots.hpp"
#include "worker.hpp"

namespace gm {
namespace {

template <class T>
class StretchEqualizer {
    static constexpr int widest = stretch_blocks * block_width;

    const EqualizeJob<T>& job;
    const int antennas = job.plan.antennas;
    const int layers = job.plan.columns;
    const Index matrix_size = 2 * Index(antennas) * layers;
    const Index subcarrier_size = job.occasions * matrix_size;
    const Index subcarriers = Index(job.blocks) * block_width;

    // Received vectors as (row, subcarrier), and channels as (subcarrier, DMRS).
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
    const T* received[most_symbols] = {};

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
        scratch.carve(whitener_memory, job.whitener ? Whitener<T>::size(antennas, layers) : 0);
    }

    void run(Index slot_index, int first_block) {
        slot = slot_index;
        first = Index(first_block) * block_width;
        count = least<Index>(widest, subcarriers - first);
        channel = job.channel + (slot * subcarriers + first) * subcarrier_size;
        for (int row = 0; row < job.rows; ++row)
            received[row] = element_of(job.grid, slot, job.data_symbols[row], first);

        if (job.antenna_weights) weigh_antennas();
        const Index block = slot * job.blocks + first_block;
        if (job.whitener && std::memchr(job.coloured + block, true, count / block_width))
            whiten(block);
        for (int row = 0; row < job.rows; ++row) detect(row);
    }

  private:
    T* row_of(const Buffers& buffers, int row) const {
        return buffers.received + 2 * Index(row) * count * antennas;
    }

    void detect(int row) const {
        const Index symbol = slot * job.rows + row;
        const Index at = symbol * subcarriers + first;
        Job<T> batch = {};
        batch.plan = job.plan;
        batch.grid = {1, 1, count, 1};
        batch.copies = 1;
        batch.channel = channel;
        batch.interpolation.pilots = job.occasions;
        batch.interpolation.weights = job.weights + 2 * symbol * job.occasions * layers;
        batch.interpolation.kept = kept_channels;
        batch.interpolation.is_kept = row > 0;
        batch.received = received[row];
        batch.sigma = job.sigma + at;
        batch.symbols = job.symbols + 2 * at * layers;
        batch.deviation = job.deviation + at * layers;
        batch.lost = job.lost + at;
        std::memset(batch.lost, 0, count);
        const Index groups = ceil_div(count, job.plan.geometry.systems);
        Queue all = {groups, groups, 0};
        gm::run(batch, all, detector_memory);
    }

    void weigh_antennas() {
        const T* weights = job.antenna_weights + slot * antennas;
        weigh(weights, channel, weighted.channel, count * job.occasions, layers);
        channel = weighted.channel;
        for (int row = 0; row < job.rows; ++row) {
            weigh(weights, received[row], row_of(weighted, row), count, 1);
            received[row] = row_of(weighted, row);
        }
    }

    // A weight of 0 also clears what is not finite.
    void weigh(const T* weights, const T* from, T* to, int matrices, int columns) const {
        for (int n = 0; n < matrices; ++n) {
            for (int m = 0; m < antennas; ++m) {
                const Index row = 2 * (Index(n) * antennas + m) * columns;
                for (Index i = row; i < row + 2 * columns; ++i)
                    to[i] = weights[m] > 0 ? from[i] * weights[m] : 0;
            }
        }
    }

    void whiten(Index first_block) {
        Whitener<T> whitener(antennas, layers, whitener_memory);
        for (int start = 0; start < count; start += block_width) {
            const T* matrix =
                job.whitener + 2 * (first_block + start / block_width) * antennas * antennas;
            for (int n = start * job.occasions; n < (start + block_width) * job.occasions; ++n) {
                const T* from = channel + n * matrix_size;
                whitener.matrix(matrix, from, whitened.channel + n * matrix_size,
                                from + matrix_size);
            }
            int done = 0;
            whitener.vectors(matrix, job.rows * block_width, [&](const T*& from, T*& to) {
                const int row = done / block_width;
                const Index offset = 2 * Index(start + done % block_width) * antennas;
                from = received[row] + offset;
                to = row_of(whitened, row) + offset;
                ++done;
            });
        }
        channel = whitened.channel;
        for (int row = 0; row < job.rows; ++row) received[row] = row_of(whitened, row);
    }
};

template <class T>
std::size_t equalize_bytes(const EqualizeJob<T>& job) {
    return StretchEqualizer<T>(job, nullptr).scratch.bytes;
}

template <class T>
void equalize(const EqualizeJob<T>& job, Queue& stretches, void* scratch) {
    const FlushToZero flush;
    StretchEqualizer<T> equalizer(job, scratch);
    const int per_slot = ceil_div(job.blocks, stretch_blocks);
    for_each_claimed(stretches,
                     [&](Index n) { equalizer.run(n / per_slot, n % per_slot * stretch_blocks); });
}

}  // namespace
}  // namespace gm
