// Direct products with the real matrix B of a grouped transform, for every basis and order.
//
// The host (anova_gpu/backends/cuda/stages.py) cuts the work into *stages*. A block fills a table
// in shared memory with the stage's *segments*, each WIDTH consecutive waves of one variable at
// NODES nodes, and then works through the stage's *tiles*. A tile is STRIPS x WIDTH basis
// functions: STRIPS products of table rows (the left factors) times one segment (the right one).
// Several series may follow each other, as *parts*. Each has its own stages and its own values.
//
// No kernel uses atomics, so results repeat to the last bit. The host defines NODES, THREADS,
// WIDTH, STRIPS, SEGMENTS, ROW_PITCH and SEGMENT_PITCH; both pitches are odd, so that threads on
// different rows meet different banks.

// There the float64 adjoint would spill within the 128 registers that two resident blocks allow.
#if __CUDA_ARCH__ >= 1000
constexpr bool IS_BLACKWELL = true;
#else
constexpr bool IS_BLACKWELL = false;
#endif

constexpr int WARPS = THREADS / NODES;
constexpr int TABLE = SEGMENTS * SEGMENT_PITCH;
static_assert(STRIPS * THREADS <= TABLE, "reductions reuse the table");
static_assert(WIDTH * STRIPS % NODES == 0, "a tile's places fill whole warps");

enum Wave { ONES = -1, COSINES, COSINES_AND_SINES, INDICATORS };

struct Stage { int first_segment, segments, first_tile, tiles, part; };
struct Segment { int variable, frequency, wave; };
struct Tile { int right, width, depth, first_left; };  // `right` is an offset into the table
template <typename T> struct alignas(16) PerStrip { T of[STRIPS]; };  // read in 128-bit loads

__device__ inline void half_turns(float t, float* sine, float* cosine) { sincospif(t, sine, cosine); }
__device__ inline void half_turns(double t, double* sine, double* cosine) { sincospi(t, sine, cosine); }

// The sine and cosine of frequency * angle. The phase is carried in two parts and reduced exactly,
// so that a high frequency adds no error to that of the stored angle.
template <typename T>
__device__ inline void wave_at(T angle, int frequency, T* sine, T* cosine) {
    constexpr double INVERSE_PI = 0.31830988618379067154;
    constexpr T HIGH = T(INVERSE_PI), LOW = T(INVERSE_PI - double(HIGH));
    const T k = T(frequency), turns = angle * HIGH, phase = k * turns;
    const T rest = fma(k, fma(angle, LOW, fma(angle, HIGH, -turns)), fma(k, turns, -phase));
    half_turns(fma(T(-2), rint(T(0.5) * phase), phase) + rest, sine, cosine);
}

// A warp takes one segment at a time and a lane one node, so the angles are read coalesced.
// Nodes from `end` on get the angle 0: every entry of the table is finite.
template <typename T>
__device__ inline void tabulate(T (&table)[TABLE], const T* __restrict__ angles, long long n_nodes,
                                long long first_node, long long end,
                                const Segment* __restrict__ segments, Stage stage) {
    const int lane = threadIdx.x % NODES;
    const long long node = first_node + lane;
#pragma unroll 1
    for (int s = threadIdx.x / NODES; s < stage.segments; s += WARPS) {
        const Segment segment = segments[stage.first_segment + s];
        if (segment.wave == INDICATORS) {
            const int level = node < end ? int(angles[segment.variable * n_nodes + node]) : 0;
#pragma unroll
            for (int row = 0; row < WIDTH; ++row) {
                table[s * SEGMENT_PITCH + row * ROW_PITCH + lane] = level + 1 == segment.frequency + row;
            }
            continue;
        }
        T turn_sin = 0, turn_cos = 1, sine = 0, cosine = 1;
        if (segment.wave != ONES) {
            const T angle = node < end ? angles[segment.variable * n_nodes + node] : T(0);
            wave_at(angle, 1, &turn_sin, &turn_cos);
            sine = turn_sin, cosine = turn_cos;
            if (segment.frequency > 1) wave_at(angle, segment.frequency, &sine, &cosine);
            if (segment.wave == COSINES) {
                sine *= T(1.41421356237309504880), cosine *= T(1.41421356237309504880);
            }
        }
        const bool paired = segment.wave == COSINES_AND_SINES;
#pragma unroll
        for (int row = 0; row < WIDTH; ++row) {
            const bool is_sine = paired && row % 2 == 1;
            table[s * SEGMENT_PITCH + row * ROW_PITCH + lane] = is_sine ? sine : cosine;
            if (is_sine || !paired) {
                const T next = cosine * turn_cos - sine * turn_sin;
                sine = sine * turn_cos + cosine * turn_sin;
                cosine = next;
            }
        }
    }
}

// Multiplies `product` by the tile's left factors from number `first` on, at one node.
template <typename T>
__device__ inline void times_left(T (&product)[STRIPS], const T (&table)[TABLE],
                                  const PerStrip<int>* __restrict__ lefts, Tile tile, int first,
                                  int lane) {
#pragma unroll 1
    for (int factor = first; factor < tile.depth; ++factor) {
        const PerStrip<int> rows = lefts[tile.first_left + factor];
#pragma unroll
        for (int strip = 0; strip < STRIPS; ++strip) product[strip] *= table[rows.of[strip] + lane];
    }
}

// Puts the coefficients in the tiles' places. `sources` names each place's coefficient, or has `size`
// for padding. Grid: (groups of places, vectors).
template <typename T>
__global__ void __launch_bounds__(THREADS)
pack(const int* __restrict__ sources, long long n_tiles, int size,
     const double* __restrict__ coefficients, T* __restrict__ packed) {
    const long long n_places = n_tiles * WIDTH * STRIPS;
    const long long place = (long long)blockIdx.x * THREADS + threadIdx.x;
    if (place >= n_places) return;
    const int source = sources[place];
    const double value = source < size ? coefficients[(long long)blockIdx.y * size + source] : 0;
    packed[blockIdx.y * n_places + place] = T(value);
}

// values = B c. Grid: (groups of NODES nodes, vectors, parts). A lane keeps its node and the warps
// share the tiles, so a warp reads each coefficient as one broadcast and the table without conflicts.
template <typename T>
__global__ void __launch_bounds__(THREADS, 2)
forward(const T* __restrict__ angles, long long n_nodes, const Stage* __restrict__ stages,
        const Segment* __restrict__ segments, const Tile* __restrict__ tiles,
        const PerStrip<int>* __restrict__ lefts, const int* __restrict__ first_stages,
        long long n_tiles, const PerStrip<T>* __restrict__ coefficients, T* __restrict__ values) {
    __shared__ T table[TABLE];
    const int lane = threadIdx.x % NODES, warp = threadIdx.x / NODES;
    const long long first_node = (long long)blockIdx.x * NODES;
    coefficients += blockIdx.y * n_tiles * WIDTH;
    T total = 0;
    for (int s = first_stages[blockIdx.z]; s < first_stages[blockIdx.z + 1]; ++s) {
        const Stage stage = stages[s];
        tabulate(table, angles, n_nodes, first_node, n_nodes, segments, stage);
        __syncthreads();
        T subtotal = 0;
        for (int t = stage.first_tile + warp; t < stage.first_tile + stage.tiles; t += WARPS) {
            const Tile tile = tiles[t];
            T sums[STRIPS] = {};
#pragma unroll
            for (int k = 0; k < WIDTH; ++k) {
                if (k == 1 && tile.width == 1) break;  // main effects
                const T right = table[tile.right + k * ROW_PITCH + lane];
                const PerStrip<T> c = coefficients[(long long)t * WIDTH + k];
#pragma unroll
                for (int strip = 0; strip < STRIPS; ++strip) sums[strip] += c.of[strip] * right;
            }
            times_left(sums, table, lefts, tile, 0, lane);
#pragma unroll
            for (int strip = 0; strip < STRIPS; ++strip) subtotal += sums[strip];
        }
        total += subtotal;
        __syncthreads();
    }
    table[threadIdx.x] = total;
    __syncthreads();
    if (warp == 0 && first_node + lane < n_nodes) {
        for (int other = 1; other < WARPS; ++other) total += table[other * NODES + lane];
        values[((long long)blockIdx.y * gridDim.z + blockIdx.z) * n_nodes + first_node + lane] = total;
    }
}

// Adds the teams' sums for each tile of the stage to the block's own float64 partial sums, which
// are laid out (WIDTH, STRIPS, tiles) so that neighbouring threads write neighbouring addresses.
template <typename T>
__device__ inline void flush(T (&sums)[WIDTH][STRIPS], T (&scratch)[TABLE], Stage stage, int teams,
                             long long n_tiles, double* __restrict__ partials) {
#pragma unroll
    for (int k = 0; k < WIDTH; ++k) {
#pragma unroll
        for (int strip = 0; strip < STRIPS; ++strip) {
            scratch[strip * THREADS + threadIdx.x] = sums[k][strip];
            sums[k][strip] = 0;
        }
        __syncthreads();
#pragma unroll 1
        for (int i = threadIdx.x; i < STRIPS * stage.tiles; i += THREADS) {
            const int strip = i / stage.tiles, tile = i % stage.tiles;
            T sum = 0;
#pragma unroll 1
            for (int team = 0; team < teams; ++team) {
                sum += scratch[strip * THREADS + team * stage.tiles + tile];
            }
            partials[(k * STRIPS + strip) * n_tiles + stage.first_tile + tile] += sum;
        }
        __syncthreads();
    }
}

// partials += B^T (weights * values), where `weights` may be null. Grid: (stages, chunks of nodes,
// vectors). A thread keeps one tile's sums in registers. If a stage has few tiles, several teams
// of threads take the same tiles and share the nodes.
template <typename T>
__global__ void __launch_bounds__(THREADS, sizeof(T) == 8 && IS_BLACKWELL ? 1 : 2)
adjoint(const T* __restrict__ angles, long long n_nodes, const Stage* __restrict__ stages,
        const Segment* __restrict__ segments, const Tile* __restrict__ tiles,
        const PerStrip<int>* __restrict__ lefts, long long chunk_nodes, long long n_tiles, int n_parts,
        const T* __restrict__ values, const T* __restrict__ weights, double* __restrict__ partials) {
    // A float32 sum runs over at most this many steps, whatever the number of nodes.
    constexpr int STEPS_PER_FLUSH = sizeof(T) == 4 ? 8 : 128;
    __shared__ T table[TABLE];
    __shared__ T scales[NODES];
    const Stage stage = stages[blockIdx.x];
    const int teams = THREADS / stage.tiles < NODES ? THREADS / stage.tiles : NODES;
    const int team = threadIdx.x / stage.tiles;
    const Tile tile = tiles[stage.first_tile + threadIdx.x % stage.tiles];
    const PerStrip<int> first_left = lefts[tile.first_left];
    const long long begin = blockIdx.y * chunk_nodes;
    const long long end = begin + chunk_nodes < n_nodes ? begin + chunk_nodes : n_nodes;
    values += ((long long)blockIdx.z * n_parts + stage.part) * n_nodes;

    T sums[WIDTH][STRIPS] = {};
    for (long long first_node = begin; first_node < end; first_node += NODES) {
        tabulate(table, angles, n_nodes, first_node, end, segments, stage);
        if (threadIdx.x < NODES) {
            const long long node = first_node + threadIdx.x;
            const T value = node < end ? values[node] : T(0);
            scales[threadIdx.x] = node < end && weights ? value * weights[node] : value;
        }
        __syncthreads();
#pragma unroll 1
        for (int lane = team < teams ? team : NODES; lane < NODES; lane += teams) {
            T left[STRIPS];
#pragma unroll
            for (int strip = 0; strip < STRIPS; ++strip) {
                left[strip] = scales[lane] * table[first_left.of[strip] + lane];
            }
            times_left(left, table, lefts, tile, 1, lane);
#pragma unroll
            for (int k = 0; k < WIDTH; ++k) {
                if (k == 1 && tile.width == 1) break;
                const T right = table[tile.right + k * ROW_PITCH + lane];
#pragma unroll
                for (int strip = 0; strip < STRIPS; ++strip) sums[k][strip] += left[strip] * right;
            }
        }
        __syncthreads();
        if ((first_node / NODES + 1) % STEPS_PER_FLUSH == 0 || first_node + NODES >= end) {
            const long long own = (long long)blockIdx.z * gridDim.y + blockIdx.y;
            flush(sums, table, stage, teams, n_tiles, partials + own * n_tiles * WIDTH * STRIPS);
        }
    }
}

// Adds the chunks' partial sums, and gives each total to its coefficient. Grid: (groups of NODES
// partial sums, vectors). The warps share the chunks. T is that of the product, and has no effect.
template <typename T>
__global__ void __launch_bounds__(THREADS)
collect(const int* __restrict__ sources, long long n_tiles, int size, int n_chunks,
        const double* __restrict__ partials, double* __restrict__ sums) {
    __shared__ double by_thread[THREADS];
    const int lane = threadIdx.x % NODES, warp = threadIdx.x / NODES;
    const long long n_places = n_tiles * WIDTH * STRIPS, at = (long long)blockIdx.x * NODES + lane;
    double total = 0;
    for (int chunk = warp; chunk < n_chunks; chunk += WARPS) {
        total += partials[((long long)blockIdx.y * n_chunks + chunk) * n_places + at];
    }
    by_thread[threadIdx.x] = total;
    __syncthreads();
    if (warp > 0) return;
    for (int other = 1; other < WARPS; ++other) total += by_thread[other * NODES + lane];
    const int source = sources[at % n_tiles * WIDTH * STRIPS + at / n_tiles];
    if (source < size) sums[(long long)blockIdx.y * size + source] = total;
}

// out = the transpose of rows begin..end of B. Grid: (stages, any number of groups of nodes).
// `targets` gives the row of `out` for each place in a tile, or `size` for padding.
template <typename T>
__global__ void __launch_bounds__(THREADS, 2)
dense_block(const T* __restrict__ angles, long long n_nodes, const Stage* __restrict__ stages,
            const Segment* __restrict__ segments, const Tile* __restrict__ tiles,
            const PerStrip<int>* __restrict__ lefts, long long begin, long long end, int size,
            const PerStrip<int>* __restrict__ targets, T* __restrict__ out) {
    __shared__ T table[TABLE];
    const int lane = threadIdx.x % NODES, warp = threadIdx.x / NODES;
    const Stage stage = stages[blockIdx.x];
    for (long long first_node = begin + (long long)blockIdx.y * NODES; first_node < end;
         first_node += (long long)gridDim.y * NODES) {
        tabulate(table, angles, n_nodes, first_node, end, segments, stage);
        __syncthreads();
        const long long node = first_node + lane;
        for (int t = warp; t < stage.tiles && node < end; t += WARPS) {
            const Tile tile = tiles[stage.first_tile + t];
            T left[STRIPS];
#pragma unroll
            for (int strip = 0; strip < STRIPS; ++strip) left[strip] = 1;
            times_left(left, table, lefts, tile, 0, lane);
            for (int k = 0; k < tile.width; ++k) {
                const T right = table[tile.right + k * ROW_PITCH + lane];
                const PerStrip<int> rows = targets[(long long)(stage.first_tile + t) * WIDTH + k];
#pragma unroll
                for (int strip = 0; strip < STRIPS; ++strip) {
                    if (rows.of[strip] < size) {
                        out[rows.of[strip] * (end - begin) + node - begin] = left[strip] * right;
                    }
                }
            }
        }
        __syncthreads();
    }
}
