// From the equalized symbols of all users to the descrambled LLRs of their data and their control
// information; see _demultiplexing.py. A thread has one symbol.

enum Kind { data, ack, csi1, csi2, kinds };

// `SymbolUse` in _standard/_multiplexing.py.
struct SymbolUse {
    unsigned short elements, reserved, ack, csi1, csi2;
};

// One user's, packed by _cuda/slot_decoder.py.
struct Codeword {
    double spacing, over_spacing;
    const Cx* equalized;
    const DEVIATION* deviation;
    float* data;
    Real* control[kinds - 1];
    int first_block;  // of the launch. After the last user it is beyond any
    Divisor slot_blocks, layers;
    int pitch;  // of `equalized` and `deviation`, from slot to slot
    int symbols, order;
    unsigned seed;
    int lengths[kinds];           // in bits
    int placeholder_bits[kinds];  // the message's 1 or 2, if its code has placeholders
    int has_control, punctures;
    SymbolUse uses[MOST_SYMBOLS];
};

struct Codewords {
    Codeword at[MOST_USERS];
};

// 32 bits of the Gold sequence, the first of them the lowest; see `gold_jumps`.
DEVICE unsigned gold_word(unsigned seed, const unsigned* jump) {
    constexpr int degree = 31, at_once = 28;
    Offset start = seed;  // of the second m-sequence
#pragma unroll
    for (int known = degree; known < 64; known += at_once) {
        const Offset state = start >> (known - degree);
        start |= ((state ^ state >> 1 ^ state >> 2 ^ state >> 3) & (1 << at_once) - 1) << known;
    }
    unsigned word = jump[0];
    const unsigned terms = jump[1];
#pragma unroll
    for (int n = 0; n < degree; ++n) word ^= terms >> n & 1 ? unsigned(start >> n) : 0;
    return word;
}

// One of `free` elements, of which `count` are taken at even distances.
struct Pick {
    bool is_taken;
    int taken_before;

    DEVICE Pick(int index, int free, int count) {
        const int distance = count ? free / count : 1;
        is_taken = index % distance == 0 && index / distance < count;
        taken_before = least(ceil_div(index, distance), count);
    }
};

// An element's number among those of its kind.
struct Route {
    Kind kind;
    int number;
    int ack_number;  // if HARQ-ACK overwrote it, or else -1
};

DEVICE Route route_of(const Codeword& codeword, int element) {
    int data_before = 0, ack_before = 0, csi1_before = 0, csi2_before = 0;
    int symbol = 0;
    for (; element >= codeword.uses[symbol].elements; ++symbol) {
        const SymbolUse use = codeword.uses[symbol];
        element -= use.elements;
        data_before += use.elements - use.csi1 - use.csi2 - (codeword.punctures ? 0 : use.ack);
        ack_before += use.ack;
        csi1_before += use.csi1;
        csi2_before += use.csi2;
    }
    const SymbolUse use = codeword.uses[symbol];
    const Pick reserved(element, use.elements, use.reserved);
    const Pick for_ack(reserved.taken_before, use.reserved, use.ack);
    const int ack_number = ack_before + for_ack.taken_before;
    if (reserved.is_taken && !codeword.punctures) return {ack, ack_number, -1};
    const Pick for_csi1(element - reserved.taken_before, use.elements - use.reserved, use.csi1);
    if (for_csi1.is_taken && !reserved.is_taken)
        return {csi1, csi1_before + for_csi1.taken_before, -1};

    const int overwriter = reserved.is_taken && for_ack.is_taken ? ack_number : -1;
    const int left =
        element - for_csi1.taken_before - (codeword.punctures ? 0 : reserved.taken_before);
    const Pick for_csi2(left, use.elements - use.csi1 - (codeword.punctures ? 0 : use.reserved),
                        use.csi2);
    if (for_csi2.is_taken) return {csi2, csi2_before + for_csi2.taken_before, overwriter};
    return {data, data_before + left - for_csi2.taken_before, overwriter};
}

struct SoftSymbol {
    Real amplitudes[2], weights[2];  // of its two axes
    int order;
    unsigned scrambling;  // a bit for each of its own

    // With `placeholder_bits` as in `Codeword`; see `descrambling` in _control.py.
    template <class Out>
    DEVICE void write(Out* out, int placeholder_bits, bool is_erased) const {
        struct alignas(2 * sizeof(Out)) Level {
            Out axis[2];
        };
        unsigned flips = placeholder_bits ? scrambling & 3 : scrambling;
        if (placeholder_bits == 1) flips = (flips & 1) * 3;
        Real x[2] = {amplitudes[0], amplitudes[1]};
        Real half = 1 << (order - 1) / 2;
        for (int bit = 0; bit < order; bit += 2, half *= Real(0.5), flips >>= 2) {
            Level level;
#pragma unroll
            for (int axis = 0; axis < 2; ++axis) {
                const Real size = is_erased ? 0 : llr_size(x[axis], half, weights[axis]);
                level.axis[axis] = (x[axis] < 0) != (flips >> axis & 1) ? -size : size;
                x[axis] = half - fabs(x[axis]);
            }
            if (order == 1)
                *out = level.axis[0];
            else
                *(Level*)(out + bit) = level;
        }
    }
};

extern "C" __global__ void __launch_bounds__(THREADS)
    demultiplex(const Codewords codewords, const unsigned* __restrict__ gold_jumps) {
    constexpr int most_order = 10;
    __shared__ unsigned scrambling[THREADS / 32 * most_order + 1];
    int user = 0;
#pragma unroll
    for (int n = 1; n < MOST_USERS; ++n) user += blockIdx.x >= codewords.at[n].first_block;
    const Codeword& codeword = codewords.at[user];
    const int order = codeword.order;
    const int slot = codeword.slot_blocks.quotient(blockIdx.x - codeword.first_block);
    const int first =
        (blockIdx.x - codeword.first_block - slot * codeword.slot_blocks.value) * THREADS;
    const int symbol = first + threadIdx.x;
    const Offset place = Offset(slot) * codeword.pitch + least(symbol, codeword.symbols - 1);
    const Cx z = codeword.equalized[place];
    const DEVIATION both = codeword.deviation[place];
    if (threadIdx.x <= THREADS / 32 * order)
        scrambling[threadIdx.x] =
            gold_word(codeword.seed, gold_jumps + 2 * (first / 32 * order + threadIdx.x));
    __syncthreads();  // the scrambling is there
    if (symbol >= codeword.symbols) return;

    const Real* spreads = (const Real*)&both;
    const unsigned* words = scrambling + threadIdx.x * order / 32;
    // In pi/2-BPSK every other symbol is a quarter turn ahead.
    const Real of_bpsk = (z.im + (symbol % 2 ? -z.re : z.re)) * root_half;
    const SoftSymbol soft = {
        {order == 1 ? of_bpsk : z.re * Real(codeword.over_spacing),
         z.im * Real(codeword.over_spacing)},
        {llr_weight(codeword.spacing, spreads[0]),
         llr_weight(codeword.spacing, spreads[sizeof both / sizeof(Real) - 1])},
        order,
        __funnelshift_r(words[0], words[1], threadIdx.x * order)};

    const int element = codeword.layers.quotient(symbol);
    const Route route =
        codeword.has_control ? route_of(codeword, element) : Route{data, element, -1};
    auto first_bit = [&](Kind kind, int number) {
        const int own_symbol = symbol + (number - element) * int(codeword.layers.value);
        return Offset(slot) * codeword.lengths[kind] + own_symbol * order;
    };
    auto write_control = [&](Kind kind, int number, bool is_erased) {
        soft.write(codeword.control[kind - 1] + first_bit(kind, number),
                   codeword.placeholder_bits[kind], is_erased);
    };
    const bool is_overwritten = route.ack_number >= 0;
    if (is_overwritten) write_control(ack, route.ack_number, false);
    if (route.kind != data)
        write_control(route.kind, route.number, is_overwritten);
    else if (codeword.data)
        soft.write(codeword.data + first_bit(data, route.number), 0, is_overwritten);
}
