// K-best, a received vector at a time; see ../../array/tree_search.py. The lanes hold the paths.
//
// A stream's two axes are searched in turn, which takes twice its levels and not their square. That
// keeps the same list: the first turn charges each path the least that the second can add.
#pragma once

#include "group.hpp"
#include "posterior.hpp"
#include "selection.hpp"

namespace gm {
namespace {

template <class T>
class TreeSearch {
    using V = Vec<T>;
    static constexpr int lanes = width<T>;
    static constexpr T infinity = __builtin_inf();
    static constexpr T most_weight = T(1e24), furthest = T(1e3), least_margin = 4;

    // What one step needs. A weight of 0 stands for an erased stream.
    struct Step {
        T weight, gain;
        int stream, entry;  // the second among the reals of a vector's lower entries
    };

    const Plan<T>& plan;
    const int steps = plan.columns;
    const int order = plan.list_size ? plan.orders[0] : 1;
    const bool is_pam = has_one_axis(order);
    const int levels = top_level(order) + 1;
    const T unit = spacing<T>(order);
    const int row = ceil_div(2 * steps, lanes) * lanes;  // reals of a path
    const Index most_paths = ceil_div(plan.list_size, lanes) * lanes;

    Step* by_step;
    T* couplings;  // (step, real or imaginary change, real of a path)
    // A path's estimates are complex, and in place of a decided one it has its point's two levels.
    T *paths, *next_paths;
    T *costs, *keys;
    // By path: its estimate of the step's symbol, and the least that the second axis adds.
    T *real, *imaginary, *least_added;
    // By child that the first axis left: the last two of its parent, and its number.
    T *child_imaginary, *child_least;
    int *children, *chosen;
    Index count = 0;  // of the paths

  public:
    Scratch scratch;

    TreeSearch(const Plan<T>& p, void* memory) : plan(p), scratch{memory} {
        if (!plan.list_size) return;
        scratch.carve(by_step, steps);
        scratch.carve(couplings, 2 * Index(steps) * row);
        scratch.carve(paths, most_paths * row);
        scratch.carve(next_paths, most_paths * row);
        scratch.carve(keys, most_paths * levels);
        T** const by_path[] = {&costs,           &real,       &imaginary, &least_added,
                               &child_imaginary, &child_least};
        for (T** each : by_path) scratch.carve(*each, most_paths);
        scratch.carve(children, most_paths + selection_margin);
        scratch.carve(chosen, most_paths + selection_margin);
        if (memory) std::memset(memory, 0, scratch.bytes);
    }

    // The group's system s, for the vectors that follow.
    void take_system(const Group<T>& g, int s) {
        auto lane_of = [&](int k) { return s * g.fold + (k & (g.fold - 1)); };
        for (int k = 0; k < steps; ++k) {
            const int v = g.vector_of(k), lane = lane_of(k);
            const Feedback<T>& own = g.feedback[v];
            const T variance = own.noise[lane] * own.noise[lane] * own.own_error[lane];
            const T gain = g.gain[v][lane];
            by_step[k] = {gain != 0 ? least(1 / variance, most_weight) : 0, gain,
                          int(g.stream[v][lane]), 2 * v * lanes + lane};
            T* of_real = couplings + 2 * Index(k) * row;
            for (int i = 0; i < k; ++i) {
                const T* entry = (const T*)(g.column(k) + g.upper) + by_step[i].entry;
                const T re = -entry[0] * own.from_symbol[lane] * by_step[i].gain;
                const T im = -entry[lanes] * own.from_symbol[lane] * by_step[i].gain;
                of_real[2 * i] = of_real[row + 2 * i + 1] = re;
                of_real[2 * i + 1] = im;
                of_real[row + 2 * i] = -im;
            }
        }
    }

    // From the group's `lower` entries of a vector, which is the job's `item`.
    void run(const Job<T>& job, const Cx<T>* lower, Index item) {
        T poison = 0;
        for (int k = 0; k < steps; ++k) {
            const T* entry = (const T*)lower + by_step[k].entry;
            const T re = entry[0] * by_step[k].gain, im = entry[lanes] * by_step[k].gain;
            // PAM is turned onto the real axis. The couplings are the same for that.
            paths[2 * k] = is_pam ? (re + im) * root_half<T> : re;
            paths[2 * k + 1] = is_pam ? (im - re) * root_half<T> : im;
            poison += re * 0 + im * 0;
        }
        job.lost[item] = poison != 0;
        count = 1;
        costs[0] = 0;
        for (int k = steps - 1; k >= 0 && poison == 0; --k)
            if (by_step[k].weight > 0) extend(k);
        write(job, item);
    }

  private:
    T amplitude(int level) const { return (2 * level + 1 - levels) * unit; }

    // The MMSE estimate's error holds a Gaussian prior, which is taken out again.
    GM_INLINE V added(V estimate, int level, T weight) const {
        const T x = amplitude(level);
        const T prior = most<T>(amplitude(0) * amplitude(0) - x * x, 0);
        return (x - estimate) * (x - estimate) * weight + prior;
    }

    // Keeps the best of the keys (level, path) that key(first path, level) gives. Returns the
    // length of a level's row.
    template <class Key>
    GM_INLINE int keep_best(int* kept, Key key) {
        const int pitch = ceil_div<Index>(count, lanes) * lanes;
        for (Index p = count; p < pitch; ++p) costs[p] = infinity;
        for (int p = 0; p < pitch; p += lanes)
            for (int level = 0; level < levels; ++level)
                store(keys + level * pitch + p, key(p, level));
        const Index wanted = least<Index>(count * levels, plan.list_size);
        select_least(keys, Index(levels) * pitch, wanted, kept);
        count = wanted;
        for (Index n = 0; n < count; ++n) costs[n] = keys[kept[n]];
        return pitch;
    }

    void extend(int k) {
        const T weight = by_step[k].weight;
        for (Index p = 0; p < count; ++p) {
            real[p] = most(least(paths[p * row + 2 * k], furthest), -furthest);
            imaginary[p] = most(least(paths[p * row + 2 * k + 1], furthest), -furthest);
        }
        for (Index p = 0; p < count; p += lanes) {
            const V estimate = load(imaginary + p);
            V lowest = is_pam ? estimate * estimate * weight : splat(infinity);
            for (int level = 0; level < levels && !is_pam; ++level)
                lowest = least(lowest, added(estimate, level, weight));
            store(least_added + p, lowest);
        }
        const Rows first(keep_best(children, [&](int p, int level) {
            return load(costs + p) + load(least_added + p) + added(load(real + p), level, weight);
        }));
        if (is_pam) {
            for (Index n = 0; n < count; ++n)
                branch(k, n, first.column_of(children[n]), first.row_of(children[n]), 0);
        } else {
            choose_second_axis(k, first);
        }
        T* const old = paths;
        paths = next_paths;
        next_paths = old;
    }

    // Splits a key's number into its row and column, without a division.
    struct Rows {
        int length;
        double reciprocal = 1.0 / length;

        explicit Rows(int row_length) : length(row_length) {}
        int row_of(int key) const { return int((key + 0.5) * reciprocal); }
        int column_of(int key) const { return key - row_of(key) * length; }
    };

    void choose_second_axis(int k, const Rows& first) {
        for (Index n = 0; n < count; ++n) {
            const int parent = first.column_of(children[n]);
            child_imaginary[n] = imaginary[parent];
            child_least[n] = least_added[parent];
        }
        const T weight = by_step[k].weight;
        const Rows second(keep_best(chosen, [&](int p, int level) {
            const V more = added(load(child_imaginary + p), level, weight) - load(child_least + p);
            return load(costs + p) + most(more, V{});
        }));
        for (Index n = 0; n < count; ++n) {
            const int child = children[second.column_of(chosen[n])];
            branch(k, n, first.column_of(child), first.row_of(child), second.row_of(chosen[n]));
        }
    }

    // Makes path n of the next list.
    GM_INLINE void branch(int k, Index n, Index parent, int real_level, int imaginary_level) {
        const T re = amplitude(real_level) - real[parent];
        const T im = (is_pam ? 0 : amplitude(imaginary_level)) - imaginary[parent];
        const T* from = paths + parent * row;
        const T* coupling = couplings + 2 * Index(k) * row;
        T* to = next_paths + n * row;
        for (int i = 0; i < row; i += lanes)
            store(to + i, load(from + i) + re * load(coupling + i) + im * load(coupling + row + i));
        to[2 * k] = real_level;
        to[2 * k + 1] = imaginary_level;
    }

    int label_of(const T* point) const {
        return plan.labels[is_pam ? int(point[0]) : int(point[0]) * levels + int(point[1])];
    }

    void write(const Job<T>& job, Index item) {
        constexpr int most_bits = 10;
        const int bits = is_pam ? (order + 1) / 2 : order;
        Index best = 0;
        T worst = costs[0];
        for (Index p = 1; p < count; ++p) {
            best = costs[p] < costs[best] ? p : best;
            worst = most(worst, costs[p]);
        }
        T* const odds = keys;
        const T total = weigh_paths(costs[best], odds);
        const T unanimous = most(worst - costs[best], least_margin);
        for (int k = 0; k < steps; ++k) {
            const Index place = item * steps + by_step[k].stream;
            T* symbol = job.symbols + 2 * place;
            T* out = job.deviation + place * (1 + bits);
            if (job.lost[item] || by_step[k].weight == 0) {
                std::memset(symbol, 0, 2 * sizeof(T));
                std::memset(out, 0, (1 + bits) * sizeof(T));
                out[0] = infinity;
                continue;
            }
            const T* decided = paths + best * row + 2 * k;
            const int label = label_of(decided);
            T error = 0, rivals[most_bits];
            for (T& each : rivals) each = infinity;
            for (Index p = 0; p < count; ++p) {
                const T* point = paths + p * row + 2 * k;
                const T re = point[0] - decided[0], im = point[1] - decided[1];
                error += odds[p] * (re * re + im * im);
                for (int other = label_of(point) ^ label; other; other &= other - 1)
                    rivals[__builtin_ctz(other)] = least(rivals[__builtin_ctz(other)], costs[p]);
            }
            symbol[0] = amplitude(int(decided[0])) * (is_pam ? root_half<T> : 1);
            symbol[1] = is_pam ? symbol[0] : amplitude(int(decided[1]));
            out[0] = 2 * unit * __builtin_sqrt(error / total);
            for (int bit = 0; bit < bits; ++bit) {
                T margin = rivals[bit] < infinity ? rivals[bit] - costs[best] : unanimous;
                margin = least(most(margin, Traits<T>::tiny), T(1e30));
                out[bits - bit] = label >> bit & 1 ? -margin : margin;
            }
        }
    }

    // Each path's likelihood over the best one's. Returns their sum.
    T weigh_paths(T lowest, T* odds) const {
        for (Index p = 0; p < count; p += lanes)
            store(odds + p, decay<T>(load(costs + p) - lowest));
        T total = 0;
        for (Index p = 0; p < count; ++p) total += odds[p];
        return total;
    }
};

template <class T>
std::size_t search_bytes(const Plan<T>& plan) {
    return TreeSearch<T>(plan, nullptr).scratch.bytes;
}

}  // namespace
}  // namespace gm
