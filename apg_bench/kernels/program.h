// A compiled function of sixteen envs, as compiler/program.py describes it.

typedef void (*Pass)(const void* constants, const T* in, const T* d_out, T* out, T* tape, int live_lanes);

struct Program {
    Pass forward, backward;
    const void* constants;
    int inputs, outputs, d_inputs, d_outputs, tape;
};

struct Application {
    const Program* program;
    const float *inputs, *d_outputs;  // [env, number]. With `d_outputs`, the results are the inputs' gradients.
    float *results, *work;
    int envs;
};

KERNEL apply_program(const Application& a) {
    const NoSubnormals fast;
    const Program& p = *a.program;
    Arena arena{a.work};
    T *in = arena.lanes(p.inputs), *out = arena.lanes(p.outputs), *d_in = arena.lanes(p.d_inputs);
    T *d_out = arena.lanes(p.d_outputs), *tape = arena.lanes(p.tape);
    for (long first = 0; first < a.envs; first += LANES) {
        const int count = least(LANES, a.envs - first);
        const auto read = [&](const float* rows, int size, T* lanes) {
            if (count < LANES) clear((float*)lanes, size * LANES);
            transpose(rows + first * size, size, count, size, (float*)lanes, LANES);
        };
        read(a.inputs, p.inputs, in);
        p.forward(p.constants, in, nullptr, out, tape, count);
        if (a.d_outputs) read(a.d_outputs, p.d_outputs, d_out), p.backward(p.constants, in, d_out, d_in, tape, count);
        const int size = a.d_outputs ? p.d_inputs : p.outputs;
        transpose((float*)(a.d_outputs ? d_in : out), LANES, size, count, a.results + first * size, size);
    }
}

// A task written in Warp stands behind the same two passes: they call the entries of its kernels.
typedef void (*Entry)(const void* bounds, const void* arguments);

struct WarpCall {
    Entry forward, backward;
    const void *bounds, *arguments;  // The arguments begin with the three addresses and the number of envs.
    int size;
};

static void call_warp(Entry entry, const WarpCall& call, const T* in, const T* d_out, T* out, long live_lanes) {
    long* arguments = (long*)__builtin_alloca(call.size);
    __builtin_memcpy(arguments, call.arguments, call.size);
    arguments[0] = (long)in, arguments[1] = (long)d_out, arguments[2] = (long)out, arguments[3] = live_lanes;
    entry(call.bounds, arguments);
}
extern "C" void warp_forward(const WarpCall& call, const T* in, const T* d_out, T* out, T*, int live_lanes) {
    call_warp(call.forward, call, in, d_out, out, live_lanes);
}
extern "C" void warp_backward(const WarpCall& call, const T* in, const T* d_out, T* out, T*, int live_lanes) {
    call_warp(call.backward, call, in, d_out, out, live_lanes);
}
