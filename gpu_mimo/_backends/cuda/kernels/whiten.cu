// Multiplies received vectors (COLUMNS 1) or channels by their whiteners, which are transposed.
//
// A warp makes 32 antennas of `wide` vectors or columns. Its lanes read neighbouring entries of the
// whitener, and all the same entries of the data.

constexpr int wide = 8, strips = ceil_div(ANTENNAS, 32);
constexpr int parts = COLUMNS == 1 ? 1 : ceil_div(COLUMNS, wide);

// A share is one channel, or `wide` vectors.
extern "C" __global__ void whiten(const Cx* __restrict__ whitener, const Cx* __restrict__ data,
                                  Cx* __restrict__ out, Shares shares) {
    const unsigned warp = blockIdx.x * (blockDim.x / 32) + threadIdx.x / 32;
    const unsigned strip = warp % strips, part = warp / strips % parts,
                   id = warp / (strips * parts);
    const unsigned system = shares.count.quotient(id), share = id - system * shares.count.value;
    const int antenna = strip * 32 + threadIdx.x % 32;
    const Grid& grid = shares.grid;
    if (system >= grid.systems || antenna >= ANTENNAS) return;

    const int count =
        least(wide, COLUMNS == 1 ? grid.vectors - share * wide : COLUMNS - part * wide);
    Offset start[wide];
#pragma unroll
    for (int n = 0; n < wide; ++n) {
        const int mine = least(n, count - 1);
        const unsigned item =
            grid.first_vector(system) + grid.offset(COLUMNS == 1 ? share * wide + mine : share);
        start[n] = Offset(item) * (ANTENNAS * COLUMNS) + (COLUMNS == 1 ? 0 : part * wide + mine);
    }
    whitener += Offset(system) * (ANTENNAS * ANTENNAS) + antenna;
    Cx sums[wide] = {};
#pragma unroll 4
    for (int m = 0; m < least(strip * 32 + 32, ANTENNAS); ++m) {
        const Cx entry = whitener[m * ANTENNAS];
#pragma unroll
        for (int n = 0; n < wide; ++n) add_product(sums[n], entry, data[start[n] + m * COLUMNS]);
    }
#pragma unroll
    for (int n = 0; n < wide; ++n)
        if (n < count) out[start[n] + antenna * COLUMNS] = sums[n];
}
