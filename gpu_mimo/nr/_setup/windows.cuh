// The sizes of a whole window; see PathModel in _windows.py. In these kernels, folded
// pilot 2 n is the sum of pilot n and its mirror image, and 2 n + 1 is i times their difference.

constexpr int per_block = DMRS_TYPE == 1 ? 6 : 4;
constexpr int most_pilots = per_block * WINDOW;  // also the most delays

DEVICE const Cx* window_of(const Link& link, const Cx* values, int slot, int window) {
    const Offset first = Offset(slot) * link.blocks + link.window_start(window);
    return values + first * link.samples() * link.antennas;
}

// Matrices over a window's pilots are dealt out to a square of threads, a tile to each. A tile's
// rows and columns lie `side` apart, so all threads have the same share of a triangle.
constexpr int side = 16;
constexpr int tile_side = most_pilots / side;
static_assert(most_pilots % side == 0);

// A thread's place in the square. Each lane has its row in common with one neighbour and its column
// with another, which lets shared memory serve the warp in half the passes.
DEVICE int tile_row(int a) { return side * a + threadIdx.x / 32 * 2 + threadIdx.x % 2; }
DEVICE int tile_column(int b) { return side * b + lane_in_warp() / 2; }

// Neighbours that are moved together.
struct alignas(16) Quad {
    Real part[4];
};

// Tile entry (a, b) of the lower triangle, as `correlate` leaves it for the same thread of
// `fit_pdp`.
DEVICE int part_place(int a, int b) { return (a * (a + 1) / 2 + b) * side * side + threadIdx.x; }
constexpr int part_size = tile_side * (tile_side + 1) / 2 * side * side;
static_assert(part_size == PART_SIZE, "../buffers.py sizes the parts");

// A port's paths as `fit_pdp` saves them.
struct PortPaths {
    Real estimators[most_pilots][most_pilots];  // (delay, folded pilot)
    Real cross[most_pilots][most_pilots];       // each path times its SNR
};

// Even and odd filters, as the two parts of a complex number; see Mirror in ../../_rules.
typedef Cx ResidualFilters[most_pilots][most_pilots / 2];  // (folded pilot, distance)
typedef Cx LayerFilters[most_pilots][MOST_DISTANCES];
