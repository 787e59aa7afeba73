// Formulas that join a few lines of a table, for each row of the data. A line holds one value for
// each row, and a thread keeps its row. The host defines THREADS.

// For each product p of `order` waves: firsts = p score, and seconds = p^2 noise. Null factors count
// as 1. `numbers` is (order, products). Grid: (products, any number of groups of rows).
template <typename T>
__global__ void __launch_bounds__(THREADS)
wave_moments(const T* __restrict__ waves, long long n_rows, const long long* __restrict__ numbers,
             int order, const T* __restrict__ score, const T* __restrict__ noise,
             T* __restrict__ firsts, T* __restrict__ seconds) {
    for (long long row = (long long)blockIdx.y * THREADS + threadIdx.x; row < n_rows;
         row += (long long)gridDim.y * THREADS) {
        T product = 1;
        for (int factor = 0; factor < order; ++factor) {
            product *= waves[numbers[(long long)factor * gridDim.x + blockIdx.x] * n_rows + row];
        }
        firsts[blockIdx.x * n_rows + row] = score ? product * score[row] : product;
        seconds[blockIdx.x * n_rows + row] = product * (noise ? product * noise[row] : product);
    }
}

// For the chances softmax(unit f + origins): minus the logarithm of the observed class's, that
// loss's negative derivatives in f, and its second ones. Grid: (groups of rows).
template <typename T>
__global__ void __launch_bounds__(THREADS)
cross_entropy(const T* __restrict__ f, long long n_rows, int n_classes, T unit,
              const T* __restrict__ origins, const T* __restrict__ observed, T* __restrict__ losses,
              T* __restrict__ scores, T* __restrict__ information) {
    const long long row = (long long)blockIdx.x * THREADS + threadIdx.x;
    if (row >= n_rows) return;
    const auto logit = [&](int k) { return fma(unit, f[k * n_rows + row], origins[k]); };
    T largest = logit(0), total = 0, loss = 0;
    for (int k = 1; k < n_classes; ++k) largest = fmax(largest, logit(k));
    for (int k = 0; k < n_classes; ++k) total += exp(logit(k) - largest);
    const T log_total = log(total);
    for (int k = 0; k < n_classes; ++k) {
        const T log_chance = logit(k) - largest - log_total, chance = exp(log_chance);
        const bool is_observed = T(k) == observed[row];
        if (is_observed) loss = -log_chance;
        scores[k * n_rows + row] = unit * (T(is_observed) - chance);
        information[k * n_rows + row] = unit * unit * chance * (1 - chance);
    }
    losses[row] = loss;
}
