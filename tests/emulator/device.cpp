// The emulated device: memory with guard zones, and a scheduler that runs each thread of a block as a fiber.
#undef _FORTIFY_SOURCE  // it forbids jumps between stacks
#include "device.h"

#include <setjmp.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

#include <algorithm>
#include <map>
#include <utility>
#include <vector>

EmulatedIndex threadIdx, blockIdx, blockDim, gridDim;

enum Fault { NONE, BAD_GEOMETRY, DIVERGENT_BARRIER, OUT_OF_BOUNDS, MISALIGNED };

namespace {

// ---- Memory

// Signalling NaNs, as floats and as doubles: to read one spoils the result, and arithmetic changes its bits.
constexpr size_t GUARD = 512;
const std::vector<uint64_t> guard_pattern(GUARD / 8, 0x7ff4a5a57fa5a5a5);
auto& allocations = *new std::map<char*, size_t>;  // never destroyed: Python frees memory while it exits

void paint_guards(char* data, size_t size) {
    memcpy(data - GUARD, guard_pattern.data(), GUARD);
    memcpy(data + size, guard_pattern.data(), GUARD);
}

Fault check_guards() {
    Fault fault = NONE;
    for (auto [data, size] : allocations)
        if (memcmp(data - GUARD, guard_pattern.data(), GUARD) || memcmp(data + size, guard_pattern.data(), GUARD)) {
            paint_guards(data, size);
            fault = OUT_OF_BOUNDS;
        }
    return fault;
}

// ---- Threads

constexpr unsigned WARP = 32, MAX_THREADS = 1024;
constexpr size_t STACK = (1 << 16) + 320;  // not a power of two, or all stacks would share their cache sets

enum State { READY, AT_SHUFFLE, AT_BARRIER, FINISHED };

struct Fiber {
    jmp_buf resume;
    State state;
    unsigned shuffles;
    uint64_t offered[2];  // in turn, so that no lane overwrites an offer that another has yet to take
} fibers[MAX_THREADS];

jmp_buf scheduler;
void (*kernel)(void**);
void** kernel_arguments;
std::vector<void*> claimed_shared;
bool is_misaligned;

void suspend(State state) {
    Fiber& fiber = fibers[threadIdx.x];
    fiber.state = state;
    if (!_setjmp(fiber.resume)) _longjmp(scheduler, 1);
}

void resume(unsigned thread) {
    threadIdx.x = thread;
    if (!_setjmp(scheduler)) _longjmp(fibers[thread].resume, 1);
}

void fiber_main() {
    for (;;) {
        suspend(FINISHED);
        kernel(kernel_arguments);
    }
}

// setcontext makes a system call, so it only gives a fiber its stack. Later switches are by _longjmp.
void start_fiber(unsigned thread) {
    static char* stacks = static_cast<char*>(malloc(MAX_THREADS * STACK));
    ucontext_t context;
    getcontext(&context);
    context.uc_stack = {stacks + thread * STACK, 0, STACK};
    makecontext(&context, fiber_main, 0);
    threadIdx.x = thread;
    if (!_setjmp(scheduler)) setcontext(&context);
}

unsigned count(unsigned first, unsigned last, State state) {
    return std::count_if(fibers + first, fibers + last, [=](Fiber& fiber) { return fiber.state == state; });
}

// A warp runs as far ahead of the others as it may, which is what exposes a missing barrier.
bool run_warp(unsigned first, unsigned last, bool backwards) {
    for (;;) {
        for (unsigned k = first; k < last; ++k) resume(backwards ? last - 1 - (k - first) : k);
        const unsigned shuffling = count(first, last, AT_SHUFFLE);
        if (shuffling < last - first) return shuffling == 0;
    }
}

bool run_block(bool backwards) {
    const unsigned threads = blockDim.x, warps = (threads + WARP - 1) / WARP;
    claimed_shared.clear();
    for (unsigned thread = 0; thread < threads; ++thread) fibers[thread].shuffles = 0;
    for (;;) {
        for (unsigned k = 0; k < warps; ++k) {
            const unsigned first = WARP * (backwards ? warps - 1 - k : k);
            if (!run_warp(first, std::min(first + WARP, threads), backwards)) return false;
        }
        const unsigned waiting = count(0, threads, AT_BARRIER);
        if (waiting < threads) return waiting == 0;
    }
}

// A kernel with no barrier and no shuffle needs no fibers, and runs many times faster without them.
bool run_independent_threads(bool backwards) {
    for (unsigned k = 0; k < blockDim.x; ++k) {
        threadIdx.x = backwards ? blockDim.x - 1 - k : k;
        kernel(kernel_arguments);
    }
    return true;
}

}  // namespace

size_t emulator::turns[MAX_THREADS];

void emulator::wait_for_block() { suspend(AT_BARRIER); }

void emulator::shuffle(void* value, size_t size, unsigned lane) {
    const unsigned thread = threadIdx.x, turn = fibers[thread].shuffles++ % 2;
    memcpy(&fibers[thread].offered[turn], value, size);
    suspend(AT_SHUFFLE);
    if (lane < WARP) memcpy(value, &fibers[thread / WARP * WARP + lane].offered[turn], size);
}

void emulator::claim_shared(void* memory, size_t size) {
    if (std::count(claimed_shared.begin(), claimed_shared.end(), memory)) return;
    claimed_shared.push_back(memory);
    memset(memory, 0xff, size);
}

extern "C" {

// New memory reads as NaN, or as -1.
char* allocate(size_t size) {
    char* data = static_cast<char*>(aligned_alloc(GUARD, (size / GUARD + 3) * GUARD)) + GUARD;
    memset(data, 0xff, size);
    paint_guards(data, size);
    allocations[data] = size;
    return data;
}

void release(char* data) {
    if (allocations.erase(data)) free(data - GUARD);
}

// CuPy asks for the current device several times in each operation, so Python does not answer that.
int current_device = 0;
int get_device() { return current_device; }

// This is the most turns of loops that one thread took in the last launch.
size_t most_turns = 0;

Fault launch(void (*entry)(void**), unsigned blocks, unsigned threads, void** arguments, bool backwards,
             bool cooperates) {
    static unsigned started = 0;
    if (!blocks || !threads || threads > MAX_THREADS) return BAD_GEOMETRY;
    while (started < threads) start_fiber(started++);
    kernel = entry, kernel_arguments = arguments;
    gridDim = {blocks, 1, 1}, blockDim = {threads, 1, 1}, most_turns = 0;
    for (unsigned k = 0; k < blocks; ++k) {
        blockIdx.x = backwards ? blocks - 1 - k : k;
        std::fill_n(emulator::turns, threads, 0);
        if (!(cooperates ? run_block : run_independent_threads)(backwards)) {
            started = 0;  // the fibers are stuck inside the kernel
            return DIVERGENT_BARRIER;
        }
        most_turns = std::max(most_turns, *std::max_element(emulator::turns, emulator::turns + threads));
    }
    const Fault fault = check_guards();
    return std::exchange(is_misaligned, false) ? MISALIGNED : fault;
}

// Kernels are built with -fsanitize=alignment, which calls this.
void __ubsan_handle_type_mismatch_v1(void*, void*) { is_misaligned = true; }

}
