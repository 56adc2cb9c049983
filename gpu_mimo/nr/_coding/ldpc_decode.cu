// The LDPC decoder, from a code block's LLRs to its bytes; see _ldpc.py and
// _codec.py.

struct alignas(16) Row {
    unsigned count, first_edge;
    unsigned own;  // where its own column begins
};

struct DecoderMemory {
    Half2 beliefs[most_shared_columns * DECODER_THREADS];
    // The other columns never change, and are packed as changes are. The first is all certain, for
    // the rows of the core.
    unsigned short own[(1 + most_columns - most_shared_columns) * DECODER_THREADS];
    Edge edges[MOST_SHARED_EDGES];
    Row rows[MOST_ROWS + 1];  // the last is loaded ahead, and not used
    unsigned votes[DECODER_THREADS / 32];
};
static_assert(sizeof(DecoderMemory::beliefs) >= MOST_SAMPLES * sizeof(short), "it lends its room");

class Decoder {
    const Code& code;
    DecoderMemory& memory;
    ChangeGroup* const changes;  // this thread's
    const int words;             // of a column
    int rows;

    DEVICE bool has_checks() const { return threadIdx.x < words; }

    DEVICE int belief_of(int column, int bit) const {
        const bool is_upper = bit >= words;
        const Half2 word = memory.beliefs[column * words + bit - is_upper * words];
        return int(is_upper ? word >> 16 : word & 0xffff) - int(stored_belief_zero & 0xffff);
    }

    // What a row needs but for the beliefs. It is loaded a row ahead, as the changes are far away.
    struct RowInput {
        Row row;
        ChangeGroup first_group;
        unsigned own;
    };

    DEVICE RowInput input_of(int number) const {
        const Row row = memory.rows[number];
        return {row, changes[number * DECODER_THREADS], memory.own[row.own + threadIdx.x]};
    }

    // `next` is the first row's input, before and after.
    DEVICE void iterate(RowInput& next) const {
        const Checks checks(memory.beliefs, words);
        for (int number = 0; number < rows; ++number) {
            const RowInput input = next;
            next = input_of(number + 1);
            const Half2 own = hsub2(unpacked(input.own, false), stored_change_zero);
            if (has_checks())
                checks.update_any(input.row.count, memory.edges + input.row.first_edge, own,
                                  input.first_group, changes + number * DECODER_THREADS);
            __syncthreads();  // the row is updated
        }
        next = input_of(0);
    }

    DEVICE bool core_holds() const {
        const Checks checks(memory.beliefs, words);
        for (int number = 0; number < CORE_ROWS; ++number) {
            const Row row = memory.rows[number];
            const bool is_broken =
                has_checks() && checks.are_broken(memory.edges + row.first_edge, row.count);
            if (block_any(is_broken, memory.votes)) return false;
        }
        return true;
    }

    // Writes the message, and returns whether it passes.
    DEVICE bool read_out(const unsigned* powers, unsigned char* message) const {
        Remainder remainder(code.block_crc, powers);
        bool is_undecided = false;
        for (int n = threadIdx.x; n < code.bytes(); n += blockDim.x) {
            int column = code.by_lifting.quotient(8 * n);
            int bit = 8 * n - column * code.lifting;
            unsigned byte = 0;
#pragma unroll
            for (int done = 8 * n; done < 8 * n + 8; ++done) {
                const int found = belief_of(column, bit);
                const int belief = done < code.bits ? found : CERTAIN;
                byte = 2 * byte + (belief < 0);
                is_undecided |= belief == 0;
                if (++bit == code.lifting) {
                    bit = 0;
                    ++column;
                }
            }
            message[n] = byte;
            remainder.add(byte, code.bytes() - 1 - n);
        }
        if (block_any(is_undecided, memory.votes)) return false;
        return code.block_crc == NO_CRC || remainder.total(memory.votes) == 0;
    }

  public:
    DEVICE Decoder(const Code& given, DecoderMemory& shared, ChangeGroup* scratch)
        : code(given),
          memory(shared),
          changes(scratch - 2 * later_group + threadIdx.x),
          words(given.lifting % 2 ? given.lifting : given.lifting / 2) {}

    // `Schedule.rows`: those that are used, without the columns that are all filler.
    DEVICE void choose_rows(const Graph& graph, Offset used) {
        const int lifting = code.lifting;
        const unsigned fillers =
            (1u << code.padded_bits / lifting) - (1u << ceil_div(code.bits, lifting));
        rows = __popcll(used);
        for (int row = threadIdx.x; row < graph.rows; row += blockDim.x) {
            if (!(used >> row & 1)) continue;
            const unsigned count = __popc(graph.columns[row] & ~fillers);
            const unsigned own = row < CORE_ROWS ? 0 : (1 + row - CORE_ROWS) * words;
            memory.rows[__popcll(used & (Offset(1) << row) - 1)] = {
                count, unsigned(graph.first_edge[row]), own};
        }
        if (threadIdx.x == 0) memory.rows[rows] = {};
        constexpr Half2 certain = steps(change_zero + CERTAIN);
        if (has_checks()) memory.own[threadIdx.x] = packed(certain, 0);
        for (int n = threadIdx.x; n < graph.edges; n += blockDim.x) {
            const Graph::Edge edge = graph.edge[n];
            if (fillers >> edge.column & 1) continue;
            const unsigned before = graph.columns[edge.row] & ~fillers & (1u << edge.column) - 1;
            const unsigned rotation = edge.shift >= words ? 16 : 0;
            const unsigned word = edge.shift >= words ? edge.shift - words : edge.shift;
            const unsigned address = sizeof(Half2) * (edge.column * words + word);
            memory.edges[graph.first_edge[edge.row] + __popc(before)] = {address, words - word,
                                                                         rotation, rotation ^ 16};
        }
    }

    // Quantizes the buffer, with so many steps to its unit, and stores it in `soft` on the way.
    DEVICE void load(const SoftBuffer& buffer, int columns, float unit_steps, float* soft) const {
        const int fillers = code.padded_bits - code.bits;
        for (int first = 0; first < columns && has_checks(); first += in_flight / 2) {
            int places[in_flight], values[in_flight];
            float sums[in_flight];
#pragma unroll
            for (int n = 0; n < in_flight; ++n) {
                const int bit =
                    (first + n / 2) * code.lifting + threadIdx.x + n % 2 * (code.lifting - words);
                const bool is_filler = unsigned(bit - code.bits) < fillers;
                places[n] = bit - UNSENT_COLUMNS * code.lifting - (bit < code.bits ? 0 : fillers);
                if (is_filler) places[n] = -1;
                values[n] = is_filler ? CERTAIN : 0;
            }
            buffer.gather(places, sums);
#pragma unroll
            for (int n = 0; n < in_flight; ++n)
                if (unsigned(places[n]) < buffer.reach) soft[places[n]] = sums[n];
#pragma unroll
            for (int n = 0; n < in_flight; ++n)
                values[n] += __float2int_rn(
                    fmax(fmin(sums[n] * unit_steps, float(CHANNEL_LIMIT)), float(-CHANNEL_LIMIT)));
#pragma unroll
            for (int n = 0; n < in_flight; n += 2) {
                const int column = first + n / 2;
                const unsigned both = values[n] + values[n + 1] * 0x10000;
                if (column < code.shared_columns)
                    memory.beliefs[column * words + threadIdx.x] = stored_belief_zero + both;
                else if (column < columns)
                    memory.own[(1 + column - code.shared_columns) * words + threadIdx.x] =
                        packed(stored_change_zero + both, 0);
            }
        }
        for (int n = -2 * WIDE_ROWS; n <= rows; ++n)
            changes[n * DECODER_THREADS] = {no_changes, no_changes, no_changes, no_changes};
        __syncthreads();  // the beliefs and the rows are there
    }

    DEVICE bool decode(int iterations, const unsigned* powers, unsigned char* message) const {
        // Without a CRC to confirm it, the core has to hold twice running.
        const bool has_crc = code.block_crc != NO_CRC;
        bool is_confirmed = has_crc;
        RowInput next = input_of(0);
        for (int iteration = 1; iteration <= iterations; ++iteration) {
            iterate(next);
            const bool is_last = iteration == iterations;
            const bool holds = !is_last && core_holds();
            if ((is_last || (holds && is_confirmed)) && read_out(powers, message)) return true;
            is_confirmed = holds || has_crc;
        }
        return false;
    }
};

// Copies the transport block's part of a message, and returns its part of that block's remainder.
DEVICE unsigned deliver(const Code& code, const CodeBlock& block, const unsigned char* message,
                        const unsigned* powers, unsigned char* payload, unsigned* votes) {
    const int first = block.place * code.own_bytes();
    const int last = code.blocks * code.own_bytes() - 1;
    payload += Offset(block.transport_block) * code.payload_bytes;
    Remainder remainder(code.crc, powers);
#pragma unroll 2
    for (int n = threadIdx.x; n < code.own_bytes(); n += blockDim.x) {
        const unsigned char byte = message[n];
        remainder.add(byte, last - first - n);
        if (first + n < code.payload_bytes) payload[first + n] = byte;
    }
    return code.blocks > 1 ? remainder.total(votes) : 0;
}

// `unit_steps` is `Schedule.steps`. If that is 0, `targets` has those of this transmission alone
// and then those of all. `scratch` has `groups` of changes for each thread. `passed`,
// `needs_confirming` and `remainders` have an entry for each code block of all users.
extern "C" __global__ void __launch_bounds__(DECODER_THREADS, 2)
    decode_ldpc(const Users users, int first_block, int iterations, float unit_steps,
                const int* __restrict__ targets, const int* __restrict__ graphs,
                const unsigned* __restrict__ powers, unsigned* scratch, int groups, bool* passed,
                bool* needs_confirming, unsigned* remainders) {
    __shared__ DecoderMemory memory;
    const int number = first_block + blockIdx.x;
    const User& user = users.at[user_of_block(users, number)];
    const Code& code = user.code;
    const CodeBlock block(code, number - user.first_block);
    const bool has_history = user.earlier_reach > 0;
    unsigned char* const message = user.message + Offset(block.number) * code.bytes();
    float* const soft = user.soft + Offset(block.number) * user.combined.reach;
    Decoder decoder(code, memory,
                    (ChangeGroup*)scratch + Offset(blockIdx.x) * groups * DECODER_THREADS);
    auto buffer_of = [&](bool combines) {
        return SoftBuffer{code,
                          block.symbols,
                          user.llrs + block.first_bit,
                          user.earlier_soft + Offset(block.number) * user.earlier_reach,
                          combines ? user.earlier_reach : 0,
                          combines ? user.combined.reach : user.alone.reach};
    };

    // First this transmission alone, so that what the earlier ones left cannot spoil it.
    bool passes = false;
    bool combines = has_history && !user.alone.can_decode;
    for (;; combines = true) {
        if (combines && user.earlier_passed[block.number]) {
            const unsigned char* earlier =
                user.earlier_message + Offset(block.number) * code.bytes();
            for (int n = threadIdx.x; n < code.bytes(); n += blockDim.x) message[n] = earlier[n];
            buffer_of(true).store(soft);
            passes = true;
            break;
        }
        const Coverage coverage = combines ? user.combined : user.alone;
        const SoftBuffer buffer = buffer_of(combines);
        decoder.choose_rows(((const Graph*)graphs)[code.graph], coverage.rows);
        Attempts attempts = {{unit_steps}};
        if (!unit_steps) {
            const int* own_targets = targets + combines * 2 * (MOST_SAMPLES + 1);
            attempts = buffer.guess_steps(coverage.stride, own_targets, (short*)memory.beliefs,
                                          memory.votes);
        }
        for (int attempt = 0; attempt < ATTEMPTS && !passes; ++attempt) {
            // Chosen, not indexed, so that they stay in registers.
            const float later = attempt == 1 ? attempts.steps[1] : attempts.steps[2];
            const float steps = attempt == 0 ? attempts.steps[0] : later;
            if (!steps) continue;
            decoder.load(buffer, coverage.columns, steps, soft);
            passes = decoder.decode(iterations, powers, message);
        }
        if (passes || combines || !has_history) break;
    }

    if (passes && !combines)
        for (int n = threadIdx.x; n < user.combined.reach; n += blockDim.x) soft[n] = 0;
    const unsigned remainder = deliver(code, block, message, powers, user.payload, memory.votes);
    if (threadIdx.x == 0) {
        passed[number] = passes;
        needs_confirming[number] = passes && combines;
        remainders[number] = remainder;
    }
}

// `Codec._join`, with a warp to a transport block.
extern "C" __global__ void __launch_bounds__(WARP)
    join(const Users users, const unsigned* __restrict__ remainders, bool* passed, bool* ok) {
    __shared__ unsigned votes[1];
    int index = 0;
#pragma unroll
    for (int n = 1; n < MOST_USERS; ++n) index += blockIdx.x >= users.at[n].first_transport_block;
    const User& user = users.at[index];
    const int blocks = user.code.blocks;
    const int first = user.first_block + (blockIdx.x - user.first_transport_block) * blocks;
    bool has_failed = false;
    unsigned remainder = 0;
    for (int n = first + threadIdx.x; n < first + blocks; n += blockDim.x) {
        has_failed |= !passed[n];
        remainder ^= remainders[n];
    }
    const bool all_passed = !block_any(has_failed, votes);
    const bool is_right = block_xor(remainder, votes) == 0;
    if (threadIdx.x == 0) ok[blockIdx.x] = all_passed && is_right;
    if (all_passed && !is_right)
        for (int n = first + threadIdx.x; n < first + blocks; n += blockDim.x) passed[n] = false;
}
