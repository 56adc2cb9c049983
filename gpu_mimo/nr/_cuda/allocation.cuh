// How a thread block finds its allocation; see allocation.py.
//
// A launch is for one allocation, which comes as an argument, or with IN_TABLE for a table of them
// in device memory. There each allocation has its own run of the launch's thread blocks, and its
// own part of every buffer. A kernel is written for one, and begins by moving its pointers there.

// In bytes from each buffer's start.
struct Offsets {
    unsigned descramblers, out_symbols, out_deviation, channel, turned_weights, noise_power, delays,
        delay_spreads, offsets, dopplers, measures, values, peaks, notes, parts, scales,
        spare_matrices, profiles, paths, residual_filters, residuals, antenna_powers, moments,
        antenna_weights, unequal, scratch, window_scratch, whiteners, suppressed, filters,
        qualities, fadings, layer_models, steadyings, unturned_weights, sigma, received, whitened,
        copied, dropouts, doubted, symbols, lost, deviation, scores, tracks, evm_sums;
};

struct Allocation {
    Link link;
    Divisor rows, subcarriers;
    int elements, lines;  // resource elements with data, and subcarriers, of all slots
    int gram_lines, smooth_parts;
    int sequence_pitch;  // the pilots of the band that its descramblers are a part of
#if IN_TABLE
    Offsets at;
#endif
};

struct OwnPart {
    const Allocation& allocation;
    unsigned block, blocks;  // in place of blockIdx.x and gridDim.x
};

#if IN_TABLE
// The allocations, and then a row for each launch: each one's first thread block, padded with the
// launch's end.
typedef const unsigned* __restrict__ Allocations;

DEVICE OwnPart own_part(Allocations table, int launch_row) {
    const unsigned* firsts = table + launch_row;
    int index = 0;
#pragma unroll
    for (int step = ROW_LENGTH / 2; step > 0; step /= 2)
        index += firsts[index + step] <= blockIdx.x ? step : 0;
    return {((const Allocation*)table)[index], blockIdx.x - firsts[index],
            firsts[index + 1] - firsts[index]};
}

#define OWN_AS(pointer, buffer) \
    (void)(pointer = (decltype(&*pointer))((char*)pointer + part.allocation.at.buffer))
#else
typedef const Allocation Allocations;

DEVICE OwnPart own_part(Allocations& allocation, int) {
    return {allocation, blockIdx.x, gridDim.x};
}

#define OWN_AS(pointer, buffer) (void)0
#endif

// Thread blocks to a multiprocessor, given those for one allocation. With a table its settings and
// pointers take registers, where arguments take none.
#define RESIDENT(blocks) (IN_TABLE && (blocks) > 1 ? (blocks) * 3 / 4 : (blocks))

#define OWN(buffer) OWN_AS(buffer, buffer)
#define OWN_IF_GIVEN(buffer) (buffer ? OWN(buffer) : (void)0)
