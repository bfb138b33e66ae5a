// Matrix products and eigenproblems, spread over the pool on top of a single-threaded BLAS.
#pragma once

#include <cstdint>
#include <vector>

namespace ctgpu {

// The Fortran routines that SciPy exports, with 32-bit integers.
struct Blas {
  void *sgemm, *dgemm, *dsyrk, *dsyevd;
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

// Overwrites each symmetric matrix with its eigenvectors, as rows. `status` gets LAPACK's verdicts.
void run_eigh(int64_t count, const int64_t* sizes, double* const* matrices, double* const* values,
              int64_t* status, int threads);

}  // namespace ctgpu
