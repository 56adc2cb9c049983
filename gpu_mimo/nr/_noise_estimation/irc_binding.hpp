// The stages that measure noise and interference, on a table of allocations; see _irc.py.
#pragma once

#include "antennas.hpp"
#include "nr/_channel_estimation/estimation_binding.hpp"

namespace gm {
namespace {

template <class T>
void count_independent_samples(Allocation<T>& each, Index slot) {
    const rules::Link& link = each.link;
    const int blocks = link.window_blocks;
    double* in_window = each.in_window + slot * blocks;
    for (int block = 0; block < blocks; ++block) {
        const double* first = each.overlap + slot * link.observations * blocks + block;
        auto overlap_of = [&](int observation) { return first[observation * blocks]; };
        in_window[block] = link.independent_samples(rules::sum_of(link.observations, overlap_of));
    }
    each.independent[slot] =
        blocks / rules::sum_of(blocks, [&](int n) { return 1 / in_window[n]; });
}

// Notes a block's power, and then evens out the antennas' own noise in its residuals.
template <class T>
void weigh_residuals(Allocation<T>& each, Index block) {
    const int reals = 2 * each.link.antennas;
    const T* weights = each.noise_weights + block / each.link.blocks * each.link.antennas;
    T* residuals = each.residuals + block * each.block_size();
    double sum = 0;
    for (int sample = 0; sample < each.link.samples(); ++sample, residuals += reals) {
        for (int i = 0; i < reals; ++i) sum += residuals[i] * residuals[i];
        for (int i = 0; i < reals; ++i) residuals[i] *= weights[i / 2];
    }
    each.unweighted[block] = sum;
}

template <class T>
bool has_unequal_antennas(const Allocation<T>& each) {
    return std::count(each.unequal, each.unequal + each.slots, true);
}

// For those allocations that `is_due`.
template <class T, class IsDue>
void equalize_antennas(AllocationTable<T>& table, IsDue is_due) {
    using Items = typename AllocationTable<T>::Items;
    table.for_each(
        [&](const Allocation<T>& each) {
            const Index sampled = each.slots * each.link.sampled_blocks;
            return Items{is_due(each) && each.link.reject ? sampled : 0, each.block_size() / 2.0};
        },
        [](Allocation<T>& each, Index n) {
            const rules::Link& link = each.link;
            const int place = link.first_sampled + n % link.sampled_blocks * link.sampled_step;
            const Index block = n / link.sampled_blocks * link.blocks + place;
            measure_antennas(link, each.residuals + block * each.block_size(),
                             each.antenna_powers + n * link.antennas);
        });
    for (Allocation<T>& each : table.allocations) {
        const rules::Link& link = each.link;
        for (Index slot = 0; slot < each.slots && is_due(each); ++slot) {
            count_independent_samples(each, slot);
            const Index first = slot * link.antennas;
            std::fill_n(each.noise_weights + first, link.antennas, 1);
            each.unequal[slot] =
                link.reject &&
                weigh_antennas(link, each.antenna_powers + first * link.sampled_blocks,
                               each.independent[slot], each.noise_weights + first);
        }
    }
    table.for_each(
        [&](const Allocation<T>& each) {
            const bool is_unequal = is_due(each) && has_unequal_antennas(each);
            return Items{is_unequal ? each.blocks() : 0, each.block_size() / 2.0};
        },
        [](Allocation<T>& each, Index block) { weigh_residuals(each, block); });
}

// Writes the steadied field of each of a slot's Moments, times `scale`.
template <class T>
void steady(const Allocation<T>& each, Index slot, double rules::Moments::* field, double scale,
            double* out) {
    const int blocks = each.link.blocks;
    auto level = [&](int block) { return each.moments[slot * blocks + block].*field; };
    const double mean = rules::sum_of(blocks, level) / blocks + rules::tiny;
    auto distance = [&](int block) { return rules::squared(level(block) / mean - 1); };
    const auto steadying = rules::Steadying::from(each.link, each.independent[slot], mean,
                                                  rules::sum_of(blocks, distance));
    for (int block = 0; block < blocks; ++block)
        out[slot * blocks + block] = steadying.of(level(block)) * scale;
}

template <class T>
void judge_blocks(Allocation<T>& each) {
    const rules::Link& link = each.link;
    const double* unweighted = has_unequal_antennas(each) ? each.unweighted : each.trace;
    for (Index slot = 0; slot < each.slots; ++slot) {
        const double* in_window = each.in_window + slot * link.window_blocks;
        for (int block = 0; block < link.blocks; ++block) {
            const Index at = slot * link.blocks + block;
            const rules::PowerSums sums = {each.trace[at], unweighted[at], each.squares[at],
                                           double(each.live[at])};
            each.moments[at] = sums.moments(link.samples(), in_window[link.block_in_window(block)]);
            each.coloured[at] = each.moments[at].coloured;
        }
        const double data_scale = rules::squared(each.peak[slot]) * link.despreading_gain();
        steady(each, slot, &rules::Moments::power, data_scale, each.out.noise_power);
        steady(each, slot, &rules::Moments::level, 1, each.level);
    }
}

template <class T>
double power_work(Index blocks, const PowerJob<T>& job) {
    return double(blocks) * job.samples * job.antennas * (job.antennas / 2.0 + 4);
}

template <class T>
void estimate_noise(AllocationTable<T>& table, bool is_refit) {
    auto is_due = [=](const Allocation<T>& each) { return !is_refit || each.is_suppressed; };
    leave_residuals(table, is_refit);
    equalize_antennas(table, is_due);
    table.run(table.kernels.power_sums, [&](Allocation<T>& each, auto& jobs) {
        const PowerJob<T> job = {each.link.samples(), each.link.antennas, each.residuals,
                                 each.trace,          each.squares,       each.live};
        if (is_due(each)) jobs.add(job, each.blocks(), power_work(each.blocks(), job));
    });
    for (Allocation<T>& each : table.allocations)
        if (is_due(each)) judge_blocks(each);
}

// Shrinks what list(allocation, items) adds, which returns how many residuals an item has. Then it
// calls use(allocation, items), if there are any.
template <class T, class List, class Use>
void shrink(AllocationTable<T>& table, List list, Use use) {
    std::deque<std::vector<Shrinkage<T>>> kept;
    table.run(table.kernels.shrink, [&](Allocation<T>& each, auto& jobs) {
        std::vector<Shrinkage<T>>& items = kept.emplace_back();
        const int samples = each.link.reject ? list(each, items) : 0;
        if (items.empty()) return;
        const Index count = items.size();
        const double work = count * each.matrix_size() * (samples + 2.0 * each.link.antennas);
        jobs.add({samples, each.link.antennas, count, items.data()},
                 (count - 1) / table.kernels.lanes + 1, work);
    });
    for (std::size_t n = 0; n < kept.size(); ++n)
        if (!kept[n].empty()) use(table.allocations[n], kept[n]);
}

// Makes the identity of all of `count` matrices but the `kept`, which are in order.
template <class T>
void fill_identities(const Allocation<T>& each, Index count, const std::vector<T*>& kept) {
    auto next = kept.begin();
    for (Index n = 0; n < count; ++n) {
        T* matrix = each.whitener + n * each.matrix_size();
        if (next != kept.end() && *next == matrix) {
            ++next;
            continue;
        }
        std::fill_n(matrix, each.matrix_size(), 0);
        for (Index m = 0; m < each.link.antennas; ++m) matrix[2 * m * (each.link.antennas + 1)] = 1;
    }
}

// The windows that have a coloured block.
template <class T>
int list_suspected(const Allocation<T>& each, std::vector<Shrinkage<T>>& items) {
    const rules::Link& link = each.link;
    for (Index own = 0; own < each.slots * link.windows; ++own) {
        const Index slot = own / link.windows;
        const Index first = slot * link.blocks + link.window_start(own % link.windows);
        if (!std::memchr(each.coloured + first, true, link.window_blocks)) continue;
        const double samples = each.independent[slot] * link.window_blocks;
        items.push_back({each.residuals + first * each.block_size(), samples,
                         SUPPRESSOR_LOADING * link.antennas / samples,
                         each.suppressors + own * each.matrix_size()});
    }
    return link.samples() * link.window_blocks;
}

template <class T>
void weigh_suppressors(Allocation<T>& each) {
    const Index antennas = each.link.antennas;
    for (Index row = 0; row < each.slots * each.link.windows * antennas; ++row) {
        const Index slot = row / antennas / each.link.windows;
        const T weight = each.noise_weights[slot * antennas + row % antennas];
        T* entries = each.suppressors + 2 * row * antennas;
        for (Index i = 0; i < 2 * antennas; ++i) entries[i] *= weight;
    }
}

// Returns whether any allocation has some.
template <class T>
bool find_suppressors(AllocationTable<T>& table) {
    shrink(table, list_suspected<T>, [](Allocation<T>& each, const auto& items) {
        std::vector<T*> strong;
        for (const Shrinkage<T>& item : items)
            if (item.coloured && item.floor * STRONG_INTERFERER < 1)
                strong.push_back(item.whitener);
        each.is_suppressed = !strong.empty();
        if (each.is_suppressed) fill_identities(each, each.slots * each.link.windows, strong);
    });
    bool has_any = false;
    for (Allocation<T>& each : table.allocations) {
        if (has_unequal_antennas(each)) {
            if (!each.is_suppressed) fill_identities(each, each.slots * each.link.windows, {});
            weigh_suppressors(each);
            each.is_suppressed = true;
        }
        has_any |= each.is_suppressed;
    }
    return has_any;
}

template <class T>
int list_coloured(const Allocation<T>& each, std::vector<Shrinkage<T>>& items) {
    const rules::Link& link = each.link;
    for (Index block = 0; block < each.blocks(); ++block) {
        if (!each.coloured[block]) continue;
        const Index place = block / link.blocks * link.window_blocks;
        const double samples = each.in_window[place + link.block_in_window(block % link.blocks)];
        items.push_back({each.residuals + block * each.block_size(), samples, 0,
                         each.whitener + block * each.matrix_size()});
    }
    return link.samples();
}

// Of one of the rows of all slots; see `noise_deviation` in _channel_estimation/_estimator.py.
template <class T>
void set_deviations(Allocation<T>& each, Index row) {
    const rules::Link& link = each.link;
    const Index slot = row / link.rows;
    const Index line = slot * link.symbols + link.data_symbols[row % link.rows];
    const double peak = each.peak[slot];
    T* sigma = each.sigma + row * link.subcarriers();
    for (int block = 0; block < link.blocks; ++block, sigma += BLOCK) {
        const Index at = slot * link.blocks + block;
        const double level = each.unknown[at] ? NAN : each.level[at] * link.despreading_gain();
        const Index first = line * each.window_rows() + BLOCK * link.block_in_window(block);
        const double* noise = each.estimation_noise + first;
        const double* error = each.interpolation_error + first;
        for (int i = 0; i < BLOCK; ++i) sigma[i] = sqrt(level * (1 + noise[i]) + error[i]) * peak;
    }
}

template <class T>
void whiten(AllocationTable<T>& table) {
    using Items = typename AllocationTable<T>::Items;
    shrink(table, list_coloured<T>, [](Allocation<T>& each, const auto& items) {
        std::vector<T*> kept;
        for (const Shrinkage<T>& item : items) {
            const Index block = (item.whitener - each.whitener) / each.matrix_size();
            each.level[block] = each.moments[block].level / item.gain;
            kept.push_back(item.whitener);
        }
        fill_identities(each, each.blocks(), kept);
        each.is_whitened = true;
    });
    for (Allocation<T>& each : table.allocations) {
        each.is_weighted = has_unequal_antennas(each);
        for (Index m = 0; m < each.slots * each.link.antennas; ++m) {
            each.antenna_weights[m] = each.dead[m] ? 0 : each.noise_weights[m];
            each.is_weighted |= each.dead[m];
        }
    }
    table.for_each(
        [](const Allocation<T>& each) { return Items{each.rows(), each.link.subcarriers() / 4.0}; },
        [](Allocation<T>& each, Index row) { set_deviations(each, row); });
}

}  // namespace
}  // namespace gm
