// Detection, on a table of allocations or on arrays; see _equalizer.py.
#pragma once

#include "nr/_native/allocation.hpp"

namespace gm {
namespace {

template <class T>
void add_equalization(JobList<EqualizeJob<T>>& jobs, const EqualizeJob<T>& job, Index slots) {
    const double size = job.plan.columns + 4;
    const double elements = double(slots) * job.rows * job.blocks * BLOCK;
    const Index stretches = (job.blocks + stretch_blocks - 1) / stretch_blocks;
    jobs.add(job, slots * stretches, elements * (job.plan.antennas + 4) * size * size);
}

// Whether a live antenna has a 0 where a resource block begins; see _dropouts.py.
template <class T>
bool may_have_dropouts(const Allocation<T>& each) {
    const rules::Link& link = each.link;
    bool found = false;
    for (Index row = 0; row < each.rows(); ++row) {
        const Index slot = row / link.rows;
        const bool* dead = each.dead + slot * link.antennas;
        const Index symbol = link.data_symbols[row % link.rows];
        const T* y =
            each.grid.data + 2 * (slot * each.grid.slot_stride + symbol * each.grid.symbol_stride);
        for (int block = 0; block < link.blocks; ++block, y += 2 * BLOCK * link.antennas)
            for (int m = 0; m < link.antennas; ++m)
                if (y[2 * m] == 0 && y[2 * m + 1] == 0 && !dead[m]) found = true;
    }
    return found;
}

// By the linear method; or by the nonlinear one, with the phases in the channel, for the
// allocations that have one. Expectation propagation is left to the caller. Returns the
// allocations that may have dropouts.
template <class T>
std::vector<int> equalize(AllocationTable<T>& table, bool is_linear) {
    std::vector<int> doubted;
    int number = -1;
    table.run(table.kernels.equalize, [&](Allocation<T>& each, auto& jobs) {
        ++number;
        const Plan<T>& plan = is_linear ? *each.linear_plan : *each.plan;
        if (!is_linear && !plan.orders) return;
        if (may_have_dropouts(each)) doubted.push_back(number);
        each.per_axis = plan.iterations;
        if (plan.iterations) return;
        EqualizeJob<T> job = {plan, each.grid};
        job.blocks = each.link.blocks;
        job.symbol_count = each.link.symbols;
        job.rows = each.link.rows;
        job.occasions = each.link.occasions;
        job.data_symbols = each.link.data_symbols;
        job.channel = each.out.channel;
        job.weights = is_linear ? each.weights : each.out.weights;
        job.sigma = each.sigma;
        job.antenna_weights = each.is_weighted ? each.antenna_weights : nullptr;
        job.whitener = each.is_whitened ? each.whitener : nullptr;
        job.coloured = each.coloured;
        job.symbols = each.symbols;
        job.deviation = each.deviation;
        job.lost = each.lost;
        add_equalization(jobs, job, each.slots);
    });
    return doubted;
}

template <class T>
void equalize_arrays(const std::string& isa, int limit, const BoundPlan<T>& plan, GridArray<T> grid,
                     Indices data_symbols, Complex<T> channel, Complex<T> weights,
                     Array<const T> sigma, Array<const T> antenna_weights, Complex<T> whitener,
                     Array<const bool> coloured, ComplexOut<T> symbols, Array<bool> lost,
                     Array<T> deviation) {
    EqualizeJob<T> job = {plan.plan(), slot_grid(grid)};
    job.blocks = channel.shape(1) / BLOCK;
    job.symbol_count = weights.shape(1);
    job.rows = data_symbols.size();
    job.occasions = channel.shape(3);
    job.data_symbols = data_symbols.data();
    job.channel = (const T*)channel.data();
    job.weights = (const T*)weights.data();
    job.sigma = sigma.data();
    job.antenna_weights = antenna_weights.data();
    job.whitener = (const T*)whitener.data();
    job.coloured = coloured.data();
    job.symbols = (T*)symbols.data();
    job.deviation = deviation.data();
    job.lost = lost.data();
    JobList<EqualizeJob<T>> jobs(uplink_for<T>(isa).equalize);
    add_equalization(jobs, job, grid.shape(0));
    jobs.run(limit);
}

}  // namespace
}  // namespace gm
