// The bindings of the LDPC decoder. The arrays are those of _native/ldpc.py.
#pragma once

#include "nr/_native/binding.hpp"
#include "ldpc_encoder.hpp"
#include "scrambling.hpp"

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

// It does not keep the arrays alive.
LdpcJob ldpc_job(Array<const std::int32_t> numbers, Array<const std::int32_t> graph,
                 Array<const std::int32_t> targets, Array<const std::uint32_t> crc_table,
                 Array<const float> llrs, Array<const std::int8_t> small_llrs, float steps,
                 Array<std::uint8_t> message, Array<bool> passed, Array<float> soft) {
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
    return job;
}

void decode_ldpc(const std::string& isa, int limit, std::vector<LdpcJob> given) {
    const LdpcKernels& kernels = instruction_set(isa).receiver->ldpc;
    JobList<LdpcJob> jobs(kernels.decode);
    for (LdpcJob& job : given) {
        job.together = 1;
        while (job.together < std::min<Index>(kernels.lanes, job.count) &&
               job.together * job.code.lifting < vectors_in_a_column * kernels.lanes)
            job.together *= 2;
        const double work = work_per_edge * job.count * job.code.edges * job.code.lifting;
        jobs.add(job, (job.count - 1) / job.together + 1, work);
    }
    jobs.run(limit);
}

// (slot, symbol), whose slots may lie apart.
template <class X>
using BySlot = nb::ndarray<const X, nb::ndim<2>, nb::device::cpu>;

// Each user's symbols as LLRs `(slot, bit)`, descrambled by their seed. A deviation that is twice
// as long has a part for each axis.
template <class T>
void descrambled_llrs(const std::string& isa, int limit,
                      const std::vector<BySlot<std::complex<T>>>& symbols,
                      const std::vector<BySlot<T>>& deviations,
                      const std::vector<std::uint32_t>& seeds, const std::vector<Array<T>>& llrs) {
    std::vector<Codeword<T>> codewords;
    for (std::size_t user = 0; user < seeds.size(); ++user) {
        const Index count = symbols[user].shape(1);
        const int bits = llrs[user].shape(1) / count;
        codewords.push_back({kernels_for<T>(isa).demap, (const T*)symbols[user].data(),
                             deviations[user].data(), 2 * symbols[user].stride(0),
                             deviations[user].stride(0), count, bits,
                             Index(deviations[user].shape(1)) > count, llrs[user].data()});
    }
    double work = 0;
    for (const Array<T>& each : llrs) work += work_per_coded_bit * each.size();
    in_parallel(codewords.size(), threads_for(work, limit), [&](Index user) {
        codewords[user].sequence = gold_words(seeds[user], llrs[user].shape(1));
    });
    const Kernel<const Codeword<T>*> kernel = {
        nullptr, [](const Codeword<T>* const& codeword, Queue& pieces, void*) {
            for_each_claimed(pieces, [&](Index piece) { codeword->demap_piece(piece); });
        }};
    JobList<const Codeword<T>*> jobs(kernel);
    for (std::size_t user = 0; user < seeds.size(); ++user)
        jobs.add(&codewords[user], llrs[user].shape(0) * codewords[user].pieces(),
                 2 * work_per_coded_bit * llrs[user].size());
    jobs.run(limit);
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
    nb::class_<LdpcJob>(module, "LdpcJob");
    module.def("ldpc_job", &ldpc_job, array("numbers"), array("graph"), array("targets"),
               array("crc_table"), array("llrs"), array("small_llrs"), "steps"_a, array("message"),
               array("passed"), array("soft"));
    module.def("decode_ldpc", &decode_ldpc);
    module.def("descrambled_single", &descrambled_llrs<float>);
    module.def("descrambled_double", &descrambled_llrs<double>);
    module.def("encode_ldpc", &encode_ldpc, "threads"_a, array("numbers"), array("parities"),
               array("messages"), array("coded"));
    module.def("find_crcs", &find_crcs, array("crc_table"), array("messages"), array("crcs"));
}

}  // namespace
}  // namespace gm
