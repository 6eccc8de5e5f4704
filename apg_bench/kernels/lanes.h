// Sixteen floats at a time, and the operations of the compiler's graph on them.
// Clang splits the vector for a processor with narrower registers.

constexpr int LANES = 16;
typedef float T __attribute__((vector_size(4 * LANES), may_alias));
typedef int Bits __attribute__((vector_size(4 * LANES), may_alias));
#define INLINE static inline __attribute__((always_inline))
#define KERNEL extern "C" void

extern "C" float erff(float), powf(float, float), atan2f(float, float);

INLINE T splat(float x) { return x - T{}; }
INLINE T op_lt(T a, T b) { return a < b ? splat(1) : T{}; }
INLINE T op_le(T a, T b) { return a <= b ? splat(1) : T{}; }
INLINE T op_eq(T a, T b) { return a == b ? splat(1) : T{}; }
INLINE T op_where(T condition, T a, T b) { return condition != 0 ? a : b; }
INLINE T op_min(T a, T b) { return (a < b) | (a != a) ? a : b; }
INLINE T op_max(T a, T b) { return (a > b) | (a != a) ? a : b; }
INLINE T op_abs(T x) { return __builtin_elementwise_abs(x); }
INLINE T op_floor(T x) { return __builtin_elementwise_floor(x); }
INLINE T op_round(T x) { return __builtin_elementwise_roundeven(x); }
INLINE T op_sqrt(T x) { return __builtin_elementwise_sqrt(x); }

// The index is in range.
INLINE T op_lookup(const float* table, T index) {
    const Bits places = __builtin_convertvector(index, Bits);
    T y;
    for (int i = 0; i < LANES; ++i) y[i] = table[places[i]];
    return y;
}

// True in the lanes below `count`.
INLINE Bits first_lanes(int count) { return Bits{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15} < count; }
INLINE bool any_lane(T flags, int live) { return __builtin_reduce_or((flags != 0) & first_lanes(live)); }
INLINE float first_lane(T x) { return x[0]; }

// Where a program keeps its numbers.
typedef T* Slots;
typedef T* __restrict Frame;
#define LAST_PARAMETER int live
#define FRAME(name, size) T name[size]

// For native functions, which compiler/native.py describes.
#define ON_HOST
#define CALLABLE
#define FUNCTION inline __attribute__((always_inline))
#define TABLE static const
#define SCRATCH(size) 0
typedef void (*NativePass)(void* host, T* in, T* d_out, T* out, T* kept, T* scratch, int live);
struct NativeEntries {
    NativePass backward, forward;
    void* host;
};
#define NATIVE(number, pass, ...) ((NativeEntries*)p)[-1 - number].pass(((NativeEntries*)p)[-1 - number].host, __VA_ARGS__)

// A NaN stays one.
INLINE T clamped(T x, float low, float high) {
    x = splat(low) > x ? splat(low) : x;
    return splat(high) < x ? splat(high) : x;
}

// e^x = 2^k e^r for a small r, by Taylor's series. Below the normal floats it is zero.
INLINE T op_exp(T x) {
    const T k = op_round(clamped(x, -87.7f, 88.7f) * 1.44269504f);
    const T r = x - k * 0.693359375f + k * 2.12194440e-4f;
    const T tail = 1.f / 6 + r * (1.f / 24 + r * (1.f / 120 + r * (1.f / 720 + r * (1.f / 5040))));
    const T power = (T)((__builtin_convertvector(k, Bits) + 127) << 23);
    return x < -87.3f ? T{} : (1 + r * (1 + r * (0.5f + r * tail))) * power;
}

// x = 2^k m for an m near 1, and log m = 2 atanh((m - 1) / (m + 1)).
INLINE T op_log(T x) {
    const Bits k = ((Bits)x - 0x3f3504f3) >> 23;
    const T m = (T)((Bits)x - (k << 23)), z = (m - 1) / (m + 1), s = z * z;
    const T series = 2 * z * (1 + s * (1.f / 3 + s * (1.f / 5 + s * (1.f / 7 + s * (1.f / 9)))));
    const T value = series + __builtin_convertvector(k, T) * 0.693147181f;
    const T special = x == 0 ? splat(-__builtin_inff()) : x < 0 ? splat(__builtin_nanf("")) : x;
    return (x > 0) & (x < __builtin_inff()) ? value : special;
}

// sin(x + quarters * pi / 2). Three pieces of pi / 2 keep the reduction exact for angles up to about 100,000.
INLINE T shifted_sine(T x, int quarters) {
    const T k = op_round(x * 0.636619772f);
    const T r = clamped(x - k * 1.5703125f - k * 4.83751297e-4f - k * 7.54978995e-8f, -1, 1), s = r * r;
    const T sine = r + r * s * (-1.f / 6 + s * (1.f / 120 + s * (-1.f / 5040 + s * (1.f / 362880))));
    const T cosine = 1 + s * (-0.5f + s * (1.f / 24 + s * (-1.f / 720 + s * (1.f / 40320 - s * (1.f / 3628800)))));
    const Bits quadrant = __builtin_convertvector(clamped(k, -1e9f, 1e9f), Bits) + quarters;
    const T value = (quadrant & 1) != 0 ? cosine : sine;
    return (quadrant & 2) != 0 ? -value : value;
}
INLINE T op_sin(T x) { return shifted_sine(x, 0); }
INLINE T op_cos(T x) { return shifted_sine(x, 1); }

// A minimax rational fit on [-8.3, 8.3], exact to float32 rounding.
INLINE T op_tanh(T x) {
    x = clamped(x, -8.3f, 8.3f);
    const T s = x * x;
    const T odd = (((1.471140360e-8f * s + 2.155529368e-5f) * s + 3.552084356e-3f) * s + 1.342835419e-1f) * s + 1.0f;
    const T even = (((8.321281631e-7f * s + 3.378664432e-4f) * s + 2.609112727e-2f) * s + 4.676168184e-1f) * s + 1.0f;
    return x * odd / even;
}

// Rare in a step, so the C library computes them, one env at a time.
#define EACH_LANE(value)                          \
    T y;                                          \
    for (int i = 0; i < LANES; ++i) y[i] = value; \
    return y
INLINE T op_erf(T x) { EACH_LANE(erff(x[i])); }
INLINE T op_pow(T a, T b) { EACH_LANE(powf(a[i], b[i])); }
INLINE T op_atan2(T a, T b) { EACH_LANE(atan2f(a[i], b[i])); }
