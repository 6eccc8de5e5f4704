// Matrix products and element-wise loops of fixed size: on SIMD registers for a CPU, plain floats for CUDA.

#if defined(__CUDACC__)
typedef float Lane;
constexpr int TILE_LANES = 16;
#else
#pragma STDC FP_CONTRACT ON  // Fused multiply-adds, which Warp leaves off.
#if defined(__AVX512F__)
typedef float Lane __attribute__((vector_size(64), aligned(4), may_alias));
constexpr int TILE_LANES = 4;  // With four rows, the sums fill half of the registers.
#else
typedef float Lane __attribute__((vector_size(32), aligned(4), may_alias));
constexpr int TILE_LANES = 2;
#endif
inline Lane square_root(Lane x) { return __builtin_elementwise_sqrt(x); }
inline float sum_of(Lane x) {
    typedef float Quad __attribute__((vector_size(16)));
    Quad sums = __builtin_shufflevector(x, x, 0, 1, 2, 3) + __builtin_shufflevector(x, x, 4, 5, 6, 7);
#if defined(__AVX512F__)
    sums += __builtin_shufflevector(x, x, 8, 9, 10, 11) + __builtin_shufflevector(x, x, 12, 13, 14, 15);
#endif
    return (sums[0] + sums[2]) + (sums[1] + sums[3]);
}
#endif
CUDA_CALLABLE inline float square_root(float x) { return sqrtf(x); }
CUDA_CALLABLE inline float sum_of(float x) { return x; }
constexpr int LANE = sizeof(Lane) / sizeof(float);

// `at(p)` is the lane, or the single float, at p[index].
// These are no template, because a template argument would lose Lane's permission to be unaligned.
struct LaneAt {
    using Value = Lane;
    int index;
    CUDA_CALLABLE Lane& operator()(const float* p) const { return *(Lane*)(p + index); }
};
struct FloatAt {
    using Value = float;
    int index;
    CUDA_CALLABLE float& operator()(const float* p) const { return *(float*)(p + index); }
};

// Call `body(at)` for positions that cover N floats.
template <int N, typename Body> CUDA_CALLABLE inline void each(Body body) {
    for (int i = 0; i + LANE <= N; i += LANE) body(LaneAt{i});
    for (int i = N - N % LANE; i < N; ++i) body(FloatAt{i});
}

template <int N> CUDA_CALLABLE inline float dot_product(const float* a, const float* b) {
    Lane sums = {};
    float total = 0;
    for (int i = 0; i + LANE <= N; i += LANE) sums += *(const Lane*)(a + i) * *(const Lane*)(b + i);
    for (int i = N - N % LANE; i < N; ++i) total += a[i] * b[i];
    return total + sum_of(sums);
}

// A minimax rational fit on [-8.3, 8.3], exact to float32 rounding. Unlike the library's tanh, it vectorises.
template <typename T> CUDA_CALLABLE inline T fast_tanh(T x) {
    const T limit = T{} + 8.3f;
    x = x > limit ? limit : x;
    x = x < -limit ? -limit : x;
    const T s = x * x;
    const T odd = (((1.471140360e-8f * s + 2.155529368e-5f) * s + 3.552084356e-3f) * s + 1.342835419e-1f) * s + 1.0f;
    const T even = (((8.321281631e-7f * s + 3.378664432e-4f) * s + 2.609112727e-2f) * s + 4.676168184e-1f) * s + 1.0f;
    return x * odd / even;
}

// C = A B, or C += A B, for A [M, K] and B [K, N]. The other parameters are strides, so A may be transposed.
template <int M, int K, int N, int A_ROW, int A_COLUMN, int B_ROW, int C_ROW, bool ADD> struct Product {
    CUDA_CALLABLE static void apply(const float* a, const float* b, float* c) {
        for (int m = 0; m + 4 <= M; m += 4) strip<4>(a + m * A_ROW, b, c + m * C_ROW);
        if constexpr (M % 4 > 0) strip<M % 4>(a + (M - M % 4) * A_ROW, b, c + (M - M % 4) * C_ROW);
    }

    template <int ROWS> CUDA_CALLABLE static void strip(const float* a, const float* b, float* c) {
        constexpr int STEP = TILE_LANES * LANE, TILED = N - N % STEP, LANED = N - N % LANE;
        for (int n = 0; n < TILED; n += STEP) tile<ROWS, TILE_LANES, LaneAt>(a, b + n, c + n);
        if constexpr (LANED > TILED) tile<ROWS, (LANED - TILED) / LANE, LaneAt>(a, b + TILED, c + TILED);
        if constexpr (N > LANED) tile<ROWS, N - LANED, FloatAt>(a, b + LANED, c + LANED);
    }

    // The sums stay in registers, and each piece of B that is loaded serves every row.
    template <int ROWS, int COLUMNS, typename At>
    CUDA_CALLABLE static void tile(const float* a, const float* b, float* c) {
        // A narrow tile would wait on its few sums, so it has several sets of them, which take turns.
        constexpr int SUMS = ROWS * COLUMNS, SETS = SUMS <= 4 && K % 2 == 0 ? 2 : 1;
        typename At::Value sums[SETS * SUMS] = {};
        constexpr int STEP = sizeof(sums[0]) / sizeof(float);
#pragma unroll 2
        for (int first = 0; first < K; first += SETS) {
#pragma unroll
            for (int j = 0; j < SETS * SUMS; ++j) {
                const int i = j % SUMS, k = first + j / SUMS;
                sums[j] += a[i / COLUMNS * A_ROW + k * A_COLUMN] * At{i % COLUMNS * STEP}(b + k * B_ROW);
            }
        }
#pragma unroll
        for (int i = 0; i < SUMS; ++i) {
            const At at{i / COLUMNS * C_ROW + i % COLUMNS * STEP};
            if constexpr (SETS == 2) sums[i] += sums[SUMS + i];
            at(c) = ADD ? at(c) + sums[i] : sums[i];
        }
    }
};
