// The LDPC decoder; see _ldpc.py.
//
// The lanes hold a row's checks. Small codewords are woven together, bit by bit, so that they fill
// the vectors and a shift still moves them all alike. A column is kept as the last row left it, in
// that row's order and twice over, so the next row's shift is only another place to load from.
#pragma once

#include "bytes.hpp"
#include "scaling.hpp"

namespace gm {
namespace {

constexpr int most_edges = 19, most_shared_columns = 26;

// Where one row's edges come from and go to.
struct RowWork {
    const std::int8_t* sources[most_edges];
    std::int8_t* targets[most_edges];
    const std::int8_t* own;  // null if it has no column of its own
    Bytes* changes;
    int length;
};

struct Weakest {
    Sizes first = all_lanes(CERTAIN), second = first, third = first;

    GM_INLINE void hear(Sizes size) {
        third = smaller(third, larger(second, size));
        second = smaller(second, larger(first, size));
        first = smaller(first, size);
    }
};

GM_INLINE Sizes box_sum(Sizes weaker, Sizes stronger) {
    const Sizes reach = all_lanes(CORRECTION_REACH);
    return weaker - (excess(reach, stronger - weaker) >> 2) +
           (excess(reach, stronger + weaker) >> 2);
}

template <int Edges>
void update_row(const RowWork& given) {
    const RowWork row = given;  // which the stores of bytes could otherwise have changed
    Bytes* changes = row.changes;
    // Downwards, so that what the last vector writes beyond its end is overwritten.
    for (int at = (row.length - 1) / vector_bytes * vector_bytes; at >= 0; at -= vector_bytes) {
        Bytes inputs[Edges];
        Weakest weakest;
        Bytes signs = {};
        if (row.own) {
            signs = load_bytes(row.own + at);
            weakest.first = size_of(signs);
        }
#pragma GCC unroll 19
        for (int n = 0; n < Edges; ++n) {
            inputs[n] = saturated_difference(load_bytes(row.sources[n] + at), changes[n]);
            signs ^= inputs[n];
            weakest.hear(size_of(inputs[n]));
        }
        const Sizes limit = all_lanes(MESSAGE_LIMIT);
        const Sizes of_rest = box_sum(weakest.second, weakest.third);
        const Sizes of_all =
            box_sum(smaller(weakest.first, of_rest), larger(weakest.first, of_rest));
        const Sizes to_weakest = smaller(of_rest, limit);
        const Sizes to_others = smaller(of_all, limit);
#pragma GCC unroll 19
        for (int n = 0; n < Edges; ++n) {
            const Sizes size = size_of(inputs[n]) == weakest.first ? to_weakest : to_others;
            const Bytes belief = saturated_sum(inputs[n], with_sign(size, signs ^ inputs[n]));
            changes[n] = belief - inputs[n];
            store_bytes(row.targets[n] + at, belief);
            store_bytes(row.targets[n] + at + row.length, belief);
        }
        changes += Edges;
    }
}

template <int... N>
GM_INLINE void update_row(int edges, const RowWork& row, std::integer_sequence<int, N...>) {
    static constexpr void (*by_edges[])(const RowWork&) = {update_row<N + 1>...};
    by_edges[edges - 1](row);
}

// The sizes of what a thread keeps, in bytes.
struct LdpcSpace {
    int length;  // of a column of all the codewords
    std::size_t column, word, changes, soft, spare;

    explicit LdpcSpace(const LdpcJob& job) : length(job.code.lifting * job.together) {
        const Code& code = job.code;
        auto whole = [](std::size_t bytes) { return (bytes / 64 + 2) * 64; };
        column = whole(2 * length);
        word = whole(code.columns * length);
        changes = std::size_t(code.edges) * ceil_div(length, vector_bytes) * vector_bytes;
        soft = whole(code.reach * sizeof(float));
        spare = whole(most(code.short_length + code.element_bits, code.reach) * sizeof(float));
    }
};

std::size_t ldpc_bytes(const LdpcJob& job) {
    const LdpcSpace space(job);
    return (most_shared_columns + most_edges) * space.column + 3 * space.word + space.changes +
           job.together * space.soft + space.spare;
}

// Decodes `job.together` code blocks at a time.
class LdpcDecoder {
    typedef std::uint64_t Blocks;  // a bit for each of them

    struct Column {
        std::int8_t* beliefs;
        int shift;  // of the row that wrote them
    };

    const LdpcJob& job;
    const Code& code;
    const LdpcSpace space;
    const int together;
    Column columns[most_shared_columns];
    std::int8_t* free_columns[most_edges];
    std::int8_t *word, *decided, *single;
    Bytes* changes;
    float *soft, *spare;

    float* soft_of(int lane) const { return soft + lane * (space.soft / sizeof(float)); }

    const std::int8_t* shifted(int column, int shift) const {
        const int ahead = shift - columns[column].shift;
        return columns[column].beliefs + (ahead < 0 ? ahead + code.lifting : ahead) * together;
    }

    void weave(const std::int8_t* from, int count, std::int8_t* to) const {
        if (together == 1) return (void)std::memcpy(to, from, count);
        for (int n = 0, step = together; n < count; ++n) to[n * step] = from[n];
    }

    void load(int lane, float steps) {
        quantize(soft_of(lane), code.reach, steps, spare, single);
        const int unsent = UNSENT_COLUMNS * code.lifting;
        const int of_message = least(code.bits - unsent, code.reach);
        weave(single, of_message, word + unsent * together + lane);
        weave(single + of_message, code.reach - of_message,
              word + code.padded_bits * together + lane);
    }

    void begin() {
        std::memset(word + code.bits * together, CERTAIN,
                    (code.padded_bits - code.bits) * together);
        for (int n = 0; n < code.shared_columns; ++n) {
            columns[n].shift = 0;
            std::memcpy(columns[n].beliefs, word + n * space.length, space.length);
            std::memcpy(columns[n].beliefs + space.length, word + n * space.length, space.length);
        }
        std::memset((void*)changes, 0, space.changes);
    }

    void iterate() {
        RowWork row;
        row.changes = changes;
        row.length = space.length;
        const std::int32_t* entry = job.graph;
        for (int number = 0; number < code.rows; ++number) {
            const int edges = *entry++;
            const int own = *entry++;
            row.own = own ? word + own * space.length : nullptr;
            for (int n = 0; n < edges; ++n, entry += 2) {
                Column& column = columns[entry[0]];
                row.sources[n] = shifted(entry[0], entry[1]);
                row.targets[n] = free_columns[n];
                free_columns[n] = column.beliefs;
                column = {row.targets[n], entry[1]};
            }
            update_row(edges, row, std::make_integer_sequence<int, most_edges>{});
            row.changes += edges * ceil_div(space.length, vector_bytes);
        }
    }

    // Those of the `active` whose core has no unsatisfied check.
    Blocks holding(Blocks active) const {
        const std::int32_t* entry = job.graph;
        for (int number = 0; number < CORE_ROWS && active; ++number) {
            const int edges = *entry;
            entry += 2;
            const std::int8_t* sources[most_edges];
            for (int n = 0; n < edges; ++n, entry += 2) sources[n] = shifted(entry[0], entry[1]);
            Bytes broken = {};
            for (int at = 0; at < space.length; at += vector_bytes) {
                Bytes parity = {};
                for (int n = 0; n < edges; ++n) parity ^= load_bytes(sources[n] + at);
                if (at + vector_bytes > space.length) parity &= first_lanes(space.length - at);
                broken |= parity;
            }
            Blocks failed = negative_lanes(broken);
            for (int half = vector_bytes / 2; half >= together; half /= 2) failed |= failed >> half;
            active &= ~failed;
        }
        return active;
    }

    // Writes a block's message from `decided`, and returns whether it passes.
    bool read_out(Index block, int lane) const {
        const int bits = code.bits;
        const int count = ceil_div(bits, 8);
        std::int8_t* beliefs = together == 1 ? decided : single;
        if (together > 1)
            for (int n = 0, step = together; n < bits; ++n) beliefs[n] = decided[n * step + lane];
        std::memset(beliefs + bits, CERTAIN, 8 * count - bits);
        std::uint8_t* message = job.messages + block * count;
        for (int n = 0; n < count; ++n) message[n] = signs_of_eight(beliefs + 8 * n);
        return !std::memchr(beliefs, 0, bits) && crc_of(job.crc_table, message, count) == 0;
    }

    // Iterates on what was loaded. Returns those of the `active` that passed.
    Blocks iterate_until_passed(Index first, Blocks active) {
        begin();
        const Blocks by_crc = code.polynomial == 1 ? 0 : ~Blocks(0);
        Blocks confirmed = by_crc;
        Blocks passed = 0;
        for (int iteration = 1; iteration <= code.iterations && active; ++iteration) {
            iterate();
            const Blocks holds = holding(active);
            const Blocks due = iteration == code.iterations ? active : holds & confirmed;
            confirmed = holds | by_crc;
            if (!due) continue;
            for (int n = 0; n * code.lifting < code.bits; ++n)
                std::memcpy(decided + n * space.length, shifted(n, 0), space.length);
            for (int lane = 0; lane < together; ++lane)
                if (due >> lane & 1 && read_out(first + lane, lane)) passed |= Blocks(1) << lane;
            active &= ~passed;
        }
        return passed;
    }

  public:
    LdpcDecoder(const LdpcJob& given, void* scratch)
        : job(given), code(given.code), space(given), together(given.together) {
        char* next = (char*)scratch;
        auto take = [&](std::size_t bytes) { return (std::int8_t*)((next += bytes) - bytes); };
        changes = (Bytes*)take(space.changes);
        for (Column& column : columns) column.beliefs = take(space.column);
        for (std::int8_t*& column : free_columns) column = take(space.column);
        word = take(space.word);
        decided = take(space.word);
        single = take(space.word);
        soft = (float*)take(together * space.soft);
        spare = (float*)take(space.spare);
    }

    void decode(Index first) {
        std::memset(word, 0, space.word);
        const int count = int(least<Index>(together, job.count - first));
        Blocks open = 0;
        rules::Attempts attempts[vector_bytes];
        for (int lane = 0; lane < count; ++lane) {
            fill_buffer(job, first + lane, spare, soft_of(lane));
            if (job.passed[first + lane]) continue;
            open |= Blocks(1) << lane;
            attempts[lane] = attempts_for(job, soft_of(lane));
        }

        for (int attempt = 0; attempt < ATTEMPTS && open; ++attempt) {
            Blocks loaded = 0;
            for (int lane = 0; lane < count; ++lane) {
                const float steps = open >> lane & 1 ? attempts[lane].steps[attempt] : 0;
                if (!steps) continue;
                load(lane, steps);
                loaded |= Blocks(1) << lane;
            }
            if (loaded) open &= ~iterate_until_passed(first, loaded);
        }

        for (int lane = 0; lane < count; ++lane) {
            const Index block = first + lane;
            job.passed[block] = !(open >> lane & 1);
            // A first try that passed leaves its zeros, whose memory is then never touched.
            if (!job.passed[block] || code.has_history)
                std::memcpy(job.soft + block * code.reach, soft_of(lane),
                            code.reach * sizeof(float));
        }
    }
};

void decode_ldpc(const LdpcJob& job, Queue& groups, void* scratch) {
    const FlushToZero flush;
    LdpcDecoder decoder(job, scratch);
    for_each_claimed(groups, [&](Index group) { decoder.decode(group * job.together); });
}

}  // namespace
}  // namespace gm
