// The allocations that the native stages take together, each with its buffers; see stages.py.
#pragma once

#include <deque>

#include "binding.hpp"
#include "rules.hpp"

namespace gm {
namespace {

// What an entry costs the steps without vectors, as complex multiplications with them.
constexpr double work_per_entry = 60;

// The columns of `measures`, as in _workspace.py.
struct LayerMeasures {
    double valid, variance, power, delay, offset;
};

// Those of a Reception, and `measures`.
template <class T>
struct Results {
    T *symbols, *deviation, *channel, *weights;
    double *noise_power, *delay, *delay_spread, *offset, *doppler;
    LayerMeasures* measures;
};

// Deals out working memory, each part on a line of the cache. Without any it only measures.
struct Arena {
    static constexpr std::size_t line = 64;

    std::uintptr_t next;

    template <class X>
    void carve(X*& pointer, Index count) {
        next = (next + line - 1) / line * line;
        pointer = (X*)next;
        next += count * sizeof(X);
    }
};

// One allocation in a batch of slots. The arrays are the array code's, and begin with the slot.
template <class T>
struct Allocation {
    rules::Link link;
    Index slots;
    SlotGrid<T> grid;
    Descramblers<T> descramblers;
    const Plan<T>*linear_plan, *plan;
    Results<T> out;

    // PilotEstimates, and what each resource block adds to them
    T *values, *block_peaks;
    bool *heard, *hopeless, *dead, *unknown;
    double* peak;
    // Paths
    double *sample, *powers, *noise, *shift, *paths, *estimators;
    bool* structured;
    // Residuals
    T *filters, *residuals, *noise_weights;
    double *overlap, *in_window, *independent, *trace, *unweighted, *squares;
    Index* live;
    rules::AntennaPower* antenna_powers;
    rules::Moments* moments;
    bool* unequal;
    // The suppressors, and the pilots or the probes that went through them
    T *suppressors, *suppressed;
    // Smoothed and Estimate
    double *captured, *filtered_noise, *interpolation_error, *estimation_noise;
    rules::Cx* correlation;
    T* weights;
    // EqualizerInput and Detected
    double* level;
    T *sigma, *antenna_weights, *whitener, *symbols, *deviation;
    bool *coloured, *lost;
    // Track and VarianceCheck
    double units[MOST_LAYERS], tops[MOST_LAYERS];
    RowScores<T>* scores;
    double *phases, *slope, *factor, *added, *valid_sums;
    T* turns;
    rules::EvmSums* evm_sums;

    bool is_suppressed = false, is_weighted = false, is_whitened = false;
    bool per_axis = false;  // the deviation is complex

    // Each of these counts through all slots.
    Index blocks() const { return slots * link.blocks; }
    Index observations() const { return slots * link.observations; }
    Index layers() const { return slots * link.layers; }
    Index rows() const { return slots * link.rows; }
    Index elements() const { return rows() * link.subcarriers(); }

    // These are in reals.
    Index block_size() const { return 2 * Index(link.samples()) * link.antennas; }
    Index subcarrier_size() const { return 2 * Index(link.layers) * link.columns(); }
    Index matrix_size() const { return 2 * Index(link.antennas) * link.antennas; }
    Index weights_size() const { return 2 * layers() * link.symbols * link.occasions; }

    int window_rows() const { return BLOCK * link.window_blocks; }
    int tiles() const { return (link.subcarriers() - 1) / tile_width + 1; }
    int probes() const { return (link.subcarriers() - FIRST_PROBE - 1) / link.fading_stride + 1; }

    void carve(Arena& arena) {
        carve_estimation(arena);
        carve_noise(arena);
        carve_data(arena);
    }

    // Takes its part of arrays that hold every allocation's.
    void take(Results<T>& next) {
        out = next;
        const Index count = layers() * link.elements;
        next.symbols += 2 * count;
        next.deviation += plan->iterations ? 2 * count : count;
        next.channel += blocks() * BLOCK * subcarrier_size();
        next.weights += weights_size();
        next.noise_power += blocks();
        for (double** each : {&next.delay, &next.delay_spread, &next.offset, &next.doppler})
            *each += layers();
        next.measures += layers();
    }

  private:
    void carve_estimation(Arena& arena) {
        const Index pilots = link.window_pilots();
        const Index path_count = 2 * link.delays;
        arena.carve(values, blocks() * block_size());
        arena.carve(block_peaks, blocks());
        arena.carve(heard, blocks() * link.antennas);
        arena.carve(hopeless, blocks() * link.antennas);
        arena.carve(dead, slots * link.antennas);
        arena.carve(unknown, blocks());
        arena.carve(peak, slots);
        arena.carve(sample, observations() * pilots * pilots);
        arena.carve(powers, observations() * path_count);
        arena.carve(noise, observations());
        arena.carve(shift, observations());
        arena.carve(paths, observations() * pilots * path_count);
        arena.carve(estimators, observations() * path_count * pilots);
        arena.carve(structured, observations());
        const Index smoothers = layers() * 2 * rules::distance_count(link);
        arena.carve(filters, std::max(observations() * pilots, smoothers) * pilots);
        arena.carve(captured, layers() * window_rows());
        arena.carve(filtered_noise, layers() * window_rows());
        arena.carve(correlation, layers());
        arena.carve(weights, weights_size());
        arena.carve(interpolation_error, slots * link.symbols * window_rows());
        arena.carve(estimation_noise, slots * link.symbols * window_rows());
    }

    void carve_noise(Arena& arena) {
        arena.carve(residuals, blocks() * block_size());
        arena.carve(overlap, observations() * link.window_blocks);
        arena.carve(in_window, slots * link.window_blocks);
        arena.carve(independent, slots);
        arena.carve(antenna_powers, slots * link.sampled_blocks * link.antennas);
        arena.carve(noise_weights, slots * link.antennas);
        arena.carve(unequal, slots);
        arena.carve(trace, blocks());
        arena.carve(unweighted, blocks());
        arena.carve(squares, blocks());
        arena.carve(live, blocks());
        arena.carve(moments, blocks());
        arena.carve(level, blocks());
        arena.carve(antenna_weights, slots * link.antennas);
        arena.carve(coloured, blocks());
        // White noise leaves these untouched. The suppressors are done with before the whiteners.
        const Index of_pilots = link.sampled_windows() * link.window_blocks * block_size();
        const Index of_probes = probes() * subcarrier_size();
        arena.carve(suppressed, link.reject * slots * std::max(of_pilots, of_probes));
        arena.carve(whitener, link.reject * blocks() * matrix_size());
        suppressors = whitener;
    }

    void carve_data(Arena& arena) {
        const Index count = elements() * link.layers;
        const Index by_row = rows() * link.layers;
        arena.carve(sigma, elements());
        arena.carve(symbols, 2 * count);
        arena.carve(deviation, plan->iterations ? 2 * count : count);
        arena.carve(lost, elements());
        arena.carve(scores, by_row);
        arena.carve(phases, layers() * link.symbols);
        arena.carve(slope, layers());
        arena.carve(turns, 2 * by_row);
        arena.carve(evm_sums, by_row * tiles());
        arena.carve(factor, by_row * tiles());
        arena.carve(added, by_row * tiles());
        arena.carve(valid_sums, 2 * by_row);
    }
};

template <class T>
struct AllocationTable {
    const UplinkKernels<T>& kernels;
    const int limit;  // of threads
    Mending mending;
    std::deque<Allocation<T>> allocations;

    // Runs a kernel on the jobs that add(allocation, jobs) lists.
    template <class Work, class Add>
    void run(const Kernel<Work>& kernel, Add add) {
        JobList<Work> jobs(kernel);
        for (Allocation<T>& each : allocations) add(each, jobs);
        jobs.run(limit);
    }

    struct Items {
        Index count;
        double entries;  // in each
    };

    // Calls work(allocation, item) for each of items_of(allocation), on the threads.
    template <class ItemsOf, class Work>
    void for_each(ItemsOf items_of, Work work) {
        struct Job {
            Allocation<T>* allocation;
            const Work* work;
        };
        const Kernel<Job> kernel = {
            nullptr, [](const Job& job, Queue& items, void*) {
                for_each_claimed(items, [&](Index item) { (*job.work)(*job.allocation, item); });
            }};
        run(kernel, [&](Allocation<T>& each, JobList<Job>& jobs) {
            const Items items = items_of(each);
            jobs.add({&each, &work}, items.count, items.count * items.entries * work_per_entry);
        });
    }
};

}  // namespace
}  // namespace gm
