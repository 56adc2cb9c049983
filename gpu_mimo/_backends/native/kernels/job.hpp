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
    const int* orders;  // null for a linear method
    int iterations;
    const int* position;  // where each stream's column goes: the wanted ones last, in order
    T rank_tolerance, least_noise, least_sinr, hidden_rounding;
    T damping;
    int list_size;
    const std::uint16_t* labels;
    Geometry geometry;
};

struct Grid {
    Index g, a, f, b;
};

// Hands out [0, count) in runs of `step` to whichever worker asks next.
struct Queue {
    Index count, step, next;
};

static inline Index claim(Queue& queue) {
    return __atomic_fetch_add(&queue.next, queue.step, __ATOMIC_RELAXED);
}

template <class Work>
static inline __attribute__((always_inline)) void for_each_claimed(Queue& queue, Work work) {
    for (Index first; (first = claim(queue)) < queue.count;)
        for (Index i = first; i < first + queue.step && i < queue.count; ++i) work(i);
}

template <class Work>
struct Kernel {
    std::size_t (*bytes)(const Work&);  // of scratch, for each thread; null if it needs none
    void (*run)(const Work&, Queue& items, void* scratch);
};

// For the jobs of successive symbols, whose channels are mixes of the same ones at the pilots.
template <class T>
struct Interpolation {
    int pilots;
    const T* weights;  // (pilot, stream), complex
    void* kept;        // the pilots' channels, group after group, as the lanes hold them
    bool is_kept;      // by an earlier job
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
    const T* whitener;  // if given, it is applied on the way in; each serves `repeat` systems
    Index repeat;
    Interpolation<T> interpolation;  // with its `weights`, `channel` is (system, K, pilot, M)
};

template <class T>
struct DemapJob {
    Grid grid;
    int streams, bits;
    const T *symbols, *deviation;
    bool per_axis;  // the deviation is complex
    const bool* lost;
    T scale;
    T* llrs;  // one of these three is given
    std::int8_t* quantized;
    std::uint8_t* hard;
};

template <class T>
struct CovarianceJob {
    Index count;
    int antennas;
    T eps;
    const T* covariance;
    T* whitener;
    bool* skewed;
};

template <class T>
struct DiagonalJob {
    int antennas;
    const T* matrices;
    T* diagonals;
    bool* is_full;  // set as soon as any other entry is found, which ends the job
};

template <class T>
struct SoftJob {
    static constexpr int run_length = 16;  // vectors that a thread takes at a time
    Index vectors;
    int streams, bits;  // of an axis
    const T *levels, *prior;
    T largest_prior;
    // To soften:
    int antennas;
    const T *channel, *received;
    T least_variance;
    T *mean, *root, *scaled, *left;
    // For the extrinsic LLRs:
    const T *symbols, *deviation;
    T llr_limit;
    T* llrs;
};

template <class T>
struct WhitenJob {
    Grid grid, strides;  // those of `data`, in complex numbers
    int antennas, columns;
    Index pieces;  // that each system's vectors are split into
    const T *whitener, *data;
    T* out;
};

template <class T>
struct BackwardJob {
    Index count;
    int antennas, streams, vectors;
    T loading;  // 1 over the symbols' energy for MMSE, and 0 for ZF
    const T *channel, *received, *sigma;
    const T *estimates_gradient, *errors_gradient;  // the second summed over a system's vectors
    T *channel_gradient, *received_gradient;
    T* variance_gradient;  // null if it is not wanted
    bool* ordinary;
};

// The complex numbers that expectation propagation keeps of a system; see triangle.hpp.
static constexpr Index triangle_state(Index antennas, Index columns) {
    return antennas * (columns + 1) + columns * (columns + 1) / 2;
}

template <class T>
struct Kernels {
    int lanes;
    Geometry (*geometry)(Plan<T>);
    void (*run)(const Job<T>&, Queue& groups, void* scratch);
    void (*demap)(const DemapJob<T>&, Queue& vectors);
    std::size_t (*propagation_bytes)(const Plan<T>&);
    void (*triangularise)(const Job<T>&, Queue& groups, void* scratch);
    void (*propagate)(const Job<T>&, Queue& groups, void* scratch);
    std::size_t (*covariance_bytes)(int antennas);
    void (*factor_covariances)(const CovarianceJob<T>&, Queue& groups, void* scratch);
    void (*take_diagonals)(const DiagonalJob<T>&, Queue& matrices, void* scratch);
    std::size_t (*whiten_bytes)(int antennas, int columns);
    void (*whiten)(const WhitenJob<T>&, Queue& pieces, void* scratch);
    std::size_t (*staging_bytes)(const Job<T>&);
    std::size_t (*search_bytes)(const Plan<T>&);
    std::size_t (*backward_bytes)(const BackwardJob<T>&);
    void (*backward)(const BackwardJob<T>&, Queue& groups, void* scratch);
    void (*soft_pass)(const SoftJob<T>&, Queue& runs, void* scratch);
};

}  // namespace gm
