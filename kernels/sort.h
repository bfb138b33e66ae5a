// Sorts, as defined in ctgpu/_backends/ops.py.
//
// The target is cut into tiles, and tiles are gathered into chunks that fit in the cache. One task
// applies every source to one chunk. What a source does to a chunk is worked out once, as a batch
// of loop nests ordered by kernel, and is shared by all sources of the same form.
#pragma once

#include <array>
#include <cstdint>
#include <deque>
#include <map>
#include <vector>

#include "simd.h"

namespace ctgpu {

struct Bounds {
  int32_t lo[4][8], hi[4][8];
};

struct Weight {
  const double* values;
  int64_t width;
};

// A view without its position, with everything in the axis order of the target.
struct Form {
  const int64_t* table;
  const Bounds* bounds;
  int axes[4];
  int n_pairs;
  int pairs[2][2];
  const Weight* weights[4];
};

struct Box {
  int32_t h[4], lo[4], hi[4];
};

struct Chunk {
  size_t first, last;  // its tiles
  int64_t start, size;
  bool dense;  // whether it is just the addresses from `start` to `start + size`
};

struct Layout {
  int g;
  Form form;
  std::vector<Box> tiles;
  std::vector<Chunk> chunks;
  int64_t size = 0;
};

// Loop nests and single elements, for one chunk after another.
struct Batches {
  struct Run {
    int32_t kernel, count;
  };
  struct Mark {
    uint32_t runs, steps, weighted, moves, scaled;
  };
  std::vector<Run> runs;
  std::vector<Step> steps;
  std::vector<WeightedStep> weighted;
  std::vector<Move> moves;
  std::vector<ScaledMove> scaled;
  std::vector<Mark> marks;  // where each chunk begins, and where the last one ends
};

// The part of a target that a source reaches, counting the holes in triangles.
struct Reach {
  int64_t size = 0, boxes = 0;
  int64_t lowest = INT64_MAX, end = INT64_MIN;  // the addresses in the source
};

// What one form of source does to one layout.
struct Plan {
  const Layout* layout;
  Form form;
  bool own;     // the target itself, to be cleared or measured
  bool stored;  // if not, its batches are built when needed: large triangles have too many
  Batches batches;
  Reach reach;
};

struct Operand {
  int64_t slot, offset;
};

struct Summand {
  Operand at;
  const Plan* plan;
  double alpha;
};

struct Sort {
  Operand at;
  const Plan* own;
  std::vector<Summand> sources;
  bool accumulate, measure;
  size_t n_first = 0;  // the leading sources, which are disjoint and overwrite the target
  bool clear = false;  // whether they leave anything unwritten
  int64_t work = 0;
};

// Keeps one copy of each layout and plan. Tables, bounds and weights are told apart by address.
class Planner {
 public:
  const Layout* layout(int g, const Form& target, const std::vector<Form>& sources);
  const Plan* plan(const Layout* layout, const Form& source, bool own);
  // Completes the plans handed out since the last call.
  void finish(int threads);

 private:
  using Key = std::array<uintptr_t, 8>;
  std::deque<Layout> layouts_;
  std::deque<Plan> plans_;
  std::map<Key, const Layout*> known_layouts_;
  std::map<Key, const Plan*> known_plans_;
  size_t finished_ = 0;
};

// Fills in the last fields of a sort whose plans are complete.
void order_sources(Sort& sort);

// Returns the sum of squares of the results if the sort measures, and otherwise zero.
template <class T>
double run_sort(const Sort& sort, void* const* slots, int threads);

// Makes a contiguous copy of a strided array of any rank.
void permute(int rank, const int64_t* extents, const int64_t* strides, const double* from,
             double* to, int threads);

}  // namespace ctgpu
