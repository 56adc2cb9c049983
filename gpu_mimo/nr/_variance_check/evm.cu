// Holds the predicted variances against how well the symbols fit; see _evm.py. A
// thread block to a layer's row, and eight lanes to a tile.

constexpr int tile_lanes = 8;
constexpr int tile_share = TILE / tile_lanes;

// A lane's symbols of a tile, with all their loads in flight at once.
struct TileShare {
    const int first;
    Cx symbols[tile_share];
    Real variances[tile_share];

    DEVICE TileShare(const DetectedRow& detected, int tile)
        : first(tile * TILE + threadIdx.x % tile_lanes) {
        UNROLLED
        for (int n = 0; n < tile_share; ++n)
            variances[n] = detected.read(subcarrier(n), symbols[n]);
    }
    DEVICE int subcarrier(int n) const { return first + n * tile_lanes; }
};

template <int Lanes>
DEVICE void pool(EvmSums& sums) {
    sums.merge(sums, [](Real a, Real) { return sum_over<Lanes>(a); });
}
static_assert(sizeof(EvmSums) == EVM_SUMS_SIZE * sizeof(Real), "../buffers.py sizes the records");

DEVICE int tile_count(const Link& link) { return ceil_div(link.subcarriers(), TILE); }

// The squared distance outside a square.
DEVICE Real beyond(Cx z, Real edge) {
    return power({fmax(fabs(z.re) - edge, Real(0)), fmax(fabs(z.im) - edge, Real(0))});
}

DEVICE EvmSums evm_of(Cx symbol, Real variance, Real scale, Real rim) {
    const Cx z = {clamped(symbol.re, -LARGEST_PART, LARGEST_PART),
                  clamped(symbol.im, -LARGEST_PART, LARGEST_PART)};
    EvmSums one;
    one.size = 1;
    one.loss = power({half_turns(z.re * (scale / 2)).re, half_turns(z.im * (scale / 2)).re});
    one.expected_loss = -expm1(variance * squared(scale) * (-pi * pi / 4));
    one.loss_variance = squared(one.expected_loss * (2 - one.expected_loss) / 2);
    one.variance = variance;
    one.power = power(z);
    one.quartic = squared(one.power) - 8 * squared(z.re * z.im);
    one.overflow = beyond(z, rim);
    return one;
}

// `evm_sums` is (slot, row, layer, tile + 1), with the whole row's last. `is_turned` if the phases
// were taken out before the detection.
extern "C" __global__ void __launch_bounds__(EVM_THREADS, 1)
    measure_evm(Allocations allocations, int launch_row, const Cx* __restrict__ symbols,
                const bool* __restrict__ lost, const Real* __restrict__ deviation, int axes,
                const Real* __restrict__ tracks, int is_turned, Real* evm_sums) {
    const OwnPart part = own_part(allocations, launch_row);
    const Link& link = part.allocation.link;
    OWN(symbols), OWN(lost), OWN(deviation), OWN(tracks), OWN(evm_sums);
    __shared__ EvmSums by_warp[EVM_THREADS / 32];
    const DetectedRow detected = {link, symbols, lost, deviation, axes, part.block};
    const Track& track = ((const Track*)tracks)[detected.slot * link.layers + detected.layer];
    const Cx turn = radians(is_turned ? 0 : -track.phases[link.data_symbols[detected.row]]);
    const Real unit = link.unit(detected.layer);
    const Real scale = 1 / unit;
    const Real rim = (link.tops[detected.layer] + 1) * unit;
    const int tiles = tile_count(link);
    EvmSums* out = (EvmSums*)evm_sums + Offset(part.block) * (tiles + 1);

    EvmSums whole = {};
    for (int first = 0; first < tiles; first += EVM_THREADS / tile_lanes) {
        const int tile = first + threadIdx.x / tile_lanes;
        EvmSums sums = {};
        const TileShare mine(detected, tile);
        UNROLLED
        for (int n = 0; n < tile_share; ++n)
            if (mine.variances[n] < 1)
                sums.add(evm_of(mine.symbols[n] * turn, mine.variances[n], scale, rim));
        whole.add(sums);
        pool<tile_lanes>(sums);
        if (tile < tiles && threadIdx.x % tile_lanes == 0) out[tile] = sums;
    }
    pool<32>(whole);
    if (lane_in_warp() == 0) by_warp[threadIdx.x / 32] = whole;
    __syncthreads();  // each warp's sums are there
    if (threadIdx.x >= 32) return;
    whole = threadIdx.x < EVM_THREADS / 32 ? by_warp[threadIdx.x] : EvmSums{};
    pool<32>(whole);
    if (threadIdx.x == 0) out[tiles] = whole;
}

// A layer's EVM sums over the whole slot, in every lane.
DEVICE EvmSums slot_sums(const DetectedRow& detected, const EvmSums* evm_sums) {
    const Link& link = detected.link;
    const int records = tile_count(link) + 1;
    const int line = detected.slot * link.rows + lane_in_warp();
    EvmSums sums = {};
    if (lane_in_warp() < link.rows)
        sums = evm_sums[Offset(line * link.layers + detected.layer + 1) * records - 1];
    pool<32>(sums);
    return sums;
}

// Where a subcarrier's symbol lies among those of the slot's codewords.
DEVICE int place_of(const DetectedRow& detected, int subcarrier) {
    const Link& link = detected.link;
    const unsigned mask = link.data_masks[detected.row];
    const int before =
        subcarrier / BLOCK * __popc(mask) + __popc(mask & ((1 << subcarrier % BLOCK) - 1));
    const int element = link.first_elements[detected.row] + before;
    return link.first_places[detected.layer] + element * link.place_steps[detected.layer];
}

// Writes the symbols and deviations of a Reception. Where a layer is not turned after all, its
// `turned_weights` and its offset go back to what the DMRS showed.
extern "C" __global__ void __launch_bounds__(EVM_THREADS, 1)
    correct_variances(Allocations allocations, int launch_row, const Cx* __restrict__ symbols,
                      const bool* __restrict__ lost, const Real* __restrict__ deviation, int axes,
                      const Real* __restrict__ tracks, int is_turned,
                      const Real* __restrict__ evm_sums, const Real* __restrict__ layer_models,
                      const Cx* __restrict__ unturned_weights, Cx* turned_weights, double* offsets,
                      Cx* __restrict__ out_symbols, Real* __restrict__ out_deviation) {
    const OwnPart part = own_part(allocations, launch_row);
    const Link& link = part.allocation.link;
    OWN(symbols), OWN(lost), OWN(deviation), OWN(tracks), OWN(evm_sums), OWN(layer_models),
        OWN(unturned_weights), OWN(turned_weights), OWN(offsets), OWN(out_symbols),
        OWN(out_deviation);
    const DetectedRow detected = {link, symbols, lost, deviation, axes, part.block};
    const int layer = detected.layer;
    const int own = detected.slot * link.layers + layer;
    const Track& track = ((const Track*)tracks)[own];
    const int tiles = tile_count(link);
    const EvmSums* of_row = (const EvmSums*)evm_sums + Offset(part.block) * (tiles + 1);

    const Means slot(link.tops[layer], slot_sums(detected, (const EvmSums*)evm_sums));
    const LayerModel& layer_model = ((const LayerModel*)layer_models)[own];
    const Real phase = track.phases[link.data_symbols[detected.row]];
    const RowCheck check(slot, layer_model.swapped, of_row[tiles], phase);
    const bool unturned = check.unturned;

    if (detected.row == 0) {
        if (threadIdx.x == 0) offsets[own] = layer_model.offset + (unturned ? 0 : track.slope);
        const int count = link.symbols * link.occasions;
        const Offset at = (Offset(detected.slot) * count + threadIdx.x) * link.layers + layer;
        if (unturned && threadIdx.x < count) turned_weights[at] = unturned_weights[at];
    }

    const Cx turn = radians(phase * (int(unturned) + is_turned - 1));
    const Real edge = link.tops[layer] * link.unit(layer);
    const Offset first = Offset(detected.slot) * link.elements * link.layers;
    for (int tile = threadIdx.x / tile_lanes; tile < tiles; tile += EVM_THREADS / tile_lanes) {
        const TileShare mine(detected, tile);
        const Doubt doubt = check.on(of_row[tile]);
        UNROLLED
        for (int n = 0; n < tile_share; ++n) {
            const int subcarrier = mine.subcarrier(n);
            if (!detected.is_data(subcarrier)) continue;
            const Cx symbol = mine.symbols[n] * turn;
            const Real predicted = mine.variances[n];
            Real variance = predicted * doubt.factor + doubt.added;
            const Real outside = beyond(symbol, edge);
            variance = outside > OVERSHOOT * variance ? outside : variance;

            const bool valid = variance <= largest;
            const Offset to = first + place_of(detected, subcarrier);
            out_symbols[to] = valid ? symbol : Cx{0, 0};
            if (axes == 1) {
                out_deviation[to] = sqrt(variance);
                continue;
            }
            const Real growth = sqrt(variance / fmax(predicted, tiny));
            for (int axis = 0; axis < 2; ++axis)
                out_deviation[2 * to + axis] =
                    valid ? deviation[2 * detected.index(subcarrier) + axis] * growth : infinity();
        }
    }
}
