// Each layer's filters from the pilots of a window to its channel; see `smoother` in
// _pdp.py. A thread block to a few distances from the window's middle, and a
// thread to each entry of their filters.

static_assert(DESIGN_DISTANCES * most_pilots <= THREADS && DESIGN_DISTANCES <= THREADS / 32);
static_assert(MOST_DISTANCES % DESIGN_DISTANCES == 0, "every distance needs a thread block");

// `filters` lack the cover code's phase. `qualities` is (slot, layer, subcarrier of a window).
extern "C" __global__ void __launch_bounds__(THREADS)
    design(Allocations allocations, int launch_row, const Real* __restrict__ profiles,
           const Real* __restrict__ paths, Cx* __restrict__ filters, Real* __restrict__ qualities) {
    const OwnPart part = own_part(allocations, launch_row);
    const Link& link = part.allocation.link;
    OWN(profiles), OWN(paths), OWN(filters), OWN(qualities);
    constexpr int groups = MOST_DISTANCES / DESIGN_DISTANCES;
    __shared__ Cx responses[DESIGN_DISTANCES][most_pilots];
    __shared__ FilterQuality terms[DESIGN_DISTANCES][most_pilots];
    const int own = part.block / groups;  // among the layers of all slots
    const int layer = own % link.layers;
    const int first = part.block % groups * DESIGN_DISTANCES;
    const int line = least(threadIdx.x / most_pilots, DESIGN_DISTANCES - 1);
    const int column = threadIdx.x % most_pilots;  // a delay at first, and then a folded pilot
    const bool is_at_work = threadIdx.x < DESIGN_DISTANCES * most_pilots;
    const int observation = own / link.layers * link.observations + link.sources[layer];
    const PortPaths& port = ((const PortPaths*)paths)[2 * observation + link.covers[layer]];

    const Mirror mirror = mirror_of_layer(link, layer);
    const Real delay = link.delay(column) + ((const Profile*)profiles)[observation].shift;
    if (is_at_work)
        responses[line][column] = half_turns(-2 * mirror.position(first + line) * delay);
    __syncthreads();  // the responses are there

    // Few blocks run this kernel, so nothing hides their waits for memory. They make them few, with
    // many loads in flight at once. Delays beyond the last have paths of 0.
    Cx filter = {0, 0}, cross = {0, 0};
    constexpr int in_flight = 16;
    UNROLLED
    for (int d = 0; d < most_pilots; d += in_flight) {
        Real estimators[in_flight], crosses[in_flight];
        UNROLLED
        for (int n = 0; n < in_flight; ++n) {
            estimators[n] = port.estimators[d + n][column];
            crosses[n] = port.cross[d + n][column];
        }
        UNROLLED
        for (int n = 0; n < in_flight; ++n) {
            filter = filter + responses[line][d + n] * estimators[n];
            cross = cross + responses[line][d + n] * crosses[n];
        }
    }
    if (is_at_work) {
        ((LayerFilters*)filters)[own][column][first + line] = filter * root_half;
        terms[line][column] = {filter.re * cross.re + filter.im * cross.im, power(filter)};
    }
    __syncthreads();  // each entry's terms are there

    const int warp = threadIdx.x / 32;
    if (warp >= DESIGN_DISTANCES) return;
    const FilterQuality quality = {
        sum_of(most_pilots, [&](int k) { return terms[warp][k].captured; }),
        sum_of(most_pilots, [&](int k) { return terms[warp][k].noise; })};
    const int rows = BLOCK * link.window_blocks;
    if (lane_in_warp() != 0) return;
    FilterQuality* out = (FilterQuality*)qualities + Offset(own) * rows;
    const int above = mirror.row_at(first + warp);
    if (above < rows) out[above] = quality;
    if (mirror.image_of(above) >= 0) out[mirror.image_of(above)] = quality;
}
