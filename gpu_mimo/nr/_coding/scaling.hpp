// From a code block's LLRs to its buffer, and to the decoder's integers; see `_add_transmission` in
// _ldpc.py, and _scaling.py.
#pragma once

#include "ldpc_job.hpp"
#include "nr/_native/rules.hpp"
#include "_backends/native/kernels/simd.hpp"

namespace gm {
namespace {

template <int Order, class T>
void deinterleave(const T* __restrict from, int symbols, float* __restrict to) {
    for (int symbol = 0; symbol < symbols; ++symbol) {
        GM_UNROLL
        for (int bit = 0; bit < Order; ++bit)
            to[bit * symbols + symbol] = from[symbol * Order + bit];
    }
}

template <class T>
void deinterleave(const T* from, int length, int order, float* to) {
    const int symbols = length / order;
    if (order == 1) return deinterleave<1>(from, symbols, to);
    if (order == 2) return deinterleave<2>(from, symbols, to);
    if (order == 4) return deinterleave<4>(from, symbols, to);
    if (order == 6) return deinterleave<6>(from, symbols, to);
    if (order == 8) return deinterleave<8>(from, symbols, to);
    for (int n = 0; n < length; ++n) to[n % order * symbols + n / order] = from[n];
}

// What is not a number counts as erased.
GM_INLINE void add_llrs(const float* __restrict llrs, int count, float* __restrict soft) {
    constexpr float limit = 1e30f;
    auto tamed = [](auto llr, auto limit) {
        return most(least(llr == llr ? llr : 0, limit), -limit);
    };
    int n = 0;
    for (; n + width<float> <= count; n += width<float>)
        store(soft + n, load(soft + n) + tamed(load(llrs + n), splat(limit)));
    for (; n < count; ++n) soft[n] += tamed(llrs[n], limit);
}

// Fills `soft` with the earlier tries and this one. `spare` has room for the block's LLRs.
void fill_buffer(const LdpcJob& job, Index block, float* spare, float* soft) {
    const Code& code = job.code;
    const int length = code.length_of(block);
    const Index first = code.first_bit_of(block);
    if (job.llrs)
        deinterleave(job.llrs + first, length, code.order, spare);
    else
        deinterleave(job.small_llrs + first, length, code.order, spare);

    if (code.has_history)
        std::memcpy(soft, job.soft + block * code.reach, code.reach * sizeof(float));
    else
        std::memset(soft, 0, code.reach * sizeof(float));
    for (int done = 0, at = code.start; done < length; at = 0) {
        const int run = least(length - done, code.buffer - at);
        add_llrs(spare + done, run, soft + at);
        done += run;
    }
}

rules::Attempts attempts_for(const LdpcJob& job, const float* soft) {
    if (job.steps) return {{job.steps}};
    constexpr int lanes = vector_bytes / sizeof(std::int16_t);
    alignas(vector_bytes) std::int16_t levels[MOST_SAMPLES + lanes];
    int count = 0;
    const int reach = job.code.reach;
    for (int first = 0; first < reach; first += SAMPLE_RUN * job.code.stride) {
        std::uint32_t bits[SAMPLE_RUN];
        std::memcpy(bits, soft + first, sizeof bits);  // `soft` has room for a whole last run
        for (int n = 0; n < SAMPLE_RUN; ++n)
            levels[count + n] = std::int16_t((bits[n] & 0x7fffffff) >> LEVEL_SHIFT);
        count += least(SAMPLE_RUN, reach - first);
    }
    int received = 0;
    for (int n = 0; n < count; ++n) received += levels[n] > LOWEST_LEVEL;
    std::memset(levels + count, 0, lanes * sizeof levels[0]);
    count = ceil_div(count, lanes) * lanes;

    return rules::guessed_steps(job.targets, received, [&](std::int16_t foot) {
        std::uint16_t information = 0;  // which holds MOST_SAMPLES whole ramps
        for (int n = 0; n < count; ++n)
            information += least<std::int16_t>(most<std::int16_t>(levels[n] - foot, 0), RAMP);
        return int(information);
    });
}

// Both arrays have room for a whole last vector.
void quantize(const float* __restrict soft, int reach, float steps, float* __restrict spare,
              std::int8_t* __restrict out) {
    const Vec<float> limit = splat(float(CHANNEL_LIMIT));
    // Adding this leaves the nearest integer in a float's lowest bits.
    constexpr float rounder = 0x1.8p23f;
    for (int n = 0; n < reach; n += width<float>)
        store(spare + n, most(least(load(soft + n) * steps, limit), -limit) + rounder);
    for (int n = 0; n < reach; ++n) {
        std::int32_t bits;
        std::memcpy(&bits, spare + n, sizeof bits);
        out[n] = std::int8_t(bits);
    }
}

}  // namespace
}  // namespace gm
