// Linear detection of a few subcarriers on all data symbols, by a thread block. Every symbol's
// channel is a mix of those at the DMRS, so the inner products over the antennas are taken once for
// all of them, a tile to a thread. Then a thread solves one resource element; see
// gram_rule.hpp. Those that it doubts are left to `equalize`.

constexpr int triangle = in_triangle(COLUMNS, 0);
constexpr int chunk_pitch = GRAM_CHUNK + 2;  // which spreads a warp's pairs over the banks
constexpr int most_groups = GRAM_VECTORS / GRAM_TILE;

struct GramSpace {
    union {
        // Some antennas of each vector, as (place in its group, group, antenna).
        alignas(16) Cx staged[GRAM_VECTORS][chunk_pitch];
        Cx products[GRAM_PRODUCTS];
    };
    const Cx* sources[GRAM_VECTORS];
};

// One subcarrier's vectors: its channels as (DMRS, layer), and then what it received. Both kinds
// come in groups, and a tile has the products of two groups. _cuda/gram.py counts in the same way.
struct Census {
    const Link& link;
    const int known = link.occasions * COLUMNS;
    const int known_groups = ceil_div(known, GRAM_TILE);
    const int groups = known_groups + ceil_div(link.rows, GRAM_TILE);
    const int tiles = in_triangle(known_groups, 0) + known_groups * (groups - known_groups);
    // The products lie as (DMRS, DMRS, lower triangle) and then as (row, DMRS, layer).
    const int first_matched = link.occasions * link.occasions * triangle;
    const int products = (first_matched + link.rows * known) | 1;  // odd, for the banks

    // The first is a group of channels, and the second is that one or a later one.
    DEVICE void groups_of(int tile, int& first, int& second) const {
        first = 0;
        for (second = tile; second >= groups; second -= groups - first) ++first;
    }

    // Files conj(vector `one`) times vector `other`.
    DEVICE void file(Cx* out, int one, int other, Cx product) const {
        const int row = other - GRAM_TILE * known_groups;
        if (one >= known) return;
        if (row >= 0 && row < link.rows) out[first_matched + row * known + one] = product;
        if (other >= known || other < one) return;
        const int i = one % COLUMNS, j = other % COLUMNS;
        const int d = one / COLUMNS, e = other / COLUMNS;
        if (i >= j) out[(d * link.occasions + e) * triangle + in_triangle(i, j)] = product;
        if (i <= j)
            out[(e * link.occasions + d) * triangle + in_triangle(j, i)] = conjugate(product);
    }
};

// Notes where each vector lies. Places that have none repeat the last.
DEVICE void find_vectors(GramSpace& space, const EqualizerInput& inputs, const Census& census,
                         const Divisor& subcarriers, int first_line, int lines) {
    const Link& link = inputs.link;
    for (int place = threadIdx.x; place < GRAM_VECTORS; place += THREADS) {
        const int group = place % most_groups;
        const int line = least(group / census.groups, lines - 1);
        const int vector = GRAM_TILE * (group % census.groups) + place / most_groups;
        const int row = vector - GRAM_TILE * census.known_groups;
        const Element at(first_line + line, least(row < 0 ? 0 : row, link.rows - 1), subcarriers);
        const int known = least(vector, census.known - 1);
        const int column = known % COLUMNS * link.occasions + known / COLUMNS;
        space.sources[place] =
            row < 0 ? inputs.known_at(at) + column * ANTENNAS : inputs.vector_at(at);
    }
    __syncthreads();  // the vectors are found
}

DEVICE void stage_antennas(GramSpace& space, int first) {
    constexpr int step = THREADS / GRAM_CHUNK;
    constexpr int turns = GRAM_VECTORS / step;
    static_assert(GRAM_VECTORS % step == 0);
    const int column = threadIdx.x % GRAM_CHUNK;
    const int place = threadIdx.x / GRAM_CHUNK;
    const bool is_there = ANTENNAS % GRAM_CHUNK == 0 || first + column < ANTENNAS;
    Cx entries[turns] = {};
    UNROLLED
    for (int n = 0; n < turns; ++n)
        if (is_there) entries[n] = space.sources[place + n * step][first + column];
    __syncthreads();
    UNROLLED
    for (int n = 0; n < turns; ++n) space.staged[place + n * step][column] = entries[n];
    __syncthreads();  // the antennas are staged
}

DEVICE void take_products(GramSpace& space, const Census& census, int lines) {
    const int line = threadIdx.x / census.tiles;
    int first, second;
    census.groups_of(threadIdx.x % census.tiles, first, second);
    const int base = least(line, lines - 1) * census.groups;
    Cx sums[GRAM_TILE][GRAM_TILE] = {};
#pragma unroll 1
    for (int antenna = 0; antenna < ANTENNAS; antenna += GRAM_CHUNK) {
        stage_antennas(space, antenna);
        if (line >= lines) continue;
#pragma unroll 2
        for (int m = 0; m < least(GRAM_CHUNK, ANTENNAS); m += 2) {
            Pair left[GRAM_TILE], right[GRAM_TILE];
            UNROLLED
            for (int n = 0; n < GRAM_TILE; ++n) {
                left[n] = *(const Pair*)&space.staged[n * most_groups + base + first][m];
                right[n] = *(const Pair*)&space.staged[n * most_groups + base + second][m];
            }
            UNROLLED
            for (int n = 0; n < 2 * GRAM_TILE * GRAM_TILE; ++n) {
                const int a = n / GRAM_TILE % GRAM_TILE, b = n % GRAM_TILE;
                const int part = n / (GRAM_TILE * GRAM_TILE);
                add_inner(sums[a][b], left[a].part[part], right[b].part[part]);
            }
        }
    }
    __syncthreads();
    UNROLLED
    for (int n = 0; n < GRAM_TILE * GRAM_TILE && line < lines; ++n) {
        const int a = n / GRAM_TILE, b = n % GRAM_TILE;
        census.file(space.products + line * census.products, GRAM_TILE * first + a,
                    GRAM_TILE * second + b, sums[a][b]);
    }
    __syncthreads();  // the products are filed
}

// The normal equations of one resource element.
struct Equations {
    Cx gram[triangle] = {}, symbols[COLUMNS] = {};
    Real energies[COLUMNS] = {}, variances[COLUMNS];

    // `weights` is (DMRS, layer).
    DEVICE void mix(const Census& census, const Cx* products, int row, const Cx* weights,
                    Real precision) {
        const int occasions = census.link.occasions;
        UNROLLED
        for (int i = COLUMNS - 1; i >= 0; --i) mix_row(i, occasions, products, weights, precision);
        const Cx* matched = products + census.first_matched + row * census.known;
#pragma unroll 1
        for (int d = 0; d < occasions; ++d) {
            const Cx* own = products + d * (occasions + 1) * triangle;
            UNROLLED
            for (int k = 0; k < COLUMNS; ++k) {
                const Cx weight = weights[d * COLUMNS + k];
                add_inner(symbols[k], weight * precision, matched[d * COLUMNS + k]);
                energies[k] += power(weight) * precision * own[in_triangle(k, k)].re;
            }
        }
        UNROLLED
        for (int k = 0; k < COLUMNS; ++k) {
            energies[k] = fmax(energies[k], gram[in_triangle(k, k)].re);
            variances[k] = infinity();
        }
    }

    // The longest rows come first, while there are registers to spare.
    DEVICE void mix_row(int i, int occasions, const Cx* products, const Cx* weights,
                        Real precision) {
#pragma unroll 1
        for (int e = 0; e < occasions; ++e) {
            Cx with_dmrs[COLUMNS] = {};  // of the symbol's column i with the columns of DMRS e
#pragma unroll 1
            for (int d = 0; d < occasions; ++d) {
                const Cx weight = weights[d * COLUMNS + i] * precision;
                const Cx* row = products + (d * occasions + e) * triangle + in_triangle(i, 0);
                UNROLLED
                for (int j = 0; j <= i; ++j) add_inner(with_dmrs[j], weight, row[j]);
            }
            UNROLLED
            for (int j = 0; j <= i; ++j)
                add_product(gram[in_triangle(i, j)], with_dmrs[j], weights[e * COLUMNS + j]);
        }
    }

    DEVICE bool solve(Real hidden_rounding) {
        const NormalEquations<Real, Cx> system = {COLUMNS, gram, symbols, energies, variances};
        return system.solve(MMSE, ANTENNAS, hidden_rounding) == 0;
    }
};

// Each thread block takes `gram_lines` of the `lines`, which are the subcarriers of all slots. The
// last come first, since the cache still has their channels. `doubted` is (line, row).
extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS)
    solve_normal(Allocations allocations, int launch_row, const Cx* __restrict__ grid,
                 const Cx* __restrict__ channel, const Cx* __restrict__ received,
                 const Cx* __restrict__ whitened, const bool* __restrict__ copied,
                 const Cx* __restrict__ unturned_weights,
                 const unsigned char* __restrict__ dropouts, const Real* __restrict__ sigma,
                 Real linear_rounding, Cx* symbols, bool* lost, Real* deviation, bool* doubted) {
    const OwnPart part = own_part(allocations, launch_row);
    const Link& link = part.allocation.link;
    OWN(channel), OWN(received), OWN(whitened), OWN(copied), OWN(unturned_weights), OWN(dropouts),
        OWN(sigma), OWN(symbols), OWN(lost), OWN(deviation), OWN(doubted);
    __shared__ GramSpace space;
    const EqualizerInput inputs = {link,     grid,   channel,          received,
                                   whitened, copied, unturned_weights, dropouts};
    const Census census = {link};
    const Divisor& subcarriers = part.allocation.subcarriers;
    const int gram_lines = part.allocation.gram_lines;
    const int end = part.allocation.lines - part.block * gram_lines;
    const int count = least(gram_lines, end);
    find_vectors(space, inputs, census, subcarriers, end - count, count);
    take_products(space, census, count);

    if (threadIdx.x >= count * link.rows) return;
    const int line = threadIdx.x % count;
    const Element at(end - count + line, threadIdx.x / count, subcarriers);
    const Real spread = sigma[at.index(link)];
    lost[at.index(link)] = false;
    const bool is_plain = (spread > least_sigma<Real>)&!inputs.dropout_at(at);
    const Real precision = is_plain ? 1 / (spread * spread) : not_a_number();
    Equations equations;
    equations.mix(census, space.products + line * census.products, at.row, inputs.weights_at(at),
                  precision);
    doubted[at.line * link.rows + at.row] = !equations.solve(linear_rounding);
    UNROLLED
    for (int k = 0; k < COLUMNS; ++k) {
        symbols[at.place(link, k)] = equations.symbols[k];
        deviation[at.place(link, k)] = sqrt(equations.variances[k]);
    }
}
