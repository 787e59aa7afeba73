// Work on single columns, for all of them in one launch. The tables are those that
// anova_gpu/series/column_maps.py describes.
//
// A table's columns need not lie in one array, so they come as a list of addresses. Every grid is
// (columns or waves, any number of groups of rows). The host defines THREADS.

template <typename T>
__device__ inline const T* own_column(const long long* addresses) {
    return reinterpret_cast<const T*>(addresses[blockIdx.x]);
}

template <typename Visit>
__device__ inline void for_each_row(long long n_rows, Visit visit) {
    for (long long row = (long long)blockIdx.y * THREADS + threadIdx.x; row < n_rows;
         row += (long long)gridDim.y * THREADS) {
        visit(row);
    }
}

// found[column, group] = the least and the greatest value, and whether there is a NaN; among the
// rows whose weight is not 0, if `weights` is not null.
template <typename T>
__global__ void __launch_bounds__(THREADS)
ranges(const long long* __restrict__ addresses, long long n_rows, const T* __restrict__ weights,
       T infinity, T* __restrict__ found) {
    __shared__ T by_thread[THREADS][3];
    const T* column = own_column<T>(addresses);
    T low = infinity, high = -infinity, has_gaps = 0;
    for_each_row(n_rows, [&](long long row) {
        if (weights && weights[row] == 0) return;
        const T value = column[row];
        low = fmin(low, value), high = fmax(high, value);
        if (value != value) has_gaps = 1;
    });
    T* own = by_thread[threadIdx.x];
    own[0] = low, own[1] = high, own[2] = has_gaps;
    __syncthreads();
    if (threadIdx.x > 0) return;
    for (int other = 1; other < THREADS; ++other) {
        low = fmin(low, by_thread[other][0]);
        high = fmax(high, by_thread[other][1]);
        has_gaps = fmax(has_gaps, by_thread[other][2]);
    }
    found += 3 * ((long long)blockIdx.x * gridDim.y + blockIdx.y);
    found[0] = low, found[1] = high, found[2] = has_gaps;
}

// out[column, i] = column[rows[i]].
template <typename T>
__global__ void __launch_bounds__(THREADS)
take(const long long* __restrict__ addresses, long long n_taken, const long long* __restrict__ rows,
     T* __restrict__ out) {
    const T* column = own_column<T>(addresses);
    for_each_row(n_taken, [&](long long i) { out[blockIdx.x * n_taken + i] = column[rows[i]]; });
}

struct Pieces { int first, count; };
struct Piece { double of[3]; };
enum { KNOT, HEIGHT, SLOPE };

// out[column] = its piecewise linear map. That has the value for NaN in the piece before its first;
// a map with no pieces leaves its row as it is.
template <typename T>
__global__ void __launch_bounds__(THREADS)
piecewise(const long long* __restrict__ addresses, long long n_rows, const Pieces* __restrict__ maps,
          const Piece* __restrict__ pieces, T* __restrict__ out) {
    const double* column = own_column<double>(addresses);
    const Pieces map = maps[blockIdx.x];
    if (map.count == 0) return;
    for_each_row(n_rows, [&](long long row) {
        const double value = column[row];
        const Piece* piece = pieces + map.first - (value != value);
        for (int size = value == value ? map.count : 0; size > 1; size -= size / 2) {
            if (piece[size / 2].of[KNOT] <= value) piece += size / 2;
        }
        const double beyond = value - piece->of[KNOT], slope = piece->of[SLOPE];
        const double rise = beyond > 0 && slope != 0 ? slope * beyond : 0;
        out[blockIdx.x * n_rows + row] = T(piece->of[HEIGHT] + rise);
    });
}

enum Basis { COSINES, COSINES_AND_SINES, INDICATORS };
// One row of a mix. Its numbers are the origin, the stretch, the offset, and `count` factors.
struct Wave { int variable, basis, first_number, count; };

// out[wave] = that mix of its variable's first basis functions, at the nodes from `begin` on.
template <typename T>
__global__ void __launch_bounds__(THREADS)
waves(const T* __restrict__ angles, long long n_nodes, long long begin, long long n_rows,
      const Wave* __restrict__ list, const float* __restrict__ numbers, float* __restrict__ out) {
    constexpr float INVERSE_PI = 0.31830988618379067154f, ROOT_TWO = 1.41421356237309504880f;
    const Wave wave = list[blockIdx.x];
    const float* own = numbers + wave.first_number;
    const float origin = own[0], stretch = own[1], offset = own[2], *factors = own + 3;
    for_each_row(n_rows, [&](long long row) {
        const float t = (float(angles[wave.variable * n_nodes + begin + row]) - origin) * stretch;
        float sum = 0;
        if (wave.basis == INDICATORS) {
            if (t < wave.count) sum = factors[int(t)];
        } else {
            const bool paired = wave.basis == COSINES_AND_SINES;
            float turn_sin, turn_cos;
            sincospif(t * INVERSE_PI, &turn_sin, &turn_cos);
            float sine = turn_sin, cosine = turn_cos;
            for (int k = 0; k < wave.count; ++k) {
                const bool is_sine = paired && k % 2 == 1;
                sum += factors[k] * (is_sine ? sine : cosine);
                if (is_sine || !paired) {
                    const float next = cosine * turn_cos - sine * turn_sin;
                    sine = sine * turn_cos + cosine * turn_sin;
                    cosine = next;
                }
            }
            if (!paired) sum *= ROOT_TWO;
        }
        out[blockIdx.x * n_rows + row] = sum - offset;
    });
}
