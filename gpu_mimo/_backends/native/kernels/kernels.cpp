// Compiled once per instruction set, with ISA set to its name.
#include "demap.hpp"
#include "worker.hpp"

#define GM_QUOTE(name) #name
#define GM_NAME(name) GM_QUOTE(name)

const gm::InstructionSet gm::ISA = {
    GM_NAME(ISA),
    {geometry<float>, run<float>, demap<float>},
    {geometry<double>, run<double>, demap<double>},
};
