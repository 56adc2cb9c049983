// Detects a slot's data with the detector's elimination, a team to a resource element. The channel
// at each symbol is made in the team's registers, and never written to memory.

DEVICE void interpolate(Tile& tile, const Cx* __restrict__ known, const Cx* __restrict__ weights,
                        int occasions) {
    known += tile.c * occasions * ANTENNAS + tile.r;
#pragma unroll
    for (int q = 0; q < slots; ++q) tile.clear_upper(q);
#pragma unroll 1
    for (int d = 0; d < occasions; ++d) {
#pragma unroll
        for (int q = 0; q < slots; ++q) {
            if (!tile.has_column(q)) continue;
            const Cx weight = weights[tile.column(q)];
            const Cx* column = known + q * (COLUMN_LANES * ANTENNAS) * occasions;
#pragma unroll
            for (int v = 0; v < upper; ++v)
                if (tile.has_row(v)) add_product(tile.x[q][v], column[v * ROW_LANES], weight);
        }
        known += ANTENNAS;
        weights += COLUMNS;
    }
}

// Takes each silent antenna's part out of the channel.
DEVICE void leave_out_silent(Tile& tile, const EqualizerInput& inputs, const Element& at) {
    const bool is_whitened = inputs.dropout_at(at) == silent_whitened;
#pragma unroll 1
    for (int antenna = 0; antenna < ANTENNAS; ++antenna) {
        if (!inputs.is_silent(at, antenna)) continue;
        const Cx* spread = inputs.whitened_antenna(at, antenna) + tile.r;
#pragma unroll
        for (int q = 0; q < slots; ++q) {
            if (!tile.has_column(q)) continue;
            const Cx own = inputs.unwhitened(at, antenna, tile.column(q)) * Real(-1);
#pragma unroll
            for (int v = 0; v < upper; ++v) {
                if (!is_whitened && antenna - tile.r == v * ROW_LANES) tile.x[q][v] = {0, 0};
                if (is_whitened && tile.has_row(v))
                    add_product(tile.x[q][v], spread[v * ROW_LANES], own);
            }
        }
    }
}

// With `doubted`, only the warps that have such an element do anything. A table needs even more
// registers here than RESIDENT leaves.
extern "C" __global__ void __launch_bounds__(THREADS, IN_TABLE ? (BLOCKS + 1) / 2 : BLOCKS)
    equalize(Allocations allocations, int launch_row, const Cx* __restrict__ grid,
             const Cx* __restrict__ channel, const Cx* __restrict__ received,
             const Cx* __restrict__ whitened, const bool* __restrict__ copied,
             const Cx* __restrict__ weights, const unsigned char* __restrict__ dropouts,
             const Cx* __restrict__ whiteners, const Real* __restrict__ sigma, Real hidden_rounding,
             const bool* __restrict__ doubted, Cx* symbols, bool* lost, Real* deviation) {
    const OwnPart part = own_part(allocations, launch_row);
    const Link& link = part.allocation.link;
    OWN(channel), OWN(received), OWN(whitened), OWN(copied), OWN(dropouts), OWN(whiteners),
        OWN(sigma), OWN(symbols), OWN(lost), OWN(deviation);
    OWN_AS(weights, turned_weights);
    OWN_IF_GIVEN(doubted);
    const int count = part.allocation.elements;
    const Divisor &rows = part.allocation.rows, &subcarriers = part.allocation.subcarriers;
    const int number = part.block * teams + team_in_block();
    if (doubted && !__any_sync(whole_warp, doubted[least(number, count - 1)])) return;
    Shared& shared = team_memory();
    const EqualizerInput inputs = {link,   grid,    channel,  received, whitened,
                                   copied, weights, dropouts, whiteners};
    const Element chosen(least(number, count - 1), rows, subcarriers);
    const Assignment& mine = shared.assignment;

    Tile tile;
    if (tile.lane == 0) shared.assignment = {unsigned(least(number, count - 1)), 0, number < count};
    interpolate(tile, inputs.known_at(chosen), inputs.weights_at(chosen), link.occasions);
    if (inputs.dropout_at(chosen)) leave_out_silent(tile, inputs, chosen);
    tile.forget_addresses();
    Elimination{tile, shared.solver, shared.elimination, shared.votes}.run(
        sigma[chosen.index(link)], hidden_rounding, [&](int layer, Real spread) {
            const Element at(mine.system, rows, subcarriers);
            if (mine.live) deviation[at.place(link, layer)] = spread;
        });
    scale_for_vectors(tile, shared, nullptr);

    // To the substitution, each element is a batch of its own with one vector.
    const Element at(mine.system, rows, subcarriers);
    const Offset first = at.place(link, 0);
    const Output out = {nullptr,           COLUMNS,
                        symbols + first,   lost + at.index(link),
                        deviation + first, link.subcarriers()};
    const Divisor one = {1, 1u << 31, 31};
    const Grid alone = {1, 1, one, one, one, 0, 0, 1, one};
    const Assignment only = {0, 0, mine.live};
    Substitution{tile, shared.solver, shared.substitution, alone, only}.run(inputs.vector_at(at),
                                                                            out, 1);
}
