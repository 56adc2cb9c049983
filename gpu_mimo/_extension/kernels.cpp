// Every kernel of the detector and the receiver. It is compiled once for each instruction set, with
// ISA set to its name.
#include "_backends/native/kernels/detector_kernels.hpp"
#include "nr/_native/receiver_kernels.hpp"
#include "sionna/_kernels/belief.hpp"

#define GM_QUOTE(name) #name
#define GM_NAME(name) GM_QUOTE(name)

namespace gm {

const InstructionSet ISA = {GM_NAME(ISA), detector<float>, detector<double>, &receiver, &belief};

}  // namespace gm
