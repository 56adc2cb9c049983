// Finds the least of some keys without sorting them: a bisection for the largest that is kept.
#pragma once

#include "simd.hpp"

namespace gm {
namespace {

// Places that the numbers of those chosen need beyond their own.
constexpr int selection_margin = 8;

// For each byte, the places of its bits that are 1, the lowest first.
struct BitPlaces {
    std::int32_t of[256][8] = {};

    constexpr BitPlaces() {
        for (int byte = 0; byte < 256; ++byte)
            for (int bit = 0, found = 0; bit < 8; ++bit)
                if (byte >> bit & 1) of[byte][found++] = bit;
    }
};

// A bit for each lane of the mask.
template <class T>
GM_INLINE unsigned bits_of(Mask<T> mask) {
#if defined(__AVX2__) && !defined(__AVX512F__)
    return sizeof(T) == 4 ? _mm256_movemask_ps((__m256)mask) : _mm256_movemask_pd((__m256d)mask);
#elif defined(__AVX512F__)
    return sizeof(T) == 4 ? _mm512_movepi32_mask((__m512i)mask)
                          : _mm512_movepi64_mask((__m512i)mask);
#else
    unsigned bits = 0;
    for (int lane = 0; lane < width<T>; ++lane) bits |= (mask[lane] & 1) << lane;
    return bits;
#endif
}

template <class T>
GM_INLINE Index count_up_to(const T* keys, Index length, T limit) {
    Mask<T> counts = {};
    for (Index i = 0; i < length; i += width<T>) counts -= load(keys + i) <= limit;
    Index count = 0;
    for (int lane = 0; lane < width<T>; ++lane) count += counts[lane];
    return count;
}

// Writes the numbers of the keys up to `limit`, and returns how many they are.
template <class T>
GM_INLINE Index list_up_to(const T* keys, Index length, T limit, int* __restrict chosen) {
    typedef std::int32_t Eight __attribute__((vector_size(32)));
    static constexpr BitPlaces places;
    Index count = 0;
    for (Index i = 0; i < length; i += width<T>) {
        const unsigned bits = bits_of<T>(load(keys + i) <= limit);
        for (int first = 0; first < width<T>; first += 8) {
            const unsigned byte = bits >> first & 0xff;
            Eight numbers;
            std::memcpy(&numbers, places.of[byte], sizeof numbers);
            numbers += int(i + first);
            std::memcpy(chosen + count, &numbers, sizeof numbers);
            count += __builtin_popcount(byte);
        }
    }
    return count;
}

// The numbers of the `wanted` least among whole vectors of keys. Those are not negative, and at
// least so many are finite. Among equal ones the first are chosen.
template <class T>
void select_least(const T* keys, Index length, Index wanted, int* chosen) {
    // Such numbers are in the order of their bits, so that the search ends in so many steps.
    using Bits = std::conditional_t<sizeof(T) == 4, std::int32_t, std::int64_t>;
    auto number = [](Bits bits) { return __builtin_bit_cast(T, bits); };
    Vec<T> lowest = splat(Traits<T>::largest), highest = {};
    for (Index i = 0; i < length; i += width<T>) {
        const Vec<T> some = load(keys + i);
        lowest = least(lowest, some);
        highest = most(highest, some <= Traits<T>::largest ? some : 0);
    }
    T bottom = lowest[0], top = highest[0];
    for (int lane = 1; lane < width<T>; ++lane) {
        bottom = least<T>(bottom, lowest[lane]);
        top = most<T>(top, highest[lane]);
    }
    Bits too_low = __builtin_bit_cast(Bits, bottom) - 1, enough = __builtin_bit_cast(Bits, top);
    Index count = count_up_to(keys, length, top);
    while (count > wanted && enough - too_low > 1) {
        const Bits middle = too_low + (enough - too_low) / 2;
        const Index found = count_up_to(keys, length, number(middle));
        too_low = found < wanted ? middle : too_low;
        enough = found < wanted ? enough : middle;
        count = found < wanted ? count : found;
    }
    if (count == wanted) return (void)list_up_to(keys, length, number(enough), chosen);
    count = list_up_to(keys, length, number(too_low), chosen);
    for (int i = 0; count < wanted; ++i)
        if (keys[i] == number(enough)) chosen[count++] = i;
}

}  // namespace
}  // namespace gm
