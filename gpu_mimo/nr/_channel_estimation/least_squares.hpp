// Takes the DMRS out of a grid, a resource block at a time; see _least_squares.py.
#pragma once

#include "_backends/native/kernels/simd.hpp"
#include "nr/_native/jobs.hpp"
#include "nr/_native/rules.hpp"

namespace gm {
namespace {

template <class T>
GM_INLINE const T* element_of(const SlotGrid<T>& grid, Index slot, int symbol, Index subcarrier) {
    const Index row = slot * grid.slot_stride + symbol * grid.symbol_stride;
    return grid.data + 2 * (row + subcarrier * grid.antennas);
}

template <class T>
class PilotEstimator {
    // One pilot of one CDM group in one symbol of a DMRS.
    struct Place {
        int occasion, symbol, group, pilot;
    };
    struct Value {
        T re, im;
        bool finite() const { return re * 0 == 0 && im * 0 == 0; }
        bool known() const { return finite() && (re != 0 || im != 0); }
    };

    const PilotJob<T>& job;
    const rules::Link& link = rules::link_at(job.link);
    const int antennas = link.antennas;
    const int pilots = link.per_block * link.blocks;
    const Index slot;
    const int block;
    bool* const heard = job.heard + (slot * link.blocks + block) * antennas;
    bool* const hopeless = job.hopeless + (slot * link.blocks + block) * antennas;

  public:
    PilotEstimator(const PilotJob<T>& j, Index item)
        : job(j), slot(item / link.blocks), block(item % link.blocks) {}

    void run() const {
        const int per_block = link.per_block;
        for (int pilot = block * per_block; pilot < (block + 1) * per_block; ++pilot) {
            for (int group = 0; group < link.groups; ++group) {
                for (int occasion = 0; occasion < link.occasions; ++occasion) {
                    for (int symbol = 0; symbol < link.length; ++symbol)
                        descramble({occasion, symbol, group, pilot});
                    if (link.length == 2)
                        despread(row_of({occasion, 0, group, pilot}),
                                 row_of({occasion, 1, group, pilot}));
                }
            }
        }
        const T* first = row_of({0, 0, 0, block * per_block});
        const T* end = row_of({0, 0, 0, (block + 1) * per_block});
        job.peaks[slot * link.blocks + block] = peak_of(first, end);
    }

  private:
    T* row_of(Place at) const {
        const Index observation = (slot * pilots + at.pilot) * link.groups + at.group;
        const Index row = (observation * link.length + at.symbol) * link.occasions + at.occasion;
        return job.values + 2 * row * antennas;
    }

    const T* received(Place at) const {
        return element_of(job.grid, slot, link.dmrs_starts[at.occasion] + at.symbol,
                          link.subcarrier_of(at.pilot) + link.dmrs_type * at.group);
    }

    Value descrambler(Place at) const {
        const Index occasion =
            (job.descramblers.is_shared ? 0 : slot) * link.occasions + at.occasion;
        const Index sequence = (occasion * link.length + at.symbol) * link.groups + at.group;
        const T* found = job.descramblers.data + 2 * (sequence * job.descramblers.pitch + at.pilot);
        return {found[0], found[1]};
    }

    Value value_at(Place at, int antenna) const {
        const T* y = received(at) + 2 * antenna;
        const Value code = descrambler(at);
        return {y[0] * code.re - y[1] * code.im, y[0] * code.im + y[1] * code.re};
    }

    void descramble(Place at) const {
        const T* __restrict y = received(at);
        T* __restrict out = row_of(at);
        const Value code = descrambler(at);
        int missing = 0;
        for (int m = 0; m < antennas; ++m) {
            const T re = y[2 * m] * code.re - y[2 * m + 1] * code.im;
            const T im = y[2 * m] * code.im + y[2 * m + 1] * code.re;
            out[2 * m] = re;
            out[2 * m + 1] = im;
            missing |= (re * 0 + im * 0 != 0) | ((re == 0) & (im == 0));
        }
        if (!missing) return (void)std::memset(heard, true, antennas);
        for (int m = 0; m < antennas; ++m) {
            Value value = {out[2 * m], out[2 * m + 1]};
            heard[m] |= value.known();
            if (!value.known()) value = mended(at, m, value.finite());
            out[2 * m] = value.re;
            out[2 * m + 1] = value.im;
        }
    }

    Value mended(Place at, int antenna, bool finite) const {
        auto neighbour = [&](int n) {
            Place beside = at;
            beside.pilot += job.mending.neighbours[n];
            const bool inside = beside.pilot >= 0 && beside.pilot < pilots;
            return inside ? value_at(beside, antenna) : Value{0, 0};
        };
        int pattern = 0;
        for (int n = 0; n < job.mending.neighbour_count; ++n) pattern |= neighbour(n).known() << n;
        const double* filter = job.mending.filters + pattern * (job.mending.neighbour_count + 1);

        Value others = {0, 0};
        int count = 0;
        for (int occasion = 0; occasion < link.occasions; ++occasion) {
            const Value other = value_at({occasion, at.symbol, at.group, at.pilot}, antenna);
            if (!other.known()) continue;
            others = {others.re + other.re, others.im + other.im};
            ++count;
        }
        if (filter[job.mending.neighbour_count] >= (count ? GOOD_FIT : POOR_FIT)) {
            hopeless[antenna] |= !finite && !count;
            return {others.re / most(count, 1), others.im / most(count, 1)};
        }
        Value sum = {0, 0};
        for (int n = 0; n < job.mending.neighbour_count; ++n) {
            if (!(pattern >> n & 1)) continue;
            const Value value = neighbour(n);
            sum = {sum.re + T(filter[n]) * value.re, sum.im + T(filter[n]) * value.im};
        }
        return sum;
    }

    void despread(T* __restrict first, T* __restrict second) const {
        for (int i = 0; i < 2 * antennas; ++i) {
            const T sum = first[i] + second[i];
            second[i] = first[i] - second[i];
            first[i] = sum;
        }
    }

    static T peak_of(const T* at, const T* end) {
        Vec<T> peaks = {};
        for (; end - at >= width<T>; at += width<T>) peaks = most(peaks, magnitude(load(at)));
        T peak = 0;
        for (; at < end; ++at) peak = most(peak, magnitude(*at));
        for (int lane = 0; lane < width<T>; ++lane) peak = most<T>(peak, peaks[lane]);
        return peak;
    }
};

template <class T>
void estimate_pilots(const PilotJob<T>& job, Queue& blocks, void*) {
    for_each_claimed(blocks, [&](Index item) { PilotEstimator<T>(job, item).run(); });
}

}  // namespace
}  // namespace gm
