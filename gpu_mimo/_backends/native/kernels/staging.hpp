// Whitens channels and received vectors a group at a time, where they stay in the cache.
#pragma once

#include "group.hpp"
#include "whiten.hpp"

namespace gm {
namespace {

template <class T>
struct Staging {
    const Job<T>& job;
    const Geometry shape;
    const Index antennas, columns;
    Scratch scratch;
    Whitener<T> whitener;
    T* made;  // with room for the last lane to read past its rows

    Staging(const Job<T>& j, void* memory)
        : job(j),
          shape(j.plan.geometry),
          antennas(j.plan.antennas),
          columns(j.plan.columns),
          scratch{memory},
          whitener(antennas, columns,
                   room<Vec<T>>(j.whitener ? Whitener<T>::size(antennas, columns) : 0)),
          made(room<T>(j.whitener ? made_size() : 0)) {}

    Index made_size() const {
        const Index rows = antennas * shape.systems + shape.upper * shape.fold;
        return 2 * most<Index>(columns, batch) * rows + tile<T>;
    }

    template <class X>
    X* room(Index count) {
        X* pointer;
        scratch.carve(pointer, count);
        return pointer;
    }

    const T* whitener_of(Index system) const {
        return job.whitener + 2 * (system / job.repeat) * antennas * antennas;
    }

    // Point each lane at its rows of what was made: `size` reals for each system.
    void aim(const T** runs, Index size, Index row_length) const {
        for (int lane = 0; lane < width<T>; ++lane)
            runs[lane] =
                made + lane / shape.fold * size + lane % shape.fold * 2 * shape.upper * row_length;
    }

    void make_channels(const T** runs, const Index* system) {
        const Index size = 2 * antennas * columns;
        for (int s = 0; s < shape.systems; ++s) {
            const T* from = job.channel + system[s] * size;
            whitener.matrix(whitener_of(system[s]), from, made + s * size, from + size);
        }
        aim(runs, size, columns);
    }

    // Whiten `count` vectors of each system, where item(s, i) finds them. The i-th then lies i
    // vectors on from the runs.
    template <class Item>
    void make_vectors(const T** runs, const Index* system, int count, Item item) {
        for (int s = 0, end; s < shape.systems;) {
            const T* shared = whitener_of(system[s]);
            for (end = s + 1; end < shape.systems && whitener_of(system[end]) == shared;) ++end;
            whitener.vectors(shared, (end - s) * count, [&, i = 0](const T*& from, T*& to) mutable {
                from = job.received + 2 * item(s, i) * antennas;
                to = made + 2 * (s * count + i) * antennas;
                if (++i < count) return;
                i = 0;
                ++s;
            });
        }
        aim(runs, 2 * count * antennas, 1);
    }
};

template <class T>
std::size_t staging_bytes(const Job<T>& job) {
    return Staging<T>(job, nullptr).scratch.bytes;
}

}  // namespace
}  // namespace gm
