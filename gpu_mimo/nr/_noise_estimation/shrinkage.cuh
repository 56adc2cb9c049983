// Covariances of residuals and their whiteners, by a thread block; see _core/shrinkage.py.

constexpr int matrix_size = ANTENNAS * ANTENNAS;

// Rows of a matrix come to shared memory a few at a time. With 24 rows of 64 antennas, padded to
// whole tiles, four thread blocks still fit a multiprocessor.
constexpr int staged_entries = 24 * 66;
constexpr int usual_samples = 48;  // of a block with two double DMRS. More rows would lie unused
constexpr int staged_pitch = tiles_across * tile_side;
constexpr int staged_rows = least(staged_entries / staged_pitch, usual_samples);

struct ShrinkageSpace {
    union {
        Cx triangle[FITS ? triangle_size : 1];
        Cx staged[staged_rows][staged_pitch];
    };
    Pivots pivots;
    Real row_scale[ANTENNAS], weights[ANTENNAS];
};

static DEVICE ShrinkageSpace& shrinkage_space() {
    __shared__ ShrinkageSpace space;
    return space;
}

// A tile of the sums of entry(n, i) conj(entry(n, j)) over some rows n.
struct OuterProducts {
    const TriangleTile tile;
    Cx sums[tile_side][tile_side] = {};

    template <class Entry>
    DEVICE void add(Entry entry) {
        Cx left[tile_side], right[tile_side];
        UNROLLED
        for (int m = 0; m < tile_side; ++m) {
            left[m] = entry(tile_side * tile.row + m);
            right[m] = entry(tile_side * tile.column + m);
        }
        UNROLLED
        for (int n = 0; n < tile_side * tile_side; ++n)
            add_inner(sums[n / tile_side][n % tile_side], right[n % tile_side],
                      left[n / tile_side]);
    }

    // Calls use(i, j, sum) for those with j <= i.
    template <class Use>
    DEVICE void tell(Use use) const {
        tile.for_each_entry([&](int i, int j, int a, int b) { use(i, j, sums[a][b]); });
    }
};

constexpr int tile_count = row_start(tiles_across);

DEVICE void stage_rows(const Cx* rows, int count) {
    constexpr int turns = ceil_div(staged_rows * ANTENNAS, THREADS);
    Cx entries[turns];
    UNROLLED
    for (int turn = 0; turn < turns; ++turn)
        entries[turn] = rows[least(turn * THREADS + threadIdx.x, count * ANTENNAS - 1)];
    __syncthreads();
    UNROLLED
    for (int turn = 0; turn < turns; ++turn) {
        const unsigned n = turn * THREADS + threadIdx.x;
        if (n < staged_rows * ANTENNAS)
            shrinkage_space().staged[n / ANTENNAS][n % ANTENNAS] = entries[turn];
    }
    __syncthreads();  // the rows are staged
}

// Tells use(i, j, sum) the OuterProducts of `count` rows. It overwrites the space's triangle.
template <class Use>
DEVICE void for_each_product(const Cx* rows, int count, Use use) {
    const auto& staged = shrinkage_space().staged;
    for (int first_tile = 0; first_tile < tile_count; first_tile += THREADS) {
        const int number = first_tile + threadIdx.x;
        OuterProducts products = {number};
#pragma unroll 1
        for (int first = 0; first < count; first += staged_rows) {
            const int length = least(staged_rows, count - first);
            stage_rows(rows + first * ANTENNAS, length);
            if (number >= tile_count) continue;
#pragma unroll 4
            for (int n = 0; n < length; ++n) products.add([&](int m) { return staged[n][m]; });
        }
        products.tell(use);
    }
}

// A thread's part of the sums over a covariance that its Moments follow from.
struct PartialSums {
    Real trace = 0, unweighted = 0, squares = 0, live = 0;

    // An entry of the lower triangle, which has been multiplied by `weight`.
    DEVICE void add(bool is_diagonal, Cx entry, Real weight) {
        squares += power(entry) * (is_diagonal ? 1 : 2);
        if (!is_diagonal) return;
        trace += entry.re;
        unweighted += entry.re / weight;
        live += entry.re > 0;
    }

    // For `count` residuals that are worth so many independent `samples`.
    DEVICE Moments judge(int count, Real samples) const {
        Real all[4] = {trace, unweighted, squares, live};
        sum_over_block(all);
        return PowerSums{all[0], all[1], all[2], fmax(all[3], Real(1))}.moments(count, samples);
    }
};

// From the sums of outer products to a whitener. They are the first of its scratch, which is
// SCRATCH_SIZE complex numbers.
struct Shrinker {
    ShrinkageSpace& space;
    Cx* const sums;
    Cx* const triangle;
    Cx* const matrix;  // for the inverse on the way, and then for the whitener

    DEVICE Shrinker(Cx* scratch, Cx* whitener)
        : space(shrinkage_space()),
          sums(scratch),
          triangle(FITS ? space.triangle : scratch + triangle_size),
          matrix(whitener) {}

    // Factor `scale` times the sums plus `loading` times the identity.
    DEVICE void factor(Real scale, Real loading) const {
        __syncthreads();
        for (int i = threadIdx.x / 32; i < ANTENNAS; i += THREADS / 32)
            for (int j = lane_in_warp(); j <= i; j += 32)
                triangle[row_start(i) + j] =
                    sums[row_start(i) + j] * scale + Cx{i == j ? loading : 0, 0};
        invert_factor(triangle, space.pivots, space.row_scale);
    }

    // Of the inverse of that factor.
    DEVICE Cx inverse_entry(int i, int j) const {
        return (j < i ? triangle[row_start(i) + j] : Cx{Real(i == j), 0}) * space.row_scale[i];
    }

    // Of `scale` times the sums; see `_noise_floor`.
    DEVICE Real noise_floor(Real scale) const {
        factor(scale, DAMPING);
        for (int number = threadIdx.x; number < tile_count; number += THREADS) {
            OuterProducts products = {number};
#pragma unroll 2
            for (int n = tile_side * products.tile.row; n < ANTENNAS; ++n)
                products.add([&](int m) { return inverse_entry(n, m); });
            products.tell([&](int i, int j, Cx sum) {
                matrix[j * ANTENNAS + i] = conjugate(sum);
                matrix[i * ANTENNAS + j] = sum;
            });
        }
        __syncthreads();      // the damped inverse is complete
        Real traces[2] = {};  // of its third power, and of its fourth
        for_each_product(matrix, ANTENNAS, [&](int i, int j, Cx sum) {
            const Real copies = i == j ? 1 : 2;
            traces[0] += copies * (sum * matrix[i * ANTENNAS + j]).re;
            traces[1] += copies * power(sum);
        });
        sum_over_block(traces);
        return noise_floor_of(traces[0], traces[1]);
    }

    // Leaves the weights and then the whitener in the matrix, transposed. Returns its `gain`, as
    // `_whiteners` in _irc.py does.
    DEVICE Real whiten(const Moments& found, Real scale, Real floor, Real least_floors) const {
        factor(scale * (1 - found.intensity), loading_of(found, floor, least_floors));
        Real energy[1] = {};
        for (int n = threadIdx.x; n < matrix_size; n += THREADS)
            energy[0] = add_power(energy[0], inverse_entry(n / ANTENNAS, n % ANTENNAS));
        sum_over_block(energy);
        const Real gain = energy[0] / ANTENNAS;
        const Real unit = 1 / sqrt(gain);
        for (int n = threadIdx.x; n < matrix_size; n += THREADS) {
            const int from = n / ANTENNAS;
            matrix[n] = inverse_entry(n % ANTENNAS, from) * (unit * space.weights[from]);
        }
        return gain;
    }
};
