// The steps between cuSOLVER's and cuBLAS's calls, when the host solves (I + S G S) z = S b for a
// symmetric G and a diagonal S. Factors have the type T. The host defines THREADS.

// matrix = the lower triangle of I + S G S in Fortran's order, with zeros above it; z = S b.
// Grid: (columns).
template <typename T>
__global__ void __launch_bounds__(THREADS)
scaled_system(int size, const double* __restrict__ gram, const double* __restrict__ scale,
              const double* __restrict__ b, T* __restrict__ matrix, T* __restrict__ z) {
    const int column = blockIdx.x;
    const long long first = (long long)column * size;
    for (int row = threadIdx.x; row < size; row += THREADS) {
        const double entry = gram[first + row] * scale[row] * scale[column] + (row == column);
        matrix[first + row] = row < column ? T(0) : T(entry);
    }
    if (threadIdx.x == 0) z[column] = T(scale[column] * b[column]);
}

// residual = S b - (I + S G S) z, in double precision and again as `rounded`. It also gathers the
// factor's diagonal. Grid: (rows).
template <typename T>
__global__ void __launch_bounds__(THREADS)
scaled_residual(int size, const double* __restrict__ gram, const double* __restrict__ scale,
                const double* __restrict__ b, const T* __restrict__ factor, const T* __restrict__ z,
                double* __restrict__ residual, T* __restrict__ rounded, T* __restrict__ diagonal) {
    __shared__ double sums[THREADS];
    const int row = blockIdx.x;
    const long long first = (long long)row * size;
    double sum = 0;
    for (int column = threadIdx.x; column < size; column += THREADS) {
        sum += gram[first + column] * (scale[column] * z[column]);
    }
    sums[threadIdx.x] = sum;
    for (int half = THREADS / 2; half > 0; half /= 2) {
        __syncthreads();
        if (threadIdx.x < half) sums[threadIdx.x] += sums[threadIdx.x + half];
    }
    if (threadIdx.x > 0) return;
    residual[row] = scale[row] * b[row] - scale[row] * sums[0] - z[row];
    rounded[row] = T(residual[row]);
    diagonal[row] = factor[first + row];
}
