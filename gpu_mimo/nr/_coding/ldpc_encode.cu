// From payloads to their coded bits; see `encode` in _codec.py.

// Each code block's part of its transport block's CRC.
extern "C" __global__ void __launch_bounds__(LARGEST_LIFTING)
    divide_payloads(const Code code, const unsigned char* __restrict__ payloads,
                    const unsigned* __restrict__ powers, unsigned* remainders) {
    __shared__ unsigned votes[LARGEST_LIFTING / 32];
    const CodeBlock block(code, blockIdx.x);
    payloads += Offset(block.transport_block) * code.payload_bytes;
    const int first = block.place * code.own_bytes();
    const int end = least(first + code.own_bytes(), code.payload_bytes);
    Remainder remainder(code.crc, powers);
    for (int n = first + threadIdx.x; n < end; n += blockDim.x)
        remainder.add(payloads[n], code.blocks * code.own_bytes() - 1 - n);
    const unsigned total = remainder.total(votes);
    if (threadIdx.x == 0) remainders[blockIdx.x] = total;
}

extern "C" __global__ void __launch_bounds__(LARGEST_LIFTING)
    encode_ldpc(const Code code, int columns, const unsigned char* __restrict__ payloads,
                const unsigned* __restrict__ remainders, const int* __restrict__ graphs,
                const unsigned* __restrict__ powers, unsigned char* coded) {
    __shared__ unsigned char memory[most_columns * LARGEST_LIFTING];
    __shared__ unsigned char message[(most_shared_columns - CORE_ROWS) * LARGEST_LIFTING / 8];
    __shared__ unsigned votes[LARGEST_LIFTING / 32];
    const CodeBlock block(code, blockIdx.x);
    payloads += Offset(block.transport_block) * code.payload_bytes;
    unsigned crc = 0;
    for (int n = threadIdx.x; n < code.blocks; n += blockDim.x)
        crc ^= remainders[block.transport_block * code.blocks + n];
    crc = block_xor(crc, votes);

    Remainder remainder(CRC24B, powers);
    for (int n = threadIdx.x; n < code.own_bytes(); n += blockDim.x) {
        const int byte = block.place * code.own_bytes() + n;
        const int bytes_after = code.blocks * code.own_bytes() - 1 - byte;
        message[n] = byte < code.payload_bytes ? payloads[byte] : crc >> 8 * bytes_after;
        remainder.add(message[n], code.bytes() - 1 - n);
    }
    const unsigned block_crc = remainder.total(votes);
    if (threadIdx.x < code.bytes() - code.own_bytes())
        message[code.bytes() - 1 - threadIdx.x] = block_crc >> 8 * threadIdx.x;
    __syncthreads();  // the message is whole

    coded += block.first_bit;
    Codeword(code, graphs, message, columns, memory)
        .for_each_sent(block.symbols.value, [&](int n, unsigned bit, bool) { coded[n] = bit; });
}
