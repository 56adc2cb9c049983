// Writes out the channel and the vector of every resource element, for expectation propagation. Its
// iterations cost far more than that does. A warp to an element.

extern "C" __global__ void __launch_bounds__(THREADS)
    expand(const Link link, const Cx* __restrict__ grid, const Cx* __restrict__ channel,
           const Cx* __restrict__ received, const Cx* __restrict__ whitened,
           const bool* __restrict__ copied, const Cx* __restrict__ weights, Divisor rows,
           Divisor subcarriers, int count, Cx* __restrict__ matrices, Cx* __restrict__ vectors) {
    const int number = blockIdx.x * (THREADS / 32) + threadIdx.x / 32;
    if (number >= count) return;
    const EqualizerInput inputs = {link, grid, channel, received, whitened, copied, weights};
    const Element at(number, rows, subcarriers);
    const Cx* known = inputs.known_at(at);
    const Cx* mix = inputs.weights_at(at);
    for (int n = lane_in_warp(); n < ANTENNAS * COLUMNS; n += 32) {
        Cx entry = {0, 0};
        const int layer = n % COLUMNS;
        const Cx* column = known + layer * link.occasions * ANTENNAS + n / COLUMNS;
        for (int d = 0; d < link.occasions; ++d)
            add_product(entry, column[d * ANTENNAS], mix[d * COLUMNS + layer]);
        matrices[at.index(link) * (ANTENNAS * COLUMNS) + n] = entry;
    }
    const Cx* vector = inputs.vector_at(at);
    for (int m = lane_in_warp(); m < ANTENNAS; m += 32)
        vectors[at.index(link) * ANTENNAS + m] = vector[m];
}
