// Detects a slot's data; see nr/_equalizer.py. A stretch of a few resource blocks is weighted,
// whitened, interpolated and detected on all symbols while it is in the cache.
#pragma once

#include "uplink_pilots.hpp"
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

    // The stretch as a batch of its own: (row, subcarrier), and (subcarrier, DMRS) for the channel.
    struct Buffers {
        T *received, *channel;
    } weighted, whitened;
    T *sigma, *symbols, *deviation;
    bool* lost;
    Vec<T>* whitener_memory;
    char* detector_memory;

  public:
    Scratch scratch;

    StretchEqualizer(const EqualizeJob<T>& j, void* memory) : job(j), scratch{memory} {
        const Index vectors = Index(job.rows) * widest;
        const Job<T> largest = detection(0, widest, nullptr, nullptr);
        scratch.carve(detector_memory, job.plan.geometry.scratch_bytes + staging_bytes(largest));
        scratch.carve(weighted.received, 2 * vectors * antennas);
        scratch.carve(weighted.channel, job.antenna_weights ? widest * subcarrier_size : 0);
        scratch.carve(whitened.received, job.whitener ? 2 * vectors * antennas : 0);
        scratch.carve(whitened.channel, job.whitener ? widest * subcarrier_size : 0);
        scratch.carve(whitener_memory, job.whitener ? Whitener<T>::size(antennas, layers) : 0);
        scratch.carve(sigma, vectors);
        scratch.carve(symbols, 2 * vectors * layers);
        scratch.carve(deviation, vectors * layers);
        scratch.carve(lost, vectors);
    }

    void run(Index slot, int first_block) {
        const Index first = Index(first_block) * block_width;
        const int count = least<Index>(widest, subcarriers - first);
        const T* channel = job.channel + (slot * subcarriers + first) * subcarrier_size;
        const T* received = weighted.received;
        fetch(slot, first, count);
        if (job.antenna_weights) {
            const T* weights = job.antenna_weights + slot * antennas;
            weigh(weights, channel, weighted.channel, count * job.occasions, layers);
            weigh(weights, received, weighted.received, count * job.rows, 1);
            channel = weighted.channel;
        }
        if (is_coloured(slot * job.blocks + first_block, count / block_width)) {
            whiten(slot * job.blocks + first_block, count, channel);
            channel = whitened.channel;
            received = whitened.received;
        }
        const Job<T> batch = detection(slot, count, channel, received);
        const Index groups = ceil_div<Index>(job.rows * count, job.plan.geometry.systems);
        Queue all = {groups, groups, 0};
        std::memset(lost, 0, job.rows * count);
        gm::run(batch, all, detector_memory);
        deliver(slot, first, count);
    }

  private:
    Job<T> detection(Index slot, int count, const T* channel, const T* received) const {
        Job<T> batch = {};
        batch.plan = job.plan;
        batch.grid = {1, 1, Index(job.rows) * count, 1};
        batch.copies = 1;
        const T* weights = job.weights + 2 * slot * job.rows * job.occasions * layers;
        batch.interpolation = {job.rows, count, job.occasions, antennas, layers, channel, weights};
        if (!channel) return batch;  // it is only to be measured
        batch.channel = channel;
        batch.received = received;
        batch.sigma = sigma;
        batch.symbols = symbols;
        batch.deviation = deviation;
        batch.lost = lost;
        return batch;
    }

    bool is_coloured(Index first_block, int blocks) const {
        return job.whitener && std::memchr(job.coloured + first_block, true, blocks);
    }

    void fetch(Index slot, Index first, int count) const {
        for (int row = 0; row < job.rows; ++row) {
            std::memcpy(weighted.received + 2 * Index(row) * count * antennas,
                        element_of(job.grid, slot, job.data_symbols[row], first),
                        2 * sizeof(T) * count * antennas);
            std::memcpy(sigma + row * count,
                        job.sigma + (slot * job.rows + row) * subcarriers + first,
                        sizeof(T) * count);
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

    void whiten(Index first_block, int count, const T* channel) const {
        Whitener<T> whitener(antennas, layers, whitener_memory);
        for (int first = 0; first < count; first += block_width) {
            const T* matrix =
                job.whitener + 2 * (first_block + first / block_width) * antennas * antennas;
            for (int n = first * job.occasions; n < (first + block_width) * job.occasions; ++n) {
                const T* from = channel + n * matrix_size;
                whitener.matrix(matrix, from, whitened.channel + n * matrix_size,
                                from + matrix_size);
            }
            int done = 0;
            whitener.vectors(matrix, job.rows * block_width, [&](const T*& from, T*& to) {
                const Index vector = done / block_width * count + first + done % block_width;
                from = weighted.received + 2 * vector * antennas;
                to = whitened.received + 2 * vector * antennas;
                ++done;
            });
        }
    }

    void deliver(Index slot, Index first, int count) const {
        for (int row = 0; row < job.rows; ++row) {
            const Index to = (slot * job.rows + row) * subcarriers + first;
            const Index from = Index(row) * count;
            std::memcpy(job.symbols + 2 * to * layers, symbols + 2 * from * layers,
                        2 * sizeof(T) * count * layers);
            std::memcpy(job.deviation + to * layers, deviation + from * layers,
                        sizeof(T) * count * layers);
            std::memcpy(job.lost + to, lost + from, count);
        }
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
