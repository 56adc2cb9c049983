// Undoes transform precoding, in place; see _despreading.py. A thread block to a
// layer's row. The inverse DFT is the conjugate of the DFT of the conjugates.

extern "C" __global__ void __launch_bounds__(THREADS)
    despread(Allocations allocations, int launch_row, const Cx* __restrict__ roots, Cx* symbols,
             Real* deviation) {
    const OwnPart part = own_part(allocations, launch_row);
    OWN(symbols), OWN(deviation);
    __shared__ Cx values[padded(SIZE)];
    __shared__ Real votes[THREADS / 32];
    symbols += Offset(part.block) * SIZE;
    deviation += Offset(part.block) * SIZE;
    Real gain = 0, error = 0;
    for (int n = threadIdx.x; n < SIZE; n += THREADS) {
        const Cx symbol = symbols[n];
        const Real variance = squared(deviation[n]);
        const bool is_erased = (symbol.re == 0 && symbol.im == 0) || !(variance <= largest);
        const Real weight = is_erased ? 0 : 1 / (1 + variance);
        values[padded(n)] = conjugate(symbol) * weight;
        gain += weight;
        error += is_erased ? 1 : variance * weight;
    }
    gain = over_team<THREADS, true>(gain, votes);
    error = over_team<THREADS, true>(error, votes);
    split<SIZE>(values, roots);
    const Real scale = gain > 0 ? sqrt(Real(SIZE)) / gain : 0;
    for (int n = threadIdx.x; n < SIZE; n += THREADS) {
        symbols[n] = conjugate(values[padded(place_of<SIZE>(n))]) * scale;
        deviation[n] = sqrt(error / gain);
    }
}
