// What NVRTC has built in, so that a kernel's source compiles for a CPU too.

#define __global__
#define __launch_bounds__(...)
struct Index {
    int x;
};
static Index blockIdx, threadIdx;
extern "C" float fabsf(float), floorf(float), rintf(float), sqrtf(float), expf(float), logf(float), sinf(float),
    cosf(float), tanhf(float), erff(float), powf(float, float), atan2f(float, float);

extern "C" void kernel(int, const float*, const float*, const float*, float*, float*, float*);
extern "C" void launch(int blocks, int threads, int envs, float* a, float* b, float* c, float* d, float* e, float* f) {
    for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x)
        for (threadIdx.x = 0; threadIdx.x < threads; ++threadIdx.x) kernel(envs, a, b, c, d, e, f);
}
