// Compiled once per instruction set, with ISA set to its name.
#include "backward.hpp"
#include "covariance.hpp"
#include "demap.hpp"
#include "instruction_set.hpp"
#include "propagate.hpp"
#include "ldpc.hpp"
#include "soft.hpp"
#include "uplink.hpp"
#include "whiten.hpp"
#include "worker.hpp"

#define GM_QUOTE(name) #name
#define GM_NAME(name) GM_QUOTE(name)

namespace gm {
namespace {

template <class T>
constexpr Kernels<T> detector = {
    width<T>,          geometry<T>,          run<T>,
    demap<T>,          propagation_bytes<T>, triangularise<T>,
    propagate<T>,      covariance_bytes<T>,  factor_covariances<T>,
    take_diagonals<T>, whiten_bytes<T>,      whiten<T>,
    staging_bytes<T>,  backward_bytes<T>,    backward<T>,
    soft_pass<T>,
};

template <class T>
constexpr AllKernels<T> kernels = {detector<T>, uplink<T>};

constexpr LdpcKernels ldpc = {vector_bytes, ldpc_bytes, decode_ldpc};

}  // namespace

const InstructionSet ISA = {GM_NAME(ISA), kernels<float>, kernels<double>, ldpc};

}  // namespace gm
