// The inverse of a Cholesky factor, by a thread block, on a lower triangle that is stored by rows.

DEVICE constexpr int row_start(int i) { return i * (i + 1) / 2; }
constexpr int triangle_size = ANTENNAS * (ANTENNAS + 1) / 2;

// One sweep factors the matrix as L D L^H and inverts L, in place: left of the pivot's column is
// the inverse so far, and right of it what is still to be factored. `row_scale` takes D^-1/2.
DEVICE void invert_factor(Cx* triangle, Cx* pivot, Real* row_scale) {
#pragma unroll 1
    for (int j = 0; j < ANTENNAS; ++j) {
        __syncthreads();
        for (int c = threadIdx.x; c < ANTENNAS; c += THREADS) {
            const Cx z = triangle[c <= j ? row_start(j) + c : row_start(c) + j];
            pivot[c] = c < j ? z : c == j ? Cx{1, 0} : Cx{z.re, -z.im};
            if (c == j) row_scale[j] = 1 / sqrt(z.re);
        }
        __syncthreads();  // the pivot is gathered
        const Real inverse = -row_scale[j] * row_scale[j];
        for (int i = j + 1 + threadIdx.x / 32; i < ANTENNAS; i += THREADS / 32) {
            const Cx factor = pivot[i] * inverse;
            for (int c = threadIdx.x % 32; c <= i; c += 32) {
                Cx z = c == j ? Cx{0, 0} : triangle[row_start(i) + c];
                add_inner(z, factor, pivot[c]);
                triangle[row_start(i) + c] = z;
            }
        }
    }
    __syncthreads();
}
