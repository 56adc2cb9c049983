// Writes out the channel and the vector of every resource element, for expectation propagation. Its
// iterations cost far more than that does. A warp to an element.

extern "C" __global__ void __launch_bounds__(THREADS, RESIDENT(4))
    expand(Allocations allocations, int launch_row, const Cx* __restrict__ grid,
           const Cx* __restrict__ channel, const Cx* __restrict__ received,
           const Cx* __restrict__ whitened, const bool* __restrict__ copied,
           const Cx* __restrict__ weights, const unsigned char* __restrict__ dropouts,
           const Cx* __restrict__ whiteners, Cx* __restrict__ matrices, Cx* __restrict__ vectors) {
    const OwnPart part = own_part(allocations, launch_row);
    const Link& link = part.allocation.link;
    OWN(channel), OWN(received), OWN(whitened), OWN(copied), OWN(dropouts), OWN(whiteners);
    OWN_AS(weights, turned_weights);
    const int number = part.block * (THREADS / 32) + threadIdx.x / 32;
    if (number >= part.allocation.elements) return;
    const EqualizerInput inputs = {link,   grid,    channel,  received, whitened,
                                   copied, weights, dropouts, whiteners};
    const Element at(number, part.allocation.rows, part.allocation.subcarriers);
    const Cx* known = inputs.known_at(at);
    const Cx* mix = inputs.weights_at(at);
    for (int n = lane_in_warp(); n < ANTENNAS * COLUMNS; n += 32) {
        Cx entry = {0, 0};
        const int layer = n % COLUMNS;
        const Cx* column = known + layer * link.occasions * ANTENNAS + n / COLUMNS;
        for (int d = 0; d < link.occasions; ++d)
            add_product(entry, column[d * ANTENNAS], mix[d * COLUMNS + layer]);
        for (int m = 0; m < ANTENNAS && inputs.dropout_at(at); ++m) {
            if (!inputs.is_silent(at, m)) continue;
            if (inputs.dropout_at(at) == silent_whitened)
                entry = entry - inputs.whitened_antenna(at, m)[n / COLUMNS] *
                                    inputs.unwhitened(at, m, layer);
            else if (m == n / COLUMNS)
                entry = {0, 0};
        }
        matrices[at.index(link) * (ANTENNAS * COLUMNS) + n] = entry;
    }
    const Cx* vector = inputs.vector_at(at);
    for (int m = lane_in_warp(); m < ANTENNAS; m += 32)
        vectors[at.index(link) * ANTENNAS + m] = vector[m];
}
