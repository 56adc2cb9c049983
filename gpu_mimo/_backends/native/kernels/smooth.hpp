// Filters windows of pilots into channels; see `smooth` in _core/backend.py.
#pragma once

#include "product.hpp"

namespace gm {
namespace {

// Only the rows that a window is used for are worked out, `chunk` at a time for all layers, and
// then woven together while they are in the cache.
template <class T>
struct Smoothing {
    static constexpr int chunk = 2 * product_rows;

    const SmoothingJob<T>& job;
    const Index packed_size = Packed<T>::size(job.pilots, job.columns);
    const int pitch = ceil_div(2 * job.columns, width<T>);
    Vec<T>*packed, *rows;
    Scratch scratch;

    Smoothing(const SmoothingJob<T>& j, void* memory) : job(j), scratch{memory} {
        scratch.carve(packed, job.observations * packed_size);
        scratch.carve(rows, Index(chunk) * job.layers * pitch);
    }

    Packed<T> snapshots(int observation) const {
        return {packed + observation * packed_size, job.pilots, job.columns};
    }

    void run(Index slot, int window) const {
        const Index reals = 2 * Index(job.pilots) * job.columns;
        for (int o = 0; o < job.observations; ++o)
            snapshots(o).fill(
                job.snapshots + ((slot * job.observations + o) * job.windows + window) * reals,
                false);
        auto is_mine = [&](int f) {
            return f < job.subcarriers && job.places[f] / job.rows == window;
        };
        for (int f = 0, count; f < job.subcarriers; f += most(count, 1)) {
            for (count = 0; count < chunk && is_mine(f + count);) ++count;
            for (int k = 0; k < job.layers; ++k)
                for (int first = 0; first < count; first += product_rows)
                    filter(slot, k, f, first, count);
            T* __restrict out =
                job.out + 2 * (slot * job.subcarriers + f) * job.columns * job.layers;
            for (int r = 0; r < count; ++r)
                weave(rows + r * job.layers * pitch, out + 2 * Index(r) * job.columns * job.layers);
        }
    }

    void weave(const Vec<T>* from, T* __restrict out) const {
        const int layers = job.layers, columns = job.columns, step = pitch * width<T>;
        if (layers == 1) return (void)std::memcpy(out, from, 2 * columns * sizeof(T));
        for (const T *x = (const T*)from, *end = x + 2 * columns; x < end; x += 2) {
            _Pragma("GCC unroll 4") for (int k = 0; k < layers; ++k, out += 2)
                std::memcpy(out, x + k * step, 2 * sizeof(T));
        }
    }

    void filter(Index slot, int k, int f, int first, int count) const {
        const T* filters = job.filters + 2 * (slot * job.layers + k) * job.rows * job.pilots;
        LeftRows<T> left = {{}, 2, 1, (std::uintptr_t)packed};
        for (int r = 0; r < product_rows; ++r)
            left.rows[r] =
                filters + 2 * (job.places[f + least(first + r, count - 1)] % job.rows) * job.pilots;
        multiply(
            left, snapshots(job.sources[k]), [&](int) { return job.pilots; },
            [&](int r, int v, Vec<T> x) { rows[((first + r) * job.layers + k) * pitch + v] = x; });
    }
};

template <class T>
std::size_t smoothing_bytes(const SmoothingJob<T>& job) {
    return Smoothing<T>(job, nullptr).scratch.bytes;
}

template <class T>
void smooth(const SmoothingJob<T>& job, Queue& windows, void* scratch) {
    const FlushToZero flush;
    const Smoothing<T> work(job, scratch);
    for_each_claimed(windows, [&](Index n) { work.run(n / job.windows, n % job.windows); });
}

}  // namespace
}  // namespace gm
