// A network's outputs for many rows, generalised advantages, and the normaliser's update.

struct Prediction {
    const Network* network;
    const float *obs, *shift, *scale;
    float *inputs, *outputs;  // [row, ...]. The normalised `inputs` may be null.
    float* work;              // For ROWS rows.
    int rows, obs_size;  // An actor may read fewer.
};

static void predict_packed(const Prediction& p) {
    const Network& network = *p.network;
    const long size = network.layers->from, outputs = network.last().to;
    for (long first = 0; first < p.rows; first += ROWS) {
        const int count = least(ROWS, p.rows - first);
        set_input(p.work, p.obs + first * p.obs_size, size, p.shift, p.scale, count, network.row, p.obs_size);
        network.forward(p.work, count);
        for (int r = 0; r < count; ++r) {
            copy(p.outputs + (first + r) * outputs, p.work + r * network.row + network.last().output, outputs);
            if (p.inputs) copy(p.inputs + (first + r) * size, p.work + r * network.row, size);
        }
    }
}

KERNEL predict(const Prediction& p) {
    const NoSubnormals fast;
    p.network->pack(false);
    predict_packed(p);
}

struct Advantages {
    const Prediction*
        values;  // The critic at every step's observation, which is mostly the next one of the step before.
    const float *next_obs, *rewards;
    const bool *terminated, *done;
    float* advantages;
    int envs;
    float gamma, lam;
};

KERNEL estimate_advantages(const Advantages& a) {
    const Prediction& p = *a.values;
    predict(p);
    for (long row = p.rows - 1; row >= 0; --row) {
        float beyond = 0;
        if (row + a.envs < p.rows && !a.done[row])
            beyond = p.outputs[row + a.envs] + a.lam * a.advantages[row + a.envs];
        else if (!a.terminated[row])
            predict_packed(
                {p.network, a.next_obs + row * p.network->layers->from, p.shift, p.scale, nullptr, &beyond, p.work, 1});
        a.advantages[row] = a.rewards[row] + a.gamma * beyond - p.outputs[row];
    }
}

// agent/normalizer.py. Everything changes in place.
struct Moments {
    const float* obs;
    double *count, *mean, *variance, *unit;
    float *shift, *scale;
    int rows, size;
    double eps, rounding;
};

KERNEL update_moments(Moments& m) {
    constexpr int BLOCK = 256;  // Rows that float32 can add up well.
    double *total = (double*)__builtin_alloca(2 * m.size * sizeof(double)), *squares = total + m.size, check = 0;
    for (int i = 0; i < 2 * m.size; ++i) total[i] = 0;
    for (long first = 0; first < m.rows; first += BLOCK)
        for (int j = 0; j < m.size; j += LANES) {
            const T origin = load(m.obs + j, m.size - j);
            T sum = {}, square = {};
            for (long row = first; row < least(first + BLOCK, m.rows); ++row) {
                const T centred = load(m.obs + row * m.size + j, m.size - j) - origin;
                sum += centred, square += centred * centred;
            }
            for (int i = 0; i < least(LANES, m.size - j); ++i)
                total[j + i] += sum[i], check += squares[j + i] += square[i];
        }
    if (!is_finite(check)) return;
    const double share = m.rows / (*m.count += m.rows);
    for (int i = 0; i < m.size; ++i) {
        const double offset = total[i] / m.rows, jump = offset + (m.obs[i] - m.mean[i]),
                     spread = squares[i] / m.rows - offset * offset;
        const double variance = m.variance[i] +=
            share * ((spread > 0 ? spread : 0) - m.variance[i] + jump * jump * (1 - share));
        const double mean = m.mean[i] += share * jump, unit = m.unit[i];
        const double size = __builtin_fmax(__builtin_fabs(mean), unit), eps = m.eps * unit * unit;
        m.shift[i] = mean;
        m.scale[i] = variance > m.rounding * m.rounding * size * size ? 1 / __builtin_sqrt(variance + eps) : 1 / size;
    }
}
