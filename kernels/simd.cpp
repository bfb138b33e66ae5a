// The kernels for any processor, and the choice between instruction sets.
#include "simd.h"

namespace ctgpu {

namespace portable {
#if defined(__x86_64__)
constexpr bool kUnrolled = false;  // too few processors lack AVX2 to be worth the compile time
#else
constexpr bool kUnrolled = true;
#endif
#include "simd_loops.h"
}  // namespace portable

namespace {

struct Choice {
  Kernels<float> narrow;
  Kernels<double> wide;
  const char* name;

  explicit Choice([[maybe_unused]] bool plain) {
#if defined(__x86_64__)
    __builtin_cpu_init();
    if (!plain && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
      avx2::fill(narrow, wide);
      name = "AVX2";
      return;
    }
#endif
    portable::fill(narrow, wide);
    name = "portable";
  }
};

Choice choice(false);

}  // namespace

template <>
const Kernels<float>& kernels() {
  return choice.narrow;
}

template <>
const Kernels<double>& kernels() {
  return choice.wide;
}

const char* instruction_set() { return choice.name; }

void choose_kernels(bool portable) { choice = Choice(portable); }

}  // namespace ctgpu
