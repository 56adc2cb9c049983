// Applies a band of filters, at neighbouring distances from a window's middle, to its pilots; see
// _smoothing.py, and Mirror in _setup/windows_rule.hpp.

// A thread takes two columns, so that each of the filters' entries serves twice.
struct ColumnPair {
    int group;  // which of the caller's filters or bands
    int column;
    int apart;  // to the second, or 0 if there is none

    static DEVICE int count(const Link& link) { return ceil_div(link.columns(), 2); }

    DEVICE ColumnPair(const Link& link, int item)
        : group(item / count(link)),
          column(item - group * count(link)),
          apart(column + count(link) < link.columns() ? count(link) : 0) {}
};

template <int Width>
struct BandSums {
    const Link& link;
    const int apart;
    Cx even[Width][2] = {}, odd[Width][2] = {};

    DEVICE void add(const Cx* filters, Cx first, Cx second) {
        UNROLLED
        for (int n = 0; n < Width; n += 2) {
            const Pair entries = *(const Pair*)(filters + n);
            UNROLLED
            for (int at = 0; at < 4; ++at) {
                const Cx entry = entries.part[at / 2];
                const Cx value = at % 2 ? second : first;
                Cx& to_even = even[n + at / 2][at % 2];
                Cx& to_odd = odd[n + at / 2][at % 2];
                to_even = {fma(entry.re, value.re, to_even.re),
                           fma(entry.re, value.im, to_even.im)};
                to_odd = {fma(entry.im, value.re, to_odd.re), fma(entry.im, value.im, to_odd.im)};
            }
        }
    }

    // `filters` is (folded pilot, Pitch), and `below` is at the first pilot of the thread's column.
    template <int Pitch>
    DEVICE void apply(const Cx* filters, const Cx* __restrict__ below) {
        const unsigned step = link.observations * link.columns();
        const Cx* above = below + (link.window_pilots() - 1) * step;
#pragma unroll 1
        for (; below < above; below += step, above -= step, filters += 2 * Pitch) {
            const Cx lower[2] = {below[0], below[apart]}, upper[2] = {above[0], above[apart]};
            add(filters, lower[0] + upper[0], lower[1] + upper[1]);
            add(filters + Pitch, times_i(lower[0] - upper[0]), times_i(lower[1] - upper[1]));
        }
    }

    // Writes finish(value) to those rows above the middle, or below it, that lie in a `range`.
    // `out` is at the window's first row, and the rows lie `pitch` apart.
    template <bool Above, class Finish>
    DEVICE void put(int nearest_row, Rows range, Cx* out, int pitch, Finish finish) const {
        constexpr int step = Above ? 1 : -1;
        out += nearest_row * pitch;
        UNROLLED
        for (int n = 0; n < Width; ++n, out += step * pitch) {
            if (!range.has(nearest_row + step * n)) continue;
            UNROLLED
            for (int c = 0; c < 2; ++c) {
                const Cx opposed = times_i(odd[n][c]);
                out[c * apart] = finish(Above ? even[n][c] + opposed : even[n][c] - opposed);
            }
        }
    }
};
