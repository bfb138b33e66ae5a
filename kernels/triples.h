// Sums over triple excitations, as ctgpu/_backends/triples_op.py defines them.
//
// The lanes of a vector are neighbouring particles c of one irrep. A block holds one vector for
// each (i, j, k), so permuting the holes moves whole vectors, and symmetry only shortens loops.
// The six products add straight into the block, and one pass over it does the rest.
#pragma once

#include <cstdint>

namespace ctgpu::triples {

constexpr int kMostLanes = 16;
constexpr int kIrreps = 8;

// ---- The instruction, as native_triples.py lays it out. Every field is one 64-bit word.

struct Axis {
  int64_t size;
  const int64_t* irreps;
  const double* energies;
  const bool* active;
};

struct Rows {
  const void* data;
  const int64_t* starts;
};

struct Segment {
  Rows left[2], right;
  int64_t depths[kIrreps];
};

struct Side {
  int64_t n_segments;
  const Segment* segments;
  Rows doubles[2];
  const double* singles[2];
};

// `left` and `right` give, among (a, b, i, j, k), the axes of the two active labels and of the
// three others.
struct Coupling {
  const double* matrix;
  int64_t left[5], right[5];
};

struct Box {
  Axis tiles[3], holes;
  const double* weights;
  Side sides[3];
  int64_t n_couplings;
  const Coupling* couplings;
  int64_t coupled, most_active_holes;
  double damping;
};

// Adds the sums for `first <= c < first + count`, at most one vector's worth. Each pair (a, b) has
// a row of `sums`: four by the number of active holes, and one for each coupling.
template <class T>
void run(const Box& box, int64_t first, int64_t count, double* sums, int threads);

// ---- The innermost loops, compiled for each instruction set. Offsets count vectors.

// Cuts `n` into nearly equal parts of at most `most`. A packed matrix is such parts one after the
// other, each with the summed index slowest.
struct Parts {
  int64_t small, n_large, count;
  Parts(int64_t n, int most) : count((n + most - 1) / most) {
    small = count ? n / count : 0;
    n_large = n - small * count;
  }
  int size(int64_t part) const { return int(small + (part < n_large)); }
};

// `block[rows[m] + columns[n]] += scalars[m, :] . vectors[n, :]`, for one or two sets of scalars.
template <class T>
struct Update {
  int64_t m, n, depth;
  const T* vectors;
  int n_sets;
  struct {
    const T* scalars;
    const int32_t *rows, *columns;
  } sets[2];
};

// The holes, and where a block holds (i, j, k): at `places[0][i] + places[1][j] + places[2][k]`.
template <class T>
struct Holes {
  int n;
  int starts[kIrreps + 1];
  const int64_t* irreps;
  const bool* active;
  const T* energies;
  const int32_t* places[3];
};

// The pass over the block of one (a, b). Both terms of the disconnected part lie side by side.
template <class T>
struct Pass {
  const Holes<T>* holes;
  int irrep, most_active;
  T damping;
  const T *energies, *weights;  // one vector each: of a, b and c together
  const T* doubles[3];          // [j, k] of bc and [i, k] of ac as vectors; [i, j] of ab
  const T* singles[3];          // of a and of b; of c as vectors
  T* w;
  T* x;  // unless it is null, gets X, and `w` gets Y
  double* sums;
};

// The sum over s of `x[x_rows[m] + x_at[s]] matrix[m, n] y[y_rows[n] + y_at[s]]`.
template <class T>
struct Form {
  int64_t n, count;
  const T *matrix, *x, *y;
  const int64_t *x_rows, *y_rows, *x_at, *y_at;
  T* room;  // for `n` times `Loops::columns` vectors
};

template <class T>
struct Loops {
  int lanes, rows, columns;
  void (*update)(const Update<T>&, T* block);
  void (*pass)(const Pass<T>&);
  double (*form)(const Form<T>&);
};

template <class T>
const Loops<T>& loops();

// 0 for the quickest instruction set, 1 for the portable one, and 2 for AVX2 at most.
void choose_loops(int choice);

}  // namespace ctgpu::triples
