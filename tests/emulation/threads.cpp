// The runtime for sanitizers: a program in which each CUDA thread is a real thread and each array
// an allocation of its exact size.
//
// Usage: PROGRAM KERNEL BLOCKS THREADS. Each argument arrives on standard input as two 64-bit
// words, (-1, value) or (byte count, 0) followed by the bytes. The arrays go back on standard
// output. For an array that a struct points to, the 0 has the offset of the pointer in its low
// half, and the number of the argument, from 1, in its high half.
#include <atomic>
#include <barrier>
#include <cstdio>
#include <cstdlib>
#include <deque>
#include <thread>
#include <vector>

#include "cuda_host.hpp"

namespace emulator {
namespace {

struct Warp {
    std::barrier<> barrier{32};
    std::atomic<std::uint64_t> offers[2][32] = {};
    std::atomic<unsigned> arrivals{0};
};

std::barrier<>* block;
std::deque<Warp>* warps;
thread_local unsigned exchanges;

}  // namespace

void block_barrier(int) { block->arrive_and_wait(); }
void warp_barrier(int) { (*warps)[threadIdx.x / 32].barrier.arrive_and_wait(); }

// Relaxed atomics and fences: right for the processor, while ThreadSanitizer, which ignores
// fences, learns no order from them. So a shuffle cannot hide a missing barrier.
const std::uint64_t* exchange(unsigned, std::uint64_t mine, int) {
    static thread_local std::uint64_t all[32];
    constexpr auto relaxed = std::memory_order_relaxed;
    Warp& warp = (*warps)[threadIdx.x / 32];
    auto& offers = warp.offers[++exchanges % 2];
    offers[threadIdx.x % 32].store(mine, relaxed);
    std::atomic_thread_fence(std::memory_order_seq_cst);
    warp.arrivals.fetch_add(1, relaxed);
    while (warp.arrivals.load(relaxed) < 32 * exchanges) std::this_thread::yield();
    std::atomic_thread_fence(std::memory_order_seq_cst);
    for (int lane = 0; lane < 32; ++lane) all[lane] = offers[lane].load(relaxed);
    return all;
}

}  // namespace emulator

int main(int, char** words) {
    const emulator::Kernel& kernel = emulator::find(words[1]);
    std::vector<std::uint64_t> arguments;
    std::deque<std::vector<char>> arrays;
    for (std::int64_t head[2]; std::fread(head, sizeof head, 1, stdin);) {
        if (head[0] >= 0) {
            auto& array = arrays.emplace_back(head[0]);
            if (std::fread(array.data(), 1, array.size(), stdin) != array.size()) return 2;
            char* address = array.data();
            if (const int holder = head[1] >> 32) {
                char* pointer = (char*)arguments[holder - 1] + std::uint32_t(head[1]);
                std::memcpy(pointer, &address, sizeof address);
                continue;
            }
            head[1] = (std::int64_t)address;
        }
        arguments.push_back(head[1]);
    }
    blockDim.x = std::atoi(words[3]);
    gridDim.x = std::atoi(words[2]);
    for (blockIdx.x = 0; blockIdx.x < gridDim.x; ++blockIdx.x) {
        std::barrier<> block(blockDim.x);
        std::deque<emulator::Warp> warps((blockDim.x + 31) / 32);
        emulator::block = &block;
        emulator::warps = &warps;
        std::vector<std::jthread> threads;
        for (unsigned thread = 0; thread < blockDim.x; ++thread) {
            threads.emplace_back([&, thread] {
                threadIdx.x = thread;
                kernel.call(arguments.data());
                block.arrive_and_drop();
            });
        }
    }
    for (const auto& array : arrays) std::fwrite(array.data(), 1, array.size(), stdout);
}
