// `is_confirmed` in _harq.py. Only a code block that is refused keeps its sums.

extern "C" __global__ void __launch_bounds__(LARGEST_LIFTING)
    confirm(const Users users, const int* __restrict__ graphs,
            const bool* __restrict__ needs_confirming, bool* passed) {
    __shared__ unsigned char memory[most_columns * LARGEST_LIFTING];
    __shared__ unsigned votes[LARGEST_LIFTING / 32];
    if (!needs_confirming[blockIdx.x]) return;
    const User& user = users.at[user_of_block(users, blockIdx.x)];
    const Code code = user.code;
    const CodeBlock block(code, blockIdx.x - user.first_block);
    bool was_open = false;
    for (int n = threadIdx.x; n < code.blocks; n += blockDim.x)
        was_open |= !user.earlier_passed[block.transport_block * code.blocks + n];
    const bool was_delivered = !block_any(was_open, votes);

    if (was_delivered || !user.earlier_passed[block.number]) {
        const unsigned char* message = user.message + Offset(block.number) * code.bytes();
        const LLR* llrs = user.llrs + block.first_bit;
        int lead = 0;
        int voters = 0;
        Codeword(code, graphs, message, user.alone.columns, memory)
            .for_each_sent(block.symbols.value, [&](int n, unsigned bit, bool is_parity) {
                const int vote = was_delivered && !is_parity ? 0 : (llrs[n] > 0) - (llrs[n] < 0);
                lead += bit ? -vote : vote;
                voters += vote != 0;
            });
        lead = block_sum(lead, votes);
        voters = block_sum(voters, votes);
        const double deviations = was_delivered ? DELIVERED_DEVIATIONS : COMBINED_DEVIATIONS;
        if (lead <= deviations * sqrt(double(voters))) {
            if (threadIdx.x == 0) passed[blockIdx.x] = false;
            return;
        }
    }
    float* soft = user.soft + Offset(block.number) * user.combined.reach;
    for (int n = threadIdx.x; n < user.combined.reach; n += blockDim.x) soft[n] = 0;
}
