// Compiled once per instruction set, with ISA set to its name.
#include "covariance.hpp"
#include "demap.hpp"
#include "propagate.hpp"
#include "smooth.hpp"
#include "whiten.hpp"
#include "worker.hpp"

#define GM_QUOTE(name) #name
#define GM_NAME(name) GM_QUOTE(name)

namespace gm {
namespace {

template <class T>
constexpr Kernels<T> kernels = {
    width<T>,
    geometry<T>,
    run<T>,
    demap<T>,
    propagation_bytes<T>,
    triangularise<T>,
    propagate<T>,
    covariance_bytes<T>,
    factor_covariances<T>,
    whiten_bytes<T>,
    whiten<T>,
    staging_bytes<T>,
    smoothing_bytes<T>,
    smooth<T>,
};

}  // namespace

const InstructionSet ISA = {GM_NAME(ISA), kernels<float>, kernels<double>};

}  // namespace gm
