// Gridded products, for the work list that anova_gpu/series/grid_layout.py describes.
//
// `step` turns all boxes of coefficients into grids, one axis a launch; `gather` interpolates all
// grids at the nodes; `scatter` is its transpose. Window weights are computed where they are used,
// and never stored. The only atomics add integers, so results repeat to the last bit.
// The host defines THREADS and SHARED_CELLS.

enum Kind { ABSENT, LEVEL, CODE, SPREAD };
constexpr int AXIS_FIELDS = 4, TERM_FIELDS = 8, STEP_FIELDS = 11;

template <typename T>
struct Nodes {
    const T* angles;
    const short* codes;
    long long count;
    const long long* axes;
    const double* scales;
    const T* polynomials;
};

// A node's cell on one axis; if that is spread, also its place z in the cell, and the window.
template <typename T>
struct Place {
    long long cell;
    T z;
    const T* window;
};

template <typename T>
__device__ inline Place<T> place_of(const Nodes<T>& nodes, long long number, long long node) {
    const long long* axis = nodes.axes + number * AXIS_FIELDS;
    const long long kind = axis[0], source = axis[1] * nodes.count + node, last = axis[2];
    Place<T> place = {0, 0, nodes.polynomials + axis[3]};
    if (kind == CODE) {
        place.cell = nodes.codes[source];
    } else if (kind == LEVEL) {
        const long long level = (long long)nodes.angles[source];
        place.cell = level < 0 || level > last ? last : level;
    } else if (kind == SPREAD) {
        const double at = (nodes.angles[source] - nodes.scales[2 * number]) * nodes.scales[2 * number + 1];
        place.cell = at < 0 ? 0 : at > last ? last : (long long)at;
        place.z = T(2 * (at - place.cell) - 1);
    }
    return place;
}

template <typename T, int W>
__device__ inline T weight_of(const Place<T>& place, int point) {
    T weight = place.window[point];
#pragma unroll
    for (int power = 1; power < W + 2; ++power) weight = fma(weight, place.z, place.window[power * W + point]);
    return weight;
}

// Calls visit(index in the term's grid, weight) for every grid point that the node touches.
template <typename T, int W, typename Visit>
__device__ inline void for_each_point(const Nodes<T>& nodes, const long long* term, long long node,
                                      Visit visit) {
    const Place<T> a = place_of(nodes, term[0], node), b = place_of(nodes, term[1], node),
                   c = place_of(nodes, term[2], node);
    const long long plane = term[3], line = term[4], base = a.cell * plane + b.cell * line + c.cell;
    const int spread = int(term[5]);
    if (spread == 0) return visit(base, T(1));
    T last[W];
#pragma unroll
    for (int k = 0; k < W; ++k) last[k] = c.window[k];
#pragma unroll 1
    for (int power = 1; power < W + 2; ++power) {
#pragma unroll
        for (int k = 0; k < W; ++k) last[k] = fma(last[k], c.z, c.window[power * W + k]);
    }
#pragma unroll 1
    for (int i = 0; i < (spread > 2 ? W : 1); ++i) {
        const T outer = spread > 2 ? weight_of<T, W>(a, i) : T(1);
#pragma unroll 1
        for (int j = 0; j < (spread > 1 ? W : 1); ++j) {
            const T both = spread > 1 ? outer * weight_of<T, W>(b, j) : outer;
#pragma unroll
            for (int k = 0; k < W; ++k) visit(base + i * plane + j * line + k, both * last[k]);
        }
    }
}

// Multiplies one axis of each listed box by its matrix; or, transposed, of each grid.
// Grid: (steps, any number of groups of outputs, vectors). Neighbouring threads read neighbouring
// inputs, or else neighbouring entries of the matrix.
template <typename T>
__global__ void __launch_bounds__(THREADS)
step(const long long* __restrict__ steps, const T* __restrict__ matrices, int transposed,
     long long work_size, T* work) {
    const long long* own = steps + (long long)blockIdx.x * STEP_FIELDS;
    const long long outer = own[0], rows = own[1], length = own[2], inner = own[3], pitch = own[7];
    const long long n_in = transposed ? length : rows, n_out = transposed ? rows : length;
    const T* matrix = matrices + own[6] + (transposed ? 0 : length * pitch);
    const long long matrix_pitch = transposed ? pitch : length;
    const T* source = work + blockIdx.z * work_size + own[transposed ? 5 : 4];
    T* target = work + blockIdx.z * work_size + own[transposed ? 4 : 5];
    for (long long at = (long long)blockIdx.y * THREADS + threadIdx.x; at < outer * n_out * inner;
         at += (long long)gridDim.y * THREADS) {
        const long long j = at / inner % n_out, first = at / (inner * n_out) * n_in * inner + at % inner;
        T sum = 0;
        for (long long k = 0; k < n_in; ++k) {
            sum = fma(matrix[k * matrix_pitch + j], source[first + k * inner], sum);
        }
        target[at] = sum;
    }
}

// values = the sum of all grids at the nodes. Grid: (groups of nodes, vectors). The threads go
// through the terms together, so a grid is in the cache while they need it.
template <typename T, int W>
__global__ void __launch_bounds__(THREADS, 1)
gather(const T* __restrict__ angles, const short* __restrict__ codes, long long n_nodes,
       const long long* __restrict__ axes, const double* __restrict__ scales,
       const T* __restrict__ polynomials, const long long* __restrict__ terms, long long n_terms,
       long long work_size, const T* __restrict__ work, T* __restrict__ values) {
    const Nodes<T> nodes = {angles, codes, n_nodes, axes, scales, polynomials};
    const long long node = (long long)blockIdx.x * THREADS + threadIdx.x;
    if (node >= n_nodes) return;
    T total = 0;
#pragma unroll 1
    for (const long long* term = terms; term < terms + n_terms * TERM_FIELDS; term += TERM_FIELDS) {
        const T* grid = work + blockIdx.y * work_size + term[6];
        T sum = 0;
        for_each_point<T, W>(nodes, term, node, [&](long long at, T weight) { sum = fma(grid[at], weight, sum); });
        total += sum;
    }
    values[blockIdx.y * n_nodes + node] = total;
}

// sums += the transpose of `gather`, rounded to integers: the host scales the values so that no sum
// can overflow. Grid: (terms, any number of groups of nodes, vectors). A small grid would make all
// threads wait for the same addresses, so each block sums it in shared memory first.
template <typename T, int W>
__global__ void __launch_bounds__(THREADS, 1)
scatter(const T* __restrict__ angles, const short* __restrict__ codes, long long n_nodes,
        const long long* __restrict__ axes, const double* __restrict__ scales,
        const T* __restrict__ polynomials, const long long* __restrict__ terms, long long grid_cells,
        const T* __restrict__ values, long long* sums) {
    using Bits = unsigned long long;
    __shared__ Bits near[SHARED_CELLS];
    const Nodes<T> nodes = {angles, codes, n_nodes, axes, scales, polynomials};
    const long long* term = terms + (long long)blockIdx.x * TERM_FIELDS;
    const int n_near = term[7] <= SHARED_CELLS ? int(term[7]) : 0;
    Bits* far = reinterpret_cast<Bits*>(sums) + blockIdx.z * grid_cells + term[6];
    for (int at = threadIdx.x; at < n_near; at += THREADS) near[at] = 0;
    __syncthreads();
#pragma unroll 1
    for (long long node = (long long)blockIdx.y * THREADS + threadIdx.x; node < n_nodes;
         node += (long long)gridDim.y * THREADS) {
        const T value = values[blockIdx.z * n_nodes + node];
        for_each_point<T, W>(nodes, term, node, [&](long long at, T weight) {
            const Bits share = Bits((long long)rint(value * weight));
            if (n_near) atomicAdd(&near[at], share); else atomicAdd(&far[at], share);
        });
    }
    __syncthreads();
    for (int at = threadIdx.x; at < n_near; at += THREADS) {
        if (near[at]) atomicAdd(&far[at], near[at]);
    }
}
