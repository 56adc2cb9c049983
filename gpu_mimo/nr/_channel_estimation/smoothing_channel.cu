// Filters a window's pilots into one layer's channel; see `smooth` in
// _smoothing.py.

// Where a thread block's results go. It waits in shared memory, since the sums fill the registers.
struct Destination {
    Cx* window;
    Rows own;
    Mirror mirror;
    int first_distance;
    bool is_odd;  // the paths of such a port were divided by i
};

// A thread takes a band of distances. Each window and layer has `smooth_parts` thread blocks, which
// are enough for all bands. `channel` is (slot, subcarrier, layer, DMRS, antenna).
extern "C" __global__ void __launch_bounds__(THREADS, single ? 2 : 1)
    smooth(Allocations allocations, int launch_row, const Cx* __restrict__ values,
           const Cx* __restrict__ filters, Cx* __restrict__ channel) {
    const OwnPart part = own_part(allocations, launch_row);
    const Link& link = part.allocation.link;
    OWN(values), OWN(filters), OWN(channel);
    constexpr int pairs = sizeof(LayerFilters) / sizeof(Pair);
    __shared__ Pair staged[pairs + BAND_WIDTH / 2];  // the last band may reach beyond them
    __shared__ Destination to;
    const int smooth_parts = part.allocation.smooth_parts;
    const int layer = part.block % link.layers;
    const int share = part.block / link.layers % smooth_parts;
    const int window = part.block / link.layers / smooth_parts % link.windows;
    const int slot = part.block / link.layers / smooth_parts / link.windows;
    const Mirror mirror = mirror_of_layer(link, layer);
    const Rows own = own_rows(link, window, BLOCK);
    const int first = own.nearest(mirror) / 2 * 2;
    const int items = ((own.furthest(mirror) - first) / BAND_WIDTH + 1) * ColumnPair::count(link);
    if (share * THREADS >= items) return;
    const int columns = link.columns();
    const Offset first_row = (Offset(slot) * link.blocks + link.window_start(window)) * BLOCK;
    channel += (first_row * link.layers + layer) * columns;
    if (threadIdx.x == 0) to = {channel, own, mirror, first, link.covers[layer] != 0};
    stage<pairs>((const Pair*)filters + Offset(slot * link.layers + layer) * pairs, staged);
    __syncthreads();  // the layer's filters are staged
    if (share * THREADS + threadIdx.x >= items) return;

    const ColumnPair mine(link, share * THREADS + threadIdx.x);
    const Cx* pilots = window_of(link, values, slot, window) + link.sources[layer] * columns;
    BandSums<BAND_WIDTH> sums = {link, mine.apart};
    sums.apply<MOST_DISTANCES>((const Cx*)staged + first + mine.group * BAND_WIDTH,
                               pilots + mine.column);

    const Destination here = to;
    auto finish = [&](Cx z) { return here.is_odd ? Cx{z.im, -z.re} : z; };
    const int above = here.mirror.row_at(here.first_distance + mine.group * BAND_WIDTH);
    Cx* out = here.window + mine.column;
    sums.put<true>(above, here.own, out, link.layers * columns, finish);
    sums.put<false>(here.mirror.image_of(above), here.own, out, link.layers * columns, finish);
}
