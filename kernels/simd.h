// The innermost loops, compiled once for each instruction set and chosen when they are loaded.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <type_traits>
#include <utility>

namespace ctgpu {

// A nest of four strided loops, innermost first: `to (+)= alpha * scale * from`.
struct Step {
  int64_t to, from;
  double scale;
  int32_t to_stride[4], from_stride[4];
  uint16_t n[4];
};

// A step in which each loop may also run along a vector of weights.
struct WeightedStep {
  Step step;
  const double* weights[4];
};

// One element of a block that is too small to be worth a loop nest.
struct Move {
  int32_t to, from;
};

struct ScaledMove {
  int32_t to, from;
  double scale;
};

// A step's kernel is its family plus its innermost extent, or plus zero if that is above kShort.
constexpr int kShort = 16;
constexpr int kCopy = 0;                 // both operands are contiguous in the innermost loop
constexpr int kGather = kShort + 1;      // the target is
constexpr int kScatter = 2 * kGather;    // any strides
constexpr int kTranspose = 3 * kGather;  // the target is in loop 0, and the source in loop 1
constexpr int kStepKernels = kTranspose + 1;

// `C[i, j] (+)= alpha * A[i, p] * B[p, j]`, with a stride for each index.
template <class T>
struct Product {
  int64_t m, n, k;
  const T* a;
  int64_t ai, ap;
  const T* b;
  int64_t bp, bj;
  T* c;
  int64_t ci, cj;
  T alpha;
  bool add;

  Product transposed() const { return {n, m, k, b, bj, bp, a, ap, ai, c, cj, ci, alpha, add}; }
};

constexpr int kVectorBytes = 32;

template <class T>
struct Kernels {
  // Indexed by whether they add to the target or overwrite it.
  void (*steps[2][kStepKernels])(const Step*, int, T*, const T*, double);
  void (*weighted[2])(const WeightedStep&, T*, const T*, double);

  // Products without the set-up of BLAS. `outer` has its vectors along j and takes any strides;
  // `inner` has them along p and needs `ap == bp == 1`.
  void (*outer)(const Product<T>&);
  void (*inner)(const Product<T>&);

  // Pieces of vector algebra, with the running values in double precision.
  void (*axpy)(double* sum, double weight, const T* x, int64_t n, bool add);
  void (*scale)(double* values, const T* d, int64_t n);
  void (*divide)(double* values, const T* d, double floor, int64_t n);
  void (*put)(T* out, const double* values, int64_t n, bool add);
  double (*dot)(const double* values, const T* x, int64_t n);
  double (*squares)(const T* x, int64_t n);
};

namespace portable {
void fill(Kernels<float>&, Kernels<double>&);
}
namespace avx2 {
void fill(Kernels<float>&, Kernels<double>&);
}

template <class T>
const Kernels<T>& kernels();
template <>
const Kernels<float>& kernels();
template <>
const Kernels<double>& kernels();

// The name of the instruction set in use.
const char* instruction_set();

// Switches between the best instruction set and the portable one. No kernel may be running.
void choose_kernels(bool portable);

}  // namespace ctgpu
