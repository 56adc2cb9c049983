// One layer's likeliest phases; see `track_cpe` in _cpe.py.
#pragma once

#include <algorithm>

#include "nr/_native/rules.hpp"
#include "nr/_native/jobs.hpp"

namespace gm {
namespace {

// Which of the allocation's symbols hold data, and which a DMRS.
struct Timetable {
    int symbols;
    unsigned with_data, with_dmrs;  // a bit for each
    bool has_one_dmrs;

    bool has_data(int symbol) const { return with_data >> symbol & 1; }
    bool has_dmrs(int symbol) const { return with_dmrs >> symbol & 1; }
    int first_dmrs() const { return __builtin_ctz(with_dmrs); }
    int row_of(int symbol) const { return __builtin_popcount(with_data & ((1u << symbol) - 1)); }
    // From the DMRS, if there is only one.
    double lag(int symbol) const {
        return has_one_dmrs * (symbol - first_dmrs() - (__builtin_popcount(with_dmrs) - 1) / 2.0);
    }
};

// Its angles are counted from the line of the drift.
class Trellis {
    static constexpr int angles = rules::angles;

    const Timetable& times;
    int line[MOST_SYMBOLS];
    // An angle costs the symbol's evidence times the log of its misfit over that on the line.
    double misfits[MOST_SYMBOLS][angles], evidence[MOST_SYMBOLS] = {};
    double refinements[MOST_SYMBOLS][angles] = {};

  public:
    Trellis(const Timetable& timetable, double drift) : times(timetable) {
        for (int symbol = 0; symbol < times.symbols; ++symbol) {
            line[symbol] = rules::angle_on_line(drift, times.lag(symbol));
            std::fill_n(misfits[symbol], angles, 1);
        }
    }

    template <class T>
    void fill(int symbol, const RowScores<T>& row) {
        auto score_at = [&](int angle) {
            const int scored = (angle + line[symbol]) & (angles - 1);
            return rules::Score{row.misfit[scored], row.torque[scored], row.inertia[scored]};
        };
        evidence[symbol] = row.evidence;
        for (int angle = 0; angle < (times.has_dmrs(symbol) ? 1 : angles); ++angle) {
            const rules::Score score = score_at(angle);
            misfits[symbol][angle] = score.refined_misfit(row.evidence);
            refinements[symbol][angle] = score.refinement();
        }
    }

    // Writes each symbol's phase, `stride` apart, and returns their slope.
    double track_cpe(double* phases, int stride) const {
        int path[MOST_SYMBOLS] = {}, travelled[MOST_SYMBOLS] = {};
        if (could_repay_a_step()) search(path);
        rules::Doubts doubts;
        for (int symbol = 1; symbol < times.symbols; ++symbol) {
            const int step = rules::step_between(path[symbol - 1], path[symbol]);
            travelled[symbol] = travelled[symbol - 1] + step;
            doubts.add_step(step);
        }

        double moment = 0, squared_lags = 0;
        for (int symbol = 0; symbol < times.symbols; ++symbol) {
            const int angle = travelled[symbol] - travelled[times.first_dmrs()];
            const double phase = STEP * (line[symbol] + angle) + refinements[symbol][path[symbol]];
            phases[symbol * stride] = phase;
            moment += phase * times.lag(symbol);
            squared_lags += rules::squared(times.lag(symbol));
            doubts.add_symbol(times.has_dmrs(symbol), times.has_data(symbol), angle, phase);
        }
        const double slope = moment / fmax(squared_lags, 1);
        if (!doubts.reject(slope)) return slope;
        for (int symbol = 0; symbol < times.symbols; ++symbol) phases[symbol * stride] = 0;
        return 0;
    }

  private:
    double cost(int symbol, int angle) const {
        if (times.has_dmrs(symbol)) return angle ? FORBIDDEN : 0;
        return evidence[symbol] * log(misfits[symbol][angle] / misfits[symbol][0]);
    }

    bool could_repay_a_step() const {
        double saving = 0;
        for (int symbol = 0; symbol < times.symbols; ++symbol) {
            const double* row = misfits[symbol];
            const int best = std::min_element(row, row + angles) - row;
            saving -= std::min(cost(symbol, best), 0.0);
        }
        return saving >= STEP_COST;
    }

    // Viterbi's algorithm.
    void search(int* path) const {
        double step_costs[2 * angles];  // by the angle reached less that left, plus `angles`
        for (int n = 0; n < 2 * angles; ++n)
            step_costs[n] = rules::step_cost(rules::step_between(0, n));
        double totals[MOST_SYMBOLS][angles];
        for (int angle = 0; angle < angles; ++angle) totals[0][angle] = cost(0, angle);
        for (int symbol = 1; symbol < times.symbols; ++symbol) {
            double best[angles];
            std::fill_n(best, angles, INFINITY);
            for (int from = 0; from < angles; ++from) {
                const double* onwards = step_costs + angles - from;
                for (int to = 0; to < angles; ++to)
                    best[to] = std::min(best[to], totals[symbol - 1][from] + onwards[to]);
            }
            for (int to = 0; to < angles; ++to) totals[symbol][to] = best[to] + cost(symbol, to);
        }
        for (int symbol = times.symbols - 1; symbol >= 0; --symbol) {
            double* total = totals[symbol];
            for (int from = 0; from < angles && symbol + 1 < times.symbols; ++from)
                total[from] += step_costs[angles + path[symbol + 1] - from];
            path[symbol] = std::min_element(total, total + angles) - total;
        }
    }
};

}  // namespace
}  // namespace gm
