// Many small matrix products in one launch: the blocks of a Gemm that are not worth a cuBLAS call.
//
// A block of 256 threads computes one 32 x 32 tile of one product, 2 x 2 elements to a thread. The
// next tiles of A and B are fetched into registers while the present ones are multiplied.
#include "common.cuh"

constexpr int GEMM_TILE = 32;
constexpr int HALF_TILE = GEMM_TILE / 2;
constexpr int FETCH_ROWS = MAX_THREADS / GEMM_TILE;
constexpr int FETCHES = GEMM_TILE / FETCH_ROWS;

struct GemmRecord {
    i64 slot_a, slot_b, slot_c, trans_a, trans_b, accumulate, n_tiles;
    double alpha;
};  // followed by the Products

struct Product {
    i64 end_tile, m, n, k, a, b, c;
};

// This thread's share of the tile at (row, column) of a row-major matrix; zero beyond its edges.
template <typename T>
__device__ __forceinline__ void fetch(T (&held)[FETCHES], const T* matrix, i64 rows, i64 columns,
                                      i64 row, i64 column) {
    row += threadIdx.x / GEMM_TILE;
    column += threadIdx.x % GEMM_TILE;
#pragma unroll
    for (int f = 0; f < FETCHES; ++f, row += FETCH_ROWS)
        held[f] = row < rows && column < columns ? matrix[row * columns + column] : T(0);
}

// The same for an operand with `extent` free and `k` summed indices, stored either way round.
template <typename T>
__device__ __forceinline__ void fetch_operand(T (&held)[FETCHES], const T* matrix, bool k_first,
                                              i64 extent, i64 k, i64 start, i64 step) {
    if (k_first)
        fetch(held, matrix, k, extent, step, start);
    else
        fetch(held, matrix, extent, k, start, step);
}

// Puts a fetched share into shared memory, with the summed index first.
template <typename T>
__device__ __forceinline__ void stage(T (*tile)[GEMM_TILE + 1], const T (&held)[FETCHES],
                                      bool k_first) {
    const int column = threadIdx.x % GEMM_TILE;
#pragma unroll
    for (int f = 0; f < FETCHES; ++f) {
        const int row = threadIdx.x / GEMM_TILE + f * FETCH_ROWS;
        (k_first ? tile[row][column] : tile[column][row]) = held[f];
    }
}

template <typename T>
__device__ __forceinline__ void multiply_tiles(const i64* words, i64 at, void* const* slots) {
    __shared__ T left[GEMM_TILE][GEMM_TILE + 1];
    __shared__ T right[GEMM_TILE][GEMM_TILE + 1];

    const GemmRecord& gemm = *reinterpret_cast<const GemmRecord*>(words + at);
    const Product* product = reinterpret_cast<const Product*>(&gemm + 1);
    const bool a_k_first = gemm.trans_a != 0, b_k_first = gemm.trans_b == 0;
    const int y = threadIdx.x / HALF_TILE, x = threadIdx.x % HALF_TILE;
    i64 first_tile = 0;

    for (i64 index = blockIdx.x; index < gemm.n_tiles; index += gridDim.x) {
        while (index >= product->end_tile) first_tile = product++->end_tile;
        const i64 m = product->m, n = product->n, k = product->k;
        const i64 across = (n + GEMM_TILE - 1) / GEMM_TILE;
        const i64 top = (index - first_tile) / across * GEMM_TILE;
        const i64 side = (index - first_tile) % across * GEMM_TILE;
        const T* a = static_cast<const T*>(slots[gemm.slot_a]) + product->a;
        const T* b = static_cast<const T*>(slots[gemm.slot_b]) + product->b;
        const bool inside = top + y < m && side + x < n;

        T sum[2][2] = {}, held_a[FETCHES], held_b[FETCHES];
        fetch_operand(held_a, a, a_k_first, m, k, top, 0);
        fetch_operand(held_b, b, b_k_first, n, k, side, 0);
        for (i64 step = 0; step < k; step += GEMM_TILE) {
            stage(left, held_a, a_k_first);
            stage(right, held_b, b_k_first);
            __syncthreads();  // the tiles are ready
            fetch_operand(held_a, a, a_k_first, m, k, top, step + GEMM_TILE);
            fetch_operand(held_b, b, b_k_first, n, k, side, step + GEMM_TILE);
            const int depth = inside ? int(smaller(k - step, GEMM_TILE)) : 0;
#pragma unroll 4
            for (int l = 0; l < depth; ++l) {
                const T a0 = left[l][y], a1 = left[l][y + HALF_TILE];
                const T b0 = right[l][x], b1 = right[l][x + HALF_TILE];
                sum[0][0] += a0 * b0;
                sum[0][1] += a0 * b1;
                sum[1][0] += a1 * b0;
                sum[1][1] += a1 * b1;
            }
            __syncthreads();  // the tiles may be replaced
        }

        T* c = static_cast<T*>(slots[gemm.slot_c]) + product->c;
#pragma unroll
        for (int i = 0; i < 2; ++i) {
#pragma unroll
            for (int j = 0; j < 2; ++j) {
                const i64 row = top + y + i * HALF_TILE, column = side + x + j * HALF_TILE;
                if (row >= m || column >= n) continue;
                T& out = c[row * n + column];
                const T value = T(gemm.alpha) * sum[i][j];
                out = gemm.accumulate ? out + value : value;
            }
        }
    }
}

extern "C" __global__ void __launch_bounds__(MAX_THREADS, 3)
gemm_float64(const i64* words, i64 at, void* const* slots) {
    multiply_tiles<double>(words, at, slots);
}

extern "C" __global__ void __launch_bounds__(MAX_THREADS, 3)
gemm_float32(const i64* words, i64 at, void* const* slots) {
    multiply_tiles<float>(words, at, slots);
}
