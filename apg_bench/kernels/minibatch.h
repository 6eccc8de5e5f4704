// updates/autograd.py's `descend`, whose small steps cost PyTorch more to dispatch than to compute.

constexpr int ROWS = 6 * LANES;

struct Descent {
    const Adam *critic, *actor;  // Either may be null.
    const long* order;           // [minibatch, row]
    int minibatches, size, rows, input_size, action_size;
    const float *inputs, *targets, *values;
    float value_clip, value_weight;
    const float *actions, *log_probs, *advantages;
    float clip, entropy_weight;
    const float *action_gradients, *noise, *stds;
    float analytic_weight, trust;
    float* gradients;  // If set, each minibatch's gradient for the one network goes here, and no step is taken.
    float* work;
    double max_norm, work_size;
    double value_loss, policy_loss, approx_kl, clip_fraction, grad_norm;  // Of the last minibatch.
    double explained_variance;
};

// One network's pass over a minibatch.
struct Sweep {
    Descent& d;
    const Adam& adam;
    const Network& network = *adam.network;
    const int A = d.action_size;
    Arena arena{d.work};
    float *gradient = arena.floats(network.span), *rows = arena.floats(ROWS * network.row),
          *deltas = arena.floats(ROWS * network.row);
    T *outputs = arena.lanes(2 * A), *d_head = arena.lanes(2 * A), *normals = arena.lanes(A), *slopes = arena.lanes(A);

    template <typename Head> void run(int minibatch, Head head) {
        const int size = network.layers->from;
        network.pack(false), clear(gradient, network.span);
        for (int first = 0; first < d.size; first += ROWS) {
            const long place = (long)minibatch * d.size + first;
            const int count = least(ROWS, d.size - first);
            for (int r = 0; r < count; ++r)
                set_input(rows + r * network.row, d.inputs + d.order[place + r] * d.input_size, size, nullptr, nullptr);
            network.forward(rows, count);
            for (int r = 0; r < count; r += LANES) (this->*head)(place + r, least(LANES, count - r), r * network.row);
            network.backward(rows, deltas, count, false);
            network.accumulate(rows, deltas, count, gradient);
        }
        network.unpack(gradient, d.gradients ? d.gradients + (long)minibatch * network.size : adam.gradient);
    }

    T gather(const float* column, int stride, long place, int count) const {
        T lanes = {};
        for (int r = 0; r < count; ++r) lanes[r] = column[d.order[place + r] * stride];
        return lanes;
    }

    void value_head(long place, int count, int offset) {
        for (int r = 0, output = offset + network.last().output; r < count; ++r, output += network.row) {
            const float value = rows[output], before = d.values[d.order[place + r]],
                        target = d.targets[d.order[place + r]];
            const float low = before - d.value_clip, high = before + d.value_clip,
                        clipped = value < low    ? low
                                  : value > high ? high
                                                 : value;
            const float error = value - target, clipped_error = clipped - target;
            const bool is_held = clipped_error * clipped_error > error * error;
            d.value_loss += (is_held ? clipped_error * clipped_error : error * error) / d.size;
            deltas[output] = is_held ? 0 : 2 * d.value_weight * error / d.size;
        }
    }

    void policy_head(long place, int count, int offset) {
        const Gaussian policy{network, A, outputs};
        const auto mean_of = [&](T x) { return sum_of(first_lanes(count) ? x : T{}) / d.size; };
        policy.read(rows + offset, count);
        T log_ratio = -gather(d.log_probs, 1, place, count), distance = {}, gain = {};
        for (int i = 0; i < A; ++i) {
            const T action = gather(d.actions + i, A, place, count), log_std = policy.log_std(i);
            normals[i] = (action - outputs[i]) * op_exp(-log_std);
            log_ratio -= 0.5f * normals[i] * normals[i] + log_std + HALF_LOG_TAU;
            if (!d.action_gradients) continue;
            // The action that the same noise would draw now.
            const T spread = op_exp(log_std) * gather(d.noise + i, A, place, count),
                    moved = outputs[i] + spread - action;
            const T in_stds = moved / gather(d.stds + i, A, place, count);
            slopes[i] = gather(d.action_gradients + i, A, place, count), d_head[A + i] = slopes[i] * spread;
            distance += 0.5f * in_stds * in_stds, gain += slopes[i] * moved;
        }
        const T ratio = op_exp(log_ratio), advantage = load(d.advantages + place, count);
        const T plain = ratio * advantage, clipped = clamped(ratio, 1 - d.clip, 1 + d.clip) * advantage;
        const T d_log_prob = clipped < plain ? T{} : plain * ((d.analytic_weight - 1) / d.size);
        const T d_gain = (distance > d.trust) & (gain > 0) ? T{} : splat(-d.analytic_weight / d.size);
        for (int i = 0; i < A; ++i) {
            const T d_mean = d_log_prob * normals[i] * op_exp(-policy.log_std(i));
            const T d_log_std = d_log_prob * (normals[i] * normals[i] - 1) - d.entropy_weight / d.size;
            d_head[i] = d.action_gradients ? d_mean + d_gain * slopes[i] : d_mean;
            d_head[A + i] = d.action_gradients ? d_log_std + d_gain * d_head[A + i] : d_log_std;
        }
        policy.write(d_head, count, deltas + offset, gradient);
        d.policy_loss -= mean_of(op_min(plain, clipped)), d.approx_kl += mean_of(ratio - 1 - log_ratio);
        d.clip_fraction += mean_of(op_lt(splat(d.clip), op_abs(ratio - 1)));
    }
};

struct Spread {
    double mean, variance;
};

template <typename Value> Spread spread_of(int count, Value value) {
    const double origin = value(0);
    double sum = 0, squares = 0;
    for (int i = 0; i < count; ++i) sum += value(i) - origin, squares += (value(i) - origin) * (value(i) - origin);
    const double excess = squares - sum * sum / count;
    return {origin + sum / count, excess <= 0 ? 0 : excess / (count - 1)};
}

struct Standardization {
    const float* values;
    const long* order;  // [minibatch, row], like the results.
    float* results;
    int minibatches, size;
};

KERNEL standardize(const Standardization& s) {
    for (long first = 0; first < (long)s.minibatches * s.size; first += s.size) {
        float* row = s.results + first;
        for (int i = 0; i < s.size; ++i) row[i] = s.values[s.order[first + i]];
        const Spread spread = spread_of(s.size, [&](int i) { return row[i]; });
        const double scale = 1 / __builtin_sqrt(spread.variance + 1e-16);
        for (int i = 0; i < s.size; ++i) row[i] = (row[i] - spread.mean) * scale;
    }
}

KERNEL measure_descent(Descent& d) {
    const long critic = d.critic ? Sweep{d, *d.critic}.arena.used : 0,
               actor = d.actor ? Sweep{d, *d.actor}.arena.used : 0;
    d.work_size = critic > actor ? critic : actor;
}

KERNEL descend(Descent& d) {
    const NoSubnormals fast;
    if (d.critic && d.actor) {
        const double total = spread_of(d.rows, [&](int i) { return d.targets[i]; }).variance;
        const double left = spread_of(d.rows, [&](int i) { return d.targets[i] - d.values[i]; }).variance;
        d.explained_variance = total > 0 ? 1 - left / total : __builtin_nan("");
    }
    for (int minibatch = 0; minibatch < d.minibatches && is_finite(d.grad_norm); ++minibatch) {
        d.value_loss = d.policy_loss = d.approx_kl = d.clip_fraction = 0;
        if (d.critic) Sweep{d, *d.critic}.run(minibatch, &Sweep::value_head);
        if (d.actor) Sweep{d, *d.actor}.run(minibatch, &Sweep::policy_head);
        if (d.gradients) continue;
        ClippedStep step{d.critic, d.actor, d.max_norm};
        clipped_step(step);
        d.grad_norm = step.norm;
    }
}
