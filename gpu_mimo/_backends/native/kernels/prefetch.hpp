// The arithmetic fetches the next group's data, so that waiting for memory overlaps the work
// instead of alternating with it. A few lines go out with each block, spread over all of the
// group's work: asked for faster than memory delivers, they would hold up the loads behind them.
#pragma once

#include "simd.hpp"

namespace gm {
namespace {

constexpr int line_bytes = 64;

GM_INLINE void prefetch(std::uintptr_t start, Index line) {
    __builtin_prefetch((const void*)(start + line * line_bytes), 0, 2);
}

class Prefetcher {
  public:
    // Takes its pace from how many steps the last group's work had.
    void clear() {
        count_ = next_ = 0;
        at_ = end_ = 0;
        lines_ = 0;
        steps_ = most<Index>(taken_, 1);
        taken_ = 0;
        pace_ = 0;
    }

    void add(const void* start, Index bytes) {
        const auto at = (std::uintptr_t)start;
        if (count_ < capacity) runs_[count_++] = {at & -line_bytes, at + bytes};
        lines_ += bytes / line_bytes + 1;
    }

    void start() { pace_ = least<Index>(lines_ / steps_ + 1, 32); }

    // Before a loop over `rows` rows, which calls row() for each. With AVX-512 the arithmetic is
    // over so soon that the lines have to go out one to a row. Narrower vectors have no issue slot
    // to spare for that.
    GM_INLINE std::uintptr_t begin(int rows, const void* idle) {
        if constexpr (!by_row) {
            step();
            return 0;
        }
        if (at_ >= end_ && !next_run()) return (std::uintptr_t)idle;
        at_ += rows * line_bytes;
        return at_ - rows * line_bytes;
    }

    static GM_INLINE void row(std::uintptr_t start, int i) {
        if constexpr (by_row) prefetch(start, i);
    }

    static constexpr int capacity = 64;

  private:
    static constexpr bool by_row = vector_bytes == 64;

    GM_INLINE bool next_run() {
        if (next_ == count_) return false;
        at_ = runs_[next_].at;
        end_ = runs_[next_].end;
        ++next_;
        return true;
    }

    GM_INLINE void step() {
        ++taken_;
        for (int n = pace_; n > 0; --n, at_ += line_bytes) {
            if (at_ >= end_ && !next_run()) return;
            prefetch(at_, 0);
        }
    }

    struct {
        std::uintptr_t at, end;
    } runs_[capacity];
    int count_ = 0, next_ = 0, pace_ = 0;
    Index lines_ = 0, steps_ = 1, taken_ = 0;
    std::uintptr_t at_ = 0, end_ = 0;
};

}  // namespace
}  // namespace gm
