// The LDPC encoder and the rate matching; see _encoder.py.

// A code block's codeword, with a byte for each bit.
class Codeword {
    const Code& code;
    const Graph& graph;
    unsigned char* const bits;

    // The sum of what these edges bring to check z, from the columns before `end`.
    DEVICE unsigned sum_of(int first_edge, int last_edge, int z, int end) const {
        unsigned sum = 0;
#pragma unroll 4
        for (int n = first_edge; n < last_edge; ++n) {
            const Graph::Edge edge = graph.edge[n];
            const int shifted = z + edge.shift;
            const int bit = shifted < code.lifting ? shifted : shifted - code.lifting;
            if (edge.column < end) sum ^= bits[edge.column * code.lifting + bit];
        }
        return sum;
    }

    DEVICE void solve_row(int row, int column) const {
        for (int z = threadIdx.x; z < code.lifting; z += blockDim.x)
            bits[column * code.lifting + z] =
                sum_of(graph.first_edge[row], graph.first_edge[row + 1], z, column);
    }

  public:
    // Encodes so many columns, in `memory`.
    DEVICE Codeword(const Code& given, const int* graphs, const unsigned char* message, int columns,
                    unsigned char* memory)
        : code(given), graph(((const Graph*)graphs)[given.graph]), bits(memory) {
        for (int n = threadIdx.x; n < code.padded_bits; n += blockDim.x)
            bits[n] = n < code.bits ? message[n / 8] >> (7 - n % 8) & 1 : 0;
        __syncthreads();  // the message is unpacked
        const int first = code.shared_columns - CORE_ROWS;
        for (int z = threadIdx.x; z < code.lifting; z += blockDim.x)
            bits[code.padded_bits + (z + graph.parity_shift) % code.lifting] =
                sum_of(0, graph.first_edge[CORE_ROWS], z, first);
        for (int row = 0; row < CORE_ROWS - 1; ++row) {
            __syncthreads();  // the column before is solved
            solve_row(row, first + 1 + row);
        }
        __syncthreads();  // the core is solved
        for (int row = CORE_ROWS; first + row < columns; ++row) solve_row(row, first + row);
        __syncthreads();  // every column is solved
    }

    // Calls use(n, value, is_parity) for each of the block's coded bits, in some thread.
    template <class Use>
    DEVICE void for_each_sent(int symbols, Use use) const {
        const int leap = symbols % code.buffer;
        for (int symbol = threadIdx.x; symbol < symbols; symbol += blockDim.x) {
            int place = (code.start + symbol) % code.buffer;
            for (int plane = 0; plane < code.order; ++plane) {
                const int bit = code.in_codeword(place);
                use(symbol * code.order + plane, bits[bit], bit >= code.bits);
                place += place + leap < code.buffer ? leap : leap - code.buffer;
            }
        }
    }
};
