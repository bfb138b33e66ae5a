// Matrix products, spread over the pool on top of a single-threaded BLAS.
#pragma once

#include <cstdint>
#include <vector>

namespace ctgpu {

// The Fortran routines that SciPy exports, with 32-bit integers.
struct Blas {
  void *sgemm, *dgemm, *dsyrk;
};
extern Blas blas;

// Row-major matrices at the offsets `a`, `b` and `c`.
struct Block {
  int64_t m, n, k, a, b, c, lda, ldb;
};

// Independent products `C (+)= alpha * op(A) op(B)` with contiguous results.
struct Gemm {
  bool trans_a, trans_b, accumulate;
  double alpha;
  std::vector<Block> blocks;
};

template <class T>
void run_gemm(const Gemm& gemm, const T* a, const T* b, T* c, int threads);

}  // namespace ctgpu
