// The C interface that ctgpu/_backends/native*.py loads with ctypes.
//
// Functions return 0 on success, 1 when memory ran out and 2 for operands that do not fit.
#include <algorithm>
#include <cstdint>
#include <memory>
#include <new>
#include <variant>
#include <vector>

#include "dense.h"
#include "eigen.h"
#include "pool.h"
#include "simd.h"
#include "sort.h"
#include "triples.h"
#include "vectors.h"

#define CTGPU_EXPORT extern "C" __attribute__((visibility("default")))

using namespace ctgpu;

namespace {

constexpr int kVersion = 4;  // of this interface; native_library.py checks it
enum Status { kFine, kNoMemory, kMisfit };

struct PlacedGemm {
  Operand a, b, c;
  Gemm gemm;
};

struct Program {
  std::vector<std::variant<Sort, PlacedGemm>> ops;
  std::vector<int64_t> needs;  // the least size of each slot
  bool negative = false;       // whether any address lies before its slot

  void need(Operand at, int64_t lowest, int64_t end) {
    if (int64_t(needs.size()) <= at.slot) needs.resize(at.slot + 1);
    if (lowest >= end) return;
    needs[at.slot] = std::max(needs[at.slot], at.offset + end);
    negative |= at.offset + lowest < 0;
  }
};

// Reads the words that native_program.py writes.
class Reader {
 public:
  Reader(const int64_t* words, const double* alphas) : words_(words), alphas_(alphas) {}

  int64_t word() { return *words_++; }

  Sort sort(Planner& planner) {
    Sort sort;
    const int g = int(word());
    sort.accumulate = word();
    sort.measure = word();
    std::vector<Form> forms(word());
    sort.at = operand();
    const Form target = form();
    for (Form& source : forms) {
      sort.sources.push_back({operand(), nullptr, *alphas_++});
      source = form();
    }
    const Layout* layout = planner.layout(g, target, forms);
    sort.own = planner.plan(layout, target, true);
    for (size_t i = 0; i < forms.size(); ++i) {
      sort.sources[i].plan = planner.plan(layout, forms[i], false);
    }
    return sort;
  }

  PlacedGemm gemm() {
    PlacedGemm op{operand(), operand(), operand(), {}};
    Gemm& gemm = op.gemm;
    gemm.trans_a = word();
    gemm.trans_b = word();
    gemm.accumulate = word();
    gemm.alpha = *alphas_++;
    gemm.blocks.resize(word());
    for (Block& block : gemm.blocks) {
      block = {word(), word(), word(), word(), word(), word(), 0, 0};
      block.lda = gemm.trans_a ? block.m : block.k;
      block.ldb = gemm.trans_b ? block.k : block.n;
    }
    return op;
  }

 private:
  Operand operand() { return {word(), word()}; }

  template <class T>
  const T* pointer() {
    return reinterpret_cast<const T*>(word());
  }

  Form form() {
    Form form{};
    form.table = pointer<int64_t>();
    form.bounds = pointer<Bounds>();
    int64_t code = word();  // digits in base four
    const auto digit = [&] { return int(std::exchange(code, code / 4) % 4); };
    for (int& axis : form.axes) axis = digit();
    form.n_pairs = digit();
    for (int i = 0; i < form.n_pairs; ++i) {
      for (int& axis : form.pairs[i]) axis = form.axes[digit()];
    }
    if (const Weight* weights = pointer<Weight>()) {
      for (int k = 0; k < 4; ++k) form.weights[k] = weights[k].values ? weights + k : nullptr;
    }
    return form;
  }

  const int64_t* words_;
  const double* alphas_;
};

void complete(Program& program) {
  for (auto& op : program.ops) {
    if (Sort* sort = std::get_if<Sort>(&op)) {
      order_sources(*sort);
      program.need(sort->at, sort->own->reach.lowest, sort->own->reach.end);
      for (const Summand& source : sort->sources) {
        program.need(source.at, source.plan->reach.lowest, source.plan->reach.end);
      }
    } else if (const PlacedGemm* placed = std::get_if<PlacedGemm>(&op)) {
      for (const Block& block : placed->gemm.blocks) {
        program.need(placed->a, block.a, block.a + block.m * block.k);
        program.need(placed->b, block.b, block.b + block.k * block.n);
        program.need(placed->c, block.c, block.c + block.m * block.n);
      }
    }
  }
}

template <class T>
double replay(const Program& program, void* const* slots, int threads) {
  const FlushDenormals mode(sizeof(T) == sizeof(float));
  const auto at = [&](Operand operand) {
    return static_cast<T*>(slots[operand.slot]) + operand.offset;
  };
  double squares = 0;
  for (const auto& op : program.ops) {
    if (const Sort* sort = std::get_if<Sort>(&op)) {
      squares += run_sort<T>(*sort, slots, threads);
    } else if (const PlacedGemm* p = std::get_if<PlacedGemm>(&op); !p->gemm.blocks.empty()) {
      run_gemm<T>(p->gemm, at(p->a), at(p->b), at(p->c), threads);
    }
  }
  return squares;
}

template <class Work>
int guarded(const Work& work) {
  try {
    work();
  } catch (const std::bad_alloc&) {
    return kNoMemory;
  }
  return kFine;
}

}  // namespace

CTGPU_EXPORT int ctgpu_version() { return kVersion; }

CTGPU_EXPORT const char* ctgpu_instruction_set() { return instruction_set(); }

// 0 for the quickest kernels, 1 for the portable ones, and 2 for AVX2 at most.
CTGPU_EXPORT void ctgpu_choose_kernels(int choice) {
  choose_kernels(choice == 1);
  triples::choose_loops(choice);
}

CTGPU_EXPORT void ctgpu_set_routines(const Blas* products, const Lapack* eigenproblems) {
  blas = *products;
  lapack = *eigenproblems;
}

CTGPU_EXPORT int ctgpu_new_planner(Planner** planner) {
  return guarded([&] { *planner = new Planner; });
}

CTGPU_EXPORT void ctgpu_free_planner(Planner* planner) { delete planner; }

// The program refers to `planner`, which refers to the tables, bounds and weights in `words`.
CTGPU_EXPORT int ctgpu_load(Planner* planner, int64_t n_ops, const int64_t* words,
                            const double* alphas, Program** result, int64_t* n_slots, int threads) {
  const int status = guarded([&] {
    auto program = std::make_unique<Program>();
    Reader reader(words, alphas);
    for (int64_t i = 0; i < n_ops; ++i) {
      if (reader.word()) {
        program->ops.emplace_back(reader.gemm());
      } else {
        program->ops.emplace_back(reader.sort(*planner));
      }
    }
    planner->finish(threads);
    complete(*program);
    *n_slots = program->needs.size();
    *result = program->negative ? nullptr : program.release();
  });
  return status == kFine && !*result ? kMisfit : status;
}

CTGPU_EXPORT void ctgpu_needs(const Program* program, int64_t* sizes) {
  std::copy(program->needs.begin(), program->needs.end(), sizes);
}

CTGPU_EXPORT void ctgpu_free_program(Program* program) { delete program; }

CTGPU_EXPORT int ctgpu_run(const Program* program, void* const* slots, int itemsize,
                           double* squares, int threads) {
  return guarded([&] {
    *squares = itemsize == sizeof(float) ? replay<float>(*program, slots, threads)
                                         : replay<double>(*program, slots, threads);
  });
}

CTGPU_EXPORT int ctgpu_combine(int64_t n, int64_t count, const Vector* vectors,
                               const double* weights, int threads) {
  return guarded([&] { combine(n, vectors[0], count, weights, vectors + 1, threads); });
}

CTGPU_EXPORT int ctgpu_dots(int64_t n, int64_t count, const Vector* vectors, double* out,
                            int threads) {
  return guarded([&] { dots(n, vectors[0], count, vectors + 1, out, threads); });
}

CTGPU_EXPORT int ctgpu_multiply(int64_t n, const Vector* v, int accumulate, int threads) {
  return guarded([&] { multiply(n, v[0], v[1], v[2], accumulate, threads); });
}

CTGPU_EXPORT int ctgpu_precondition(int64_t n, const Vector* v, double floor, int threads) {
  return guarded([&] { precondition(n, v[0], v[1], v[2], floor, threads); });
}

CTGPU_EXPORT int ctgpu_gather_ci(const int64_t* shape, double* out, const double* ci,
                                 const int32_t* alpha, const int32_t* beta, int threads) {
  bool fits = true;
  const int status = guarded([&] { fits = gather_ci(shape, out, ci, alpha, beta, threads); });
  return fits ? status : kMisfit;
}

CTGPU_EXPORT int ctgpu_permute(int rank, const int64_t* extents, const int64_t* strides,
                               const double* from, double* to, int threads) {
  return guarded([&] { permute(rank, extents, strides, from, to, threads); });
}

// Products of one shape, `(m, n, k, lda, ldb, trans_a, trans_b)`, whose results follow each other.
CTGPU_EXPORT int ctgpu_products(const int64_t* shape, int64_t count, const int64_t* at_a,
                                const int64_t* at_b, const double* a, const double* b, double* c,
                                int threads) {
  return guarded([&] {
    const int64_t m = shape[0], n = shape[1];
    Gemm gemm{shape[5] != 0, shape[6] != 0, false, 1.0, std::vector<Block>(count)};
    for (int64_t i = 0; i < count; ++i) {
      gemm.blocks[i] = {m, n, shape[2], at_a[i], at_b[i], i * m * n, shape[3], shape[4]};
    }
    run_gemm(gemm, a, b, c, threads);
  });
}

CTGPU_EXPORT int ctgpu_eigh(int64_t count, const int64_t* sizes, void* const* matrices,
                            void* const* values, int64_t* status, double lowest, int itemsize,
                            int threads) {
  const auto run = itemsize == sizeof(float) ? run_eigh<float> : run_eigh<double>;
  return guarded([&] { run(count, sizes, matrices, values, lowest, status, threads); });
}

CTGPU_EXPORT int ctgpu_triples_lanes(int itemsize) {
  return itemsize == sizeof(float) ? triples::loops<float>().lanes : triples::loops<double>().lanes;
}

CTGPU_EXPORT int ctgpu_triples(const triples::Box* box, int64_t first, int64_t count, double* sums,
                               int itemsize, int threads) {
  const auto run = itemsize == sizeof(float) ? triples::run<float> : triples::run<double>;
  return guarded([&] { run(*box, first, count, sums, threads); });
}
