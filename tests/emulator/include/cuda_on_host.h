// CUDA's keywords and built-in functions, for g++.
#pragma once
#include <assert.h>
#include <math.h>
#include <stdint.h>
#include <string.h>

#include <type_traits>
#include <utility>

#include "device.h"

#define __global__ inline  // so that only the kernel that is asked for is built
#define __device__
#define __host__
#define __grid_constant__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __popc __builtin_popcount
#define __popcll __builtin_popcountll

constexpr int warpSize = 32;

inline void __syncthreads() { emulator::wait_for_block(); }

template <class T>
T __shfl_sync(unsigned mask, T value, unsigned lane) {
    static_assert(std::is_arithmetic_v<T>, "CUDA shuffles only numbers");
    assert(mask == 0xffffffffu);
    emulator::shuffle(&value, sizeof value, lane);
    return value;
}

template <class T>
T __shfl_down_sync(unsigned mask, T value, unsigned distance) {
    return __shfl_sync(mask, value, threadIdx.x % warpSize + distance);
}

template <class T>
T __shfl_up_sync(unsigned mask, T value, unsigned distance, int width = warpSize) {
    return __shfl_sync(mask, value, threadIdx.x % warpSize - distance);
}

template <class T>
T __shfl_xor_sync(unsigned mask, T value, unsigned bits, int width = warpSize) {
    return __shfl_sync(mask, value, threadIdx.x % warpSize ^ bits);
}

inline void __syncwarp(unsigned mask = 0xffffffffu) { __shfl_sync(mask, 0, 0); }

// Only one fiber runs at a time.
template <class T, class U>
T atomicAdd(T* target, U term) { return std::exchange(*target, *target + term); }

template <class T>
T atomicMax(T* target, T other) { return std::exchange(*target, *target < other ? other : *target); }

// CuPy's version for doubles rounds through fmaxf.
inline double atomicMax(double* target, double other) { return std::exchange(*target, fmaxf(*target, other)); }

template <class A, class B>
std::common_type_t<A, B> min(A a, B b) { return b < a ? b : a; }

template <class A, class B>
std::common_type_t<A, B> max(A a, B b) { return a < b ? b : a; }

namespace emulator {

// The driver is given a pointer to each argument, and reads as many bytes as the kernel declares.
template <class T>
T argument(const void* source) {
    alignas(T) char bytes[sizeof(T)];
    memcpy(bytes, source, sizeof(T));
    return *reinterpret_cast<T*>(bytes);
}

template <class... Parameters, size_t... positions>
void unpack(void (*kernel)(Parameters...), void** arguments, std::index_sequence<positions...>) {
    kernel(argument<Parameters>(arguments[positions])...);
}

// The bytes of each argument, and then 0.
template <class... Parameters>
const size_t* sizes(void (*)(Parameters...)) {
    static const size_t each[] = {sizeof(Parameters)..., 0};
    return each;
}

template <class... Parameters>
void call(void (*kernel)(Parameters...), void** arguments) {
    unpack(kernel, arguments, std::index_sequence_for<Parameters...>{});
}

}
