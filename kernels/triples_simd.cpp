// The loops of triples.h for each instruction set. Nothing outside the pragmas may assume one.
#include "triples.h"

#define CTGPU_INLINE inline __attribute__((always_inline))
#define CTGPU_UNROLL _Pragma("GCC unroll 16")
#define CTGPU_PRAGMA(text) _Pragma(#text)
#if defined(__clang__)
#define CTGPU_BEGIN(set) \
  CTGPU_PRAGMA(clang attribute push(__attribute__((target(set))), apply_to = function))
#define CTGPU_END _Pragma("clang attribute pop")
#else
#define CTGPU_BEGIN(set) _Pragma("GCC push_options") CTGPU_PRAGMA(GCC target(set))
#define CTGPU_END _Pragma("GCC pop_options")
#endif

namespace ctgpu::triples {
namespace {

namespace portable {
constexpr int kBytes = 16, kRows = 4;
#include "triples_loops.h"
}  // namespace portable

#if defined(__x86_64__)
CTGPU_BEGIN("avx2,fma")
namespace avx2 {
constexpr int kBytes = 32, kRows = 4;
#include "triples_loops.h"
}  // namespace avx2
CTGPU_END

CTGPU_BEGIN("avx512f,fma")
namespace avx512 {
constexpr int kBytes = 64, kRows = 8;
#include "triples_loops.h"
}  // namespace avx512
CTGPU_END
#endif

int chosen = 0;

}  // namespace

template <class T>
const Loops<T>& loops() {
#if defined(__x86_64__)
  if (chosen != 1 && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    return chosen != 2 && __builtin_cpu_supports("avx512f") ? avx512::kLoops<T> : avx2::kLoops<T>;
  }
#endif
  return portable::kLoops<T>;
}

template const Loops<float>& loops();
template const Loops<double>& loops();

void choose_loops(int choice) { chosen = choice; }

}  // namespace ctgpu::triples
