// The stages that correct the gain and follow the phase, on a table of allocations; see _gain.py
// and _cpe.py.
#pragma once

#include "cpe_search.hpp"
#include "nr/_native/allocation.hpp"

namespace gm {
namespace {

// What a probe costs at each angle that the tracker tries, in complex multiplications.
constexpr double work_per_angle = 6;

template <class T>
Detections<T> detections_of(const Allocation<T>& each) {
    const rules::Link& link = each.link;
    return {link.rows,      link.subcarriers(), link.layers,     each.per_axis, each.symbols,
            each.deviation, each.lost,          link.data_masks, each.units,    each.tops};
}

// One layer of one slot.
template <class T>
struct SlotLayer {
    Allocation<T>& each;
    const Index own;  // among those of all slots
    const rules::Link& link = each.link;
    const Index slot = own / link.layers;
    const int layer = own % link.layers;

    // Its places in arrays of (slot, row, layer), and of (slot, symbol, layer).
    Index in_row(int row) const { return (slot * link.rows + row) * link.layers + layer; }
    Index in_symbol(int symbol) const {
        return (slot * link.symbols + symbol) * link.layers + layer;
    }

    template <class Use>
    void for_each_probe(int row, Use use) const {
        const Detections<T> all = detections_of(each);
        const RowReader<T> reader(all, slot * link.rows + row, layer);
        for (int subcarrier = 0; subcarrier < all.subcarriers; subcarrier += link.phase_stride)
            use(reader.at(subcarrier));
    }

    // Writes the interpolation's weights, each times factor_of(its symbol).
    template <class FactorOf>
    void scale_weights(T* to, FactorOf factor_of) const {
        for (int symbol = 0; symbol < link.symbols; ++symbol) {
            const rules::Cx factor = factor_of(symbol);
            for (int d = 0; d < link.occasions; ++d) {
                const Index line = (slot * link.symbols + symbol) * link.occasions + d;
                const Index at = 2 * (line * link.layers + layer);
                const rules::Cx weight = rules::Cx{each.weights[at], each.weights[at + 1]} * factor;
                to[at] = weight.re;
                to[at + 1] = weight.im;
            }
        }
    }
};

// Calls work(SlotLayer) for every layer, which takes so many entries for each of its probes.
template <class T, class Work>
void for_each_layer(AllocationTable<T>& table, double entries, Work work) {
    using Items = typename AllocationTable<T>::Items;
    table.for_each(
        [=](const Allocation<T>& each) {
            const int probes = each.link.rows * each.link.subcarriers() / each.link.phase_stride;
            return Items{each.layers(), entries * probes};
        },
        [=](Allocation<T>& each, Index own) { work(SlotLayer<T>{each, own}); });
}

template <class T>
double gain_of(const SlotLayer<T>& mine) {
    const int rows = mine.link.rows;
    rules::Loudness whole = {};
    double levels[MOST_SYMBOLS];
    for (int row = 0; row < rows; ++row) {
        rules::Loudness sums = {};
        mine.for_each_probe(row, [&](const Symbol<T>& probe) {
            sums.add(rules::power({probe.re, probe.im}), probe.variance);
        });
        levels[row] = sums.level();
        whole.size += sums.size;
        whole.energy += sums.energy;
        whole.squared_energy += sums.squared_energy;
    }
    std::partial_sort(levels, levels + rows / 2 + 1, levels + rows);
    const double median = (levels[(rows - 1) / 2] + levels[rows / 2]) / 2;
    return rules::gain_of(median, whole, mine.link.tops[mine.layer]);
}

template <class T>
void correct_gain(AllocationTable<T>& table) {
    for_each_layer(table, 1, [](const SlotLayer<T>& mine) {
        const T gain = gain_of(mine);
        if (gain == 1) return;
        mine.scale_weights(mine.each.weights, [=](int) { return rules::Cx{gain, 0}; });
        const Index elements = Index(mine.link.rows) * mine.link.subcarriers();
        for (Index n = mine.slot * elements; n < (mine.slot + 1) * elements; ++n) {
            const Index at = n * mine.link.layers + mine.layer;
            mine.each.symbols[2 * at] *= 1 / gain;
            mine.each.symbols[2 * at + 1] *= 1 / gain;
            mine.each.deviation[at] *= 1 / gain;
        }
    });
}

template <class T>
double drift_of(const Timetable& times, const SlotLayer<T>& mine) {
    rules::Cx quartics[MOST_SYMBOLS] = {};
    for (int symbol = 0; symbol < times.symbols; ++symbol) {
        if (!times.has_data(symbol)) continue;
        rules::Cx sum = {};
        mine.for_each_probe(times.row_of(symbol), [&](const Symbol<T>& probe) {
            sum = sum + rules::quartic_of({probe.re, probe.im}, probe.variance);
        });
        quartics[symbol] = sum * rules::quartic_weight(mine.link.tops[mine.layer]);
    }
    double slope = 0, likelihood = -INFINITY;
    for (int number = 0; number < DRIFTS; ++number) {
        rules::Drift drift(number);
        for (int symbol = 0; symbol < times.symbols; ++symbol)
            drift.add(quartics[symbol], times.lag(symbol));
        if (drift.likelihood > likelihood) slope = drift.slope;
        likelihood = fmax(likelihood, drift.likelihood);
    }
    return slope;
}

// It leaves the weights of the results turned by the phases.
template <class T>
void track_layer(const SlotLayer<T>& mine) {
    const rules::Link& link = mine.link;
    Allocation<T>& each = mine.each;
    const Timetable times = {link.symbols, unsigned(link.with_data), unsigned(link.with_dmrs),
                             link.occasions == 1};
    Trellis trellis(times, times.has_one_dmrs ? drift_of(times, mine) : 0);
    for (int row = 0; row < link.rows; ++row)
        trellis.fill(link.data_symbols[row], each.scores[mine.in_row(row)]);
    each.slope[mine.own] = trellis.track_cpe(each.phases + mine.in_symbol(0), link.layers);
    mine.scale_weights(each.out.weights, [&](int symbol) {
        return rules::radians(each.phases[mine.in_symbol(symbol)]);
    });
}

template <class T>
void track_cpe(AllocationTable<T>& table) {
    ScoreJob<T> job;
    for (int angle = 0; angle < rules::angles; ++angle) {
        job.cosines[angle] = cos(STEP * angle);
        job.sines[angle] = sin(STEP * angle);
    }
    table.run(table.kernels.score, [&](Allocation<T>& each, auto& jobs) {
        job.detected = detections_of(each);
        job.stride = each.link.phase_stride;
        job.scores = each.scores;
        const double probes = each.elements() * each.link.layers / job.stride;
        jobs.add(job, each.rows(), probes * rules::angles * work_per_angle);
    });
    for_each_layer(table, 1, [](const SlotLayer<T>& mine) { track_layer(mine); });
}

}  // namespace
}  // namespace gm
