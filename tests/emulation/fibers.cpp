// The quick runtime: each CUDA thread is a fiber. One warp runs as far as it can before the next
// starts, in an order that alternates between blocks, so code that lacks a barrier reads stale
// data. Shared memory starts every block as NaN, and denormals are zero, as under -ftz=true.
#include <ucontext.h>
#if defined(__SSE2__)
#include <xmmintrin.h>
#endif

#include <memory>
#include <string>
#include <vector>

#include "cuda_host.hpp"

extern "C" char __start_emulated_shared[] __attribute__((weak, visibility("hidden")));
extern "C" char __stop_emulated_shared[] __attribute__((weak, visibility("hidden")));

namespace emulator {
namespace {

enum State { running, at_warp, at_block, finished };

// For GCC's own jumps, which take a fraction of the time of the C library's.
using Place = void* [5];

__attribute__((noinline)) void jump(Place place) { __builtin_longjmp(place, 1); }

struct Fiber {
    Place place;
    bool started = false;
    State state;
    int line;
    std::uint64_t offered;
};

constexpr std::size_t stack_bytes = (64 << 10) + 320;
std::vector<Fiber> fibers;
std::unique_ptr<char[]> stacks;
std::uint64_t exchanged[32];
Place scheduler;
const Kernel* kernel;
const std::uint64_t* arguments;
const char* fault;

void pause(State state, int line) {
    Fiber& me = fibers[threadIdx.x];
    me.state = state;
    me.line = line;
    if (!__builtin_setjmp(me.place)) jump(scheduler);
}

void live() {
    for (;;) {
        kernel->call(arguments);
        pause(finished, 0);
    }
}

__attribute__((noinline)) void resume(unsigned thread) {
    threadIdx.x = thread;
    if (__builtin_setjmp(scheduler)) return;
    Fiber& fiber = fibers[threadIdx.x];
    if (fiber.started) jump(fiber.place);
    static ucontext_t context;
    getcontext(&context);
    context.uc_stack = {stacks.get() + threadIdx.x * stack_bytes, 0, stack_bytes};
    makecontext(&context, live, 0);
    fiber.started = true;
    setcontext(&context);
}

void run_warp(unsigned first, bool backwards) {
    const unsigned count = std::min(32u, blockDim.x - first);
    Fiber* lanes = &fibers[first];
    while (!fault) {
        for (unsigned i = 0; i < count; ++i) {
            const unsigned lane = backwards ? count - 1 - i : i;
            if (lanes[lane].state == running) resume(first + lane);
        }
        unsigned waiting = 0, together = 0;
        for (unsigned lane = 0; lane < count; ++lane) {
            waiting += lanes[lane].state == at_warp;
            together += lanes[lane].state == at_warp && lanes[lane].line == lanes[0].line;
        }
        if (!waiting) return;
        if (together != 32) fault = "a warp operation was not reached by all 32 lanes";
        for (unsigned lane = 0; lane < count; ++lane) {
            exchanged[lane] = lanes[lane].offered;
            lanes[lane].state = running;
        }
    }
}

void run_block() {
    if (__start_emulated_shared)
        std::memset(__start_emulated_shared, 0xff,
                    __stop_emulated_shared - __start_emulated_shared);
    const unsigned warps = (blockDim.x + 31) / 32;
    const bool backwards = blockIdx.x % 2;
    for (Fiber& fiber : fibers) fiber.state = running;
    for (int line = -1; line && !fault;) {
        for (unsigned i = 0; i < warps; ++i)
            run_warp(32 * (backwards ? warps - 1 - i : i), backwards);
        line = 0;
        for (Fiber& fiber : fibers) {
            if (fiber.state != at_block) continue;
            if (line && fiber.line != line) fault = "threads wait at different barriers";
            line = fiber.line;
            fiber.state = running;
        }
    }
}

}  // namespace

void block_barrier(int line) { pause(at_block, line); }
void warp_barrier(int line) { pause(at_warp, line); }

const std::uint64_t* exchange(unsigned mask, std::uint64_t mine, int line) {
    if (mask != ~0u) fault = "only whole-warp masks are emulated";
    fibers[threadIdx.x].offered = mine;
    pause(at_warp, line);
    return exchanged;
}

}  // namespace emulator

#define EXPORTED extern "C" __attribute__((visibility("default")))

// Such as "p8 i4 ", for a pointer to 8-byte items and a 32-bit integer.
EXPORTED const char* signature(const char* name) {
    thread_local std::string text;
    text.clear();
    for (const emulator::Parameter* each = emulator::find(name).parameters; each->kind; ++each)
        text += each->kind + std::to_string(each->bytes) + " ";
    return text.c_str();
}

EXPORTED long shared_bytes() { return __stop_emulated_shared - __start_emulated_shared; }

// Returns null, or what the kernel did that CUDA forbids.
EXPORTED const char* launch(const char* name, unsigned blocks, unsigned threads,
                            const std::uint64_t* values) {
    using namespace emulator;
    kernel = &find(name);
    arguments = values;
    fault = nullptr;
    blockDim.x = threads;
    gridDim.x = blocks;
    fibers.assign(threads, {});
    stacks.reset(new char[threads * stack_bytes]);
#if defined(__SSE2__)
    const unsigned mode = _mm_getcsr();
    _mm_setcsr(mode | 0x8040);
#endif
    for (blockIdx.x = 0; blockIdx.x < blocks && !fault; ++blockIdx.x) run_block();
#if defined(__SSE2__)
    _mm_setcsr(mode);
#endif
    stacks.reset();
    return fault;
}
