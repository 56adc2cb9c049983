// Where detection finds its inputs; see EqualizerInput in _equalizer.py.

// One resource element. The rows of a subcarrier are numbered in turn, so that its channel at the
// DMRS is read from memory once and then from the cache.
struct Element {
    unsigned slot, subcarrier, row;
    unsigned line;  // among the subcarriers of all slots

    DEVICE Element(unsigned its_line, unsigned its_row, const Divisor& subcarriers)
        : slot(subcarriers.quotient(its_line)),
          subcarrier(its_line - slot * subcarriers.value),
          row(its_row),
          line(its_line) {}
    DEVICE Element(unsigned number, const Divisor& rows, const Divisor& subcarriers)
        : Element(rows.quotient(number), number - rows.quotient(number) * rows.value, subcarriers) {
    }

    // Its place in an array of (slot, row, subcarrier).
    DEVICE Offset index(const Link& link) const {
        return (slot * link.rows + row) * link.subcarriers() + subcarrier;
    }
    // And in one of (slot, row, layer, subcarrier).
    DEVICE Offset place(const Link& link, int layer) const {
        return Offset((slot * link.rows + row) * COLUMNS + layer) * link.subcarriers() + subcarrier;
    }
};

// The arrays that `prepare` read and wrote.
struct EqualizerInput {
    const Link& link;
    const Cx *grid, *channel, *received, *whitened;
    const bool* copied;
    const Cx* weights;
    const unsigned char* dropouts;
    const Cx* whiteners;

    // (layer, DMRS, antenna).
    DEVICE const Cx* known_at(const Element& at) const {
        const Cx* all = copied[at.line / BLOCK] ? whitened : channel;
        return all + Offset(at.line * link.occasions) * (ANTENNAS * COLUMNS);
    }
    // (DMRS, layer).
    DEVICE const Cx* weights_at(const Element& at) const {
        return weights +
               (at.slot * link.symbols + link.data_symbols[at.row]) * link.occasions * COLUMNS;
    }
    DEVICE const Cx* vector_at(const Element& at) const {
        if (copied[at.line / BLOCK]) return received + at.index(link) * ANTENNAS;
        return grid + link.in_grid(at.slot, link.data_symbols[at.row], at.subcarrier);
    }

    DEVICE Dropout dropout_at(const Element& at) const {
        return Dropout(dropouts[at.line / BLOCK * link.rows + at.row]);
    }
    DEVICE bool is_silent(const Element& at, int antenna) const {
        const Cx* y =
            grid + link.in_grid(at.slot, link.data_symbols[at.row], at.subcarrier / BLOCK * BLOCK);
#pragma unroll 1
        for (int n = 0; n < BLOCK; ++n)
            if (!is_zero(y[n * ANTENNAS + antenna])) return false;
        return true;
    }
    // An entry of the element's channel, before the weights and the whitener.
    DEVICE Cx unwhitened(const Element& at, int antenna, int layer) const {
        const Cx* known = channel + Offset(at.line * COLUMNS + layer) * link.columns() + antenna;
        Cx sum = {0, 0};
#pragma unroll 1
        for (int d = 0; d < link.occasions; ++d)
            add_product(sum, known[d * ANTENNAS], weights_at(at)[d * COLUMNS + layer]);
        return sum;
    }
    // What the weights and the whitener make of an antenna.
    DEVICE const Cx* whitened_antenna(const Element& at, int antenna) const {
        return whiteners + (Offset(at.line / BLOCK) * ANTENNAS + antenna) * ANTENNAS;
    }
};
