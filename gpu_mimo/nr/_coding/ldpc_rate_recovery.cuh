// A code block's buffer, read straight from the LLRs of this transmission and the sums of the
// earlier ones; see `_add_transmission` in _ldpc.py.

// Bits that a thread loads at once, since few warps are there to hide the wait.
constexpr int in_flight = 8;

struct SoftBuffer {
    const Code& code;
    const Divisor symbols;
    const LLR* const llrs;
    const float* const earlier;
    const int earlier_reach, reach;

    // A place outside the reach gives 0, and so does an LLR that is not a number. Every load is
    // made, from a place that exists, so that no branch stands between them.
    DEVICE void gather(const int (&places)[in_flight], float (&sums)[in_flight]) const {
        const unsigned order = code.order;
        const unsigned length = symbols.value * order;
        const int start = code.start;
        const int buffer = code.buffer;
        unsigned sent[in_flight];
#pragma unroll
        for (int n = 0; n < in_flight; ++n) {
            const int after_start = places[n] - start;
            const unsigned wrapped = after_start < 0 ? after_start + buffer : after_start;
            sent[n] = unsigned(places[n]) < reach ? wrapped : length;
            sums[n] = 0;
        }
        if (earlier_reach) {
#pragma unroll
            for (int n = 0; n < in_flight; ++n) {
                const bool is_there = unsigned(places[n]) < earlier_reach;
                const float found = earlier[is_there ? places[n] : 0];
                sums[n] = is_there ? found : 0;
            }
        }
        for (unsigned lap = 0; lap < length; lap += buffer) {
#pragma unroll
            for (int n = 0; n < in_flight; ++n) {
                const bool is_sent = sent[n] + lap < length;
                const unsigned bit = is_sent ? sent[n] + lap : 0;
                const float llr = llrs[bit * order - symbols.quotient(bit) * (length - 1)];
                const float limited = fmax(fmin(llr, llr_limit), -llr_limit);
                sums[n] += is_sent & (llr == llr) ? limited : 0;
            }
        }
    }

    // Calls use(n, sum) with the sum at place_of(n), for each n below `count` in some thread.
    template <class PlaceOf, class Use>
    DEVICE void for_each(int count, PlaceOf place_of, Use use) const {
        for (int first = threadIdx.x; first < count; first += in_flight * blockDim.x) {
            int places[in_flight];
            float sums[in_flight];
#pragma unroll
            for (int n = 0; n < in_flight; ++n) places[n] = place_of(first + n * blockDim.x);
            gather(places, sums);
#pragma unroll
            for (int n = 0; n < in_flight; ++n)
                if (first + n * blockDim.x < count) use(first + n * blockDim.x, sums[n]);
        }
    }

    DEVICE void store(float* soft) const {
        for_each(reach, [](int n) { return n; }, [&](int n, float sum) { soft[n] = sum; });
    }

    // `guessed_steps`, from a sample that `levels` has room for.
    DEVICE Attempts guess_steps(int stride, const int* targets, short* levels,
                                unsigned* votes) const {
        const int count = ceil_div(reach, SAMPLE_RUN * stride) * SAMPLE_RUN;
        unsigned received = 0;
        for_each(
            count, [&](int n) { return n + n / SAMPLE_RUN * SAMPLE_RUN * (stride - 1); },
            [&](int n, float sum) {
                levels[n] = (__float_as_int(sum) & 0x7fffffff) >> LEVEL_SHIFT;
                received += levels[n] > LOWEST_LEVEL;
            });
        return guessed_steps(targets, block_sum(received, votes), [&](int foot) {
            unsigned information = 0;
#pragma unroll 4
            for (int n = threadIdx.x; n < count; n += blockDim.x) {
                const int above = levels[n] - foot;
                information += least(above > 0 ? above : 0, RAMP);
            }
            return int(block_sum(information, votes));
        });
    }
};
