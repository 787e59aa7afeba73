// Gridded products, for the work list that anova_gpu/series/grid_layout.py describes.
//
// `step` turns all boxes of coefficients into grids, one axis a launch; `gather` interpolates all
// grids at the nodes; `scatter` is its transpose. Window weights are computed where they are used,
// and never stored. The only atomics add integers, so results repeat to the last bit.
// The host defines THREADS and SHARED_CELLS.
//
// Consumer cards are 30 to 60 times slower in float64 and in conversions to or from 64 bits, so the
// float32 loops have neither. The planner keeps indices within one term below 2^31.

enum Kind { ABSENT, LEVEL, CODE, SPREAD };
constexpr int AXIS_FIELDS = 4, TERM_FIELDS = 8, STEP_FIELDS = 11;

// A node's place on an axis, in cells, is angle * (scale + rest) + offset.
enum { SCALE, SCALE_REST, OFFSET, SCALE_FIELDS };

template <typename T>
struct Nodes {
    const T* angles;
    const short* codes;
    long long count;
    const int* axes;
    const T* scales;
    const T* polynomials;
};

// A node's cell on one axis; if that is spread, also its place z in the cell, and the window.
template <typename T>
struct Place {
    int cell;
    T z;
    const T* window;
};

template <typename T>
__device__ inline Place<T> place_of(const Nodes<T>& nodes, int number, long long node) {
    const int* axis = nodes.axes + number * AXIS_FIELDS;
    const int kind = axis[0], last = axis[2];
    const long long source = axis[1] * nodes.count + node;
    Place<T> place = {0, 0, nodes.polynomials + axis[3]};
    if (kind == CODE) {
        place.cell = nodes.codes[source];
    } else if (kind == LEVEL) {
        const int level = int(nodes.angles[source]);
        place.cell = level < 0 || level > last ? last : level;
    } else if (kind == SPREAD) {
        // The whole cells cancel inside an fma, so the place in the cell keeps all its digits.
        const T *scale = nodes.scales + number * SCALE_FIELDS, angle = nodes.angles[source];
        const int cell = int(fma(angle, scale[SCALE], scale[OFFSET]));
        place.cell = cell < 0 ? 0 : cell > last ? last : cell;
        const T within = fma(angle, scale[SCALE], scale[OFFSET] - T(place.cell));
        place.z = 2 * fma(angle, scale[SCALE_REST], within) - 1;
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
    const Place<T> a = place_of(nodes, int(term[0]), node), b = place_of(nodes, int(term[1]), node),
                   c = place_of(nodes, int(term[2]), node);
    const int plane = int(term[3]), line = int(term[4]), base = a.cell * plane + b.cell * line + c.cell;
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
    const unsigned outer = own[0], rows = own[1], length = own[2], inner = own[3], pitch = own[7];
    const unsigned n_in = transposed ? length : rows, n_out = transposed ? rows : length;
    const T* matrix = matrices + own[6] + (transposed ? 0 : length * pitch);
    const unsigned matrix_pitch = transposed ? pitch : length;
    const T* source = work + blockIdx.z * work_size + own[transposed ? 5 : 4];
    T* target = work + blockIdx.z * work_size + own[transposed ? 4 : 5];
    for (unsigned at = blockIdx.y * THREADS + threadIdx.x; at < outer * n_out * inner;
         at += gridDim.y * THREADS) {
        const unsigned j = at / inner % n_out, first = at / (inner * n_out) * n_in * inner + at % inner;
        T sum = 0;
        for (unsigned k = 0; k < n_in; ++k) {
            sum = fma(matrix[k * matrix_pitch + j], source[first + k * inner], sum);
        }
        target[at] = sum;
    }
}

// values = the sum of a series's grids at the nodes. Grid: (groups of nodes, vectors, series). The
// threads go through the terms together, so a grid is in the cache while they need it.
template <typename T, int W>
__global__ void __launch_bounds__(THREADS, 1)
gather(const T* __restrict__ angles, const short* __restrict__ codes, long long n_nodes,
       const int* __restrict__ axes, const T* __restrict__ scales,
       const T* __restrict__ polynomials, const long long* __restrict__ terms,
       const long long* __restrict__ first_terms, long long work_size, const T* __restrict__ work,
       T* __restrict__ values) {
    const Nodes<T> nodes = {angles, codes, n_nodes, axes, scales, polynomials};
    const long long node = (long long)blockIdx.x * THREADS + threadIdx.x;
    if (node >= n_nodes) return;
    T total = 0;
    const long long* end = terms + first_terms[blockIdx.z + 1] * TERM_FIELDS;
#pragma unroll 1
    for (const long long* term = terms + first_terms[blockIdx.z] * TERM_FIELDS; term < end;
         term += TERM_FIELDS) {
        const T* grid = work + blockIdx.y * work_size + term[6];
        T sum = 0;
        for_each_point<T, W>(nodes, term, node, [&](int at, T weight) { sum = fma(grid[at], weight, sum); });
        total += sum;
    }
    values[((long long)blockIdx.y * gridDim.z + blockIdx.z) * n_nodes + node] = total;
}

// The adjoint adds in fixed point. Its unit is the power of two under which the sum of all values'
// sizes stays below 2^FULL_SCALE; no window weight is above 1, so no cell can overflow.
constexpr int FULL_SCALE = 61, NOT_FINITE = 1025 - FULL_SCALE;  // the unit for NaN and infinity
using Bits = unsigned long long;

// weighted = (values + others) * weights, where the last two may be null; and each block's sum of
// their sizes. Grid: (groups of nodes, vectors).
template <typename T>
__global__ void __launch_bounds__(THREADS)
weigh(long long n_nodes, const T* __restrict__ values, const T* __restrict__ others,
      const T* __restrict__ weights, T* __restrict__ weighted, T* __restrict__ sizes) {
    __shared__ T by_thread[THREADS];
    T size = 0;
#pragma unroll 1
    for (long long node = (long long)blockIdx.x * THREADS + threadIdx.x; node < n_nodes;
         node += (long long)gridDim.x * THREADS) {
        const long long at = blockIdx.y * n_nodes + node;
        const T value = (values[at] + (others ? others[at] : T(0))) * (weights ? weights[node] : T(1));
        weighted[at] = value;
        size += fabs(value);
    }
    by_thread[threadIdx.x] = size;
    __syncthreads();
    if (threadIdx.x > 0) return;
    for (int other = 1; other < THREADS; ++other) size += by_thread[other];
    sizes[blockIdx.y * gridDim.x + blockIdx.x] = size;
}

// The exponent of the fixed point's unit, from the bits of the size's own.
__device__ inline int unit_of(double size) {
    constexpr int BIAS = 1022, MASK = 0x7ff, FRACTION_BITS = 52;
    return (int(__double_as_longlong(size) >> FRACTION_BITS) & MASK) - BIAS - FULL_SCALE;
}

// The nearest whole number, in two's complement. A float is converted in halves, both exactly.
__device__ inline Bits to_fixed_point(double value) { return Bits((long long)rint(value)); }
__device__ inline Bits to_fixed_point(float value) {
    const float size = fabs(value), high = trunc(size * 0x1p-32f), low = fma(high, -0x1p32f, size);
    const Bits bits = Bits(unsigned(high)) << 32 | unsigned(rint(low));
    return value < 0 ? -bits : bits;
}

// In shared memory only 32-bit atomics are native; a 64-bit one would be a loop of retries.
__device__ inline void add_in_halves(unsigned* low, unsigned* high, Bits share) {
    const unsigned part = unsigned(share), before = atomicAdd(low, part);
    const unsigned rest = unsigned(share >> 32) + (before + part < before);
    if (rest) atomicAdd(high, rest);
}

// A block's work: one of the `count` parts of the nodes, for one term of a series.
struct Task { int term, part, count, series; };

// sums += the transpose of `gather`, in fixed point. Grid: (tasks, vectors). All threads would
// wait for the few addresses of a small grid, so a block sums it in shared memory first, in as many
// copies as fit there.
template <typename T, int W>
__global__ void __launch_bounds__(THREADS, 1)
scatter(const T* __restrict__ angles, const short* __restrict__ codes, long long n_nodes,
        const int* __restrict__ axes, const T* __restrict__ scales,
        const T* __restrict__ polynomials, const long long* __restrict__ terms,
        const Task* __restrict__ tasks, long long grid_cells, int n_series,
        const T* __restrict__ values, const double* __restrict__ sizes, long long* sums) {
    __shared__ unsigned lows[SHARED_CELLS], highs[SHARED_CELLS];
    const Nodes<T> nodes = {angles, codes, n_nodes, axes, scales, polynomials};
    const Task task = tasks[blockIdx.x];
    const long long* term = terms + (long long)task.term * TERM_FIELDS;
    values += ((long long)blockIdx.y * n_series + task.series) * n_nodes;
    const int n_shared = term[7] <= SHARED_CELLS ? int(term[7]) : 0;
    int copies = THREADS;
    while (copies * n_shared > SHARED_CELLS) copies /= 2;
    const int own_copy = threadIdx.x % copies, unit = unit_of(sizes[blockIdx.y]);
    Bits* grid = reinterpret_cast<Bits*>(sums) + blockIdx.y * grid_cells + term[6];
    for (int at = threadIdx.x; at < n_shared * copies; at += THREADS) lows[at] = highs[at] = 0;
    __syncthreads();
#pragma unroll 1
    for (long long node = (long long)task.part * THREADS + threadIdx.x; node < n_nodes;
         node += (long long)task.count * THREADS) {
        const T value = ldexp(values[node], -unit);
        for_each_point<T, W>(nodes, term, node, [&](int cell, T weight) {
            const Bits share = to_fixed_point(value * weight);
            if (n_shared) {
                const int at = cell * copies + own_copy;
                add_in_halves(&lows[at], &highs[at], share);
            } else {
                atomicAdd(&grid[cell], share);
            }
        });
    }
    __syncthreads();
    for (int cell = threadIdx.x; cell < n_shared; cell += THREADS) {
        Bits sum = 0;
        for (int copy = 0; copy < copies; ++copy) {
            const int at = cell * copies + (copy + cell) % copies;  // each thread in another bank
            sum += Bits(highs[at]) << 32 | lows[at];
        }
        if (sum) atomicAdd(&grid[cell], sum);
    }
}

// The grids in the work array = the sums in floating point; NaN, unless all values were finite.
// Grid: (groups of cells, vectors).
template <typename T>
__global__ void __launch_bounds__(THREADS)
to_floating_point(long long grid_cells, const long long* __restrict__ sums,
                  const double* __restrict__ sizes, long long work_size, T* __restrict__ work) {
    const long long cell = (long long)blockIdx.x * THREADS + threadIdx.x;
    if (cell >= grid_cells) return;
    const int unit = unit_of(sizes[blockIdx.y]);
    const T sum = ldexp(T(sums[blockIdx.y * grid_cells + cell]), unit);
    work[blockIdx.y * work_size + cell] = unit == NOT_FINITE ? T(nanf("")) : sum;
}
