// What the binding hands to the LDPC decoder; see _schedule.py.
#pragma once

#include "_backends/native/kernels/job.hpp"

namespace gm {

// `Schedule.numbers`.
struct Code {
    int blocks, lifting, bits, padded_bits, buffer;
    int coded_bits, order, start, short_length, short_blocks, element_bits;
    int reach, has_history, stride;
    int rows, edges, shared_columns, columns;
    int iterations, polynomial;

    // E, of a code block that is counted through the whole batch.
    int length_of(Index block) const {
        return short_length + (block % blocks >= short_blocks) * element_bits;
    }

    Index first_bit_of(Index block) const {
        const Index place = block % blocks;
        const Index longer_before = place > short_blocks ? place - short_blocks : 0;
        return block / blocks * coded_bits + place * short_length + longer_before * element_bits;
    }
};

struct LdpcJob {
    Code code;
    Index count;   // of code blocks
    int together;  // how many of them share the vectors; a power of two
    const std::int32_t *graph, *targets;
    const std::uint32_t* crc_table;
    const float* llrs;
    const std::int8_t* small_llrs;  // in their place
    float steps;                    // to a unit of the LLRs, or 0 to guess them from `targets`
    std::uint8_t* messages;
    bool* passed;
    float* soft;
};

struct LdpcKernels {
    int lanes;
    Kernel<LdpcJob> decode;
};

// In the word's high bits, with the tables of `byte_tables` in _standard/_crc.py. It is 0 for a
// message that ends in its CRC.
static inline std::uint32_t crc_of(const std::uint32_t* tables, const std::uint8_t* bytes,
                                   Index count) {
    constexpr int together = 8, entries = 256;
    std::uint32_t crc = 0;
    for (; count >= together; count -= together, bytes += together) {
        const std::uint64_t before = std::uint64_t(crc) << 32;
        crc = 0;
        for (int n = 0; n < together; ++n) {
            const int later = together - 1 - n;
            crc ^= tables[later * entries + (bytes[n] ^ std::uint8_t(before >> 8 * later))];
        }
    }
    for (Index n = 0; n < count; ++n) crc = crc << 8 ^ tables[crc >> 24 ^ bytes[n]];
    return crc;
}

}  // namespace gm
