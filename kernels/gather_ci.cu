// out[p, q, k, l] = sign(alpha[p, k] * beta[q, l]) * ci[|alpha[p, k]| - 1, |beta[q, l]| - 1]
//
// The grid's rows share out the pairs (p, q), and its columns the elements (k, l). Writes and the
// reads of `beta` are coalesced, and neighbouring threads read within one row of `ci`.
#include "common.cuh"

struct GatherShape {
    i64 n_p, n_q, n_k, n_l, row_stride, column_stride;
};

template <typename T>
__device__ __forceinline__ void gather_links(T* out, const double* ci, const int* alpha,
                                             const int* beta, const GatherShape& shape) {
    const i64 size = shape.n_k * shape.n_l;
    for (i64 i = grid_thread(); i < size; i += grid_threads()) {
        const i64 k = i / shape.n_l, l = i % shape.n_l;
        for (i64 pair = blockIdx.y; pair < shape.n_p * shape.n_q; pair += gridDim.y) {
            const i64 a = alpha[pair / shape.n_q * shape.n_k + k];
            const i64 b = beta[pair % shape.n_q * shape.n_l + l];
            double value = 0;
            if (a != 0 && b != 0) {
                const i64 row = larger(a, -a) - 1, column = larger(b, -b) - 1;
                value = ci[row * shape.row_stride + column * shape.column_stride];
                if ((a < 0) != (b < 0)) value = -value;
            }
            out[pair * size + i] = T(value);
        }
    }
}

extern "C" __global__ void __launch_bounds__(MAX_THREADS, 4)
gather_ci_float64(double* out, const double* ci, const int* alpha, const int* beta,
                  GatherShape shape) {
    gather_links(out, ci, alpha, beta, shape);
}

extern "C" __global__ void __launch_bounds__(MAX_THREADS, 4)
gather_ci_float32(float* out, const double* ci, const int* alpha, const int* beta,
                  GatherShape shape) {
    gather_links(out, ci, alpha, beta, shape);
}
