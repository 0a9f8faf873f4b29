// What a kernel may ask of the emulated device. Implemented in device.cpp.
#pragma once
#include <stddef.h>

struct EmulatedIndex { unsigned x, y, z; };
extern EmulatedIndex threadIdx, blockIdx, blockDim, gridDim;

namespace emulator {
// For each thread of the running block, this counts the turns of its loops.
extern size_t turns[];
void wait_for_block();
// Offers `size` bytes to the warp, and replaces them by those of `lane`, if there is such a lane.
void shuffle(void* value, size_t size, unsigned lane);
// Fills shared memory with NaN when the first thread of a block comes to its declaration.
void claim_shared(void* memory, size_t size);
}
