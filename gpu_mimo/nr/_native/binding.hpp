// What the receiver's bindings share.
#pragma once

#include "_backends/native/kernels/binding.hpp"
#include "jobs.hpp"

namespace gm {
namespace {

template <class T>
const UplinkKernels<T>& uplink_for(const std::string& isa) {
    if constexpr (sizeof(T) == sizeof(float))
        return instruction_set(isa).receiver->single;
    else
        return instruction_set(isa).receiver->twice;
}

}  // namespace
}  // namespace gm
