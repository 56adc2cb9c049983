// The noise of each antenna and block, and the suppressors of strong interferers; see
// _antennas.py and _irc.py.

// Puts the weights of `noise_weights` into shared memory, and returns whether they are other
// than 1.
DEVICE bool weigh_antennas(const Link& link, const AntennaPower* __restrict__ powers,
                           Real independent) {
    Real* weights = shrinkage_space().weights;
    enum { live, unpredicted, logarithms, squares };
    Real sums[4] = {};
    for (int m = threadIdx.x; m < ANTENNAS; m += THREADS) {
        weights[m] = not_a_number();
        if (!link.reject) continue;
        const AntennaNoise own(link, powers, m);
        if (own.is_live) weights[m] = own.logarithm;
        sums[live] += own.is_live;
        sums[unpredicted] += own.unpredicted;
        sums[logarithms] += own.logarithm;
        sums[squares] += squared(own.logarithm);
    }
    sum_over_block(sums);
    const Real mean = sums[logarithms] / fmax(sums[live], Real(1));
    const Real scatter = sums[squares] - mean * sums[logarithms];
    const Real believed =
        Inequality{sums[live], sums[unpredicted], scatter}.believed(link, independent);
    for (int m = threadIdx.x; m < ANTENNAS; m += THREADS) {
        const Real excess = weights[m] - mean;
        weights[m] = excess == excess ? exp(-believed / 2 * excess) : 1;
    }
    return believed > 0;
}

constexpr bool has_small_tiles = single && tile_side < 4;

// A thread block to a resource block. Its `scratch` takes the sum of its weighted residuals' outer
// products. `antenna_weights` is (slot, antenna).
extern "C" __global__ void __launch_bounds__(THREADS, RESIDENT(has_small_tiles ? 4 : 2))
    measure_blocks(Allocations allocations, int launch_row, const Cx* __restrict__ residuals,
                   const Real* __restrict__ antenna_powers, const Real* __restrict__ profiles,
                   const bool* suppressed, Cx* scratch, Real* moments, Real* antenna_weights,
                   bool* unequal) {
    const OwnPart part = own_part(allocations, launch_row);
    const Link& link = part.allocation.link;
    OWN(residuals), OWN(antenna_powers), OWN(profiles), OWN(scratch), OWN(moments),
        OWN(antenna_weights), OWN(unequal);
    OWN_IF_GIVEN(suppressed);
    const int slot = part.block / link.blocks;
    if (suppressed && !is_refitted(link, suppressed, slot)) return;
    const Profile* observations = (const Profile*)profiles + slot * link.observations;
    const Real samples = independent_samples(link, observations, part.block % link.blocks);
    const Offset first_power = Offset(slot) * link.sampled_blocks * ANTENNAS;
    const bool weighted = weigh_antennas(link, (const AntennaPower*)antenna_powers + first_power,
                                         independent_samples(link, observations));

    const Real* weights = shrinkage_space().weights;
    residuals += Offset(part.block) * link.samples() * ANTENNAS;
    scratch += Offset(part.block) * SCRATCH_SIZE;
    PartialSums sums;
    for_each_product(residuals, link.samples(), [&](int i, int j, Cx sum) {
        const Real weight = weights[i] * weights[j];
        scratch[row_start(i) + j] = sum * weight;
        sums.add(i == j, sum * weight, weight);
    });
    const Moments found = sums.judge(link.samples(), samples);
    if (threadIdx.x == 0) ((Moments*)moments)[part.block] = found;

    if (part.block != slot * link.blocks) return;
    for (int m = threadIdx.x; m < ANTENNAS; m += THREADS)
        antenna_weights[slot * ANTENNAS + m] = weights[m];
    if (threadIdx.x == 0) unequal[slot] = weighted;
}

// Adds up the outer products of a window's blocks.
DEVICE PartialSums pool_blocks(const Link& link, const Cx* __restrict__ blocks, Cx* pooled) {
    PartialSums sums;
    for (int n = threadIdx.x; n < triangle_size; n += THREADS) {
        Cx sum = {0, 0};
        UNROLLED
        for (int block = 0; block < WINDOW; ++block) {
            const Cx one = blocks[least(block, link.window_blocks - 1) * SCRATCH_SIZE + n];
            sum = sum + one * Real(block < link.window_blocks);
        }
        pooled[n] = sum;
        const TriangleTile place(n);
        sums.add(place.row == place.column, sum, 1);
    }
    return sums;
}

// Whether a window's blocks hold a strong interferer, whose whitener the shrinker then leaves.
DEVICE bool suppress_interferer(const Link& link, const Shrinker& shrinker, const Cx* blocks,
                                Real independent) {
    const int count = link.samples() * link.window_blocks;
    const Real samples = independent * link.window_blocks;
    const Moments found = pool_blocks(link, blocks, shrinker.sums).judge(count, samples);
    if (!found.coloured) return false;
    const Real scale = unit_scale(found, count);
    const Real floor = shrinker.noise_floor(scale);
    if (!(floor * STRONG_INTERFERER < 1)) return false;
    shrinker.whiten(found, scale, floor, SUPPRESSOR_LOADING * ANTENNAS / samples);
    return true;
}

// A thread block to a window. Its suppressor is written only if it is not the identity.
extern "C" __global__ void __launch_bounds__(THREADS, 2)
    suppress(Allocations allocations, int launch_row, const Cx* __restrict__ scratch,
             const Real* __restrict__ profiles, const Real* __restrict__ moments,
             const Real* __restrict__ antenna_weights, const bool* __restrict__ unequal,
             Cx* window_scratch, Cx* suppressors, bool* suppressed) {
    const OwnPart part = own_part(allocations, launch_row);
    const Link& link = part.allocation.link;
    OWN(scratch), OWN(profiles), OWN(moments), OWN(antenna_weights), OWN(unequal),
        OWN(window_scratch), OWN(suppressed);
    OWN_AS(suppressors, whiteners);
    const int slot = part.block / link.windows;
    const int first_block = slot * link.blocks + link.window_start(part.block % link.windows);
    const Moments* blocks = (const Moments*)moments + first_block;
    const bool suspected =
        sum_of<1>(link.window_blocks, [&](int b) { return blocks[b].coloured; }) > 0;
    antenna_weights += slot * ANTENNAS;
    suppressors += Offset(part.block) * matrix_size;

    bool strong = false;
    if (suspected) {
        for (int m = threadIdx.x; m < ANTENNAS; m += THREADS)
            shrinkage_space().weights[m] = antenna_weights[m];
        const Real independent =
            independent_samples(link, (const Profile*)profiles + slot * link.observations);
        const Shrinker shrinker(window_scratch + Offset(part.block) * SCRATCH_SIZE, suppressors);
        strong = suppress_interferer(link, shrinker, scratch + Offset(first_block) * SCRATCH_SIZE,
                                     independent);
    }
    for (int n = threadIdx.x; n < matrix_size && !strong && unequal[slot]; n += THREADS)
        suppressors[n] = {n % (ANTENNAS + 1) ? 0 : antenna_weights[n / ANTENNAS], 0};
    if (threadIdx.x == 0) suppressed[part.block] = strong || unequal[slot];
}
