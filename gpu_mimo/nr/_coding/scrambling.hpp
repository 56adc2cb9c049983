// From a codeword's symbols to its descrambled LLRs; see `gold` in _standard/_sequences.py.
#pragma once

#include <algorithm>
#include <vector>

#include "_backends/native/kernels/job.hpp"

namespace gm {
namespace {

// At least `length` bits of the sequence of TS 38.211 section 5.2.1, the first of a word lowest.
std::vector<std::uint32_t> gold_words(std::uint32_t seed, Index length) {
    constexpr int degree = 31, skipped = 1600, word_bits = 32;
    // Each register has two words. Squared, the polynomials give a word from the 62 bits before it.
    std::uint64_t first = 1, second = seed;
    for (int n = 0; n + degree < 2 * word_bits; ++n) {
        first |= ((first >> n ^ first >> (n + 3)) & 1) << (n + degree);
        second |= std::uint64_t(__builtin_parityll(second >> n & 15)) << (n + degree);
    }
    std::vector<std::uint32_t> words(length / word_bits + 1);
    for (Index n = -skipped / word_bits; n < Index(words.size()); ++n) {
        if (n >= 0) words[n] = std::uint32_t(first ^ second);
        first = first >> word_bits | (first >> 2 ^ first >> 8) << word_bits;
        second = second >> word_bits | (second >> 2 ^ second >> 4 ^ second >> 6 ^ second >> 8)
                                           << word_bits;
    }
    return words;
}

// The factors of four neighbouring LLRs, by their bits of the sequence.
template <class T>
struct SignTable {
    static constexpr int together = 4;

    T signs[1 << together][together] = {};

    constexpr SignTable() {
        for (int bits = 0; bits < 1 << together; ++bits)
            for (int i = 0; i < together; ++i) signs[bits][i] = bits >> i & 1 ? -1 : 1;
    }
};

template <class T>
struct Codeword {
    static constexpr Index piece_symbols = 1024;  // whose LLRs stay in the first-level cache

    void (*demap)(const DemapJob<T>&, Queue&);
    const T *symbols, *deviation;
    Index symbols_pitch, deviation_pitch;  // from slot to slot, in reals
    Index count;
    int bits;
    bool per_axis;
    T* llrs;
    std::vector<std::uint32_t> sequence;

    Index pieces() const { return (count - 1) / piece_symbols + 1; }

    // The pieces count through all slots.
    void demap_piece(Index piece) const {
        const Index slot = piece / pieces();
        const Index first = piece % pieces() * piece_symbols;
        const bool lost = false;
        DemapJob<T> job = {{1, 1, 1, 1}, int(std::min(piece_symbols, count - first)), bits};
        job.symbols = symbols + slot * symbols_pitch + 2 * first;
        job.deviation = deviation + slot * deviation_pitch + (first << per_axis);
        job.per_axis = per_axis;
        job.lost = &lost;
        job.llrs = llrs + (slot * count + first) * bits;
        Queue one = {1, 1, 0};
        demap(job, one);
        flip(sequence.data() + first * bits / 32, job.streams * bits, job.llrs);
    }

    static void flip(const std::uint32_t* words, int length, T* __restrict llrs) {
        static constexpr SignTable<T> table;
        constexpr int together = table.together;
        int n = 0;
        for (; n + together <= length; n += together) {
            const T* signs = table.signs[words[n / 32] >> n % 32 & ((1 << together) - 1)];
            for (int i = 0; i < together; ++i) llrs[n + i] *= signs[i];
        }
        for (; n < length; ++n) llrs[n] *= words[n / 32] >> n % 32 & 1 ? -1 : 1;
    }
};

}  // namespace
}  // namespace gm
