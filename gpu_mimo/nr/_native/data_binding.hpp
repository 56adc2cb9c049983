// The bindings of the steps after detection. The arrays are those of stages.py.
#pragma once

#include "binding.hpp"
#include "nr/_phase_tracking/cpe_search.hpp"

namespace gm {
namespace {

// What a symbol costs the kernels that look at each, in complex multiplications.
constexpr double work_per_symbol = 30;
constexpr double work_per_angle = 6;  // the same for each angle that the tracker tries

// Holds detected symbols for the kernels that judge them. Python keeps the arrays alive.
template <class T>
class BoundDetections {
  public:
    BoundDetections(const std::string& isa, int limit, Complex<T> symbols, Array<const bool> lost,
                    Array<const T> deviation, Array<const bool> is_data, Doubles units,
                    Doubles tops)
        : kernels_(uplink_for<T>(isa)),
          limit_(limit),
          threads_(threads_for(work_per_symbol * symbols.size(), limit)),
          slots_(symbols.shape(0)),
          rows_(symbols.shape(0) * symbols.shape(1)) {
        all_.rows = symbols.shape(1);
        all_.subcarriers = symbols.shape(2);
        all_.layers = symbols.shape(3);
        all_.per_axis = deviation.size() > symbols.size();
        all_.symbols = (const T*)symbols.data();
        all_.deviation = deviation.data();
        all_.lost = lost.data();
        all_.is_data = is_data.data();
        all_.units = units.data();
        all_.tops = tops.data();
    }

    // See _phase_tracking/_gain.py. Returns whether any is other than 1.
    bool gains(int stride, Array<T> gains) const {
        for_each_layer(threads_, [&](Index slot, int layer, Index own) {
            rules::Loudness whole = {};
            double levels[MOST_SYMBOLS];
            for (int row = 0; row < all_.rows; ++row) {
                rules::Loudness sums = {};
                for_each_probe(slot * all_.rows + row, layer, stride, [&](const Symbol<T>& probe) {
                    sums.add(rules::power({probe.re, probe.im}), probe.variance);
                });
                levels[row] = sums.level();
                whole.size += sums.size;
                whole.energy += sums.energy;
                whole.squared_energy += sums.squared_energy;
            }
            std::partial_sort(levels, levels + all_.rows / 2 + 1, levels + all_.rows);
            const double median = (levels[(all_.rows - 1) / 2] + levels[all_.rows / 2]) / 2;
            gains.data()[own] = rules::gain_of(median, whole, all_.tops[layer]);
        });
        return std::count(gains.data(), gains.data() + gains.size(), 1) < Index(gains.size());
    }

    // See `score` and `track_cpe` in _phase_tracking/_cpe.py.
    void track(int stride, unsigned with_data, unsigned with_dmrs, bool has_one_dmrs,
               Array<double> phases, Array<double> slope) const {
        const Timetable times = {int(phases.shape(1)), with_data, with_dmrs, has_one_dmrs};
        std::vector<RowScores<T>> scores(rows_ * all_.layers);
        ScoreJob<T> job = {all_, stride, scores.data()};
        for (int angle = 0; angle < rules::angles; ++angle) {
            job.cosines[angle] = cos(STEP * angle);
            job.sines[angle] = sin(STEP * angle);
        }
        const double probes = scores.size() * (all_.subcarriers / stride);
        const int threads = threads_for(probes * rules::angles * work_per_angle, limit_);
        share_out(kernels_.score, job, rows_, threads, 0);

        for_each_layer(threads, [&](Index slot, int layer, Index own) {
            Trellis trellis(times, has_one_dmrs ? drift_of(times, slot, layer, stride) : 0);
            for (int symbol = 0; symbol < times.symbols; ++symbol) {
                const Index row = slot * all_.rows + times.row_of(symbol);
                if (times.has_data(symbol)) trellis.fill(symbol, scores[row * all_.layers + layer]);
            }
            double* first = phases.data() + slot * times.symbols * all_.layers + layer;
            slope.data()[own] = trellis.track_cpe(first, all_.layers);
        });
    }

    // See `measure_evm` and `judge` in _variance_check/_evm.py.
    void judge(Doubles to_undo, Doubles phases, Array<const bool> swapped, Array<double> factor,
               Array<double> added, Array<bool> unturned) const {
        static_assert(sizeof(rules::EvmSums) == EvmJob<T>::fields * sizeof(double));
        const int tiles = factor.shape(2);
        const std::vector<T> turns = turns_of(to_undo);
        std::vector<rules::EvmSums> evm_sums(factor.size());
        const EvmJob<T> job = {all_, turns.data(), (double*)evm_sums.data()};
        share_out(kernels_.measure_evm, job, rows_, threads_, 0);

        for_each_layer(threads_, [&](Index slot, int layer, Index own) {
            auto place = [&](int row, int tile) {
                return ((slot * all_.rows + row) * tiles + tile) * all_.layers + layer;
            };
            rules::EvmSums by_row[MOST_SYMBOLS] = {}, whole = {};
            for (int row = 0; row < all_.rows; ++row) {
                for (int tile = 0; tile < tiles; ++tile)
                    by_row[row].add(evm_sums[place(row, tile)]);
                whole.add(by_row[row]);
            }
            const rules::Means means(all_.tops[layer], whole);
            for (int row = 0; row < all_.rows; ++row) {
                const double phase = phases.data()[(slot * all_.rows + row) * all_.layers + layer];
                const rules::RowCheck check(means, swapped.data()[own], by_row[row], phase);
                unturned.data()[own] = check.unturned;
                for (int tile = 0; tile < tiles; ++tile) {
                    const rules::Doubt doubt = check.on(evm_sums[place(row, tile)]);
                    factor.data()[place(row, tile)] = doubt.factor;
                    added.data()[place(row, tile)] = doubt.added;
                }
            }
        });
    }

    void correct_variances(Doubles phases, Doubles factor, Doubles added, Indices elements,
                           Indices firsts, Indices steps, ComplexOut<T> symbols,
                           Array<T> deviation) const {
        const std::vector<T> turns = turns_of(phases);
        CorrectionJob<T> job = {all_, turns.data()};
        job.factor = factor.data();
        job.added = added.data();
        job.slot_size = symbols.shape(1);
        job.elements = elements.data();
        job.firsts = firsts.data();
        job.steps = steps.data();
        job.symbols = (T*)symbols.data();
        job.deviation = deviation.data();
        share_out(kernels_.correct_variances, job, rows_, threads_, 0);
    }

  private:
    // Calls work(slot, layer, its number among those of all slots).
    template <class Work>
    void for_each_layer(int threads, Work work) const {
        in_parallel(slots_ * all_.layers, threads,
                    [&](Index own) { work(own / all_.layers, int(own % all_.layers), own); });
    }

    template <class Use>
    void for_each_probe(Index row, int layer, int stride, Use use) const {
        const RowReader<T> reader(all_, row, layer);
        for (int subcarrier = 0; subcarrier < all_.subcarriers; subcarrier += stride)
            use(reader.at(subcarrier));
    }

    double drift_of(const Timetable& times, Index slot, int layer, int stride) const {
        rules::Cx quartics[MOST_SYMBOLS] = {};
        for (int symbol = 0; symbol < times.symbols; ++symbol) {
            if (!times.has_data(symbol)) continue;
            rules::Cx sum = {};
            const Index row = slot * all_.rows + times.row_of(symbol);
            for_each_probe(row, layer, stride, [&](const Symbol<T>& probe) {
                sum = sum + rules::quartic_of({probe.re, probe.im}, probe.variance);
            });
            quartics[symbol] = sum * rules::quartic_weight(all_.tops[layer]);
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

    // The complex numbers that turn symbols back by these phases.
    static std::vector<T> turns_of(const Doubles& phases) {
        std::vector<T> turns(2 * phases.size());
        for (std::size_t n = 0; n < phases.size(); ++n) {
            turns[2 * n] = cos(phases.data()[n]);
            turns[2 * n + 1] = -sin(phases.data()[n]);
        }
        return turns;
    }

    const UplinkKernels<T>& kernels_;
    const int limit_, threads_;
    const Index slots_, rows_;
    Detections<T> all_ = {};
};

template <class T>
void bind_detections(nb::module_& module) {
    using Bound = BoundDetections<T>;
    using Flags = Array<const bool>;
    nb::class_<Bound>(module, sizeof(T) == 4 ? "DetectionsSingle" : "DetectionsDouble")
        .def(nb::init<const std::string&, int, Complex<T>, Flags, Array<const T>, Flags, Doubles,
                      Doubles>(),
             "isa"_a, "threads"_a, array("symbols"), array("lost"), array("deviation"),
             array("is_data"), array("units"), array("tops"))
        .def("gains", &Bound::gains, "stride"_a, array("gains"))
        .def("track", &Bound::track, "stride"_a, "with_data"_a, "with_dmrs"_a, "has_one_dmrs"_a,
             array("phases"), array("slope"))
        .def("judge", &Bound::judge, array("to_undo"), array("phases"), array("swapped"),
             array("factor"), array("added"), array("unturned"))
        .def("correct_variances", &Bound::correct_variances, array("phases"), array("factor"),
             array("added"), array("elements"), array("firsts"), array("steps"), array("symbols"),
             array("deviation"));
}

}  // namespace
}  // namespace gm
