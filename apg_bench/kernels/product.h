// Matrix products for a few rows, and the small tools that all kernels share.

INLINE T& at(const float* p) { return *(T*)p; }  // For aligned addresses; `load` and `store` take any.
INLINE int least(int a, int b) { return a < b ? a : b; }
INLINE int rounded_up(int count, int unit) { return (count + unit - 1) / unit * unit; }
INLINE bool is_finite(double x) { return x - x == 0; }

INLINE float sum_of(T x) {
    const auto eight = __builtin_shufflevector(x, x, 0, 1, 2, 3, 4, 5, 6, 7) +
                       __builtin_shufflevector(x, x, 8, 9, 10, 11, 12, 13, 14, 15);
    const auto four =
        __builtin_shufflevector(eight, eight, 0, 1, 2, 3) + __builtin_shufflevector(eight, eight, 4, 5, 6, 7);
    return (four[0] + four[2]) + (four[1] + four[3]);
}

// Up to sixteen floats, touching nothing beyond them.
#if defined(__AVX512F__)
INLINE unsigned short lane_mask(int count) { return (1u << least(count, LANES)) - 1; }
INLINE T load(const float* p, int count) { return __builtin_ia32_loadups512_mask(p, T{}, lane_mask(count)); }
INLINE void store(float* p, T x, int count) { __builtin_ia32_storeups512_mask(p, x, lane_mask(count)); }
#else
INLINE T load(const float* p, int count) {
    T x = {};
    if (count >= LANES) __builtin_memcpy(&x, p, sizeof x);
    else
        for (int i = 0; i < count; ++i) x[i] = p[i];
    return x;
}
INLINE void store(float* p, T x, int count) {
    if (count >= LANES) __builtin_memcpy(p, &x, sizeof x);
    else
        for (int i = 0; i < count; ++i) p[i] = x[i];
}
#endif

INLINE void copy(float* to, const float* from, int count) {
    int i = 0;
#pragma clang loop unroll(disable)
    for (; i + LANES <= count; i += LANES) store(to + i, load(from + i, LANES), LANES);
    if (i < count) store(to + i, load(from + i, count - i), count - i);
}
// Ask for memory that is needed soon, so that it arrives while other work is done.
INLINE void fetch(const void* from, long floats) {
    for (long i = 0; from && i < floats; i += LANES) __builtin_prefetch((const float*)from + i, 0, 2);
}
INLINE void clear(float* to, long count) { __builtin_memset(to, 0, count * sizeof(float)); }

// Each pass interleaves the upper half of the rows with the lower, and four of them transpose the block.
INLINE void turn_over(T (&block)[LANES]) {
#pragma unroll
    for (int pass = 0; pass < 4; ++pass) {
        T mixed[LANES];
#pragma unroll
        for (int k = 0; k < 8; ++k) {
            const T a = block[k], b = block[k + 8];
            mixed[2 * k] = __builtin_shufflevector(a, b, 0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23);
            mixed[2 * k + 1] =
                __builtin_shufflevector(a, b, 8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31);
        }
#pragma unroll
        for (int k = 0; k < LANES; ++k) block[k] = mixed[k];
    }
}

// Left to itself, Clang works out a block's addresses in vector registers, which takes longer than moving the block.
template <typename Pointer> INLINE void step_on(Pointer& pointer, long stride) {
    pointer += stride;
    asm("" : "+r"(pointer));
}

// Up to sixteen by sixteen.
static void transpose_block(const float* from, long from_stride, int rows, int columns, float* to, long to_stride) {
    if (rows * columns <= 32) {
        for (int column = 0; column < columns; ++column, to += to_stride) {
            const float* source = from + column;
#pragma unroll
            for (int row = 0; row < LANES; ++row) {
                if (row == rows) break;
                to[row] = *source;
                step_on(source, from_stride);
            }
        }
        return;
    }
    T block[LANES];
#pragma unroll
    for (int k = 0; k < LANES; ++k) {
        block[k] = load(from, columns);
        step_on(from, k + 1 < rows ? from_stride : 0);
    }
    turn_over(block);
#pragma unroll
    for (int k = 0; k < LANES; ++k) {
        if (k == columns) break;
        store(to, block[k], rows);
        step_on(to, to_stride);
    }
}

// to[j][i] = from[i][j], for i below `rows` and j below `columns`.
INLINE void transpose(const float* from, long from_stride, int rows, int columns, float* to, long to_stride) {
    for (int i = 0; i < rows; i += LANES)
        for (int j = 0; j < columns; j += LANES)
            transpose_block(from + i * from_stride + j, from_stride, least(rows - i, LANES), least(columns - j, LANES),
                            to + j * to_stride + i, to_stride);
}

// C = A B, or C += A B, for A [m, k] and B [k, n], where n is a multiple of 16. A's two strides let it be transposed.
struct Product {
    const float *a, *b;
    float* c;
    long a_row, a_column, b_row, c_row;
    int k;
    bool adds;

#if defined(__AVX512F__)
    static constexpr int WIDEST = 4;  // With four rows, the sums fill half of the registers.
#else
    static constexpr int WIDEST = 1;
#endif

    void apply(int m, int n) const {
        for (int column = 0; column < n; column += WIDEST * LANES) switch (least(WIDEST, (n - column) / LANES)) {
                case 1: strip<1>(m, column); break;
                case 2: strip<2>(m, column); break;
                case 3: strip<3>(m, column); break;
                default: strip<4>(m, column);
            }
    }

    template <int WIDTH> void strip(int m, int column) const {
        int row = 0;
        if constexpr (2 * WIDTH <= WIDEST)  // A narrow tile would wait on its few sums.
            for (; row + 8 <= m; row += 8) tile<8, WIDTH>(row, column);
        if constexpr (WIDEST == 1)  // Twelve of AVX2's sixteen registers hold sums. Eight rows are better as two fours.
            for (; row + 6 <= m && m - row != 8; row += 6) tile<6, WIDTH>(row, column);
        for (; row + 4 <= m; row += 4) tile<4, WIDTH>(row, column);
        for (; row + 2 <= m; row += 2) tile<2, WIDTH>(row, column);
        if (row < m) tile<1, WIDTH>(row, column);
    }

    // The sums stay in registers, and each piece of B that is loaded serves every row.
    template <int ROWS, int WIDTH> __attribute__((always_inline)) void tile(int row, int column) const {
        const long down = a_row, across = a_column, next = b_row, out_row = c_row;
        const float *left = a + row * down, *right = b + column;
        float* out = c + row * out_row + column;
        T sums[ROWS * WIDTH];
#pragma unroll
        for (int i = 0; i < ROWS * WIDTH; ++i) sums[i] = adds ? at(out + i / WIDTH * out_row + i % WIDTH * LANES) : T{};
#pragma unroll 2
        for (int step = k; step > 0; --step, left += across, right += next) {
#pragma unroll
            for (int i = 0; i < ROWS * WIDTH; ++i) sums[i] += left[i / WIDTH * down] * at(right + i % WIDTH * LANES);
        }
#pragma unroll
        for (int i = 0; i < ROWS * WIDTH; ++i) at(out + i / WIDTH * out_row + i % WIDTH * LANES) = sums[i];
    }
};

// Hands out aligned pieces of a buffer. Given no buffer, it only counts.
struct Arena {
    float* base;
    long used = 0;

    float* floats(long count) {
        float* piece = (float*)((char*)base + 4 * used);
        used += (count + LANES - 1) / LANES * LANES;
        return piece;
    }
    T* lanes(long count) { return (T*)floats(count * LANES); }
};

// While one lives, subnormal floats are zero. Arithmetic on them is a hundred times slower.
struct NoSubnormals {
#if defined(__x86_64__)
    const unsigned before = __builtin_ia32_stmxcsr();
    NoSubnormals() { __builtin_ia32_ldmxcsr(before | 0x8040); }
    ~NoSubnormals() { __builtin_ia32_ldmxcsr(before); }
#endif
};
