// The update of one row's checks; see `_update` in _ldpc.py, whose bits it gives.
//
// A thread has checks t and t + Z/2 as a Half2, and word t of a column has bits t and t + Z/2. So
// a shift only picks another word, and may exchange its halves. For an odd Z both halves are alike.
//
// A step is 1/256. Whole steps are then exact, and the instructions that clamp to [0, 1] saturate
// a number that is raised by 128 steps, as an int8 would be.

DEVICE constexpr Half2 steps(double count) { return twice(count / 256); }

// From 1024 steps on, a half's last place is a step. So what is stored is raised beyond that, and
// its low bits are then the integer.
constexpr int change_zero = 1024 + 128, belief_zero = change_zero + 128;
constexpr Half2 stored_change_zero = steps(change_zero), stored_belief_zero = steps(belief_zero);
// These bits of a stored belief are set unless it is negative.
constexpr Half2 is_positive_bits = 0x01000100;

// A change takes a byte in each half, so a word has those of two edges.
constexpr int edges_in_group = 8, most_edges = 19;
struct alignas(16) ChangeGroup {
    unsigned words[edges_in_group / 2];
};
// From one of a row's groups to the next. Those of the wide rows lie before all the first ones.
constexpr int later_group = -WIDE_ROWS * DECODER_THREADS;
constexpr unsigned no_changes = 0x80808080;

DEVICE Half2 unpacked(unsigned word, bool is_second) {
    return __byte_perm(word, stored_change_zero, is_second ? 0x5352 : 0x5150);
}
DEVICE unsigned packed(Half2 first, Half2 second) { return __byte_perm(first, second, 0x6420); }

// Where an edge takes a thread's two bits from. Addresses are in bytes.
struct alignas(16) Edge {
    unsigned address;     // for thread 0
    unsigned wraps_from;  // the first thread whose word lies at the column's start again
    unsigned rotation;    // for `rotated`
    unsigned wrapped_rotation;
};

struct Place {
    Half2* word;
    unsigned rotation;
};

struct Weakest {
    Half2 first, second, third;

    DEVICE void hear(Half2 size) {
        sort(first, size);
        third = hmin2(hmax2(size, second), third);
        second = hmin2(size, second);
    }
};

// max(CORRECTION_REACH - x, 0) >> 2, raised as a change is, which rounds it.
DEVICE Half2 correction(Half2 x) {
    constexpr Half2 reach = steps(CORRECTION_REACH - 1.5), quarter = twice(0.25);
    return hfma2(hsub2_sat(reach, x), quarter, stored_change_zero);
}

DEVICE Half2 box_sum(Half2 weaker, Half2 stronger) {
    const Half2 of_sum = correction(hadd2(stronger, weaker));
    return hadd2(weaker, hsub2(of_sum, correction(hsub2(stronger, weaker))));
}

// A thread's two checks of each row.
struct Checks {
    char *const unwrapped, *const wrapped;  // its word, if an edge's address were 0

    DEVICE Checks(Half2* beliefs, int words)
        : unwrapped((char*)(beliefs + threadIdx.x)), wrapped(unwrapped - sizeof(Half2) * words) {}

    DEVICE Place place_of(Edge edge) const {
        const bool wraps = threadIdx.x >= edge.wraps_from;
        return {(Half2*)((wraps ? wrapped : unwrapped) + edge.address),
                wraps ? edge.wrapped_rotation : edge.rotation};
    }

    // `own` is the belief in the row's own column. The first of its groups of changes is loaded
    // already.
    template <int Edges>
    DEVICE void update(const Edge* edges, Half2 own, ChangeGroup first_group,
                       ChangeGroup* stored) const {
        constexpr Half2 certain = steps(CERTAIN), limit = steps(MESSAGE_LIMIT);
        constexpr Half2 raise = steps(CERTAIN + 1), top = steps(2 * CERTAIN + 1);
        constexpr Half2 stored_top = steps(belief_zero + CERTAIN);
        constexpr int groups = ceil_div(Edges, edges_in_group);
        ChangeGroup changes[groups] = {first_group};
#pragma unroll
        for (int n = 1; n < groups; ++n) changes[n] = stored[n * later_group];
        auto word_of = [&](int edge) -> unsigned& {
            return changes[edge / edges_in_group].words[edge % edges_in_group / 2];
        };

        Place places[Edges];
        Half2 inputs[Edges];
        Half2 signs = own;
        Weakest weakest = {habs2(own), certain, certain};
#pragma unroll
        for (int n = 0; n < Edges; ++n) {
            places[n] = place_of(edges[n]);
            const Half2 belief = rotated(*places[n].word, places[n].rotation);
            const Half2 headroom = hsub2_sat(top, hsub2_sat(belief, unpacked(word_of(n), n % 2)));
            inputs[n] = hsub2(certain, headroom);
            signs ^= inputs[n];
            weakest.hear(habs2(inputs[n]));
        }

        const Half2 of_rest = box_sum(weakest.second, weakest.third);
        Half2 weaker = weakest.first, stronger = of_rest;
        sort(weaker, stronger);
        const Half2 of_all = box_sum(weaker, stronger);
        const Half2 to_weakest = times_sign(hmin2(of_rest, limit), signs);
        const Half2 to_others = times_sign(hmin2(of_all, limit), signs);
        const Half2 weakest_extra = hsub2(to_weakest, to_others);
        Half2 change_before = 0;
#pragma unroll
        for (int n = 0; n < Edges; ++n) {
            const Half2 is_weakest = heq2(habs2(inputs[n]), weakest.first);
            const Half2 message =
                times_sign(hfma2(is_weakest, weakest_extra, to_others), inputs[n]);
            const Half2 raised = hadd2(inputs[n], raise);
            const Half2 belief = hsub2(stored_top, hsub2_sat(top, hadd2_sat(raised, message)));
            *places[n].word = rotated(belief, places[n].rotation);
            const Half2 change = hsub2(belief, raised);
            word_of(n) = n % 2 ? packed(change_before, change) : packed(change, change);
            change_before = change;
        }
#pragma unroll
        for (int n = 0; n < groups; ++n) stored[n * later_group] = changes[n];
    }

    // Halves the counts of edges from Low to High until it has the row's.
    template <int Low = 1, int High = most_edges, class... Arguments>
    DEVICE void update_any(int count, Arguments... arguments) const {
        constexpr int middle = (Low + High) / 2;
        if constexpr (Low == High)
            update<Low>(arguments...);
        else if (count <= middle)
            update_any<Low, middle>(count, arguments...);
        else
            update_any<middle + 1, High>(count, arguments...);
    }

    DEVICE bool are_broken(const Edge* edges, int count) const {
        Half2 parity = 0;
#pragma unroll 4
        for (int n = 0; n < count; ++n) {
            const Place place = place_of(edges[n]);
            parity ^= ~rotated(*place.word, place.rotation);
        }
        return parity & is_positive_bits;
    }
};
