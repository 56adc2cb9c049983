// The bindings of the 5G receiver's kernels. The arrays are those of stages.py.
#pragma once

#include "binding.hpp"
#include "data_binding.hpp"
#include "nr/_coding/ldpc_binding.hpp"
#include "nr/_channel_estimation/estimation_binding.hpp"
#include "nr/_synchronization/search_binding.hpp"

namespace gm {
namespace {

template <class T>
using GridArray = nb::ndarray<const std::complex<T>, nb::ndim<4>, nb::device::cpu>;

template <class T>
SlotGrid<T> slot_grid(const GridArray<T>& grid) {
    return {(const T*)grid.data(), grid.stride(0), grid.stride(1), int(grid.shape(3))};
}

template <class T>
void estimate_pilots(const std::string& isa, int limit, GridArray<T> grid, Complex<T> descramblers,
                     Indices symbols, Indices subcarriers, Indices neighbours, Doubles mending,
                     double good_fit, double poor_fit, ComplexOut<T> values, Array<T> peaks,
                     Array<bool> heard, Array<bool> hopeless) {
    PilotJob<T> job = {slot_grid(grid)};
    job.blocks = peaks.shape(1);
    job.pilots = subcarriers.shape(1);
    job.groups = subcarriers.shape(0);
    job.length = symbols.shape(1);
    job.occasions = symbols.shape(0);
    job.neighbour_count = neighbours.size();
    job.symbols = symbols.data();
    job.subcarriers = subcarriers.data();
    job.neighbours = neighbours.data();
    job.descramblers = (const T*)descramblers.data();
    job.one_sequence = descramblers.shape(0) == 1;
    job.mending = mending.data();
    job.good_fit = good_fit;
    job.poor_fit = poor_fit;
    job.values = (T*)values.data();
    job.peaks = peaks.data();
    job.heard = heard.data();
    job.hopeless = hopeless.data();
    const int threads = threads_for(8.0 * values.size(), limit);
    share_out(uplink_for<T>(isa).estimate_pilots, job, peaks.size(), threads, 0);
}

template <class T>
void power_sums(const std::string& isa, int limit, Complex<T> residuals, Array<double> trace,
                Array<double> squares, Array<Index> live) {
    const UplinkKernels<T>& kernels = uplink_for<T>(isa);
    const int samples = residuals.shape(2);
    const int antennas = residuals.shape(3);
    const PowerJob<T> job = {samples,      antennas,       (const T*)residuals.data(),
                             trace.data(), squares.data(), live.data()};
    const int threads = threads_for(residuals.size() * (antennas / 2.0 + 4), limit);
    run_kernel(kernels.power_sums, job, trace.size(), threads);
}

template <class T>
void equalize(const std::string& isa, int limit, const BoundPlan<T>& plan, GridArray<T> grid,
              Indices data_symbols, Complex<T> channel, Complex<T> weights, Array<const T> sigma,
              Array<const T> antenna_weights, Complex<T> whitener, Array<const bool> coloured,
              ComplexOut<T> symbols, Array<bool> lost, Array<T> deviation) {
    const UplinkKernels<T>& kernels = uplink_for<T>(isa);
    EqualizeJob<T> job = {plan.plan(), slot_grid(grid)};
    job.blocks = channel.shape(1) / BLOCK;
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
    const double size = job.plan.columns + 4;
    const int threads = threads_for(lost.size() * (job.plan.antennas + 4) * size * size, limit);
    const Index stretches = (job.blocks + stretch_blocks - 1) / stretch_blocks;
    run_kernel(kernels.equalize, job, grid.shape(0) * stretches, threads);
}

void set_constants(const nb::dict& values) {
#define GM_SET(name) name = nb::cast<double>(values[#name]);
    GM_CONSTANTS(GM_SET)
#undef GM_SET
#define GM_CHECK(name, value) \
    if (nb::cast<int>(values[#name]) != value) throw std::logic_error("rebuild for a new " #name);
    GM_SIZES(GM_CHECK)
#undef GM_CHECK
}

template <class T>
void bind_uplink(nb::module_& module) {
    module.def("estimate_pilots", &estimate_pilots<T>, "isa"_a, "threads"_a, array("grid"),
               array("descramblers"), array("symbols"), array("subcarriers"), array("neighbours"),
               array("mending"), "good_fit"_a, "poor_fit"_a, array("values"), array("peaks"),
               array("heard"), array("hopeless"));
    module.def("power_sums", &power_sums<T>, "isa"_a, "threads"_a, array("residuals"),
               array("trace"), array("squares"), array("live"));
    module.def("equalize", &equalize<T>, "isa"_a, "threads"_a, "plan"_a, array("grid"),
               array("data_symbols"), array("channel"), array("weights"), array("sigma"),
               array("antenna_weights"), array("whitener"), array("coloured"), array("symbols"),
               array("lost"), array("deviation"));
    bind_cut<T>(module);
    bind_estimator<T>(module);
    bind_detections<T>(module);
}

void bind_receiver(nb::module_& module) {
    module.def("set_constants", &set_constants);
    bind_uplink<float>(module);
    bind_uplink<double>(module);
    bind_ldpc(module);
}

}  // namespace
}  // namespace gm
