// What the LDPC encoder and decoder share. The structs are packed by _cuda/ldpc_arguments.py.
// A thread block has one code block, and a launch those of several users, whatever their codes.

constexpr int most_columns = 68, most_shared_columns = 26;

// A base graph with the shifts of one lifting, without the columns that only one row has.
struct Graph {
    int rows, edges;
    int parity_shift;             // of the first parity column, in the sum of the core's rows
    unsigned columns[MOST_ROWS];  // a bit for each that the row has
    int first_edge[MOST_ROWS + 1];
    struct Edge {
        unsigned char row, column;
        short shift;
    } edge[MOST_SHARED_EDGES];
};

// `Transmission` and its `Segments`.
struct Code {
    int graph;  // among all graphs
    int blocks, lifting, bits, padded_bits, buffer, shared_columns;
    int coded_bits, order, start, short_blocks;
    int block_crc, crc, payload_bytes;
    Divisor by_lifting;
    Divisor short_symbols, long_symbols;  // E over the order

    DEVICE int bytes() const { return ceil_div(bits, 8); }
    // Of a code block's bytes, those that are the transport block's.
    DEVICE int own_bytes() const { return bytes() - (blocks > 1 ? 3 : 0); }
    DEVICE int in_codeword(int place) const {
        const int bit = place + UNSENT_COLUMNS * lifting;
        return bit < bits ? bit : bit + padded_bits - bits;
    }
};

// What some transmissions have brought, as in `Schedule`.
struct Coverage {
    Offset rows;  // a bit for each that is used
    int reach, stride;
    int columns, can_decode;
};

// One user's batch of transport blocks.
struct User {
    Code code;
    Coverage alone, combined;
    int first_block, first_transport_block;  // among those of all users
    int earlier_reach;                       // 0 for a first try
    const LLR* llrs;
    const unsigned char* earlier_message;
    const bool* earlier_passed;
    const float* earlier_soft;
    unsigned char* message;
    float* soft;
    unsigned char* payload;
};

// After the last, the `first_` fields are beyond any.
struct Users {
    User at[MOST_USERS];
};

// Where a code block lies in its user's batch.
struct CodeBlock {
    int number, transport_block, place;
    Divisor symbols;
    Offset first_bit;

    DEVICE CodeBlock(const Code& code, int given)
        : number(given), transport_block(given / code.blocks), place(given % code.blocks) {
        const int shorter = least(place, code.short_blocks);
        symbols = place < code.short_blocks ? code.short_symbols : code.long_symbols;
        const int symbols_before =
            shorter * code.short_symbols.value + (place - shorter) * code.long_symbols.value;
        first_bit = Offset(transport_block) * code.coded_bits + symbols_before * code.order;
    }
};

DEVICE int user_of_block(const Users& users, int block) {
    int user = 0;
#pragma unroll
    for (int n = 1; n < MOST_USERS; ++n) user += block >= users.at[n].first_block;
    return user;
}

// Every thread's x, joined. `votes` has a place for each warp.
template <class Join>
DEVICE unsigned over_block(unsigned x, unsigned* votes, Join join) {
#pragma unroll
    for (int distance = 1; distance < 32; distance *= 2)
        x = join(x, __shfl_xor_sync(whole_warp, x, distance));
    __syncthreads();  // the last votes are read
    if (threadIdx.x % 32 == 0) votes[threadIdx.x / 32] = x;
    __syncthreads();  // the votes are in
    x = votes[0];
    for (int warp = 1; warp < blockDim.x / 32; ++warp) x = join(x, votes[warp]);
    return x;
}
DEVICE unsigned block_sum(unsigned x, unsigned* votes) {
    return over_block(x, votes, [](unsigned a, unsigned b) { return a + b; });
}
DEVICE bool block_any(bool x, unsigned* votes) {
    x = __any_sync(whole_warp, x);
    __syncthreads();  // the last flags are read
    if (threadIdx.x % 32 == 0) votes[threadIdx.x / 32] = x;
    __syncthreads();  // the flags are in
    return __any_sync(whole_warp, threadIdx.x % 32 < blockDim.x / 32 && votes[threadIdx.x % 32]);
}
DEVICE unsigned block_xor(unsigned x, unsigned* votes) {
    return over_block(x, votes, [](unsigned a, unsigned b) { return a ^ b; });
}

// One thread's terms of `remainder` in _standard/_crc.py.
class Remainder {
    const unsigned polynomial;
    const unsigned* const powers;  // of x^8, reduced
    unsigned unreduced = 0;

  public:
    DEVICE Remainder(unsigned given, const unsigned* all_powers)
        : polynomial(given),
          powers(all_powers + SHORT_POWERS * (given == CRC24A   ? 2
                                              : given == CRC24B ? 1
                                                                : 0)) {}

    DEVICE int width() const { return polynomial >> 24 ? 24 : 16; }

    DEVICE void add(unsigned byte, int bytes_after) {
        const unsigned power = powers[bytes_after];
#pragma unroll
        for (int bit = 0; bit < 8; ++bit) unreduced ^= byte >> bit & 1 ? power << bit : 0;
    }

    // Of all threads together.
    DEVICE unsigned total(unsigned* votes) const {
        unsigned sum = block_xor(unreduced, votes);
        for (int bit = 6; bit >= 0; --bit)
            sum ^= sum >> (width() + bit) & 1 ? polynomial << bit : 0;
        return sum;
    }
};
