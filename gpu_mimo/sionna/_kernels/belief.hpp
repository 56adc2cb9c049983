// Belief propagation in floats, with a codeword in each lane. It gives Sionna's numbers, so it
// keeps the limits that Sionna puts on each rule, and the formulas whose rounding decides large
// messages.
#pragma once

#include "belief_job.hpp"
#include "elementary.hpp"

namespace gm {
namespace {

template <class T>
struct BeliefPropagation {
    using V = Vec<T>;
    static constexpr bool is_single = sizeof(T) == 4;
    static constexpr T least_phi = is_single ? 8.5e-8 : 1e-12;
    static constexpr T most_phi = is_single ? 16.635532 : 28.324079;
    static constexpr T saturated = 60;  // an LLR whose tanh is 1 in either precision
    static constexpr T zero_tanh = 1e-12, least_tanh = 1e-7, most_tanh = 1 - 1e-7;
    static constexpr T offset = 0.5, no_minimum = 1e6;

    const BeliefJob<T>& job;
    V *channel, *total, *next, *to_variable;  // with LLRs of the usual sign, ln P(0)/P(1)
    V *incoming, *terms;                      // of one check
    std::size_t bytes;

    BeliefPropagation(const BeliefJob<T>& job, void* memory) : job(job) {
        Scratch scratch{memory};
        scratch.carve(channel, job.variables);
        scratch.carve(total, job.variables);
        scratch.carve(next, job.variables);
        scratch.carve(to_variable, job.edges);
        scratch.carve(incoming, job.most_degree);
        scratch.carve(terms, job.most_degree);
        bytes = scratch.bytes;
    }

    static GM_INLINE V within(V x, T low, T high) {
        return least(splat<T>(high), most(splat<T>(low), x));
    }
    GM_INLINE V clipped(V x) const { return within(x, -job.limit, job.limit); }

    static GM_INLINE V phi(V x) {
        const V power = elementary::exp<T>(within(x, least_phi, most_phi));
        return elementary::log<T>(power + 1) - elementary::log<T>(power - 1);
    }

    // Each of these three leaves the outgoing messages in `terms`.
    void by_tanh(int degree) {
        V product = splat<T>(1);
        for (int i = 0; i < degree; ++i) {
            const V size = least(magnitude(incoming[i]), splat<T>(saturated));
            const V tanh = most(1 - 2 / (elementary::exp<T>(size) + 1), splat<T>(zero_tanh));
            terms[i] = incoming[i] < 0 ? -tanh : tanh;
            product *= terms[i];
        }
        for (int i = 0; i < degree; ++i) {
            const V others = within(1 / terms[i] * product, -most_tanh, most_tanh);
            const V message = elementary::log<T>((1 + others) / (1 - others));
            terms[i] = magnitude(others) < least_tanh ? 0 : message;
        }
    }

    void by_phi(int degree) {
        V sum = {};
        for (int i = 0; i < degree; ++i) sum += terms[i] = phi(magnitude(incoming[i]));
        for (int i = 0; i < degree; ++i) terms[i] = phi(sum - terms[i]);
        give_signs(degree);
    }

    void by_minima(int degree, T less) {
        V first = splat<T>(no_minimum), second = first;
        for (int i = 0; i < degree; ++i) {
            const V size = magnitude(incoming[i]);
            second = least(second, most(first, size));
            first = least(first, size);
        }
        for (int i = 0; i < degree; ++i)
            terms[i] = most((magnitude(incoming[i]) == first ? second : first) - less, V{});
        give_signs(degree);
    }

    GM_INLINE void give_signs(int degree) {
        Mask<T> parity = {};
        for (int i = 0; i < degree; ++i) parity ^= incoming[i] < 0;
        for (int i = 0; i < degree; ++i)
            terms[i] = parity ^ (incoming[i] < 0) ? -terms[i] : terms[i];
    }

    // One entry of (word, length) rows for each lane. Spare lanes repeat the last word.
    GM_INLINE V gathered(const T* rows, Index first_word, Index length, Index entry) const {
        V values;
        for (int lane = 0; lane < width<T>; ++lane)
            values[lane] = -rows[least(first_word + lane, job.words - 1) * length + entry];
        return values;
    }

    GM_INLINE void scatter(V values, T* rows, Index first_word, Index length, Index entry) const {
        for (int lane = 0; lane < least<Index>(width<T>, job.words - first_word); ++lane)
            rows[(first_word + lane) * length + entry] = -values[lane];
    }

    GM_INLINE V to_check(int edge) const {
        return clipped(total[job.variable_of[edge]] - to_variable[edge]);
    }

    // Adds to `next` the check's new messages; under a schedule, how they have changed.
    void update(int check, Index first_word, bool reads_state) {
        const int start = job.check_starts[check], degree = job.check_starts[check + 1] - start;
        for (int i = 0; i < degree; ++i)
            incoming[i] =
                reads_state ? gathered(job.state_in, first_word, job.edges, job.place_of[start + i])
                            : to_check(start + i);
        if (job.rule == CheckRule::phi)
            by_phi(degree);
        else if (job.rule == CheckRule::tanh)
            by_tanh(degree);
        else
            by_minima(degree, job.rule == CheckRule::min_sum ? 0 : offset);
        for (int i = 0; i < degree; ++i) {
            const V message = clipped(terms[i]);
            V& kept = to_variable[start + i];
            next[job.variable_of[start + i]] += job.schedule ? message - kept : message;
            kept = message;
        }
    }

    void flood(Index first_word, bool reads_state) {
        for (int check = 0; check < job.checks; ++check) update(check, first_word, reads_state);
        for (int variable = 0; variable < job.variables; ++variable) {
            total[variable] = next[variable] + channel[variable];
            next[variable] = V{};
        }
    }

    void take_step(int step, Index first_word, bool reads_state) {
        const std::int32_t* checks = job.schedule + Index(step) * job.step_checks;
        for (int i = 0; i < job.step_checks; ++i) update(checks[i], first_word, reads_state);
        for (int i = 0; i < job.step_checks; ++i)
            for (int e = job.check_starts[checks[i]]; e < job.check_starts[checks[i] + 1]; ++e) {
                total[job.variable_of[e]] += next[job.variable_of[e]];
                next[job.variable_of[e]] = V{};
            }
    }

    void decode(Index first_word) {
        for (int variable = 0; variable < job.variables; ++variable) {
            channel[variable] = clipped(gathered(job.llrs, first_word, job.variables, variable));
            total[variable] = channel[variable];
            next[variable] = V{};
        }
        for (int edge = 0; edge < job.edges; ++edge) to_variable[edge] = V{};
        for (int iteration = 0; iteration < job.iterations; ++iteration) {
            const bool reads_state = job.state_in && !iteration;
            if (!job.schedule) flood(first_word, reads_state);
            for (int step = 0; step < job.steps; ++step)
                take_step(step, first_word, reads_state && !step);
        }
        for (int variable = 0; variable < job.variables; ++variable)
            scatter(clipped(total[variable]), job.posterior, first_word, job.variables, variable);
        for (int edge = 0; job.state_out && edge < job.edges; ++edge)
            scatter(to_check(edge), job.state_out, first_word, job.edges, job.place_of[edge]);
    }

    static std::size_t scratch_bytes(const BeliefJob<T>& job) {
        return BeliefPropagation(job, nullptr).bytes;
    }

    static void run(const BeliefJob<T>& job, Queue& queue, void* memory) {
        const FlushToZero flushing;
        BeliefPropagation decoder(job, memory);
        for_each_claimed(queue, [&](Index group) { decoder.decode(group * width<T>); });
    }
};

constexpr BeliefKernels belief = {
    width<float>,
    {BeliefPropagation<float>::scratch_bytes, BeliefPropagation<float>::run},
    {BeliefPropagation<double>::scratch_bytes, BeliefPropagation<double>::run},
};

}  // namespace
}  // namespace gm
