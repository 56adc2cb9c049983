// The algebra that `fit_pdp` needs, without an inverse of the model's covariance C = A P A^T + s^2
// I.
//
// C = B^T B for the stack B = [sqrt(P) A^T; s I], which is made orthonormal: Q = B R^-1. Its noise
// rows N = s R^-1 give s^2 C^-1 = N N^T. R is the Cholesky factor of C. Where rounding would swamp
// the noise in C, more noise is put in its place, and a second pass on the result makes up for
// that. Single precision then copes with a noise 60 dB under the paths.
//
// The stack has three square parts: the paths of each port, and the noise.

static_assert(side * side == THREADS);
constexpr int noise_part = 2;
constexpr int pitch = most_pilots + 4;  // which spreads a warp's quads over the banks

typedef Real Square[most_pilots][pitch];

struct alignas(16) Matrices {
    Square parts[3], factor;
    Cx pivots[2][most_pilots];  // which take turns, so that a step needs one barrier
};

// A thread's entries of a square matrix.
struct Tile {
    Real x[tile_side][tile_side];

    // Calls visit(entry, a, b).
    template <class Visit>
    DEVICE void each(Visit visit) {
        UNROLLED
        for (int a = 0; a < tile_side; ++a) {
            UNROLLED
            for (int b = 0; b < tile_side; ++b) visit(x[a][b], a, b);
        }
    }

    DEVICE void store(Square& to) {
        each([&](Real entry, int a, int b) { to[tile_row(a)][tile_column(b)] = entry; });
    }
    DEVICE void store_transposed(Square& to) {
        each([&](Real entry, int a, int b) { to[tile_column(b)][tile_row(a)] = entry; });
    }

    // The inner product of row a with that of another, in all threads that share the row.
    DEVICE Real inner(int a, const Tile& other) const {
        Real sum = 0;
        UNROLLED
        for (int b = 0; b < tile_side; ++b) sum = fma(x[a][b], other.x[a][b], sum);
        UNROLLED
        for (int distance = 2; distance < 32; distance *= 2)
            sum += __shfl_xor_sync(whole_warp, sum, distance);
        return sum;
    }
};

// What may be left out of a product, by blocks of `side` rows and columns.
enum class Shape { lower_right, upper_right, symmetric };

// Adds left[n] right^T to each of the sums. A symmetric one gets only its lower blocks.
template <Shape shape, int Count>
DEVICE void add_products(Tile* sums, const Square* left, const Square& right, int depth) {
    UNROLLED
    for (int block = 0; block < tile_side; ++block) {
        if (side * block >= depth) break;
        UNROLLED
        for (int k = side * block; k < side * (block + 1); k += 4) {
            Quad rows[Count][tile_side], columns[tile_side];
            UNROLLED
            for (int a = 0; a < tile_side; ++a) {
                columns[a] = *(const Quad*)&right[tile_column(a)][k];
                UNROLLED
                for (int n = 0; n < Count; ++n) rows[n][a] = *(const Quad*)&left[n][tile_row(a)][k];
            }
            UNROLLED
            for (int step = 0; step < 4 * Count; ++step) {
                const int n = step % Count;
                sums[n].each([&](Real& sum, int a, int b) {
                    const bool is_wanted = shape == Shape::lower_right   ? block <= b
                                           : shape == Shape::upper_right ? block >= b
                                                                         : a >= b;
                    if (!is_wanted) return;
                    sum = fma(rows[n][a].part[step / Count], columns[b].part[step / Count], sum);
                });
            }
        }
    }
}

// From the lower blocks of a positive definite matrix to the inverse of its Cholesky factor, in one
// sweep: left of the pivot's column is the inverse so far, and right of it what is still to be
// factored.
// Every step waits for a barrier and a reciprocal, so it takes two pivots, as the two parts of a
// complex number.
struct Sweep {
    Tile& tile;
    Real diagonal[tile_side];

    // Rows and columns `at` and `at + 1` of a block.
    DEVICE void publish(int block, int at, Cx* pivots) const {
        const int row = tile_row(0) - at;
        const int column = tile_column(0) - at;
        UNROLLED
        for (int n = 0; n < tile_side; ++n) {
            if (n <= block && unsigned(row) < 2)
                ((Real*)&pivots[tile_column(n)])[row] = tile.x[block][n];
            if (n > block && unsigned(column) < 2)
                ((Real*)&pivots[tile_row(n)])[column] = tile.x[n][block];
        }
    }

    DEVICE void remove(int block, int at, const Cx* pivots) {
        const Pair corner = *(const Pair*)&pivots[side * block + at];
        const Real first_energy = corner.part[0].re;
        const Real first_inverse = reciprocal(first_energy);
        const Real slope = corner.part[1].re * first_inverse;
        const Real second_energy = fma(-slope, corner.part[1].re, corner.part[1].im);
        const Real second_inverse = reciprocal(second_energy);
        auto orthogonal = [&](Cx both) { return Cx{both.re, fma(-slope, both.re, both.im)}; };

        const int row = tile_row(0) - at;
        const int column = tile_column(0) - at;
        diagonal[block] = row == 0 ? first_energy : row == 1 ? second_energy : diagonal[block];
        tile.each([&](Real& entry, int a, int b) {
            if (a < block || b > a) return;
            const bool is_replaced = b == block && unsigned(column) < 2;
            const Cx published = pivots[tile_column(b)];
            const Cx right =
                orthogonal(is_replaced ? Cx{Real(1 - column), Real(column)} : published);
            const Cx left = orthogonal(pivots[tile_row(a)]);
            const Real first = a > block || row > 0 ? left.re * first_inverse : 0;
            const Real second = a > block || row > 1 ? left.im * second_inverse : 0;
            entry = fma(-second, right.im, fma(-first, right.re, is_replaced ? 0 : entry));
        });
    }

    DEVICE void run(Matrices& memory, int size) {
        UNROLLED
        for (int block = 0; block < tile_side; ++block) {
            diagonal[block] = infinity();  // which clears the rows beyond the size
            UNROLLED
            for (int at = 0; at < side; at += 2) {
                if (side * block + at >= size) break;
                publish(block, at, memory.pivots[at / 2 % 2]);
                __syncthreads();  // the next pivot is published
                remove(block, at, memory.pivots[at / 2 % 2]);
            }
        }
        tile.each([&](Real& entry, int a, int b) {
            const int beyond = tile_column(b) - tile_row(a);
            entry = (beyond < 0 ? entry : Real(beyond == 0)) * rsqrt(diagonal[a]);
        });
    }
};

struct Stack {
    Matrices& memory;
    const int pilots, delays;
    Tile parts[3];

    // From the paths' parts of B to all of Q.
    DEVICE void orthonormalize(Real variance, Real least_for_one_pass) {
        const int passes = variance < least_for_one_pass ? 2 : 1;
#pragma unroll 1
        for (int pass = 0; pass < passes; ++pass) {
            Tile factor = gram(pass, fmax(variance, least_for_one_pass));
            Sweep{factor}.run(memory, pilots);
            factor.store(memory.factor);
            UNROLLED
            for (int p = 0; p < 3; ++p) {
                if (p != noise_part || pass) parts[p].store(memory.parts[p]);
                parts[p] = {};
            }
            __syncthreads();  // the factor is stored
            add_products<Shape::lower_right, 2>(parts, memory.parts, memory.factor, pilots);
            if (pass) {
                add_products<Shape::lower_right, 1>(parts + noise_part, memory.parts + noise_part,
                                                    memory.factor, pilots);
                continue;
            }
            parts[noise_part].each([&](Real& entry, int a, int b) {
                entry = memory.factor[tile_column(b)][tile_row(a)] * sqrt(variance);
            });
        }
    }

    // The lower blocks of B^T B. Before the first pass, the noise part is a multiple of I.
    DEVICE Tile gram(int pass, Real loading) {
        __syncthreads();
        UNROLLED
        for (int p = 0; p < 3; ++p)
            if (p != noise_part || pass) parts[p].store_transposed(memory.parts[p]);
        __syncthreads();  // the columns are stored
        Tile sums;
        sums.each([&](Real& entry, int a, int b) {
            entry = tile_row(a) == tile_column(b) && !pass ? loading : 0;
        });
#pragma unroll 1
        for (int p = 0; p < 2 + pass; ++p)
            add_products<Shape::symmetric, 1>(&sums, memory.parts + p, memory.parts[p],
                                              p == noise_part ? pilots : delays);
        return sums;
    }

    // N^T S N, for a symmetric S.
    DEVICE Tile whitened(Tile square) {
        __syncthreads();
        square.store(memory.parts[0]);
        parts[noise_part].store_transposed(memory.factor);
        __syncthreads();
        Tile half = {}, whole = {};
        add_products<Shape::lower_right, 1>(&half, memory.parts, memory.factor, pilots);
        half.store_transposed(memory.parts[1]);
        __syncthreads();
        add_products<Shape::lower_right, 1>(&whole, memory.parts + 1, memory.factor, pilots);
        return whole;
    }

    // v^T S v for each row v of the paths' parts, from the lower blocks of a symmetric S.
    DEVICE void take_forms(Tile square, Real (&forms)[2][tile_side]) {
        square.each([](Real& entry, int a, int b) {
            entry = a > b ? 2 * entry : a == b ? entry : 0;
        });
        __syncthreads();
        square.store(memory.factor);
        parts[0].store(memory.parts[0]);
        parts[1].store(memory.parts[1]);
        __syncthreads();  // the rows are stored
        Tile products[2] = {};
        add_products<Shape::lower_right, 2>(products, memory.parts, memory.factor, pilots);
        UNROLLED
        for (int n = 0; n < 2 * tile_side; ++n)
            forms[n % 2][n / 2] = products[n % 2].inner(n / 2, parts[n % 2]);
    }

    // From Q to Q N^T.
    DEVICE void times_noise_transposed() {
        __syncthreads();
        UNROLLED
        for (int p = 0; p < 3; ++p) {
            parts[p].store(memory.parts[p]);
            parts[p] = {};
        }
        __syncthreads();
        add_products<Shape::upper_right, 3>(parts, memory.parts, memory.parts[noise_part], pilots);
    }
};
