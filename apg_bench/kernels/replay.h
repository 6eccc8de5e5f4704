// Sixteen windows of a log, through a program (state, parameters, given) -> (state, prediction).
// Each array's last dimension is the lanes.

struct Replay {
    const Program* program;
    int steps, state_size, parameter_size, cotangents;
    float* states;  // [step + 1, state]. The caller gives the first.
    const float *parameters, *given;  // [parameter] and [step, given]
    float* predictions;  // [step, channel]
    const float* d_predictions;  // [cotangent, step, channel]
    float* d_parameters;  // [cotangent, parameter], which it adds to.
    float* work;
};

struct Replayer {
    const Replay& r;
    const Program& p = *r.program;
    const int given_size = p.inputs - p.d_inputs, channels = p.outputs - r.state_size;
    Arena arena{r.work};
    T *in = arena.lanes(p.inputs), *out = arena.lanes(p.outputs), *tape = arena.lanes(p.tape);

    explicit Replayer(const Replay& r) : r(r) { move(in + r.state_size, (const T*)r.parameters, r.parameter_size); }

    static void move(T* to, const T* from, int count) {
        for (int i = 0; i < count; ++i) to[i] = from[i];
    }

    void take(long step) const {
        move(in, (const T*)r.states + step * r.state_size, r.state_size);
        move(in + p.d_inputs, (const T*)r.given + step * given_size, given_size);
        p.forward(p.constants, in, nullptr, out, tape, LANES);
    }
};

KERNEL replay_forward(const Replay& r) {
    const NoSubnormals fast;
    const Replayer player(r);
    for (long step = 0; step < r.steps; ++step) {
        player.take(step);
        player.move((T*)r.states + (step + 1) * r.state_size, player.out, r.state_size);
        player.move((T*)r.predictions + step * player.channels, player.out + r.state_size, player.channels);
    }
}

// Each step is taken again once, and its tape serves all the cotangents.
KERNEL replay_backward(const Replay& r) {
    const NoSubnormals fast;
    Replayer player(r);
    const Program& p = player.p;
    T *d_in = player.arena.lanes(p.d_inputs), *d_outs = player.arena.lanes(r.cotangents * p.outputs);
    clear((float*)d_outs, r.cotangents * p.outputs * LANES);
    for (long step = r.steps - 1; step >= 0; --step) {
        player.take(step);
        for (long which = 0; which < r.cotangents; ++which) {
            T *d_out = d_outs + which * p.outputs, *totals = (T*)r.d_parameters + which * r.parameter_size;
            const T* d_prediction = (const T*)r.d_predictions + (which * r.steps + step) * player.channels;
            player.move(d_out + r.state_size, d_prediction, player.channels);
            p.backward(p.constants, player.in, d_out, d_in, player.tape, LANES);
            player.move(d_out, d_in, r.state_size);
            for (int i = 0; i < r.parameter_size; ++i) totals[i] += d_in[r.state_size + i];
        }
    }
}
