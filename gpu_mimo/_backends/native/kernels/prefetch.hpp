// The arithmetic fetches the next group's data, so that waiting for memory overlaps the work instead
// of alternating with it. A few lines go out with each block, spread over all of the group's work:
// asked for faster than memory delivers, they would hold up the loads behind them.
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
        count_ = next_ = 0, at_ = end_ = 0, lines_ = 0;
        steps_ = most<Index>(taken_, 1), taken_ = 0, pace_ = 0;
    }

    void add(const void* start, Index bytes) {
        const auto at = (std::uintptr_t)start;
        if (count_ < capacity) runs_[count_++] = {at & -line_bytes, at + bytes};
        lines_ += bytes / line_bytes + 1;
    }

    void start() { pace_ = least<Index>(lines_ / steps_ + 1, 32); }

    GM_INLINE void step() {
        ++taken_;
        for (int n = pace_; n > 0; --n, at_ += line_bytes) {
            if (at_ >= end_) {
                if (next_ == count_) return;
                at_ = runs_[next_].at, end_ = runs_[next_].end;
                ++next_;
            }
            prefetch(at_, 0);
        }
    }

    static constexpr int capacity = 64;

  private:
    struct {
        std::uintptr_t at, end;
    } runs_[capacity];
    int count_ = 0, next_ = 0, pace_ = 0;
    Index lines_ = 0, steps_ = 1, taken_ = 0;
    std::uintptr_t at_ = 0, end_ = 0;
};

}  // namespace
}  // namespace gm
