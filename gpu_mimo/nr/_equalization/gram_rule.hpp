// Linear detection of one resource element from its normal equations. They square the channel's
// condition number, so they say when they cannot be trusted, and projection elimination takes over.
// docs/receiver-method.md has the formulas.
//
// `Number` is a real number, or a vector of them with a resource element in each lane.

// Where entry (i, j) of a lower triangle lies.
DEVICE constexpr int in_triangle(int i, int j) { return i * (i + 1) / 2 + j; }

// About the root of the least normal number, over epsilon. With less noise, inner products that
// matter beside its variance could underflow.
template <class Scalar>
constexpr Scalar least_sigma = Scalar(sizeof(Scalar) == 4 ? 1e-12 : 1e-138);

template <class Number, class Complex>
struct NormalEquations {
    // Rounding grows by the inflation: a layer's SNR over its SINR. So much is always harmless.
    static constexpr int harmless_inflation = 16;

    int layers;
    // All are over the noise's variance.
    Complex* gram;      // the lower triangle of H^H H, which is used up
    Complex* symbols;   // H^H y, and then the unbiased estimates
    Number* energies;   // of the columns, before any cancellation between the DMRS
    Number* variances;  // of the estimates' errors; left as they are for a column of zeros

    // Factors the matrix as L D L^H and inverts L in one sweep. The diagonal takes 1 / D, and as
    // its imaginary part the bias that would remain if all later layers were known.
    DEVICE void sweep(Number loading) const {
        UNROLLED
        for (int k = 0; k < layers; ++k) {
            Complex& pivot = gram[in_triangle(k, k)];
            const Number inverse = 1 / (pivot.re + (energies[k] > 0 ? loading : Number{} + 1));
            pivot = {inverse, pivot.re * inverse};
            UNROLLED
            for (int i = layers - 1; i > k; --i) {
                Complex* row = gram + in_triangle(i, 0);
                const Complex factor = {-row[k].re * inverse, -row[k].im * inverse};
                UNROLLED
                for (int j = 0; j < k; ++j) add_product(row[j], factor, gram[in_triangle(k, j)]);
                UNROLLED
                for (int j = k + 1; j <= i; ++j) add_inner(row[j], gram[in_triangle(j, k)], factor);
                add_product(symbols[i], factor, symbols[k]);
                row[k] = factor;
            }
        }
    }

    // `loading` is 1 for MMSE and 0 for ZF. Returns 0 where the answer stands. For
    // `hidden_rounding`, see Spec in _core/backend.py.
    DEVICE Number solve(Number loading, Number antennas, Number hidden_rounding) const {
        const Number zero = {};
        Number received = antennas;
        UNROLLED
        for (int k = 0; k < layers; ++k) received += energies[k];
        Number doubts = received * 0;  // which keeps a NaN
        sweep(loading);
        UNROLLED
        for (int k = 0; k < layers; ++k) {
            const Complex pivot = gram[in_triangle(k, k)];
            Complex symbol = {symbols[k].re * pivot.re, symbols[k].im * pivot.re};
            Number cross_error = zero;
            UNROLLED
            for (int j = k + 1; j < layers; ++j) {
                const Complex entry = gram[in_triangle(j, k)];
                const Number inverse = gram[in_triangle(j, j)].re;
                const Complex scaled = {entry.re * inverse, entry.im * inverse};
                cross_error += scaled.re * entry.re + scaled.im * entry.im;
                add_inner(symbol, scaled, symbols[j]);
            }
            const auto is_there = energies[k] > 0;
            const Number boost = is_there ? 1 / (pivot.im - loading * cross_error) : zero;
            const Number variance = (pivot.re + cross_error) * boost;
            symbols[k] = {symbol.re * boost, symbol.im * boost};
            variances[k] = is_there ? variance : variances[k];

            const Number inflation = energies[k] * variance;
            const Number exposed = inflation * (received > inflation ? received : inflation);
            const auto is_accurate = (inflation < harmless_inflation) | (exposed < hidden_rounding);
            const auto is_definite = (pivot.re > 0) & (boost >= 0);
            doubts += (is_accurate & is_definite) ? zero : zero + 1;
            doubts += symbols[k].re * 0 + symbols[k].im * 0;
        }
        return doubts;
    }
};
