// A whole rollout and its gradient. A tile of sixteen envs goes forward through a segment, and then straight back,
// while its activations are still in the cache. engines/objective.py defines the loss.

struct Rollout {
    const Program *step, *observe;  // (state, action, noise) -> (state, observation, reward, success, end, metrics)
    const Network *actor, *critic, *second_critic;
    const float *shift, *scale;
    int steps, envs, state_size, obs_size, action_size, noise_size, metric_count, horizon;
    bool terminate, squash;

    const float *first_state, *starts, *noise;  // No noise is all zeros.
    const int *first_age, *first_used;
    int queue;
    float reward_floor;
    float* state;
    int *age, *used;

    // The trajectory, as [time, env, ...]. Those after `rewards` may be null.
    bool *success, *terminated, *done, *failure;
    float *rewards, *obs, *next_obs, *states, *actions, *metrics, *log_probs, *drawn_log_probs, *to_go;
    bool met_non_finite;  // In a reward or an observation.

    // The loss is the objective's, or the sum of the rewards, next observations and actions times their cotangents.
    int seg;
    float gamma, lam, loss_scale, entropy_weight, entropy_offset, adjoint_clip, root_power, root_unit;
    bool restarts, bootstraps_last, bootstraps_time_limit, chains;
    const float *d_rewards, *d_next_obs, *d_actions;
    float *gradient, *action_gradients;  // One of these, or neither for no backward pass.
    double loss;

    // Each group of envs sums its own gradient, so the number of threads changes no bit.
    int group_size, next_group, next_thread;
    float *group_sums, *work;
    double work_size;  // Floats for each thread.
};

struct Tile {
    static constexpr int CHUNK = 32;  // Rows whose share of the weights' gradient is added up at once.
    Rollout& r;
    const Network& actor;
    const int S = r.state_size, O = r.obs_size, A = r.action_size, N = r.noise_size;
    const bool goes_back = r.gradient || r.action_gradients;
    const int kept = goes_back ? r.seg : 1, tallest = least(LANES, rounded_up(r.envs, 4));
    // What a step leaves for the way back: the step's inputs, the actor's outputs, its noise, the discount, the tape.
    const int OUTPUTS = r.step->inputs, NOISE = OUTPUTS + 2 * A, DISCOUNT = NOISE + A + N, TAPE = DISCOUNT + 1,
              record = TAPE + r.step->tape;
    Arena arena;
    T *records = arena.lanes((long)kept * record), *out = arena.lanes(r.step->outputs),
      *fresh = arena.lanes(S + O + r.observe->tape);
    T *d_out = arena.lanes(S + O + 1), *d_in = arena.lanes(S + A), *d_head = arena.lanes(2 * A);
    float *activations = arena.floats((long)kept * tallest * actor.row),
          *deltas = arena.floats((CHUNK + LANES) * actor.row);
    float *seen = arena.floats(LANES * O), *d_seen = arena.floats(LANES * O);  // [env, obs]
    float* critic_rows = arena.floats(r.critic ? 2 * LANES * r.critic->row : 0);
    long first;
    int count, height;
    T probe;  // Zero while every observation and reward is finite.

    Tile(Rollout& rollout, float* work) : r(rollout), actor(*rollout.actor), arena{work} {}

    void run(int first_env, float* gradient, float& loss) {
        first = first_env, count = least(LANES, r.envs - first), height = rounded_up(count, 4), probe = T{};
        clear((float*)out, LANES * r.step->outputs);
        to_lanes(r.first_state + first * S, S, out);
        for (long env = first; env < first + count; ++env)
            r.age[env] = r.first_age[env], r.used[env] = r.first_used[env];
        r.observe->forward(r.observe->constants, out, nullptr, out + S, fresh + S + O, count);
        to_rows(out + S, O, seen);
        float repeats = 1,
              faded = 1;  // How often the segment's return counts in the loss, and the last term of that sum.
        for (int begin = 0; begin < r.steps; begin += r.seg) {
            const int end = least(begin + r.seg, r.steps);
            T discount = splat(1);
            for (int t = begin; t < end; ++t) advance(t, goes_back ? t - begin : 0, discount), faded *= r.gamma;
            if (goes_back) loss += repeats * go_back(begin, end, gradient);
            if (r.chains) repeats += faded;
        }
        to_rows(out, S, r.state + first * S);
        if (sum_of(first_lanes(count) ? probe : T{}) != 0) r.met_non_finite = true;
    }

    void to_lanes(const float* rows, int size, T* lanes) const {
        transpose(rows, size, count, size, (float*)lanes, LANES);
    }
    void to_rows(const T* lanes, int size, float* rows) const {
        transpose((const float*)lanes, LANES, size, count, rows, size);
    }
    float* rows_of(int slot) const { return activations + (long)slot * height * actor.row; }

    Bits flags(const bool* row) const {
        Bits lanes = {};
        for (int e = 0; e < count; ++e) lanes[e] = -row[e];
        return lanes;
    }

    // `out` holds the state, and `seen` its observation.
    void advance(int t, int slot, T& discount) {
        const long place = (long)t * r.envs + first;
        T* in = records + (long)slot * record;
        for (int i = 0; i < S; ++i) in[i] = out[i];
        if (r.obs) copy(r.obs + place * O, seen, count * O), to_rows(in, S, r.states + place * S);
        if (r.obs && r.envs > LANES && t + 1 < r.steps) {  // A tile's pieces of the trajectory lie far apart.
            const long next = place + r.envs;
            fetch(r.obs + next * O, count * O), fetch(r.next_obs + next * O, count * O);
            fetch(r.states + next * S, count * S), fetch(r.actions + next * A, count * A);
            fetch(r.rewards + next, count);
            fetch(r.success + next, 1), fetch(r.terminated + next, 1), fetch(r.done + next, 1);
            if (r.noise) fetch(r.noise + next * (A + N), count * (A + N));
        }
        act(place, in, rows_of(slot));
        r.step->forward(r.step->constants, in, nullptr, out, in + TAPE, count);
        to_rows(out + S, O, seen);
        const T* outcome = out + S + O;
        store(r.rewards + place, outcome[0], count);
        for (int i = 0; i <= O; ++i) probe += 0 * out[S + i];
        if (r.next_obs) copy(r.next_obs + place * O, seen, count * O);
        if (r.metrics) to_rows(outcome + 3, r.metric_count, r.metrics + place * r.metric_count);

        in[DISCOUNT] = discount, discount *= r.gamma * r.lam;
        bool any_done = false;
        for (int e = 0; e < count; ++e) {
            const bool success = r.success[place + e] = outcome[1][e], failure = outcome[2][e] > 0;
            if (r.failure) r.failure[place + e] = failure;
            const bool terminated = r.terminated[place + e] = failure || (success && r.terminate);
            const bool truncated = outcome[2][e] < 0 || outcome[0][e] < r.reward_floor;
            any_done |= r.done[place + e] = ++r.age[first + e] >= r.horizon || terminated || truncated;
        }
        if (!any_done) return;
        restart(r.done + place);
        if (r.restarts) discount = flags(r.done + place) ? splat(1) : discount;
    }

    void act(long place, T* in, float* rows) {
        set_input(rows, seen, actor.layers->from, r.shift, r.scale, count, actor.row, O);
        for (int e = count; e < height; ++e)  // Padding repeats the last env.
            copy(rows + e * actor.row, rows + (count - 1) * actor.row, actor.layers->padded_from);
        actor.forward(rows, height);
        if (count < LANES || !r.noise) clear((float*)(in + OUTPUTS), LANES * (DISCOUNT - OUTPUTS));
        const Gaussian policy{actor, A, in + OUTPUTS};
        policy.read(rows, count);
        const T* noise = in + NOISE;
        if (r.noise) to_lanes(r.noise + place * (A + N), A + N, in + NOISE);
        for (int i = 0; i < N; ++i) in[S + A + i] = noise[A + i];
        T *action = in + S, log_prob = {};
        for (int i = 0; i < A; ++i) {
            action[i] = policy.outputs[i] + op_exp(policy.log_std(i)) * noise[i];
            log_prob -= 0.5f * noise[i] * noise[i] + policy.log_std(i) + HALF_LOG_TAU;
        }
        if (r.actions) to_rows(action, A, r.actions + place * A);
        if (r.drawn_log_probs) store(r.drawn_log_probs + place, log_prob, count);
        for (int i = 0; r.squash && i < A; ++i) {
            const T size = op_abs(action[i]);
            if (r.log_probs) log_prob -= 2 * (0.693147181f - size - op_log(1 + op_exp(-2 * size)));  // log(1 - tanh^2)
            action[i] = op_tanh(action[i]);
        }
        if (r.log_probs) store(r.log_probs + place, log_prob, count);
    }

    void restart(const bool* done) {
        for (int e = 0; e < count; ++e) {
            if (!done[e]) continue;
            const long env = first + e;
            const float* start = r.starts + ((long)least(r.used[env]++, r.queue - 1) * r.envs + env) * S;
            for (int i = 0; i < S; ++i) out[i][e] = start[i];
            r.age[env] = 0;
        }
        r.observe->forward(r.observe->constants, out, nullptr, fresh, fresh + S + O, count);
        for (int e = 0; e < count; ++e)
            for (int i = 0; done[e] && i < O; ++i) seen[e * O + i] = fresh[i][e];
    }

    // Returns the segment's loss.
    float go_back(int begin, int end, float* gradient) {
        float loss = 0;
        clear((float*)d_out, LANES * (S + O + 1)), clear(d_seen, LANES * O);
        const int chunk = CHUNK / height;
        T to_go = {};
        for (int slot = end - begin - 1; slot >= 0; --slot) {
            const int t = begin + slot;
            const long place = (long)t * r.envs + first;
            T* in = records + (long)slot * record;
            if (slot > 0 && height == LANES) {
                fetch(r.rewards + place - r.envs, 1), fetch(r.done + place - r.envs, 1);
                if (r.to_go) fetch(r.to_go + place - r.envs, 1);
            }
            const Bits done = flags(r.done + place);
            // Each action's own gradient counts from that action on, so what follows it fades instead.
            const float fade = r.action_gradients ? r.gamma * r.lam : 1;
            for (int i = 0; i < S; ++i) d_out[i] = done | (t + 1 == end) ? T{} : d_in[i] * fade;
            for (int e = 0; e < count; ++e)
                if (r.done[place + e]) clear(d_seen + e * O, O);

            const T weight = r.action_gradients ? splat(1)
                             : r.d_rewards      ? load(r.d_rewards + place, count)
                                                : -r.loss_scale * in[DISCOUNT];
            T d_reward = weight;
            if (r.d_rewards) {
                for (int i = 0; r.d_next_obs && i < count * O; ++i) d_seen[i] += r.d_next_obs[place * O + i];
            } else {
                const Bits ends = r.restarts ? done | -(t + 1 == end) : Bits{} - (t + 1 == end);
                to_go = return_from(t, place, root_of_reward(place, d_reward), ends, weight, to_go);
                const Bits begins = slot == 0 ? Bits{} - 1 : r.restarts ? flags(r.done + place - r.envs) : Bits{};
                loss -= r.loss_scale * sum_of(begins & first_lanes(count) ? to_go : T{});
            }
            to_lanes(d_seen, O, d_out + S);
            d_out[S + O] = d_reward;
            r.step->backward(r.step->constants, in, d_out, d_in, in + TAPE, count);
            if (r.adjoint_clip > 0) clip_adjoints();

            float* delta = deltas + slot % chunk * height * actor.row;
            through_policy(place, in, weight * r.entropy_weight, delta, gradient);
            actor.backward(rows_of(slot), delta, height, slot > 0);
            if (slot > 0) through_inputs(delta, fade);
            if (gradient && slot % chunk == 0)
                actor.accumulate(rows_of(slot), deltas, least(chunk, end - t) * height, gradient);
        }
        return loss;
    }

    // From the gradient in the actor's inputs to that in the observations.
    void through_inputs(const float* delta, float fade) {
        const long stride = actor.row, size = actor.layers->from, all = O, envs = count;
        float* d_obs = d_seen;
        if (size < all) clear(d_obs, envs * all);
        for (int j = 0; j < size; j += LANES) {
            const T scale = load(r.scale + j, size - j);
            for (long e = 0; e < envs; ++e)
                store(d_obs + e * all + j, at(delta + e * stride + j) * scale * fade, size - j);
        }
    }

    // As in engines/power_transform.py. Its derivative is multiplied into `d_reward`.
    T root_of_reward(long place, T& d_reward) const {
        const T reward = load(r.rewards + place, count);
        if (r.root_power == 1) return reward;
        const T share = reward / r.root_unit, root = op_pow(share, splat(r.root_power));
        const Bits is_positive = share > 1e-30f;
        d_reward *= is_positive ? r.root_power * root / share : splat(1);
        return is_positive ? r.root_unit * root : reward;
    }

    // G = r + gamma ((1 - lambda) V + lambda G'), or r + gamma V where a piece ends. V's gradient goes to `d_seen`.
    T return_from(int t, long place, T reward, Bits ends, T weight, T following) {
        T value = reward + (ends ? T{} : r.gamma * r.lam * following);
        if (r.entropy_weight != 0) value += r.entropy_offset - r.entropy_weight * load(r.log_probs + place, count);
        if (r.critic && (t + 1 < r.steps || r.bootstraps_last)) {
            const bool* is_over = r.bootstraps_time_limit ? r.terminated : r.done;
            const T share = flags(is_over + place) | ~first_lanes(count) ? T{}
                            : ends                                       ? splat(r.gamma)
                                                                         : splat(r.gamma * (1 - r.lam));
            if (sum_of(share) != 0) {
                const T part = r.second_critic ? share / 2 : share;
                value += bootstrap(*r.critic, place, part, weight);
                if (r.second_critic) value += bootstrap(*r.second_critic, place, part, weight);
            }
        }
        store(r.to_go + place, value, count);
        return value;
    }

    T bootstrap(const Network& critic, long place, T share, T weight) {
        float *rows = critic_rows, *d_rows = rows + LANES * critic.row;
        int envs[LANES], needed = 0;
        for (int e = 0; e < count; ++e)
            if (share[e] != 0) envs[needed++] = e;
        for (int k = 0; k < needed; ++k)
            set_input(rows + k * critic.row, r.next_obs + (place + envs[k]) * O, O, r.shift, r.scale);
        critic.forward(rows, needed);
        T value = {};
        for (int k = 0; k < needed; ++k) {
            const int e = envs[k], output = k * critic.row + critic.last().output;
            value[e] = share[e] * rows[output], d_rows[output] = share[e] * weight[e];
        }
        critic.backward(rows, d_rows, needed, true);
        for (int k = 0; k < needed; ++k)
            for (int i = 0; i < O; ++i) d_seen[envs[k] * O + i] += d_rows[k * critic.row + i] * r.scale[i];
        return value;
    }

    // No env's adjoint may be longer than so many times the median of those that are finite and not zero.
    void clip_adjoints() {
        T squares = {};
        for (int i = 0; i < S + A; ++i) squares += d_in[i] * d_in[i];
        const Bits counted = first_lanes(count) & (squares > 0) & (squares < __builtin_inff());
        const T norm = op_sqrt(squares);
        const float middle = __builtin_floorf((sum_of(counted ? splat(1) : T{}) + 1) / 2);
        float median = __builtin_inff();
        for (int e = 0; e < count; ++e)
            if (counted[e] && norm[e] < median && sum_of(counted & (norm <= norm[e]) ? splat(1) : T{}) >= middle)
                median = norm[e];
        const T factor = op_min(splat(1), r.adjoint_clip * median / norm);
        for (int i = 0; i < S + A; ++i) d_in[i] = counted ? d_in[i] * factor : T{};
    }

    void through_policy(long place, T* in, T d_entropy, float* delta, float* gradient) {
        const Gaussian policy{actor, A, in + OUTPUTS};
        T* given = d_head + A;  // Each is read before the deviation's gradient takes its place.
        if (r.d_actions) clear((float*)given, LANES * A), to_lanes(r.d_actions + place * A, A, given);
        for (int i = 0; i < A; ++i) {
            const T action = in[S + i], d_action = d_in[S + i];
            d_head[i] = r.squash ? d_action * (1 - action * action) - 2 * action * d_entropy : d_action;
            if (r.d_actions) d_head[i] += given[i];
            d_head[A + i] = d_head[i] * op_exp(policy.log_std(i)) * in[NOISE + i] + d_entropy;
        }
        if (r.action_gradients) to_rows(d_head, A, r.action_gradients + place * A);
        policy.write(d_head, count, delta, gradient);
        for (int e = count; e < height; ++e) clear(delta + e * actor.row + actor.last().output, actor.last().to);
    }
};

KERNEL prepare_rollout(Rollout& r) {
    r.actor->pack();
    if (r.critic) r.critic->pack();
    if (r.second_critic) r.second_critic->pack();
    r.work_size = Tile(r, nullptr).arena.used;
}

// Each thread calls this, and takes groups until none is left. A group's loss follows its gradient.
KERNEL roll(Rollout& r) {
    const NoSubnormals fast;
    Tile tile(r, r.work + (long)r.work_size * __atomic_fetch_add(&r.next_thread, 1, __ATOMIC_RELAXED));
    const long span = r.actor->span;
    for (int group; (group = __atomic_fetch_add(&r.next_group, 1, __ATOMIC_RELAXED)) * r.group_size < r.envs;) {
        float* sums = r.group_sums + group * (span + LANES);
        if (tile.goes_back) clear(sums, span + 1);
        for (int first = group * r.group_size; first < least((group + 1) * r.group_size, r.envs); first += LANES)
            tile.run(first, r.gradient ? sums : nullptr, sums[span]);
    }
}

KERNEL finish_rollout(Rollout& r) {
    if (!r.gradient && !r.action_gradients) return;
    const long span = r.actor->span;
    for (int group = 1; group * r.group_size < r.envs; ++group)
        for (int i = 0; i <= span; i += LANES) at(r.group_sums + i) += at(r.group_sums + group * (span + LANES) + i);
    if (r.gradient) r.actor->unpack(r.group_sums, r.gradient);
    r.loss = r.group_sums[span];
}
