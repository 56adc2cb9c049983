// The last stage, and each layer's measures, on a table of allocations; see _evm.py.
#pragma once

#include "nr/_phase_tracking/cpe_binding.hpp"

namespace gm {
namespace {

// What a symbol costs the kernels that look at each, in complex multiplications.
constexpr double work_per_symbol = 30;

// Sets the complex numbers that turn each row back by this share of its phase.
template <class T>
void set_turns(const SlotLayer<T>& mine, int share) {
    for (int row = 0; row < mine.link.rows; ++row) {
        const double phase = mine.each.phases[mine.in_symbol(mine.link.data_symbols[row])];
        const rules::Cx turn = rules::radians(-share * phase);
        mine.each.turns[2 * mine.in_row(row)] = turn.re;
        mine.each.turns[2 * mine.in_row(row) + 1] = turn.im;
    }
}

// Of a layer's phases: 0 if a nonlinear method's detection has taken them out.
template <class T>
int share_to_undo(const SlotLayer<T>& mine) {
    return !mine.each.plan->orders;
}

// Returns whether the layer is not to be turned after all.
template <class T>
bool judge_layer(const SlotLayer<T>& mine) {
    const rules::Link& link = mine.link;
    Allocation<T>& each = mine.each;
    const int tiles = each.tiles();
    auto place = [&](int row, int tile) {
        return ((mine.slot * link.rows + row) * tiles + tile) * link.layers + mine.layer;
    };
    rules::EvmSums by_row[MOST_SYMBOLS] = {}, whole = {};
    for (int row = 0; row < link.rows; ++row) {
        for (int tile = 0; tile < tiles; ++tile) by_row[row].add(each.evm_sums[place(row, tile)]);
        whole.add(by_row[row]);
    }
    const rules::Means means(link.tops[mine.layer], whole);
    const bool may_be_swapped =
        link.swappable >> mine.layer & 1 && each.out.delay[mine.own] > LATEST_DELAY;
    bool is_unturned = false;
    for (int row = 0; row < link.rows; ++row) {
        const double phase = each.phases[mine.in_symbol(link.data_symbols[row])];
        const rules::RowCheck check(means, may_be_swapped, by_row[row], phase);
        is_unturned = check.unturned;
        for (int tile = 0; tile < tiles; ++tile) {
            const rules::Doubt doubt = check.on(each.evm_sums[place(row, tile)]);
            each.factor[place(row, tile)] = doubt.factor;
            each.added[place(row, tile)] = doubt.added;
        }
    }
    return is_unturned;
}

template <class T>
void check_variances(AllocationTable<T>& table) {
    static_assert(sizeof(rules::EvmSums) == EvmJob<T>::fields * sizeof(double));
    auto work_of = [](const Allocation<T>& each) {
        return work_per_symbol * each.elements() * each.link.layers;
    };
    for_each_layer(table, 0,
                   [](const SlotLayer<T>& mine) { set_turns(mine, share_to_undo(mine)); });
    table.run(table.kernels.measure_evm, [&](Allocation<T>& each, auto& jobs) {
        jobs.add({detections_of(each), each.turns, (double*)each.evm_sums}, each.rows(),
                 work_of(each));
    });
    for_each_layer(table, 1, [](const SlotLayer<T>& mine) {
        if (!judge_layer(mine)) {
            mine.each.out.offset[mine.own] += mine.each.slope[mine.own];
            return;
        }
        set_turns(mine, share_to_undo(mine) - 1);
        mine.scale_weights(mine.each.out.weights, [](int) { return rules::Cx{1, 0}; });
    });
    table.run(table.kernels.correct_variances, [&](Allocation<T>& each, auto& jobs) {
        CorrectionJob<T> job = {detections_of(each), each.turns, each.factor, each.added};
        job.slot_size = Index(each.link.elements) * each.link.layers;
        job.first_elements = each.link.first_elements;
        job.firsts = each.link.first_places;
        job.steps = each.link.place_steps;
        job.symbols = each.out.symbols;
        job.deviation = each.out.deviation;
        job.valid_sums = each.valid_sums;
        jobs.add(job, each.rows(), work_of(each));
    });
}

// See `layer_measures` in _measures.py.
template <class T>
void measure(AllocationTable<T>& table) {
    for_each_layer(table, 1, [](const SlotLayer<T>& mine) {
        const rules::Link& link = mine.link;
        const Allocation<T>& each = mine.each;
        LayerMeasures found = {0, 0, 0, each.out.delay[mine.own], each.out.offset[mine.own]};
        for (int row = 0; row < link.rows; ++row) {
            found.valid += each.valid_sums[2 * mine.in_row(row)];
            found.variance += each.valid_sums[2 * mine.in_row(row) + 1];
        }
        const int reals = 2 * link.columns();
        for (int block = 0; block < link.blocks; ++block) {
            const Index middle = (mine.slot * link.blocks + block) * BLOCK + BLOCK / 2;
            const T* z = each.out.channel + (middle * link.layers + mine.layer) * reals;
            found.power += rules::sum_of(reals, [&](int i) { return rules::squared(z[i]); });
        }
        found.power /= link.blocks * link.columns();
        each.out.measures[mine.own] = found;
    });
}

}  // namespace
}  // namespace gm
