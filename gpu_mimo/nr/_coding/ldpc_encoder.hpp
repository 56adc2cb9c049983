// The LDPC encoder and the rate matching, with a byte for each bit; see _encoder.py.
#pragma once

#include <algorithm>
#include <cstring>

#include "nr/_native/constants.hpp"
#include "ldpc_job.hpp"

namespace gm {
namespace {

// For one code block.
class LdpcEncoder {
    static constexpr int most_bits = 68 * 384;

    const Code& code;
    std::uint8_t word[most_bits];

    static void add(const std::uint8_t* __restrict from, int count, std::uint8_t* __restrict to) {
        for (int n = 0; n < count; ++n) to[n] ^= from[n];
    }

    // Makes so many symbols, whose bits come from as many places as the symbol has.
    template <int Order>
    static void interleave(const std::uint8_t* const* places, int count,
                           std::uint8_t* __restrict to) {
        const std::uint8_t* planes[Order];
        std::copy_n(places, Order, planes);
        for (int n = 0; n < count; ++n)
            for (int bit = 0; bit < Order; ++bit) to[n * Order + bit] = planes[bit][n];
    }

    void interleave(const std::uint8_t* const* places, int count, std::uint8_t* to) const {
        if (code.order == 1) return interleave<1>(places, count, to);
        if (code.order == 2) return interleave<2>(places, count, to);
        if (code.order == 4) return interleave<4>(places, count, to);
        if (code.order == 6) return interleave<6>(places, count, to);
        if (code.order == 8) return interleave<8>(places, count, to);
        interleave<most_order>(places, count, to);
    }

  public:
    static constexpr int most_order = 10;

    LdpcEncoder(const Code& given, const std::uint8_t* message) : code(given) {
        for (int n = 0; 8 * n < code.bits; ++n) {
            const std::uint64_t bits = message[n] * 0x8040201008040201 >> 7 & 0x0101010101010101;
            std::memcpy(word + 8 * n, &bits, sizeof bits);
        }
        std::memset(word + code.bits, 0, code.columns * code.lifting - code.bits);
    }

    // `table` is `parity_table`. Afterwards the word has no filler bits, as the buffer has none.
    void add_parity(const std::int32_t* table, int length) {
        const int lifting = code.lifting;
        for (const std::int32_t* entry = table; entry < table + length;) {
            const int edges = *entry++;
            const int column = *entry++;
            if (column >= code.columns) break;
            std::uint8_t* parity = word + column * lifting;
            for (int n = 0; n < edges; ++n, entry += 2) {
                const std::uint8_t* known = word + entry[0] * lifting;
                const int shift = entry[1];
                add(known + shift, lifting - shift, parity);
                add(known, shift, parity + lifting - shift);
            }
        }
        const int parity_bits = code.columns * lifting - code.padded_bits;
        std::memmove(word + code.bits, word + code.padded_bits, parity_bits);
    }

    void match_rate(int length, std::uint8_t* coded) const {
        const std::uint8_t* buffer = word + UNSENT_COLUMNS * code.lifting;
        const int symbols = length / code.order;
        for (int done = 0; done < symbols;) {
            const std::uint8_t* places[most_order];
            int run = symbols - done;  // until one of the places wraps
            for (int bit = 0; bit < code.order; ++bit) {
                const int place = (code.start + bit * symbols + done) % code.buffer;
                places[bit] = buffer + place;
                run = std::min(run, code.buffer - place);
            }
            interleave(places, run, coded + done * code.order);
            done += run;
        }
    }
};

}  // namespace
}  // namespace gm
