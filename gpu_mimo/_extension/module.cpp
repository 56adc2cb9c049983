// The Python module of the `native` back end.
#include "_backends/native/kernels/detector_binding.hpp"
#include "nr/_native/receiver_binding.hpp"
#include "sionna/_kernels/belief_binding.hpp"

NB_MODULE(_gpu_mimo_native, module) {
    nb::set_leak_warnings(false);  // plans are cached until the interpreter exits
    module.attr("source_digest") = SOURCE_DIGEST;
    gm::bind_detector(module);
    nb::module_ uplink = module.def_submodule("uplink");
    gm::bind_receiver(uplink);
    gm::bind_belief_propagation<float>(module, "beliefs_single");
    gm::bind_belief_propagation<double>(module, "beliefs_double");
}
