// The bindings of the 5G receiver's kernels. The arrays are those of nr/_native/passes.py.
#pragma once

#include "binding.hpp"
#include "data_binding.hpp"

namespace gm {
namespace {

template <class T>
using GridArray = nb::ndarray<const std::complex<T>, nb::ndim<4>, nb::device::cpu>;

template <class T>
SlotGrid<T> slot_grid(const GridArray<T>& grid) {
    return {(const T*)grid.data(), grid.stride(0), grid.stride(1), int(grid.shape(3))};
}

template <class T>
void observe(const std::string& isa, int limit, GridArray<T> grid, Complex<T> descramblers,
             Indices symbols, Indices subcarriers, Indices neighbours, Doubles mending,
             double good_fit, double poor_fit, ComplexOut<T> values, Array<T> peaks,
             Array<bool> heard, Array<bool> hopeless) {
    ObserveJob<T> job = {slot_grid(grid)};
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
    share_out(kernels_for<T>(isa).uplink.observe, job, peaks.size(), threads, 0);
}

template <class T>
void filter(const std::string& isa, int limit, Complex<T> filters, Complex<T> values,
            Indices sources, Indices first_pilots, Indices first_rows, Indices window_row,
            bool woven, ComplexOut<T> out) {
    const UplinkKernels<T>& kernels = kernels_for<T>(isa).uplink;
    FilterJob<T> job = {};
    job.filter_count = filters.shape(1);
    job.window_rows = filters.shape(2);
    job.window_pilots = filters.shape(3);
    job.pilots = values.shape(1);
    job.observations = values.shape(2);
    job.columns = values.shape(3) * values.shape(4);
    job.windows = first_pilots.size();
    job.rows = window_row.size();
    job.woven = woven;
    job.filters = (const T*)filters.data();
    job.values = (const T*)values.data();
    job.sources = sources.data();
    job.first_pilots = first_pilots.data();
    job.first_rows = first_rows.data();
    job.window_row = window_row.data();
    job.out = (T*)out.data();
    const int threads = threads_for(double(out.size()) * job.window_pilots, limit);
    share_out(kernels.filter, job, filters.shape(0) * job.windows, threads,
              kernels.filter_bytes(job));
}

template <class T>
void power_sums(const std::string& isa, int limit, Complex<T> residuals, Array<double> trace,
                Array<double> squares, Array<Index> live) {
    const UplinkKernels<T>& kernels = kernels_for<T>(isa).uplink;
    const int samples = residuals.shape(2);
    const int antennas = residuals.shape(3);
    const PowerJob<T> job = {samples,      antennas,       (const T*)residuals.data(),
                             trace.data(), squares.data(), live.data()};
    const int threads = threads_for(residuals.size() * (antennas / 2.0 + 4), limit);
    share_out(kernels.power_sums, job, trace.size(), threads, kernels.power_bytes(job));
}

template <class T>
void equalize(const std::string& isa, int limit, const BoundPlan<T>& plan, GridArray<T> grid,
              Indices data_symbols, Complex<T> channel, Complex<T> weights, Array<const T> sigma,
              Array<const T> antenna_weights, Complex<T> whitener, Array<const bool> coloured,
              ComplexOut<T> symbols, Array<bool> lost, Array<T> deviation) {
    const UplinkKernels<T>& kernels = kernels_for<T>(isa).uplink;
    EqualizeJob<T> job = {plan.plan(), slot_grid(grid)};
    job.blocks = channel.shape(1) / block_width;
    job.rows = data_symbols.size();
    job.occasions = channel.shape(2);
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
    share_out(kernels.equalize, job, grid.shape(0) * stretches, threads,
              kernels.equalize_bytes(job));
}

void set_constants(const nb::dict& values) {
#define GM_SET(name) name = nb::cast<double>(values[#name]);
    GM_CONSTANTS(GM_SET)
#undef GM_SET
}

template <class T>
void bind_uplink(nb::module_& module) {
    module.def("observe", &observe<T>, "isa"_a, "threads"_a, array("grid"), array("descramblers"),
               array("symbols"), array("subcarriers"), array("neighbours"), array("mending"),
               "good_fit"_a, "poor_fit"_a, array("values"), array("peaks"), array("heard"),
               array("hopeless"));
    module.def("filter", &filter<T>, "isa"_a, "threads"_a, array("filters"), array("values"),
               array("sources"), array("first_pilots"), array("first_rows"), array("window_row"),
               "woven"_a, array("out"));
    module.def("power_sums", &power_sums<T>, "isa"_a, "threads"_a, array("residuals"),
               array("trace"), array("squares"), array("live"));
    module.def("equalize", &equalize<T>, "isa"_a, "threads"_a, "plan"_a, array("grid"),
               array("data_symbols"), array("channel"), array("weights"), array("sigma"),
               array("antenna_weights"), array("whitener"), array("coloured"), array("symbols"),
               array("lost"), array("deviation"));
    bind_detections<T>(module);
}

}  // namespace
}  // namespace gm
