// The bindings of the 5G receiver's kernels. The arrays are those of stages.py.
#pragma once

#include <nanobind/stl/map.h>

#include "nr/_coding/ldpc_binding.hpp"
#include "nr/_equalization/equalizer_binding.hpp"
#include "nr/_noise_estimation/irc_binding.hpp"
#include "nr/_synchronization/search_binding.hpp"
#include "nr/_variance_check/evm_binding.hpp"

namespace gm {
namespace {

// Python keeps every array and plan alive.
template <class T>
struct BoundTable : AllocationTable<T> {
    const SlotGrid<T> grid;
    const Index slots;
    std::uintptr_t memory = 0;

    BoundTable(const std::string& isa, int threads, GridArray<T> grids)
        : AllocationTable<T>{uplink_for<T>(isa), threads},
          grid(slot_grid(grids)),
          slots(grids.shape(0)) {}

    void add(const nb::bytes& settings, const BoundPlan<T>& linear_plan, const BoundPlan<T>& plan,
             int symbol, int subcarrier, Complex<T> descramblers, int first_pilot) {
        if (settings.size() != sizeof(rules::Link)) throw std::invalid_argument("no settings");
        Allocation<T>& each = this->allocations.emplace_back();
        std::memcpy(&each.link, settings.c_str(), sizeof each.link);
        each.slots = slots;
        each.grid = grid;
        each.grid.data += 2 * (symbol * grid.symbol_stride + Index(subcarrier) * grid.antennas);
        each.descramblers = {(const T*)(descramblers.data() + first_pilot),
                             Index(descramblers.shape(4)), descramblers.shape(0) == 1};
        each.linear_plan = &linear_plan.plan();
        each.plan = &plan.plan();
        for (int layer = 0; layer < each.link.layers; ++layer) {
            each.tops[layer] = each.link.tops[layer];
            each.units[layer] = each.link.unit(layer);
        }
    }

    // Returns the bytes that it took, at any address.
    std::size_t carve(std::uintptr_t first) {
        Arena arena = {first};
        for (Allocation<T>& each : this->allocations) each.carve(arena);
        return arena.next - first + Arena::line;
    }

    void place(Array<std::uint8_t> workings, Indices neighbours, Doubles mending,
               ComplexOut<T> symbols, Array<T> deviation, ComplexOut<T> channel,
               ComplexOut<T> weights, Array<double> noise_power, Array<double> delay,
               Array<double> delay_spread, Array<double> offset, Array<double> doppler,
               Array<double> measures) {
        this->mending = {int(neighbours.size()), neighbours.data(), mending.data()};
        carve(memory = std::uintptr_t(workings.data()));
        Results<T> next = {(T*)symbols.data(),  deviation.data(),
                           (T*)channel.data(),  (T*)weights.data(),
                           noise_power.data(),  delay.data(),
                           delay_spread.data(), offset.data(),
                           doppler.data(),      (LayerMeasures*)measures.data()};
        for (Allocation<T>& each : this->allocations) each.take(next);
    }

    // Where the buffers that array code may need begin in the workings. Unused ones are left out.
    std::map<std::string, std::size_t> offsets(int number) const {
        const Allocation<T>& each = this->allocations.at(number);
        std::map<std::string, const void*> buffers = {
            {"peak", each.peak},
            {"dead", each.dead},
            {"independent", each.independent},
            {"level", each.level},
            {"weights", each.weights},
            {"interpolation_error", each.interpolation_error},
            {"estimation_noise", each.estimation_noise},
            {"sigma", each.sigma},
            {"symbols", each.symbols},
            {"lost", each.lost},
            {"deviation", each.deviation}};
        if (each.is_weighted) buffers["antenna_weights"] = each.antenna_weights;
        if (each.is_whitened) buffers["whitener"] = each.whitener;
        if (each.is_whitened) buffers["coloured"] = each.coloured;
        std::map<std::string, std::size_t> found;
        for (const auto& [name, buffer] : buffers) found[name] = std::uintptr_t(buffer) - memory;
        return found;
    }
};

template <class T>
void bind_table(nb::module_& module) {
    using Table = BoundTable<T>;
    nb::class_<Table>(module, sizeof(T) == 4 ? "TableSingle" : "TableDouble")
        .def(nb::init<const std::string&, int, GridArray<T>>(), "isa"_a, "threads"_a, array("grid"))
        .def("add", &Table::add, "settings"_a, "linear_plan"_a, "plan"_a, "symbol"_a,
             "subcarrier"_a, array("descramblers"), "first_pilot"_a)
        .def("working_bytes", [](Table& table) { return table.carve(0); })
        .def("place", &Table::place, array("workings"), array("neighbours"), array("mending"),
             array("symbols"), array("deviation"), array("channel"), array("weights"),
             array("noise_power"), array("delay"), array("delay_spread"), array("offset"),
             array("doppler"), array("measures"))
        .def("offsets", &Table::offsets)
        .def("estimate_pilots", [](Table& table) { estimate_pilots<T>(table); })
        .def("fit_pdp", [](Table& table, bool is_refit) { fit_pdp<T>(table, is_refit); })
        .def("estimate_noise",
             [](Table& table, bool is_refit) { estimate_noise<T>(table, is_refit); })
        .def("find_suppressors", [](Table& table) { return find_suppressors<T>(table); })
        .def("smooth", [](Table& table) { smooth<T>(table); })
        .def("interpolate_in_time", [](Table& table) { interpolate_in_time<T>(table); })
        .def("whiten", [](Table& table) { whiten<T>(table); })
        .def("equalize", [](Table& table, bool is_linear) { return equalize<T>(table, is_linear); })
        .def("correct_gain", [](Table& table) { correct_gain<T>(table); })
        .def("track_cpe", [](Table& table) { track_cpe<T>(table); })
        .def("check_variances", [](Table& table) { check_variances<T>(table); })
        .def("measure", [](Table& table) { measure<T>(table); });
}

template <class T>
void power_sums(const std::string& isa, int limit, Complex<T> residuals, Array<double> trace,
                Array<double> squares, Array<Index> live) {
    const UplinkKernels<T>& kernels = uplink_for<T>(isa);
    const int samples = residuals.shape(2);
    const int antennas = residuals.shape(3);
    const PowerJob<T> job = {samples,      antennas,       (const T*)residuals.data(),
                             trace.data(), squares.data(), live.data()};
    const int threads = threads_for(power_work(trace.size(), job), limit);
    run_kernel(kernels.power_sums, job, trace.size(), threads);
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
    module.def("power_sums", &power_sums<T>, "isa"_a, "threads"_a, array("residuals"),
               array("trace"), array("squares"), array("live"));
    module.def("equalize", &equalize_arrays<T>, "isa"_a, "threads"_a, "plan"_a, array("grid"),
               array("data_symbols"), array("channel"), array("weights"), array("sigma"),
               array("antenna_weights"), array("whitener"), array("coloured"), array("symbols"),
               array("lost"), array("deviation"));
    bind_cut<T>(module);
    bind_table<T>(module);
}

void bind_receiver(nb::module_& module) {
    module.def("set_constants", &set_constants);
    bind_uplink<float>(module);
    bind_uplink<double>(module);
    bind_ldpc(module);
}

}  // namespace
}  // namespace gm
