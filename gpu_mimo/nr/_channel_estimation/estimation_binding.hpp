// The bindings of the steps from pilots to a channel. The arrays are those of
// _native/estimation.py.
#pragma once

#include "nr/_native/binding.hpp"
#include "time_interpolation.hpp"

namespace gm {
namespace {

// What an entry costs the steps without vectors, as complex multiplications with them.
constexpr double work_per_entry = 60;

using Bytes = Array<const std::uint8_t>;

// A receiver's settings, for a number of antennas and a machine.
template <class T>
class BoundEstimator {
  public:
    BoundEstimator(const std::string& isa, int limit, Bytes settings)
        : kernels_(uplink_for<T>(isa)), limit_(limit) {
        if (settings.size() != sizeof link_) throw std::invalid_argument("these are no settings");
        std::memcpy(&link_, settings.data(), sizeof link_);
    }

    void correlate(Complex<T> values, Doubles peak, Array<double> sample) const {
        const CorrelateJob<T> job = {&link_, (const T*)values.data(), peak.data(), sample.data()};
        const double work = sample.size() * link_.snapshots / 4;
        run_kernel(kernels_.correlate, job, observations_in(peak), threads(work));
    }

    void fit_pdp(Doubles sample, Array<double> powers, Array<double> noise, Array<double> shift,
                 Array<double> paths, Array<double> estimators, Array<bool> structured) const {
        const PdpJob job = {&link_,       sample.data(), powers.data(),     noise.data(),
                            shift.data(), paths.data(),  estimators.data(), structured.data()};
        const double products = 4 * ITERATIONS;
        run_kernel(kernels_.fit_pdp, job, noise.size(), threads(products * work_on(paths.size())));
    }

    void leave_residuals(Complex<T> values, Doubles peak, Doubles paths, Doubles estimators,
                         ComplexOut<T> residuals, Array<double> independent) const {
        const int pilots = link_.window_pilots();
        const int blocks = link_.window_blocks;
        std::vector<T> filters(observations_in(peak) * pilots * pilots);
        std::vector<double> overlap(observations_in(peak) * blocks);
        const ResidualDesignJob<T> design = {&link_, paths.data(), estimators.data(),
                                             filters.data(), overlap.data()};
        run_kernel(kernels_.design_residuals, design, observations_in(peak),
                   threads(work_on(paths.size())));
        for (Index at = 0; at < Index(independent.size()); ++at) {
            const double* first = &overlap[at / blocks * link_.observations * blocks + at % blocks];
            auto overlap_of = [&](int observation) { return first[observation * blocks]; };
            const double sum = rules::sum_of(link_.observations, overlap_of);
            independent.data()[at] = link_.independent_samples(sum);
        }
        filter(filters, values, peak.data(), residuals);
    }

    void noise_weights(Complex<T> residuals, Doubles independent, Array<T> weights,
                       Array<bool> unequal) const {
        const Index slots = independent.size();
        const Index block_size = Index(link_.samples()) * link_.antennas;
        const Index sampled = slots * link_.sampled_blocks;
        std::vector<rules::AntennaPower> powers(sampled * link_.antennas);
        in_parallel(sampled, threads(sampled * block_size * work_per_entry), [&](Index n) {
            const int block = link_.first_sampled + n % link_.sampled_blocks * link_.sampled_step;
            const Index first = (n / link_.sampled_blocks * link_.blocks + block) * block_size;
            measure_antennas(link_, (const T*)(residuals.data() + first),
                             &powers[n * link_.antennas]);
        });
        for (Index slot = 0; slot < slots; ++slot) {
            const Index first = slot * link_.antennas;
            unequal.data()[slot] = weigh_antennas(link_, &powers[first * link_.sampled_blocks],
                                                  independent.data()[slot], weights.data() + first);
        }
    }

    void smooth(Complex<T> values, Doubles powers, Doubles noise, Doubles shift, Doubles paths,
                Doubles estimators, ComplexOut<T> channel, Array<double> captured,
                Array<double> filtered_noise) const {
        const Index layers = values.shape(0) * link_.layers;
        std::vector<T> filters(layers * 2 * rules::distance_count(link_) * link_.window_pilots());
        const SmootherDesignJob<T> design = {
            &link_,         powers.data(),   noise.data(),
            shift.data(),   paths.data(),    estimators.data(),
            filters.data(), captured.data(), filtered_noise.data()};
        run_kernel(kernels_.design_smoother, design, layers, threads(2 * work_on(filters.size())));
        filter(filters, values, nullptr, channel);
    }

    void dmrs_correlation(Complex<T> channel, Doubles peak, Doubles filtered_noise,
                          ComplexOut<double> correlation) const {
        const Index slot_size = Index(link_.subcarriers()) * link_.layers * link_.columns();
        const double work = double(channel.size()) / link_.fading_stride * work_per_entry;
        in_parallel(correlation.size(), threads(work), [&](Index own) {
            const Index slot = own / link_.layers;
            const Index first = slot * slot_size + own % link_.layers * link_.columns();
            const double* noise = filtered_noise.data() + own * BLOCK * link_.window_blocks;
            const rules::Fading sums = measure_fading(link_, (const T*)(channel.data() + first),
                                                      1 / peak.data()[slot], noise);
            const rules::Cx found = rules::correlation_of(link_, sums, 1);
            correlation.data()[own] = {found.re, found.im};
        });
    }

    void interpolate_in_time(Doubles powers, Doubles noise, Doubles shift,
                             Array<const bool> structured, Doubles purity, Doubles independent,
                             Doubles captured, Doubles filtered_noise, Complex<double> correlation,
                             ComplexOut<T> weights, Array<double> interpolation_error,
                             Array<double> estimation_noise, Array<double> delay,
                             Array<double> delay_spread, Array<double> offset,
                             Array<double> doppler) const {
        TimeInterpolator<T> interpolator = {link_, powers.data(), noise.data(), shift.data(),
                                            structured.data()};
        interpolator.purity = purity.data();
        interpolator.independent = independent.data();
        interpolator.captured = captured.data();
        interpolator.filtered_noise = filtered_noise.data();
        interpolator.correlation = (const rules::Cx*)correlation.data();
        interpolator.weights = (T*)weights.data();
        interpolator.interpolation_error = interpolation_error.data();
        interpolator.estimation_noise = estimation_noise.data();
        interpolator.delay = delay.data();
        interpolator.delay_spread = delay_spread.data();
        interpolator.offset = offset.data();
        interpolator.doppler = doppler.data();
        const double work = interpolation_error.size() * link_.layers * work_per_entry;
        in_parallel(independent.size(), threads(work), [&](Index slot) { interpolator.run(slot); });
    }

  private:
    int threads(double work) const { return threads_for(work, limit_); }
    Index observations_in(const Doubles& peak) const { return peak.size() * link_.observations; }

    // Of a product that leaves so many doubles from a window's pilots.
    double work_on(Index entries) const { return double(entries) * link_.window_pilots() / 2; }

    // Residuals are over the `peak`. Without one, the filters are the layers'.
    void filter(const std::vector<T>& filters, const Complex<T>& values, const double* peak,
                const ComplexOut<T>& out) const {
        const FilterJob<T> job = {&link_, filters.data(), (const T*)values.data(), peak,
                                  (T*)out.data()};
        const Index count = values.shape(0) * link_.windows * link_.observations;
        run_kernel(kernels_.filter, job, count, threads(work_on(out.size())));
    }

    const UplinkKernels<T>& kernels_;
    const int limit_;
    rules::Link link_;
};

template <class T>
void bind_estimator(nb::module_& module) {
    using Bound = BoundEstimator<T>;
    nb::class_<Bound>(module, sizeof(T) == 4 ? "EstimatorSingle" : "EstimatorDouble")
        .def(nb::init<const std::string&, int, Bytes>(), "isa"_a, "threads"_a, array("settings"))
        .def("correlate", &Bound::correlate, array("values"), array("peak"), array("sample"))
        .def("fit_pdp", &Bound::fit_pdp, array("sample"), array("powers"), array("noise"),
             array("shift"), array("paths"), array("estimators"), array("structured"))
        .def("leave_residuals", &Bound::leave_residuals, array("values"), array("peak"),
             array("paths"), array("estimators"), array("residuals"), array("independent"))
        .def("noise_weights", &Bound::noise_weights, array("residuals"), array("independent"),
             array("weights"), array("unequal"))
        .def("smooth", &Bound::smooth, array("values"), array("powers"), array("noise"),
             array("shift"), array("paths"), array("estimators"), array("channel"),
             array("captured"), array("filtered_noise"))
        .def("dmrs_correlation", &Bound::dmrs_correlation, array("channel"), array("peak"),
             array("filtered_noise"), array("correlation"))
        .def("interpolate_in_time", &Bound::interpolate_in_time, array("powers"), array("noise"),
             array("shift"), array("structured"), array("purity"), array("independent"),
             array("captured"), array("filtered_noise"), array("correlation"), array("weights"),
             array("interpolation_error"), array("estimation_noise"), array("delay"),
             array("delay_spread"), array("offset"), array("doppler"));
}

}  // namespace
}  // namespace gm
