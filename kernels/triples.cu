// A block of triple excitations, as ctgpu/_backends/triples_op.py defines them.
//
// `triples_pack` lines the factors up for cuBLAS, and `triples_pass` does all that follows the
// products. In every product c is the fastest index, and it is the fastest among the threads. So
// each thread gathers the 36 elements of one (a, b, c, i >= j >= k), and every read is coalesced.
#include "common.cuh"

namespace triples {

// As triples_words.py lays them out.
struct Axis {
    i64 size;
    const i64* irreps;
    const double* energies;
    const bool* active;
};
struct Rows {
    const void* data;
    const i64* starts;
};
struct Segment {
    Rows factors[3];  // the two orders of the left one, and the right one
    i64 depths[8];
};
struct Side {
    i64 n_segments;
    const Segment* segments;
    Rows doubles[2];
    const double* singles[2];
};
struct Box {
    Axis tiles[3], holes;
    const double* weights;
    Side sides[3];
    i64 n_couplings, couplings, coupled, most_active_holes;
    double damping;
};

// The part of the box. For side r, with the other tiles p < q, the rows of the left operand are
// numbered [order, p, hole, q], and those of the right one [j, k, r].
struct Block {
    int first[3], count[3];
    const Box* box;
    const i64* packed[6];   // for the rows of each operand: where they are packed
    const i64* product[6];  // a left row's entry plus a right row's is where their product lies
};

__device__ __forceinline__ constexpr int lower(int r) { return r ? 0 : 1; }
__device__ __forceinline__ constexpr int upper(int r) { return r < 2 ? 2 : 1; }

constexpr int WARP = 32;
constexpr int DEPTH_UNIT = 4;  // rows are padded with zeros to a multiple of this, and not empty

// One warp to a row.
template <typename T, int R, bool RIGHT>
__device__ __forceinline__ void pack_operand(T* out, const Block& block) {
    constexpr int P = lower(R), Q = upper(R);
    const Box& box = *block.box;
    const int o = int(box.holes.size), n_p = block.count[P], n_q = block.count[Q];
    const int n_rows = RIGHT ? o * o * block.count[R] : 2 * n_p * o * n_q;
    for (int row = int(grid_thread() / WARP); row < n_rows; row += int(grid_threads() / WARP)) {
        i64 source, irrep;
        int factor = 2;
        if (RIGHT) {
            const int r = block.first[R] + row % block.count[R], pair = row / block.count[R];
            source = i64(r) * o * o + pair;
            irrep = box.holes.irreps[pair / o] ^ box.holes.irreps[pair % o];
            irrep ^= box.tiles[R].irreps[r];
        } else {
            const int q = block.first[Q] + row % n_q, i = row / n_q % o;
            const int p = block.first[P] + row / n_q / o % n_p;
            factor = row / n_q / o / n_p;
            source = (factor ? q * box.tiles[P].size + p : p * box.tiles[Q].size + q) * o + i;
            irrep = box.tiles[P].irreps[p] ^ box.tiles[Q].irreps[q] ^ box.holes.irreps[i];
        }
        T* to = out + block.packed[2 * R + RIGHT][row];
        int done = 0;
        for (int s = 0; s < box.sides[R].n_segments; ++s) {
            const Segment& segment = box.sides[R].segments[s];
            const Rows rows = segment.factors[factor];
            const T* from = static_cast<const T*>(rows.data) + rows.starts[source];
            const int depth = int(segment.depths[irrep]);
            for (int x = threadIdx.x % WARP; x < depth; x += WARP) to[done + x] = from[x];
            done += depth;
        }
        const int padding = done ? -done & (DEPTH_UNIT - 1) : DEPTH_UNIT;
        if (int(threadIdx.x % WARP) < padding) to[done + threadIdx.x % WARP] = 0;
    }
}

template <typename T>
__device__ __forceinline__ void pack(T* out, const Block& block) {
    if (blockIdx.y == 0) pack_operand<T, 0, false>(out, block);
    if (blockIdx.y == 1) pack_operand<T, 0, true>(out, block);
    if (blockIdx.y == 2) pack_operand<T, 1, false>(out, block);
    if (blockIdx.y == 3) pack_operand<T, 1, true>(out, block);
    if (blockIdx.y == 4) pack_operand<T, 2, false>(out, block);
    if (blockIdx.y == 5) pack_operand<T, 2, true>(out, block);
}

// What side R adds to W and to Z, for the particles `at` within the block and the holes `hole`.
template <typename T, int R>
__device__ __forceinline__ void add_side(T& w, T& z, const T* products, const Block& block,
                                         const int* first_holes, const int* at, const int* hole) {
    constexpr int P = lower(R), Q = upper(R);
    const Box& box = *block.box;
    const int o = int(box.holes.size), n_q = block.count[Q], n_r = block.count[R];
    const i64 *left = block.product[2 * R] + at[Q], *right = block.product[2 * R + 1] + at[R];
    w += products[left[(at[P] * o + hole[P]) * n_q] + right[(hole[Q] * o + hole[R]) * n_r]];
    w += products[left[((block.count[P] + at[P]) * o + hole[Q]) * n_q] +
                  right[(hole[P] * o + hole[R]) * n_r]];

    const int p = block.first[P] + at[P], q = block.first[Q] + at[Q], r = block.first[R] + at[R];
    if (box.tiles[R].irreps[r] != box.holes.irreps[hole[R]]) return;
    const i64 row = (p * box.tiles[Q].size + q) * o + hole[P];
    for (int term = 0; term < 2; ++term) {
        const Rows rows = box.sides[R].doubles[term];
        const T* doubles = static_cast<const T*>(rows.data) + rows.starts[row];
        const T single = T(box.sides[R].singles[term][r * o + hole[R]]);
        z += doubles[hole[Q] - first_holes[hole[Q]]] * single;
    }
}

// `holes` has, for each hole, the first one of its irrep, and then the triples i >= j >= k. Each
// thread writes one of the `energies`, [triple, a, b, c]. `x` and `y` are [a, b, i, j, k, c], and
// are written only where at least `fewest` holes are active.
template <typename T>
__device__ __forceinline__ void pass(double* energies, double* x, double* y, const T* products,
                                     const Block& block, const int* holes, int n_triples,
                                     int fewest) {
    const Box& box = *block.box;
    const int o = int(box.holes.size), n_b = block.count[1], n_c = block.count[2];
    const int size = block.count[0] * n_b * n_c;
    const int index = int(grid_thread() % size), triple = int(grid_thread() / size);
    if (triple >= n_triples) return;
    const int at[3] = {index / n_c / n_b, index / n_c % n_b, index % n_c};
    const int a = block.first[0] + at[0], b = block.first[1] + at[1], c = block.first[2] + at[2];
    const int irrep = int(box.tiles[0].irreps[a] ^ box.tiles[1].irreps[b] ^ box.tiles[2].irreps[c]);
    const T weight = T(box.weights[(a * box.tiles[1].size + b) * box.tiles[2].size + c]);
    const T particles =
        T(box.tiles[0].energies[a] + box.tiles[1].energies[b] + box.tiles[2].energies[c]);
    const T floor = T(box.damping * box.damping * box.damping * box.damping);
    const int i = holes[o + 3 * triple], j = holes[o + 3 * triple + 1];
    const int k = holes[o + 3 * triple + 2];
    const int orders[6][3] = {{i, j, k}, {j, k, i}, {k, i, j}, {i, k, j}, {k, j, i}, {j, i, k}};
    const int n_active = box.holes.active[i] + box.holes.active[j] + box.holes.active[k];
    T w[6] = {}, z[6] = {};
    if (weight != 0 && n_active <= box.most_active_holes &&
        irrep == (box.holes.irreps[i] ^ box.holes.irreps[j] ^ box.holes.irreps[k])) {
        // Unrolled, this would spill. So that no index varies, the sums move up a queue.
        int hole[3] = {i, j, k};
#pragma unroll 1
        for (int s = 0; s < 6; ++s) {
#pragma unroll
            for (int t = 0; t < 5; ++t) w[t] = w[t + 1], z[t] = z[t + 1];
            w[5] = z[5] = 0;
            add_side<T, 0>(w[5], z[5], products, block, holes, at, hole);
            add_side<T, 1>(w[5], z[5], products, block, holes, at, hole);
            add_side<T, 2>(w[5], z[5], products, block, holes, at, hole);
            const int next[3] = {hole[1], s == 2 ? hole[0] : hole[2], s == 2 ? hole[2] : hole[0]};
            hole[0] = next[0], hole[1] = next[1], hole[2] = next[2];
        }
    }
    const double* levels = box.holes.energies;
    const T gap = particles - T(levels[i] + levels[j] + levels[k]), square = gap * gap;
    const T g = gap * square / (square * square + floor);
    const T even = w[0] + w[1] + w[2], odd = w[3] + w[4] + w[5];
    T energy = 0;
#pragma unroll
    for (int s = 0; s < 6; ++s) {
        const T left = weight * (w[s] + z[s]);
        const T right = g * (3 * w[s] + (s < 3 ? even - 2 * odd : odd - 2 * even));
        energy += left * right;
        if (n_active >= fewest) {
            const i64 own = (i64(orders[s][0]) * o + orders[s][1]) * o + orders[s][2];
            const i64 place = (i64(index / n_c) * o * o * o + own) * n_c + at[2];
            x[place] = left, y[place] = right;
        }
    }
    // Three equal holes give nothing, and two are met twice.
    energies[grid_thread()] = energy * (i == j || j == k ? -1.0 / 6 : -1.0 / 3);
}

}  // namespace triples

extern "C" __global__ void __launch_bounds__(MAX_THREADS, 4)
triples_pack_float64(double* out, triples::Block block) {
    triples::pack(out, block);
}

extern "C" __global__ void __launch_bounds__(MAX_THREADS, 4)
triples_pack_float32(float* out, triples::Block block) {
    triples::pack(out, block);
}

extern "C" __global__ void __launch_bounds__(MAX_THREADS, 2)
triples_pass_float64(double* energies, double* x, double* y, const double* products,
                     triples::Block block, const int* holes, i64 n_triples, i64 fewest) {
    triples::pass(energies, x, y, products, block, holes, int(n_triples), int(fewest));
}

extern "C" __global__ void __launch_bounds__(MAX_THREADS, 2)
triples_pass_float32(double* energies, double* x, double* y, const float* products,
                     triples::Block block, const int* holes, i64 n_triples, i64 fewest) {
    triples::pass(energies, x, y, products, block, holes, int(n_triples), int(fewest));
}
