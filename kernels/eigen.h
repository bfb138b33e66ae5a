// Symmetric eigenproblems, side by side on the pool.
#pragma once

#include <cstdint>

namespace ctgpu {

// The Fortran routines that SciPy exports, in single and then in double precision.
struct Lapack {
  void *sytrd[2], *stedc[2], *ormtr[2];
};
extern Lapack lapack;

// Overwrites each matrix with its eigenvectors, as rows. Those of eigenvalues below `lowest` are
// left unfinished. `status` gets LAPACK's verdicts.
template <class T>
void run_eigh(int64_t count, const int64_t* sizes, void* const* matrices, void* const* values,
              double lowest, int64_t* status, int threads);

}  // namespace ctgpu
