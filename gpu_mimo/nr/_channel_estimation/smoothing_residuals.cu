// Filters a window's pilots into residuals; see `leave_residuals` in
// _smoothing.py. A thread block to a resource block and its mirror image.

constexpr int most_observations = DMRS_TYPE == 1 ? 4 : 6;

// Every antenna's power in one block; see `_own_powers` in _noise_estimation/_antennas.py.
DEVICE void measure_antennas(const Link& link, const Cx* residuals, AntennaPower* out) {
    constexpr int lanes = 4;  // that share an antenna's samples
    for (int first = 0; first < link.antennas; first += THREADS / lanes) {
        const int antenna = first + threadIdx.x / lanes;
        Neighbourhood around = {};
        int members[PREDICTORS + 1];
        UNROLLED
        for (int n = 0; n <= PREDICTORS; ++n) members[n] = around.member(link, antenna, n);
#pragma unroll 4
        for (int sample = threadIdx.x % lanes; sample < link.samples(); sample += lanes) {
            Cx z[PREDICTORS + 1];
            UNROLLED
            for (int i = 0; i <= PREDICTORS; ++i) {
                z[i] = residuals[sample * link.antennas + members[i]];
                UNROLLED
                for (int j = 0; j <= i; ++j) add_inner(around.gram[i][j], z[i], z[j]);
            }
        }
        UNROLLED
        for (int i = 0; i <= PREDICTORS; ++i) {
            UNROLLED
            for (int j = 0; j <= i; ++j) {
                Cx& entry = around.gram[i][j];
                entry = {sum_over<lanes>(entry.re), sum_over<lanes>(entry.im)};
            }
        }
        const AntennaPower found = around.eliminate(link);
        if (antenna < link.antennas && threadIdx.x % lanes == 0) out[antenna] = found;
    }
}

// `antenna_powers` is (slot, sampled block, antenna).
extern "C" __global__ void __launch_bounds__(THREADS, single ? 2 : 1)
    leave_residuals(Allocations allocations, int launch_row, const Cx* __restrict__ values,
                    const Real* __restrict__ scales, const bool* suppressed,
                    const Cx* __restrict__ residual_filters, Cx* residuals, Real* antenna_powers) {
    const OwnPart part = own_part(allocations, launch_row);
    const Link& link = part.allocation.link;
    OWN(values), OWN(scales), OWN(residual_filters), OWN(residuals), OWN(antenna_powers);
    OWN_IF_GIVEN(suppressed);
    __shared__ Pair staged[most_observations * most_pilots * per_block / 2];
    const int pairs = ceil_div(link.window_blocks, 2);
    const int number = part.blocks - 1 - part.block;  // the cache still has the last pilots
    const int slot = number / pairs / link.windows;
    const int window = number / pairs % link.windows;
    const int lower_block = number % pairs;
    const int upper_block = link.window_blocks - 1 - lower_block;
    const Rows own = own_rows(link, window, 1);
    if (!own.has(lower_block) && !own.has(upper_block)) return;
    if (suppressed && !is_refitted(link, suppressed, slot)) return;

    const Mirror mirror = mirror_of_pilots(link);
    const int furthest = mirror.distance_of(per_block * lower_block);
    const int nearest = -least(per_block - 1 - furthest, 0);
    const ResidualFilters* all =
        (const ResidualFilters*)residual_filters + slot * link.observations;
    const Real scale = scales[slot];
#pragma unroll 5
    for (int n = threadIdx.x; n < link.observations * most_pilots * per_block; n += THREADS) {
        const int line = n / per_block;
        const int distance = least(nearest + n % per_block, furthest);
        ((Cx*)staged)[n] = all[line / most_pilots][line % most_pilots][distance] * scale;
    }
    __syncthreads();  // the filters are staged

    const int columns = link.columns();
    const int first_block = link.window_start(window);
    const Cx* pilots = window_of(link, values, slot, window);
    residuals += pilots - values;
    auto rows_of = [&](int block) {
        return Rows{per_block * block, per_block * (block + own.has(block))};
    };
    for (int item = threadIdx.x; item < link.observations * ColumnPair::count(link);
         item += THREADS) {
        const ColumnPair mine(link, item);
        const int first = mine.group * columns + mine.column;
        BandSums<per_block> sums = {link, mine.apart};
        sums.apply<per_block>((const Cx*)staged + mine.group * most_pilots * per_block,
                              pilots + first);
        const int above = mirror.row_at(nearest);
        const int pitch = link.observations * columns;
        auto as_it_is = [](Cx z) { return z; };
        sums.put<true>(above, rows_of(upper_block), residuals + first, pitch, as_it_is);
        sums.put<false>(mirror.image_of(above), rows_of(lower_block), residuals + first, pitch,
                        as_it_is);
    }

    if (!link.reject) return;
    __syncthreads();  // the residuals are written
#pragma unroll 1
    for (int half = 0; half < 1 + (upper_block > lower_block); ++half) {
        const int block = half ? upper_block : lower_block;
        const int after_first = first_block + block - link.first_sampled;
        const int sampled = after_first / link.sampled_step;
        if (!own.has(block) || after_first != sampled * link.sampled_step) continue;
        const Offset line = slot * link.sampled_blocks + sampled;
        measure_antennas(link, residuals + Offset(block) * link.samples() * link.antennas,
                         (AntennaPower*)antenna_powers + line * link.antennas);
    }
}
