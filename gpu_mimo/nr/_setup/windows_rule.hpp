// Which rows a window estimates, and their symmetry; see _windows.py. A row is a
// subcarrier or a pilot.

// The filter from folded pilots to a row is the conjugate of that to its mirror image. So one pair
// of real filters, an even and an odd one, serves each distance from the middle: the row above it
// is even + i odd, and that below is even - i odd.
struct Mirror {
    int twice_middle;

    DEVICE int row_at(int distance) const { return (twice_middle + 1) / 2 + distance; }
    DEVICE int image_of(int row) const { return twice_middle - row; }
    DEVICE int distance_of(int row) const {
        return (row > image_of(row) ? row : image_of(row)) - row_at(0);
    }
    DEVICE Real position(int distance) const { return row_at(distance) - Real(twice_middle) / 2; }
};

DEVICE Mirror mirror_of_pilots(const Link& link) { return {link.window_pilots() - 1}; }

// A layer's paths have the phase 0 at the middle of its own CDM group's pilots.
DEVICE Mirror mirror_of_layer(const Link& link, int layer) {
    const int group = link.sources[layer] / link.length;
    return {link.subcarrier_of(link.window_pilots() - 1) + 2 * link.dmrs_type * group};
}

// Enough for a window's subcarriers. The last CDM group lies two from its middle.
DEVICE int distance_count(const Link& link) { return BLOCK * link.window_blocks / 2 + 2; }

// Some rows of a window.
struct Rows {
    int begin, end;

    DEVICE bool has(int row) const { return unsigned(row - begin) < unsigned(end - begin); }

    // The least and the greatest of their distances.
    DEVICE int nearest(const Mirror& mirror) const {
        const int middle = mirror.row_at(0);
        return mirror.distance_of(middle < begin ? begin : least(middle, end - 1));
    }
    DEVICE int furthest(const Mirror& mirror) const {
        return -least(-mirror.distance_of(begin), -mirror.distance_of(end - 1));
    }
};

// Those that no neighbour estimates.
DEVICE Rows own_rows(const Link& link, int window, int in_block) {
    const int first = window ? WINDOW_STEP * window + MARGIN : 0;
    const int last = window + 1 < link.windows ? WINDOW_STEP * (window + 1) + MARGIN : link.blocks;
    const int start = link.window_start(window);
    return {in_block * (first - start), in_block * (last - start)};
}
