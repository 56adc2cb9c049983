// What the binding hands to the kernels. The arrays are those of _core/backend.py, complex ones as
// interleaved reals. Plain data only: this header is compiled once per instruction set.
#pragma once

#include <cstddef>
#include <cstdint>

namespace gm {

using Index = std::int64_t;

// How systems lie in vector registers; see group.hpp.
struct Geometry {
    int fold;        // lanes that share one system
    int systems;     // systems per vector
    int upper;       // vectors that hold a column's antenna entries
    int lower;       // vectors that hold its entries in the diagonal block
    int stride;      // from one column to the next
    int state_size;  // vectors that a prepared group keeps
    std::size_t scratch_bytes;
};

template <class T>
struct Plan {
    int antennas, columns, outputs;
    bool mmse;
    int sic_bits;
    const int* position;  // where each stream's column goes: the wanted ones last, in order
    T rank_tolerance, least_noise, least_sinr;
    Geometry geometry;
};

struct Grid {
    Index g, a, f, b;
};

// Hands out [0, count) in runs of `step` to whichever worker asks next.
struct Queue {
    Index count, step, next;
};

template <class T>
struct Job {
    Plan<T> plan;
    Grid grid;
    Index copies;  // lanes that each system is repeated over, each with a share of its vectors
    const T *channel, *sigma, *weights;
    bool one_sigma, one_weights;
    T *deviation, *state_out;
    const T *state_in, *received;
    T* symbols;
    bool* lost;
};

template <class T>
struct DemapJob {
    Grid grid;
    int streams, bits;
    const T *symbols, *deviation;
    const bool* lost;
    T* llrs;
    std::uint8_t* hard;
};

template <class T>
struct Kernels {
    Geometry (*geometry)(int antennas, int columns);
    void (*run)(const Job<T>&, Queue& groups, void* scratch);
    void (*demap)(const DemapJob<T>&, Queue& vectors);
};

struct InstructionSet {
    const char* name;
    Kernels<float> single;
    Kernels<double> twice;
};

extern const InstructionSet portable, avx2, avx512;

}  // namespace gm
