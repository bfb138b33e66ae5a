// The kernels for x86 processors with AVX2 and FMA. Nothing outside the pragmas may assume either.
#include "simd.h"

#if defined(__x86_64__)

#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC push_options
#pragma GCC target("avx2,fma")
#endif

namespace ctgpu::avx2 {
constexpr bool kUnrolled = true;
#include "simd_loops.h"
}  // namespace ctgpu::avx2

#if defined(__clang__)
#pragma clang attribute pop
#else
#pragma GCC pop_options
#endif

#endif
