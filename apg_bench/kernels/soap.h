// agent/soap.py's step after its warm-up. PyTorch would take longer for it than the kernels do for the gradient.

struct RotatedMatrix {
    int offset, rows, columns;  // In the flat weights.
    const float *left, *right;  // The eigenbases.
    float *left_covariance, *right_covariance;
};

struct SoapStep {
    const RotatedMatrix* matrices;
    int matrix_count, size;
    const float *gradient, *step_sizes;
    const long* mirror_order;  // Null, unless the weights are symmetric.
    const float* mirror_signs;
    float *weights, *momentum, *velocity, *steps, *running_norm;
    float* work;  // Two flat gradients, and three padded squares of the longest side.
    int longest_side;
    bool follows_covariances;
    double beta1, beta2, eps, lr, max_jump, norm_keep, covariance_keep, norm;
};

// A dense matrix, or its transpose.
struct Dense {
    const float* at;
    int rows, columns;
    bool is_transposed = false;

    Dense transposed() const { return {at, columns, rows, !is_transposed}; }
};

struct Soap {
    SoapStep& s;
    const long square = (long)rounded_up(s.longest_side, LANES) * rounded_up(s.longest_side, LANES);
    Arena arena{s.work};
    float *direction = arena.floats(s.size), *spare = arena.floats(s.size);
    float *padded = arena.floats(square), *product = arena.floats(square), *half_done = arena.floats(square);

    // to = keep to + a b
    void multiply(Dense a, Dense b, float* to, float keep = 0) const {
        const int width = rounded_up(b.columns, LANES);
        if (width != b.columns) clear(padded, b.rows * width);
        if (b.is_transposed) transpose(b.at, b.rows, b.columns, b.rows, padded, width);
        else
            for (int row = 0; row < b.rows; ++row) copy(padded + row * width, b.at + row * b.columns, b.columns);
        const long down = a.is_transposed ? 1 : a.columns, across = a.is_transposed ? a.rows : 1;
        Product{a.at, padded, product, down, across, width, width, a.columns, false}.apply(a.rows, width);
        for (int row = 0; row < a.rows; ++row, to += b.columns)
            for (int i = 0, left = b.columns; left > 0; i += LANES, left -= LANES)
                store(to + i, at(product + row * width + i) + (keep ? keep * load(to + i, left) : T{}), left);
    }

    void rotate(bool is_back) const {
        for (const RotatedMatrix* m = s.matrices; m < s.matrices + s.matrix_count; ++m) {
            const Dense left{m->left, m->rows, m->rows}, right{m->right, m->columns, m->columns};
            multiply(is_back ? left : left.transposed(), {direction + m->offset, m->rows, m->columns}, half_done);
            multiply({half_done, m->rows, m->columns}, is_back ? right.transposed() : right, direction + m->offset);
        }
    }

    void follow_covariances() const {
        for (const RotatedMatrix* m = s.matrices; m < s.matrices + s.matrix_count; ++m) {
            const Dense gradient{direction + m->offset, m->rows, m->columns};
            multiply(gradient, gradient.transposed(), m->left_covariance, s.covariance_keep);
            multiply(gradient.transposed(), gradient, m->right_covariance, s.covariance_keep);
        }
    }

    const float* symmetric_part(const float* values) const {
        if (!s.mirror_order) return values;
        for (int i = 0; i < s.size; ++i) spare[i] = (values[i] + s.mirror_signs[i] * values[s.mirror_order[i]]) / 2;
        return spare;
    }

    template <typename Use> void each_vector(Use use) const {
        for (int i = 0; i < s.size; i += LANES) use(i, s.size - i);
    }

    void step() const {
        const float* gradient = symmetric_part(s.gradient);
        T squares = {};
        each_vector([&](int i, int left) { squares += load(gradient + i, left) * load(gradient + i, left); });
        const double norm = s.norm = __builtin_sqrt(sum_of(squares));
        const bool counts = is_finite(norm) && norm;  // If not, the running means only decay.
        const double bounded = __builtin_fmin(norm, s.max_jump * *s.running_norm);
        if (counts) *s.running_norm += (1 - s.norm_keep) * (bounded - *s.running_norm);
        const float clip = __builtin_fmin(s.max_jump * *s.running_norm / norm, 1);
        each_vector([&](int i, int left) { at(direction + i) = counts ? clip * load(gradient + i, left) : T{}; });
        if (s.follows_covariances) follow_covariances();

        rotate(false);
        const double count = *s.steps += counts;
        const float first = 1 - s.beta1, second = 1 - s.beta2, unbias = 1 / __builtin_sqrt(1 - pow(s.beta2, count));
        const float floor = s.eps * *s.running_norm + 1e-30, rate = counts * s.lr / (1 - pow(s.beta1, count));
        each_vector([&](int i, int left) {
            T g = at(direction + i), mean = load(s.momentum + i, left), square = load(s.velocity + i, left);
            mean += first * (g - mean), square += second * (g * g - square);
            store(s.momentum + i, mean, left), store(s.velocity + i, square, left);
            at(direction + i) = mean / (op_sqrt(square) * unbias + floor);
        });
        rotate(true);

        const float* change = symmetric_part(direction);
        each_vector([&](int i, int left) {
            const T scaled = rate * load(s.step_sizes + i, left) * load(change + i, left);
            store(s.weights + i, load(s.weights + i, left) - scaled, left);
        });
    }
};

KERNEL soap_step(SoapStep& s) {
    const NoSubnormals fast;
    Soap{s}.step();
}
