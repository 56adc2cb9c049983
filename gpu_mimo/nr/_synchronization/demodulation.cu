// Windows of a recording's samples to their spectra; see _recording.py.

// `Recording.spectra`, with a thread block for each window and antenna. `taper` may be null.
extern "C" __global__ void __launch_bounds__(THREADS)
    transform(const Cx* __restrict__ samples, long long length, int antennas, int antenna_step,
              const long long* __restrict__ firsts, const Cx* __restrict__ taper, int tamed,
              const Cx* __restrict__ roots, const int* __restrict__ bins, int bin_count,
              const Cx* __restrict__ factors, int factor_rows, int antenna_pitch, int bin_pitch,
              Cx* __restrict__ spectra) {
    __shared__ Cx values[padded(SIZE)];
    const int window = blockIdx.x / antennas, antenna = blockIdx.x % antennas;
    const Cx* row = samples + Offset(antenna) * antenna_step * length;
    const long long first = firsts[window];
    for (int n = threadIdx.x; n < SIZE; n += THREADS) {
        Cx value = {0, 0};
        if (first + n >= 0 && first + n < length) value = row[first + n];
        if (tamed && add_poison(0, value) != 0) value = {0, 0};
        values[padded(n)] = taper ? value * taper[n] : value;
    }
    __syncthreads();  // the window is loaded
    split<SIZE>(values, roots);

    const Cx* own_factors = factors + window % factor_rows * bin_count;
    Cx* out = spectra + Offset(window) * antennas * bin_count + Offset(antenna) * antenna_pitch;
    for (int n = threadIdx.x; n < bin_count; n += THREADS)
        out[Offset(n) * bin_pitch] = values[padded(place_of<SIZE>(bins[n]))] * own_factors[n];
}
