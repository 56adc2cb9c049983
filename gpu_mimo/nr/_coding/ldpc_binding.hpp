// The bindings of the LDPC decoder. The arrays are those of _native/ldpc.py.
#pragma once

#include "nr/_native/binding.hpp"
#include "ldpc_encoder.hpp"

namespace gm {
namespace {

// Codewords that share vectors all wait for the slowest. So only as many share as fill these.
constexpr int vectors_in_a_column = 3;
// What an edge of one check costs in a usual decoding, in complex multiplications.
constexpr double work_per_edge = 2;

// What a coded bit costs the encoder, in the same unit.
constexpr double work_per_coded_bit = 2;

Code code_of(const Array<const std::int32_t>& numbers) {
    Code code;
    if (numbers.nbytes() != sizeof code) throw std::invalid_argument("numbers is not a Code");
    std::memcpy(&code, numbers.data(), sizeof code);
    return code;
}

void decode_ldpc(const std::string& isa, int limit, Array<const std::int32_t> numbers,
                 Array<const std::int32_t> graph, Array<const std::int32_t> targets,
                 Array<const std::uint32_t> crc_table, Array<const float> llrs,
                 Array<const std::int8_t> small_llrs, float steps, Array<std::uint8_t> message,
                 Array<bool> passed, Array<float> soft) {
    const LdpcKernels& kernels = instruction_set(isa).receiver->ldpc;
    LdpcJob job = {};
    job.code = code_of(numbers);
    job.count = passed.size();
    job.graph = graph.data();
    job.targets = targets.data();
    job.crc_table = crc_table.data();
    job.llrs = llrs.data();
    job.small_llrs = small_llrs.data();
    job.steps = steps;
    job.messages = message.data();
    job.passed = passed.data();
    job.soft = soft.data();
    job.together = 1;
    while (job.together < std::min<Index>(kernels.lanes, job.count) &&
           job.together * job.code.lifting < vectors_in_a_column * kernels.lanes)
        job.together *= 2;
    const double work = work_per_edge * job.count * job.code.edges * job.code.lifting;
    share_out(kernels.decode, job, (job.count - 1) / job.together + 1, threads_for(work, limit),
              kernels.bytes(job));
}

void encode_ldpc(int limit, Array<const std::int32_t> numbers, Array<const std::int32_t> parities,
                 Array<const std::uint8_t> messages, Array<std::uint8_t> coded) {
    const Code code = code_of(numbers);
    const Index count = messages.shape(0) * code.blocks;
    in_parallel(count, threads_for(work_per_coded_bit * coded.size(), limit), [&](Index block) {
        LdpcEncoder encoder(code, messages.data() + block * messages.shape(2));
        encoder.add_parity(parities.data(), int(parities.size()));
        encoder.match_rate(code.length_of(block), coded.data() + code.first_bit_of(block));
    });
}

void find_crcs(Array<const std::uint32_t> crc_table, Array<const std::uint8_t> messages,
               Array<std::uint32_t> crcs) {
    const nb::gil_scoped_release unlocked;
    const Index length = messages.shape(1);
    for (std::size_t n = 0; n < crcs.size(); ++n)
        crcs.data()[n] = crc_of(crc_table.data(), messages.data() + n * length, length);
}

void bind_ldpc(nb::module_& module) {
    module.def("decode_ldpc", &decode_ldpc, "isa"_a, "threads"_a, array("numbers"), array("graph"),
               array("targets"), array("crc_table"), array("llrs"), array("small_llrs"), "steps"_a,
               array("message"), array("passed"), array("soft"));
    module.def("encode_ldpc", &encode_ldpc, "threads"_a, array("numbers"), array("parities"),
               array("messages"), array("coded"));
    module.def("find_crcs", &find_crcs, array("crc_table"), array("messages"), array("crcs"));
}

}  // namespace
}  // namespace gm
