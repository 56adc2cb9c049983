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

template <class T>
struct PilotJob {
    SlotGrid<T> grid;
    int blocks, pilots, groups, length, occasions, neighbour_count;
    const std::int32_t *symbols, *subcarriers, *neighbours;
    const T* descramblers;
    bool one_sequence;  // for all slots
    const double* mending;
    double good_fit, poor_fit;
    T *values, *peaks;       // the peaks are by block
    bool *heard, *hopeless;  // (slot, block, antenna)
};

// A `link` is the Link of _setup/link_rule.hpp, of which each instruction set has its own type.
template <class T>
struct CorrelateJob {
    const void* link;
    const T* values;
    const double* peak;
    double* sample;
};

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

template <class T>
struct EqualizeJob {
    Plan<T> plan;
    SlotGrid<T> grid;
    int blocks, rows, occasions;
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
    const bool *lost, *is_data;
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
    const bool* const is_data = all.is_data + row % all.rows * all.subcarriers;

    RowReader(const Detections<T>& detected, Index r, int k) : all(detected), row(r), layer(k) {}

    Symbol<T> at(int subcarrier) const {
        const Index vector = row * all.subcarriers + subcarrier;
        const Index place = vector * all.layers + layer;
        const T re = all.symbols[2 * place];
        const T im = all.symbols[2 * place + 1];
        const T one = all.deviation[place << all.per_axis];
        const T other = all.deviation[(place << all.per_axis) + all.per_axis];
        const bool there = is_data[subcarrier] & !all.lost[vector] & (re != 0 || im != 0);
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
    const std::int32_t* elements;        // (row, subcarrier): the place among a layer's data, or -1
    const std::int32_t *firsts, *steps;  // by layer: where its symbols lie in the output
    T *symbols, *deviation;
};

template <class T>
struct UplinkKernels {
    int lanes;
    Kernel<TransformJob<T>> transform;
    Kernel<MatchJob<T>> match;
    void (*estimate_pilots)(const PilotJob<T>&, Queue& blocks, void* scratch);
    Kernel<CorrelateJob<T>> correlate;
    Kernel<PdpJob> fit_pdp;
    Kernel<ResidualDesignJob<T>> design_residuals;
    Kernel<SmootherDesignJob<T>> design_smoother;
    Kernel<FilterJob<T>> filter;
    Kernel<PowerJob<T>> power_sums;
    Kernel<EqualizeJob<T>> equalize;
    void (*score)(const ScoreJob<T>&, Queue& rows, void* scratch);
    void (*measure_evm)(const EvmJob<T>&, Queue& rows, void* scratch);
    void (*correct_variances)(const CorrectionJob<T>&, Queue& rows, void* scratch);
};

struct ReceiverKernels {
    UplinkKernels<float> single;
    UplinkKernels<double> twice;
    LdpcKernels ldpc;
};

// Resource blocks that are detected together: a whole number of groups for any vector width.
constexpr int stretch_blocks = 4;

}  // namespace gm
