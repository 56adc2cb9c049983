// What the receiver's bindings share.
#pragma once

#include "_backends/native/kernels/binding.hpp"
#include "jobs.hpp"

namespace gm {
namespace {

template <class T>
using GridArray = nb::ndarray<const std::complex<T>, nb::ndim<4>, nb::device::cpu>;

template <class T>
SlotGrid<T> slot_grid(const GridArray<T>& grid) {
    return {(const T*)grid.data(), grid.stride(0), grid.stride(1), int(grid.shape(3))};
}

template <class T>
const UplinkKernels<T>& uplink_for(const std::string& isa) {
    if constexpr (sizeof(T) == sizeof(float))
        return instruction_set(isa).receiver->single;
    else
        return instruction_set(isa).receiver->twice;
}

}  // namespace
}  // namespace gm
