// The kernels, as compiled for one instruction set.
#pragma once

#include "job.hpp"

namespace gm {

struct ReceiverKernels;
struct BeliefKernels;

struct InstructionSet {
    const char* name;
    Kernels<float> single;
    Kernels<double> twice;
    const ReceiverKernels* receiver;
    const BeliefKernels* belief;
};

extern const InstructionSet portable, avx2, avx512;

}  // namespace gm
