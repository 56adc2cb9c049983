// What the decoder in floats is given.
#pragma once

#include "_backends/native/kernels/job.hpp"

namespace gm {

// In the order of CHECK_RULES in ../_belief_propagation.py.
enum class CheckRule { phi, tanh, min_sum, offset_min_sum };

// LLRs and messages are ln P(1)/P(0), as in Sionna. Edges are numbered by their checks.
template <class T>
struct BeliefJob {
    Index words;
    int variables, checks, edges, most_degree;
    const std::int32_t* check_starts;  // (check + 1)
    const std::int32_t* variable_of;   // (edge)
    const std::int32_t* place_of;      // (edge): where a state holds it
    const std::int32_t* schedule;      // (step, check of a step), or null for flooding
    int steps, step_checks, iterations;
    CheckRule rule;
    T limit;
    const T* llrs;      // (word, variable)
    const T* state_in;  // (word, edge) or null: the messages from variables to checks
    T* posterior;       // (word, variable)
    T* state_out;       // as state_in
};

struct BeliefKernels {
    int lanes;  // in single precision
    Kernel<BeliefJob<float>> single;
    Kernel<BeliefJob<double>> twice;
};

}  // namespace gm
