// The binding of the decoder in floats. Its caller answers for the arrays' shapes.
#pragma once

#include "_backends/native/kernels/binding.hpp"
#include "belief_job.hpp"

namespace gm {
namespace {

template <class T>
void propagate_beliefs(const std::string& isa, int limit, Indices check_starts, Indices variable_of,
                       Indices place_of, int most_degree, Indices schedule, int iterations,
                       int rule, T llr_limit, Array<const T> llrs, Array<const T> state_in,
                       Array<T> posterior, Array<T> state_out) {
    BeliefJob<T> job = {};
    job.words = llrs.shape(0);
    job.variables = int(llrs.shape(1));
    job.checks = int(check_starts.size()) - 1;
    job.edges = int(variable_of.size());
    job.most_degree = most_degree;
    job.check_starts = check_starts.data();
    job.variable_of = variable_of.data();
    job.place_of = place_of.data();
    if (schedule.is_valid()) {
        job.schedule = schedule.data();
        job.steps = int(schedule.shape(0));
        job.step_checks = int(schedule.shape(1));
    }
    job.iterations = iterations;
    job.rule = CheckRule(rule);
    job.limit = llr_limit;
    job.llrs = llrs.data();
    job.state_in = state_in.is_valid() ? state_in.data() : nullptr;
    job.posterior = posterior.data();
    job.state_out = state_out.is_valid() ? state_out.data() : nullptr;

    const BeliefKernels& kernels = *instruction_set(isa).belief;
    const Index groups = (job.words - 1) / (kernels.lanes * sizeof(float) / sizeof(T)) + 1;
    if constexpr (sizeof(T) == sizeof(float))
        run_kernel(kernels.single, job, groups, limit);
    else
        run_kernel(kernels.twice, job, groups, limit);
}

template <class T>
void bind_belief_propagation(nb::module_& module, const char* name) {
    module.def(name, &propagate_beliefs<T>, "isa"_a, "threads"_a, array("check_starts"),
               array("variable_of"), array("place_of"), "most_degree"_a, array("schedule"),
               "iterations"_a, "rule"_a, "llr_limit"_a, array("llrs"), array("state_in"),
               array("posterior"), array("state_out"));
}

}  // namespace
}  // namespace gm
