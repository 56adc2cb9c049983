// See `sample_covariance` in _pdp.py. An observation's windows and DMRS are
// dealt out to `link.shares` thread blocks, and `fit_pdp` adds up what they leave.

constexpr int chunk = 32;  // antennas in shared memory at a time
static_assert(side * side == THREADS);

struct alignas(16) Snapshots {
    Cx at[most_pilots][chunk + 2];  // the pitch spreads a warp's pairs over the banks
};

// 1 over a slot's peak, from the peaks of its blocks.
DEVICE Real slot_scale(const Link& link, const Real* __restrict__ peaks, int slot) {
    Real peak[1] = {tiny};
#pragma unroll 2
    for (int block = threadIdx.x; block < link.blocks; block += THREADS)
        peak[0] = fmax(peak[0], peaks[slot * link.blocks + block]);
    max_over_block(peak);
    return 1 / peak[0];
}

// `window` is at the first pilot of one observation and DMRS.
DEVICE void fold_pilots(const Link& link, const Cx* window, const Cx* suppressor, int first_antenna,
                        Real scale, Snapshots& folded) {
    const int pilots = link.window_pilots();
    const int pitch = link.observations * link.columns();
    const int lane = lane_in_warp();
    const int antenna = first_antenna + lane;

    // A thread takes all of its pairs together, so that their loads are in flight at once.
    constexpr int warps = THREADS / chunk;
    constexpr int pairs = most_pilots / 2 / warps;
    const Cx* vectors[2 * pairs];
#pragma unroll
    for (int pair = 0; pair < pairs; ++pair) {
        const int n = least(threadIdx.x / chunk + pair * warps, pilots / 2);
        vectors[2 * pair] = window + n * pitch;
        vectors[2 * pair + 1] = window + (pilots - 1 - n) * pitch;
    }
    Cx values[2 * pairs];
    through(link, suppressor, vectors, least(antenna, link.antennas - 1), values);
#pragma unroll
    for (int pair = 0; pair < pairs; ++pair) {
        const int n = threadIdx.x / chunk + pair * warps;
        const Real weight = n < pilots / 2 && antenna < link.antennas ? scale : 0;
        const Cx lower = values[2 * pair] * weight;
        const Cx upper = values[2 * pair + 1] * weight;
        folded.at[2 * n][lane] = lower + upper;
        folded.at[2 * n + 1][lane] = times_i(lower - upper);
    }
}

// Only the lower blocks of the tile.
DEVICE void accumulate(const Snapshots& folded, int antennas, Real (&sums)[tile_side][tile_side]) {
#pragma unroll 4
    for (int antenna = 0; antenna < antennas; antenna += 2) {
        Quad left[tile_side], right[tile_side];
        UNROLLED
        for (int n = 0; n < tile_side; ++n) {
            left[n] = *(const Quad*)&folded.at[tile_row(n)][antenna];
            right[n] = *(const Quad*)&folded.at[tile_column(n)][antenna];
        }
        UNROLLED
        for (int n = 0; n < 4 * tile_side * tile_side; ++n) {
            const int a = n / tile_side % tile_side, b = n % tile_side;
            const int part = n / (tile_side * tile_side);
            if (b <= a) sums[a][b] = fma(left[a].part[part], right[b].part[part], sums[a][b]);
        }
    }
}

// `parts` is (slot, observation, share). `scales` takes each slot's, for all later kernels.
extern "C" __global__ void __launch_bounds__(THREADS, RESIDENT(single ? 2 : 1))
    correlate(Allocations allocations, int launch_row, const Cx* __restrict__ values,
              const Real* __restrict__ peaks, const bool* suppressed,
              const Cx* __restrict__ suppressors, Real* parts, Real* scales) {
    const OwnPart part = own_part(allocations, launch_row);
    const Link& link = part.allocation.link;
    OWN(values), OWN(peaks), OWN(parts), OWN(scales);
    OWN_IF_GIVEN(suppressed);
    OWN_AS(suppressors, whiteners);
    __shared__ Snapshots folded;
    const int share = part.block % link.shares;
    const int observation = part.block / link.shares % link.observations;
    const int slot = part.block / link.shares / link.observations;
    if (suppressed && !is_refitted(link, suppressed, slot)) return;
    const Real scale = slot_scale(link, peaks, slot);
    if (share == 0 && observation == 0 && threadIdx.x == 0) scales[slot] = scale;

    Real sums[tile_side][tile_side] = {};
    const int items = ceil_div(link.windows, link.window_stride) * link.occasions;
    for (int item = share; item < items; item += link.shares) {
        const int window = item / link.occasions * link.window_stride;
        const int sample = observation * link.occasions + item % link.occasions;
        const Cx* pilots = window_of(link, values, slot, window) + sample * link.antennas;
        const Cx* suppressor = suppressor_of(link, suppressed, suppressors, slot, window);
        for (int first = 0; first < link.antennas; first += chunk) {
            fold_pilots(link, pilots, suppressor, first, scale, folded);
            __syncthreads();  // the snapshots are folded
            accumulate(folded, least(chunk, link.antennas - first), sums);
            __syncthreads();
        }
    }

    const Real weight = 1 / Real(2 * items * link.antennas);
    parts += Offset(part.block) * part_size;
    UNROLLED
    for (int a = 0; a < tile_side; ++a) {
        UNROLLED
        for (int b = 0; b <= a; ++b) parts[part_place(a, b)] = sums[a][b] * weight;
    }
}
