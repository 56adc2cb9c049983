// Control information of up to 11 bits; see `_short` in _control.py. A thread block
// has one field of one slot.

// Packed by _cuda/slot_decoder.py. A word has a bit for each coded bit of a period.
struct Field {
    const Real* llrs;
    unsigned char* message;
    double* margin;
    int length, bits, period;
    unsigned placeholders, generator[MOST_SHORT_BITS];
};

struct Fields {
    Field at[MOST_FIELDS];
};

// Of some coded bits that are the same bit of the period.
struct Folded {
    double llr;
    Real odds[2];  // the logarithms of those over DTX, if that bit is 0 and if it is 1

    DEVICE void add(const Folded& more) {
        llr += more.llr;
        odds[0] += more.odds[0];
        odds[1] += more.odds[1];
    }
};

struct Ranking {
    double best, second;
    int message;

    // Of equal scores the lower message wins.
    DEVICE void add(const Ranking& other) {
        const bool wins = other.best > best || (other.best == best && other.message < message);
        second = fmax(fmin(best, other.best), fmax(second, other.second));
        message = wins ? other.message : message;
        best = fmax(best, other.best);
    }
};

DEVICE unsigned codeword_of(const Field& field, int message) {
    unsigned word = field.placeholders;
    for (int bit = 0; bit < field.bits; ++bit)
        word ^= message >> bit & 1 ? field.generator[bit] : 0;
    return word;
}

extern "C" __global__ void __launch_bounds__(THREADS)
    decode_control(const Fields fields, int slots) {
    __shared__ Folded folded[THREADS];
    __shared__ Ranking rankings[THREADS];
    const Field& field = fields.at[blockIdx.x / slots];
    const Offset slot = blockIdx.x % slots;
    const int period = field.period;
    const int folding_threads = THREADS / period * period;

    Folded own = {};
    for (int n = threadIdx.x; n < field.length && threadIdx.x < folding_threads;
         n += folding_threads) {
        const Real llr = field.llrs[slot * field.length + n];
        const Real limited = fmax(fmin(llr, SUREST_LLR), -SUREST_LLR);
        const Real if_zero = log(2 / (1 + exp(-limited)));
        own.add({llr, {if_zero, if_zero - limited}});
    }
    folded[threadIdx.x] = own;
    __syncthreads();  // each thread's sums are there
    if (threadIdx.x < period) {
        for (int n = threadIdx.x + period; n < folding_threads; n += period) own.add(folded[n]);
        if (field.placeholders >> threadIdx.x & 1) own.llr = 0;
        folded[threadIdx.x] = own;
    }
    __syncthreads();  // the period's sums are there

    Ranking ranking = {-infinity(), -infinity(), 0};
    for (int message = threadIdx.x; message < 1 << field.bits; message += THREADS) {
        const unsigned word = codeword_of(field, message);
        double score = 0;
        for (int n = 0; n < period; ++n) score += word >> n & 1 ? -folded[n].llr : folded[n].llr;
        ranking.add({score / 2, -infinity(), message});
    }
    for (int half = THREADS / 2; half; half /= 2) {
        if (threadIdx.x >= half && threadIdx.x < 2 * half) rankings[threadIdx.x] = ranking;
        __syncthreads();  // the upper half's rankings are there
        if (threadIdx.x < half) ranking.add(rankings[threadIdx.x + half]);
    }
    if (threadIdx.x > 0) return;

    const unsigned word = codeword_of(field, ranking.message);
    double over_dtx = -field.bits * log(2.0);
    for (int n = 0; n < period; ++n) over_dtx += folded[n].odds[word >> n & 1];
    if (over_dtx > RULED_OUT) over_dtx = infinity();
    field.margin[slot] = fmax(fmin(ranking.best - ranking.second, over_dtx), 0.0);
    for (int bit = 0; bit < field.bits; ++bit)
        field.message[slot * field.bits + bit] = ranking.message >> bit & 1;
}
