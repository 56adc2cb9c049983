// What the binding hands to the 5G receiver's kernels. The arrays are those of
// stages.py.
#pragma once

#include "constants.hpp"
#include "nr/_coding/ldpc_job.hpp"
#include "_backends/native/kernels/job.hpp"

namespace gm {

// A grid (slot, symbol, subcarrier, antenna) whose last two axes are contiguous.
template <class T>
struct SlotGrid {
    const T* data;
    Index slot_stride, symbol_stride;  // in complex numbers
    int antennas;
};

// See Cut in _synchronization/_recording.py. A signal is one antenna in one window.
template <class T>
struct Cut {
    const T* samples;
    Index antenna_stride, length, windows;
    int antennas, size, bins, factor_rows;
    const Index* firsts;
    const std::int32_t* places;  // of the bins, in the transform's order
    const T *roots, *factors, *taper;
    bool tamed;
};

template <class T>
struct TransformJob {
    Cut<T> cut;
    bool as_grid;  // (window, bin, antenna), and not (window, antenna, bin)
    T* out;
};

template <class T>
struct MatchJob {
    Cut<T> cut;
    int groups, lags;
    int hops_together;  // whose signals fill whole vectors
    const bool* declared;
    const T* steering;
    T* shares;
};

// (slot, DMRS, its symbol, group, pilot), which may be a part of a wider allocation's.
template <class T>
struct Descramblers {
    const T* data;
    Index pitch;     // in pilots
    bool is_shared;  // by all slots
};

// See _channel_estimation/_least_squares.py.
struct Mending {
    int neighbour_count;
    const std::int32_t* neighbours;
    const double* filters;
};

// A `link` is the Link of _setup/link_rule.hpp, of which each instruction set has its own type.
template <class T>
struct PilotJob {
    const void* link;
    SlotGrid<T> grid;
    Descramblers<T> descramblers;
    Mending mending;
    T *values, *peaks;       // the peaks are by block
    bool *heard, *hopeless;  // (slot, block, antenna)
};

template <class T>
struct CorrelateJob {
    const void* link;
    const T* values;
    bool is_suppressed;  // then the values are those of the sampled windows, one after another
    const double* peak;
    double* sample;
};

// `paths` and `estimators` are (slot, observation, port, delay, folded pilot), for declared ports.
struct PdpJob {
    const void* link;
    const double* sample;
    double *powers, *noise, *shift, *paths, *estimators;
    bool* structured;
};

// Filters are (slot, observation or layer, distance, even or odd, folded pilot).
template <class T>
struct ResidualDesignJob {
    const void* link;
    const double *paths, *estimators;
    T* filters;
    double* overlap;  // (slot, observation, block of a window); see `independent_samples` in Link
};

template <class T>
struct SmootherDesignJob {
    const void* link;
    const double *powers, *noise, *shift, *paths, *estimators;
    T* filters;
    double *captured, *filtered_noise;
};

template <class T>
struct FilterJob {
    const void* link;
    const T *filters, *values;
    const double* peak;  // which residuals are over; null for the layers' channels
    T* out;
};

template <class T>
struct PowerJob {
    int samples, antennas;
    const T* residuals;
    double *trace, *squares;
    Index* live;
};

// A covariance that is to be shrunk and factored; see `shrink` in _core/shrinkage.py.
template <class T>
struct Shrinkage {
    const T* residuals;
    double samples, least_floors;  // `samples` are independent ones
    T* whitener;
    // What is found:
    bool coloured;
    double floor, gain;
};

template <class T>
struct ShrinkageJob {
    int samples, antennas;
    Index count;
    Shrinkage<T>* items;
};

// Vectors that lie end to end, and their suppressor.
template <class T>
struct VectorRun {
    const T *suppressor, *from;
    T* to;
};

template <class T>
struct SuppressJob {
    int vectors, antennas;
    const VectorRun<T>* runs;
};

template <class T>
struct EqualizeJob {
    Plan<T> plan;
    SlotGrid<T> grid;
    int blocks, symbol_count, rows, occasions;
    const std::int32_t* data_symbols;  // by row
    const T *channel, *weights, *sigma;
    const T *antenna_weights, *whitener;  // either may be null
    const bool* coloured;                 // by block: its whitener is not the identity
    T *symbols, *deviation;
    bool* lost;
};

// Detected symbols (slot, row, subcarrier, layer), and what each layer's constellation is.
template <class T>
struct Detections {
    int rows, subcarriers, layers;
    bool per_axis;  // the deviation is complex
    const T *symbols, *deviation;
    const bool* lost;
    const int* data_masks;  // by row: a bit for each subcarrier of a resource block
    const double *units, *tops;
};

namespace {  // since each instruction set has its own copy of this code

// One that is not there has an infinite variance.
template <class T>
struct Symbol {
    T re, im, variance;
};

// One layer of a row, which is one data symbol of one slot.
template <class T>
struct RowReader {
    const Detections<T>& all;
    const Index row;
    const int layer;
    const int data_mask = all.data_masks[row % all.rows];

    RowReader(const Detections<T>& detected, Index r, int k) : all(detected), row(r), layer(k) {}

    bool is_all_data() const { return data_mask == (1 << BLOCK) - 1; }
    bool is_data(int subcarrier) const { return data_mask >> subcarrier % BLOCK & 1; }

    Symbol<T> at(int subcarrier) const {
        const Index vector = row * all.subcarriers + subcarrier;
        const Index place = vector * all.layers + layer;
        const T re = all.symbols[2 * place];
        const T im = all.symbols[2 * place + 1];
        const T one = all.deviation[place << all.per_axis];
        const T other = all.deviation[(place << all.per_axis) + all.per_axis];
        const bool there = is_data(subcarrier) & !all.lost[vector] & (re != 0 || im != 0);
        return {re, im, there ? (one * one + other * other) / 2 : T(__builtin_inf())};
    }
};

}  // namespace

// Of one layer in one row; see Scores in _phase_tracking/_cpe.py.
template <class T>
struct RowScores {
    static constexpr int angles = 32;
    T misfit[angles], torque[angles], inertia[angles], evidence;
};

template <class T>
struct ScoreJob {
    Detections<T> detected;
    int stride;
    RowScores<T>* scores;
    T cosines[RowScores<T>::angles], sines[RowScores<T>::angles];
};

constexpr int tile_width = 48;

template <class T>
struct EvmJob {
    static constexpr int fields = 8;
    Detections<T> detected;
    const T* turns;    // (slot, row, layer), complex
    double* evm_sums;  // (slot, row, tile, layer, field)
};

template <class T>
struct CorrectionJob {
    Detections<T> detected;
    const T* turns;
    const double *factor, *added;
    Index slot_size;
    const int* first_elements;  // by row: the place of its first among a layer's data
    const int *firsts, *steps;  // by layer: where its symbols lie in the output
    T *symbols, *deviation;
    double* valid_sums;  // (slot, row, layer, 2): the valid symbols' number, and their variances
};

template <class T>
struct UplinkKernels {
    int lanes;
    Kernel<TransformJob<T>> transform;
    Kernel<MatchJob<T>> match;
    Kernel<PilotJob<T>> estimate_pilots;
    Kernel<CorrelateJob<T>> correlate;
    Kernel<PdpJob> fit_pdp;
    Kernel<ResidualDesignJob<T>> design_residuals;
    Kernel<SmootherDesignJob<T>> design_smoother;
    Kernel<FilterJob<T>> filter;
    Kernel<PowerJob<T>> power_sums;
    Kernel<ShrinkageJob<T>> shrink;
    Kernel<SuppressJob<T>> suppress;
    Kernel<EqualizeJob<T>> equalize;
    Kernel<ScoreJob<T>> score;
    Kernel<EvmJob<T>> measure_evm;
    Kernel<CorrectionJob<T>> correct_variances;
};

struct ReceiverKernels {
    UplinkKernels<float> single;
    UplinkKernels<double> twice;
    LdpcKernels ldpc;
};

// Resource blocks that are detected together: a whole number of groups for any vector width.
constexpr int stretch_blocks = 4;

}  // namespace gm
