// The detector's kernels, for one instruction set.
#pragma once

#include "backward.hpp"
#include "covariance.hpp"
#include "demap.hpp"
#include "instruction_set.hpp"
#include "propagate.hpp"
#include "soft.hpp"
#include "whiten.hpp"
#include "worker.hpp"

namespace gm {
namespace {

template <class T>
constexpr Kernels<T> detector = {
    width<T>,          geometry<T>,          run<T>,
    demap<T>,          propagation_bytes<T>, triangularise<T>,
    propagate<T>,      covariance_bytes<T>,  factor_covariances<T>,
    take_diagonals<T>, whiten_bytes<T>,      whiten<T>,
    staging_bytes<T>,  search_bytes<T>,      backward_bytes<T>,
    backward<T>,       soft_pass<T>,
};

}  // namespace
}  // namespace gm
