// Takes the DMRS out of the grid and mends what is missing; see `estimate_pilots` in
// _least_squares.py.

DEVICE bool is_finite(Cx z) { return add_poison(0, z) == 0; }
DEVICE bool is_known(Cx z) { return is_finite(z) && (z.re != 0 || z.im != 0); }

// One antenna's descrambled pilots in one CDM group.
struct Pilots {
    const Link& link;
    const Cx* grid;          // at the group's first pilot in the allocation's first symbol
    const Cx* descramblers;  // at the group's first pilot in the first DMRS
    int sequence_pitch;
    const Real* mending;

    DEVICE int count() const { return per_block * link.blocks; }

    DEVICE Cx at(int occasion, int symbol, int pilot) const {
        const int line = link.dmrs_starts[occasion] + symbol;
        const Offset element = line * link.grid_subcarriers + link.subcarrier_of(pilot);
        const int sequence = (occasion * link.length + symbol) * link.groups;
        return grid[element * link.antennas] * descramblers[sequence * sequence_pitch + pilot];
    }

    // The neighbours are the pilots at even distances, from the furthest below to that above.
    DEVICE Cx neighbour(int occasion, int symbol, int pilot, int n) const {
        const int place = pilot + 2 * (n - NEIGHBOUR_COUNT / 2 + (n >= NEIGHBOUR_COUNT / 2));
        return place >= 0 && place < count() ? at(occasion, symbol, place) : Cx{0, 0};
    }

    // A stand-in for a missing pilot. `found` is false if there is none worth having.
    DEVICE Cx mended(int occasion, int symbol, int pilot, bool& found) const {
        int pattern = 0;
#pragma unroll 1
        for (int n = 0; n < NEIGHBOUR_COUNT; ++n)
            pattern |= is_known(neighbour(occasion, symbol, pilot, n)) << n;
        const Real* filter = mending + pattern * (NEIGHBOUR_COUNT + 1);

        Cx copied = {0, 0};
        int copies = 0;
#pragma unroll 1
        for (int other = 0; other < link.occasions; ++other) {
            const Cx z = at(other, symbol, pilot);
            if (!is_known(z)) continue;
            copied = copied + z;
            ++copies;
        }
        const bool fits = filter[NEIGHBOUR_COUNT] < (copies ? GOOD_FIT : POOR_FIT);
        found = fits || copies;
        if (!fits) return copied * (1 / fmax(Real(copies), Real(1)));

        Cx interpolated = {0, 0};
#pragma unroll 1
        for (int n = 0; n < NEIGHBOUR_COUNT; ++n)
            if (pattern >> n & 1)
                interpolated = interpolated + neighbour(occasion, symbol, pilot, n) * filter[n];
        return interpolated;
    }

    DEVICE Cx observed(int occasion, int symbol, int pilot, unsigned char& notes) const {
        const Cx z = at(occasion, symbol, pilot);
        if (is_known(z)) {
            notes |= heard;
            return z;
        }
        bool found;
        const Cx stand_in = mended(occasion, symbol, pilot, found);
        if (!found && !is_finite(z)) notes |= hopeless;
        return stand_in;
    }
};

// A thread block to a resource block. `notes` is (slot, block, group, DMRS, antenna).
extern "C" __global__ void __launch_bounds__(THREADS, RESIDENT(4))
    estimate_pilots(Allocations allocations, int launch_row, const Cx* __restrict__ grid,
                    const Cx* __restrict__ descramblers, int own_sequences,
                    const Real* __restrict__ mending, Cx* __restrict__ values, Real* peaks,
                    unsigned char* notes) {
    const OwnPart part = own_part(allocations, launch_row);
    const Link& link = part.allocation.link;
    OWN(descramblers), OWN(values), OWN(peaks), OWN(notes);
    __shared__ Real votes[THREADS / 32];
    const int slot = part.block / link.blocks;
    const int block = part.block % link.blocks;
    const int columns = link.columns();
    const int pitch = part.allocation.sequence_pitch;
    descramblers += Offset(own_sequences ? slot : 0) * link.occasions * link.observations * pitch;
    values += Offset(part.block) * link.samples() * link.antennas;

    Real peak = 0;
    for (int item = threadIdx.x; item < link.groups * columns; item += THREADS) {
        const int group = item / columns;
        const int column = item - group * columns;
        const int occasion = column / link.antennas;
        const int antenna = column - occasion * link.antennas;
        const Cx* first = grid + link.in_grid(slot, 0, DMRS_TYPE * group) + antenna;
        const Pilots mine = {link, first, descramblers + group * pitch, pitch, mending};
        unsigned char noted = 0;
#pragma unroll 1
        for (int n = 0; n < per_block; ++n) {
            const int pilot = per_block * block + n;
            const Cx one = mine.observed(occasion, 0, pilot, noted);
            const Cx other = link.length == 2 ? mine.observed(occasion, 1, pilot, noted) : Cx{0, 0};
            Cx* out = values + (n * link.observations + group * link.length) * columns + column;
            out[0] = one + other;
            if (link.length == 2) out[columns] = one - other;
            peak = peak_of(peak_of(peak, one + other), one - other);
        }
        notes[Offset(part.block) * link.groups * columns + item] = noted;
    }
    peak = over_team<THREADS>(peak, votes);
    if (threadIdx.x == 0) peaks[part.block] = peak;
}
