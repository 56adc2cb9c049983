// Decides whether a layer is there, and carries it from the DMRS to every symbol; see
// _time_interpolation.py. A warp to a layer.

// One layer's sums over a block's probes. `channel` is at the layer's first entry in the block.
DEVICE Fading fading_of(const Link& link, const Cx* channel, const Cx* suppressor, Real scale,
                        const FilterQuality* qualities) {
    Cx lagged = {0, 0};
    Real both = 0, noise = 0;
    for (int probe = FIRST_PROBE; probe < BLOCK; probe += link.fading_stride) {
        noise += qualities[probe].noise;
#pragma unroll 1
        for (int d = 1; d < link.occasions; ++d) {
            const Cx* known = channel + probe * link.layers * link.columns() + d * link.antennas;
            for (int antenna = lane_in_warp(); antenna < link.antennas; antenna += 32) {
                Cx found[2];
                through(link, suppressor, {known - link.antennas, known}, antenna, found);
                const Cx before = found[0] * scale;
                const Cx now = found[1] * scale;
                add_inner(lagged, before, now);
                both = add_power(add_power(both, before), now);
            }
        }
    }
    return {sum_over<32>(lagged.re), sum_over<32>(lagged.im), sum_over<32>(both) / 2, noise};
}

// A thread block to a resource block. `fadings` is (slot, layer, block).
extern "C" __global__ void __launch_bounds__(THREADS, single && !IN_TABLE ? 4 : 2)
    measure_fading(Allocations allocations, int launch_row, const Cx* __restrict__ channel,
                   const Real* __restrict__ scales, const bool* suppressed,
                   const Cx* __restrict__ suppressors, const Real* __restrict__ qualities,
                   Real* fadings) {
    const OwnPart part = own_part(allocations, launch_row);
    const Link& link = part.allocation.link;
    OWN(channel), OWN(scales), OWN(qualities), OWN(fadings);
    OWN_IF_GIVEN(suppressed);
    OWN_AS(suppressors, whiteners);
    const int slot = part.block / link.blocks;
    const int block = part.block % link.blocks;
    const Real scale = scales[slot];
    const Cx* suppressor = suppressor_of(link, suppressed, suppressors, slot, link.owner_of(block));
    channel += Offset(part.block) * BLOCK * link.columns() * link.layers;
    for (int layer = threadIdx.x / 32; layer < link.layers; layer += THREADS / 32) {
        const int own = slot * link.layers + layer;
        const Offset filter = Offset(own) * link.window_blocks + link.block_in_window(block);
        const FilterQuality* quality = (const FilterQuality*)qualities + filter * BLOCK;
        const Fading sums =
            fading_of(link, channel + layer * link.columns(), suppressor, scale, quality);
        if (lane_in_warp() == 0) ((Fading*)fadings)[own * link.blocks + block] = sums;
    }
}

template <class Term>
DEVICE Real over_blocks(const Link& link, Term term) {
    return sum_of<blocks_in_flight>(link.blocks, term);
}

template <class Level>
DEVICE Steadying steadying_of(const Link& link, Real independent, Level level) {
    const Real mean = over_blocks(link, level) / link.blocks + tiny;
    const Real unit = reciprocal(mean);
    const Real seen = over_blocks(link, [&](int b) { return squared(level(b) * unit - 1); });
    return Steadying::from(link, independent, mean, seen);
}

// What the warps of `interpolate_in_time` find side by side, since each job is mostly a wait for
// memory.
struct Findings {
    Real snr, offset;
    Wide by_lag[32];
};

DEVICE Real snr_of(const Layer& layer, const Moments* blocks, const FilterQuality* qualities,
                   Real independent) {
    const Link& link = layer.link;
    const Real purity = over_blocks(link, [&](int b) { return blocks[b].purity; }) / link.blocks;
    const int rows = BLOCK * link.window_blocks;
    constexpr int batch = BLOCK * WINDOW / 32;
    const FilterQuality mean = {
        sum_of<batch>(rows, [&](int r) { return qualities[r].captured; }) / rows,
        sum_of<batch>(rows, [&](int r) { return qualities[r].noise; }) / rows};
    return layer.snr(mean, independent_antennas(link, purity, independent));
}

DEVICE Rates rates_of(const Layer& layer, const Fading* blocks) {
    const Link& link = layer.link;
    Fading sums = {};
    for (int first = 0; first < link.blocks; first += 32 * blocks_in_flight) {
        UNROLLED
        for (int n = 0; n < blocks_in_flight; ++n) {
            const int block = first + 32 * n + lane_in_warp();
            const Fading one = blocks[least(block, link.blocks - 1)];
            if (block >= link.blocks) continue;
            sums = {sums.lagged_re + one.lagged_re, sums.lagged_im + one.lagged_im,
                    sums.power + one.power, sums.noise + one.noise};
        }
    }
    sums = {sum_over<32>(sums.lagged_re), sum_over<32>(sums.lagged_im), sum_over<32>(sums.power),
            sum_over<32>(sums.noise)};
    return Rates(link, correlation_of(link, sums, layer.noise));
}

// A thread block to a layer. `unturned_weights` is (slot, symbol, DMRS, layer).
extern "C" __global__ void __launch_bounds__(INTERPOLATION_THREADS, 1)
    interpolate_in_time(Allocations allocations, int launch_row, const Real* __restrict__ profiles,
                        const Real* __restrict__ qualities, const Real* __restrict__ moments,
                        const Real* __restrict__ fadings, Real* layer_models, Real* steadyings,
                        Cx* unturned_weights, double* delays, double* delay_spreads,
                        double* dopplers) {
    const OwnPart part = own_part(allocations, launch_row);
    const Link& link = part.allocation.link;
    OWN(profiles), OWN(qualities), OWN(moments), OWN(fadings), OWN(layer_models), OWN(steadyings),
        OWN(unturned_weights), OWN(delays), OWN(delay_spreads), OWN(dopplers);
    enum Job { presence, fading, paths, levels, powers, jobs };
    static_assert(INTERPOLATION_THREADS == 32 * jobs);
    __shared__ Findings found;
    const int slot = part.block / link.layers;
    const int index = part.block % link.layers;
    const Profile* observations = (const Profile*)profiles + slot * link.observations;
    const Profile& profile = observations[link.sources[index]];
    const int cover = link.covers[index];
    const Layer layer = {link,
                         profile.noise,
                         profile.shift,
                         profile.structured != 0,
                         profile.powers[cover],
                         profile.powers[1 - cover]};
    const Moments* blocks = (const Moments*)moments + slot * link.blocks;
    const Real independent = independent_samples(link, observations);
    LayerModel& layer_model = ((LayerModel*)layer_models)[part.block];
    const int job = threadIdx.x / 32;
    const bool is_first = lane_in_warp() == 0;

    if (job == presence) {
        const Offset first_row = Offset(part.block) * BLOCK * link.window_blocks;
        const Real snr =
            snr_of(layer, blocks, (const FilterQuality*)qualities + first_row, independent);
        if (is_first) found.snr = snr;
    } else if (job == fading) {
        const Rates rates = rates_of(layer, (const Fading*)fadings + part.block * link.blocks);
        found.by_lag[lane_in_warp()] = clarke(rates.spread * lane_in_warp() / 2);
        if (is_first) found.offset = layer_model.offset = rates.offset;
        if (is_first) dopplers[part.block] = rates.spread;
    } else if (job == paths) {
        Real delay, delay_spread;
        layer.delays(delay, delay_spread);
        const Real layer_power = layer.total(layer.own);
        if (is_first) {
            layer_model.power = layer_power;
            layer_model.noise = profile.noise;
            layer_model.swapped = link.swappable >> index & 1 && delay > LATEST_DELAY;
            delays[part.block] = delay;
            delay_spreads[part.block] = delay_spread;
        }
    } else if (index == 0) {  // on behalf of the slot
        auto level = [&](int b) { return *(job == levels ? &blocks[b].level : &blocks[b].power); };
        const Steadying steadying = steadying_of(link, independent, level);
        Steadyings& out = ((Steadyings*)steadyings)[slot];
        if (is_first) (job == levels ? out.level : out.power) = steadying;
    }
    __syncthreads();  // the findings are there

    const int symbol = threadIdx.x;
    if (symbol >= link.symbols) return;
    const TimeFilter filter(link, symbol, found.snr, [&](int n) { return found.by_lag[n]; });
    layer_model.qualities[symbol] = filter.quality();
    unturned_weights += Offset(slot * link.symbols + symbol) * link.occasions * link.layers + index;
    UNROLLED
    for (int d = 0; d < MOST_OCCASIONS; ++d)
        if (d < link.occasions)
            unturned_weights[d * link.layers] = filter.weight(link, symbol, d, found.offset);
}
