// A DFT of SIZE values in shared memory, by a thread block.

// Butterflies take values that lie a power of two apart. This spreads them over the banks.
DEVICE constexpr int padded(int n) { return n + n / 16 + n / 256; }

DEVICE constexpr int radix_of(int length) {
    if (length % 4 == 0) return 4;
    int factor = 2;
    while (length % factor) ++factor;
    return factor;
}

// The DFT of `Radix` values. `roots` are those of order SIZE.
template <int Radix>
DEVICE void butterfly(const Cx (&x)[Radix], Cx (&y)[Radix], const Cx* __restrict__ roots) {
    if constexpr (Radix == 4) {
        const Cx even_sum = x[0] + x[2], even_difference = x[0] - x[2];
        const Cx odd_sum = x[1] + x[3], odd_difference = x[1] - x[3];
        const Cx turned = {odd_difference.im, -odd_difference.re};
        y[0] = even_sum + odd_sum;
        y[1] = even_difference + turned;
        y[2] = even_sum - odd_sum;
        y[3] = even_difference - turned;
    } else {
#pragma unroll
        for (int k = 0; k < Radix; ++k) {
            y[k] = x[0];
#pragma unroll
            for (int n = 1; n < Radix; ++n)
                add_product(y[k], x[n], roots[SIZE / Radix * (n * k % Radix)]);
        }
    }
}

// Decimation in frequency, in place, of each run of `Length` values.
template <int Length>
DEVICE void split(Cx* values, const Cx* __restrict__ roots) {
    if constexpr (Length > 1) {
        constexpr int radix = radix_of(Length), gap = Length / radix;
        for (int id = threadIdx.x; id < SIZE / radix; id += THREADS) {
            const int place = id % gap, first = id / gap * Length + place;
            Cx x[radix], y[radix];
#pragma unroll
            for (int n = 0; n < radix; ++n) x[n] = values[padded(first + n * gap)];
            butterfly(x, y, roots);
            values[padded(first)] = y[0];
#pragma unroll
            for (int k = 1; k < radix; ++k)
                values[padded(first + k * gap)] =
                    gap == 1 ? y[k] : y[k] * roots[SIZE / Length * place * k];
        }
        __syncthreads();  // the pass is complete
        split<gap>(values, roots);
    }
}

// Where `split` leaves a bin: its digits are reversed.
template <int Length>
DEVICE int place_of(int bin) {
    if constexpr (Length == 1) {
        return 0;
    } else {
        constexpr int radix = radix_of(Length);
        return bin % radix * (Length / radix) + place_of<Length / radix>(bin / radix);
    }
}
