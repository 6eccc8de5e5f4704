// The graph's operations on one env's floats. kernels/lanes.h has them for a vector of envs.

typedef float T;
#ifndef CUDA_CALLABLE
#define CUDA_CALLABLE  // Only Warp needs it.
#endif
#define ENTRY CUDA_CALLABLE static
#define PART CUDA_CALLABLE static __attribute__((noinline))
#define OPERATION CUDA_CALLABLE static inline T

OPERATION splat(float x) { return x; }
OPERATION op_lt(T a, T b) { return a < b; }
OPERATION op_le(T a, T b) { return a <= b; }
OPERATION op_eq(T a, T b) { return a == b; }
OPERATION op_where(T condition, T a, T b) { return condition != 0 ? a : b; }
OPERATION op_min(T a, T b) { return a < b || a != a ? a : b; }
OPERATION op_max(T a, T b) { return a > b || a != a ? a : b; }
OPERATION op_abs(T x) { return fabsf(x); }
OPERATION op_floor(T x) { return floorf(x); }
OPERATION op_round(T x) { return rintf(x); }
OPERATION op_sqrt(T x) { return sqrtf(x); }
OPERATION op_exp(T x) { return expf(x); }
OPERATION op_log(T x) { return logf(x); }
OPERATION op_sin(T x) { return sinf(x); }
OPERATION op_cos(T x) { return cosf(x); }
OPERATION op_tanh(T x) { return tanhf(x); }
OPERATION op_erf(T x) { return erff(x); }
OPERATION op_pow(T a, T b) { return powf(a, b); }
OPERATION op_atan2(T y, T x) { return atan2f(y, x); }
OPERATION op_lookup(const float* table, T index) { return table[(int)index]; }
OPERATION any_lane(T flag, int) { return flag != 0; }
OPERATION first_lane(T x) { return x; }

// For native functions, which native.py describes.
constexpr int LANES = 1;
#define CALLABLE CUDA_CALLABLE __attribute__((noinline))
#define FUNCTION CUDA_CALLABLE inline
#define SCRATCH(size) size
#define NATIVE(number, pass, ...) native##number::pass(nullptr, __VA_ARGS__)
#if defined(__CUDACC__) || defined(__CUDACC_RTC__)
#define TABLE static __device__ const
#else
#define TABLE static const
#endif
