// The stages from pilots to a channel, on a table of allocations; see _chain.py.
#pragma once

#include "nr/_native/allocation.hpp"
#include "time_interpolation.hpp"

namespace gm {
namespace {

// Of a product that leaves so many doubles from a window's pilots.
double work_on(const rules::Link& link, Index entries) {
    return double(entries) * link.window_pilots() / 2;
}

// From what each resource block of a slot showed.
template <class T>
void sum_up_pilots(Allocation<T>& each, Index slot) {
    const int antennas = each.link.antennas;
    const Index first = slot * each.link.blocks;
    const Index end = first + each.link.blocks;
    const T peak = *std::max_element(each.block_peaks + first, each.block_peaks + end);
    each.peak[slot] = std::max(peak, std::numeric_limits<T>::min());
    bool* dead = each.dead + slot * antennas;
    std::fill_n(dead, antennas, true);
    for (Index block = first; block < end; ++block)
        for (int m = 0; m < antennas; ++m) dead[m] &= !each.heard[block * antennas + m];
    for (Index block = first; block < end; ++block) {
        bool is_unknown = false;
        for (int m = 0; m < antennas; ++m)
            is_unknown |= each.hopeless[block * antennas + m] & !dead[m];
        each.unknown[block] = is_unknown;
    }
}

template <class T>
void estimate_pilots(AllocationTable<T>& table) {
    table.run(table.kernels.estimate_pilots, [&](Allocation<T>& each, auto& jobs) {
        std::fill_n(each.heard, each.blocks() * each.link.antennas, false);
        std::fill_n(each.hopeless, each.blocks() * each.link.antennas, false);
        const PilotJob<T> job = {&each.link,  each.grid,        each.descramblers, table.mending,
                                 each.values, each.block_peaks, each.heard,        each.hopeless};
        jobs.add(job, each.blocks(), 4.0 * each.blocks() * each.block_size());
    });
    for (Allocation<T>& each : table.allocations)
        for (Index slot = 0; slot < each.slots; ++slot) sum_up_pilots(each, slot);
}

// Takes runs of vectors through their windows' suppressors, to `suppressed`. list(allocation, slot,
// add) calls add(window, first vector) for each run, and returns how many vectors one has.
template <class T, class List>
void suppress(AllocationTable<T>& table, List list) {
    std::deque<std::vector<VectorRun<T>>> kept;
    table.run(table.kernels.suppress, [&](Allocation<T>& each, auto& jobs) {
        if (!each.is_suppressed) return;
        std::vector<VectorRun<T>>& runs = kept.emplace_back();
        int vectors = 0;
        for (Index slot = 0; slot < each.slots; ++slot) {
            vectors = list(each, slot, [&](int window, const T* from) {
                const Index own = slot * each.link.windows + window;
                runs.push_back({each.suppressors + own * each.matrix_size(), from, nullptr});
            });
        }
        for (std::size_t n = 0; n < runs.size(); ++n)
            runs[n].to = each.suppressed + 2 * n * vectors * each.link.antennas;
        const double work = double(runs.size()) * vectors * each.matrix_size() / 4;
        jobs.add({vectors, each.link.antennas, runs.data()}, runs.size(), work);
    });
}

// The second fit, `is_refit`, is only for the allocations that have suppressors.
template <class T>
void fit_pdp(AllocationTable<T>& table, bool is_refit) {
    suppress(table, [](const Allocation<T>& each, Index slot, auto add) {
        const rules::Link& link = each.link;
        for (int window = 0; window < link.windows; window += link.window_stride) {
            const Index block = slot * link.blocks + link.window_start(window);
            add(window, each.values + block * each.block_size());
        }
        return link.window_blocks * link.samples();
    });
    table.run(table.kernels.correlate, [&](Allocation<T>& each, auto& jobs) {
        if (is_refit && !each.is_suppressed) return;
        const T* values = is_refit ? each.suppressed : each.values;
        const Index entries = each.observations() * each.link.window_pilots();
        jobs.add({&each.link, values, is_refit, each.peak, each.sample}, each.observations(),
                 work_on(each.link, entries) * each.link.snapshots / 2);
    });
    table.run(table.kernels.fit_pdp, [&](Allocation<T>& each, auto& jobs) {
        if (is_refit && !each.is_suppressed) return;
        const PdpJob job = {&each.link, each.sample, each.powers,     each.noise,
                            each.shift, each.paths,  each.estimators, each.structured};
        const Index paths = each.observations() * each.link.window_pilots() * 2 * each.link.delays;
        const double products = 4 * ITERATIONS;
        jobs.add(job, each.observations(), products * work_on(each.link, paths));
    });
}

// Residuals are over the `peak`. Without one, the filters are the layers'.
template <class T>
void add_filter(JobList<FilterJob<T>>& jobs, Allocation<T>& each, const double* peak, T* out) {
    const Index size = peak ? each.block_size() : BLOCK * each.subcarrier_size();
    jobs.add({&each.link, each.filters, each.values, peak, out},
             each.observations() * each.link.windows, work_on(each.link, each.blocks() * size / 2));
}

template <class T>
void leave_residuals(AllocationTable<T>& table, bool is_refit) {
    table.run(table.kernels.design_residuals, [&](Allocation<T>& each, auto& jobs) {
        if (is_refit && !each.is_suppressed) return;
        const Index paths = each.observations() * each.link.window_pilots() * 2 * each.link.delays;
        jobs.add({&each.link, each.paths, each.estimators, each.filters, each.overlap},
                 each.observations(), work_on(each.link, paths));
    });
    table.run(table.kernels.filter, [&](Allocation<T>& each, auto& jobs) {
        if (!is_refit || each.is_suppressed) add_filter(jobs, each, each.peak, each.residuals);
    });
}

template <class T>
void smooth(AllocationTable<T>& table) {
    table.run(table.kernels.design_smoother, [&](Allocation<T>& each, auto& jobs) {
        const SmootherDesignJob<T> job = {&each.link,   each.powers,   each.noise,
                                          each.shift,   each.paths,    each.estimators,
                                          each.filters, each.captured, each.filtered_noise};
        const Index entries = each.layers() * each.window_rows() * each.link.window_pilots();
        jobs.add(job, each.layers(), 2 * work_on(each.link, entries));
    });
    table.run(table.kernels.filter, [&](Allocation<T>& each, auto& jobs) {
        add_filter<T>(jobs, each, nullptr, each.out.channel);
    });
}

// Of one of the layers of all slots. It is measured where the profile was: past the suppressors.
template <class T>
void correlate_dmrs(Allocation<T>& each, Index own) {
    const rules::Link& link = each.link;
    const Index slot = own / link.layers;
    const Index first_probe = slot * link.subcarriers() + FIRST_PROBE;
    const T* first = each.out.channel + first_probe * each.subcarrier_size();
    Index pitch = link.fading_stride * each.subcarrier_size();
    if (each.is_suppressed) {
        first = each.suppressed + slot * each.probes() * each.subcarrier_size();
        pitch = each.subcarrier_size();
    }
    first += 2 * (own % link.layers) * link.columns();
    const double* noise = each.filtered_noise + own * each.window_rows();
    const rules::Fading sums = measure_fading(link, first, pitch, 1 / each.peak[slot], noise);
    each.correlation[own] = rules::correlation_of(link, sums, 1);
}

template <class T>
void interpolate_slot(Allocation<T>& each, Index slot) {
    TimeInterpolator<T> interpolator = {each.link, each.powers, each.noise, each.shift,
                                        each.structured};
    interpolator.moments = each.moments;
    interpolator.independent = each.independent;
    interpolator.captured = each.captured;
    interpolator.filtered_noise = each.filtered_noise;
    interpolator.correlation = each.correlation;
    interpolator.weights = each.weights;
    interpolator.interpolation_error = each.interpolation_error;
    interpolator.estimation_noise = each.estimation_noise;
    interpolator.delay = each.out.delay;
    interpolator.delay_spread = each.out.delay_spread;
    interpolator.offset = each.out.offset;
    interpolator.doppler = each.out.doppler;
    interpolator.run(slot);
}

template <class T>
void interpolate_in_time(AllocationTable<T>& table) {
    using Items = typename AllocationTable<T>::Items;
    suppress(table, [](const Allocation<T>& each, Index slot, auto add) {
        const rules::Link& link = each.link;
        for (int probe = FIRST_PROBE; probe < link.subcarriers(); probe += link.fading_stride) {
            const Index subcarrier = slot * link.subcarriers() + probe;
            add(link.owner_of(probe / BLOCK),
                each.out.channel + subcarrier * each.subcarrier_size());
        }
        return link.layers * link.occasions;
    });
    table.for_each(
        [](const Allocation<T>& each) {
            return Items{each.layers(), double(each.probes()) * each.link.columns()};
        },
        [](Allocation<T>& each, Index own) { correlate_dmrs(each, own); });
    table.for_each(
        [](const Allocation<T>& each) {
            const rules::Link& link = each.link;
            return Items{each.slots, double(link.symbols) * each.window_rows() * link.layers};
        },
        [](Allocation<T>& each, Index slot) { interpolate_slot(each, slot); });
}

}  // namespace
}  // namespace gm
