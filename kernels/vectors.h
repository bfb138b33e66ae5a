// The vector primitives of ctgpu/_backends/base.py. Arithmetic is in double precision.
#pragma once

#include <cstdint>

namespace ctgpu {

struct Vector {
  void* data;
  int64_t itemsize;
};

void combine(int64_t n, Vector out, int64_t count, const double* weights, const Vector* vectors,
             int threads);
// The order of summation does not depend on `threads`.
void dots(int64_t n, Vector x, int64_t count, const Vector* vectors, double* out, int threads);
void multiply(int64_t n, Vector out, Vector d, Vector x, bool accumulate, int threads);
void precondition(int64_t n, Vector out, Vector x, Vector d, double floor, int threads);

// `shape` is that of `out`, followed by that of `ci`. Returns whether the links were within `ci`.
bool gather_ci(const int64_t* shape, double* out, const double* ci, const int32_t* alpha,
               const int32_t* beta, int threads);

}  // namespace ctgpu
