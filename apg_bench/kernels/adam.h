// agent/adam.py: clip the gradients together, and step unless their norm is not finite.

extern "C" double pow(double, double);

struct Adam {
    const Network* network;
    float *weights, *momentum, *velocity, *steps;
    float* gradient;  // Flat.
    double beta1, beta2, eps, lr;

    double squared_norm() const {
        T sums = {};
        for (int i = 0, size = network->size; i < size; i += LANES)
            sums += load(gradient + i, size - i) * load(gradient + i, size - i);
        return sum_of(sums);
    }

    void step(float scale) const {
        const double count = ++*steps;
        const float rate = lr / (1 - pow(beta1, count)), unbias = 1 / __builtin_sqrt(1 - pow(beta2, count));
        const float first = 1 - beta1, second = 1 - beta2, floor = eps;
        float *const w = weights, *const m = momentum, *const v = velocity, *const d = gradient;
        for (int i = 0, size = network->size; i < size; i += LANES) {
            const int left = size - i;
            const T g = load(d + i, left) * scale;
            T mean = load(m + i, left), square = load(v + i, left);
            mean += first * (g - mean), square += second * (g * g - square);
            store(m + i, mean, left), store(v + i, square, left);
            store(w + i, load(w + i, left) - rate * mean / (op_sqrt(square) * unbias + floor), left);
        }
    }
};

struct ClippedStep {
    const Adam *first, *second;  // Either may be null.
    double max_norm, norm;
};

KERNEL clipped_step(ClippedStep& s) {
    const NoSubnormals fast;
    s.norm = __builtin_sqrt((s.first ? s.first->squared_norm() : 0) + (s.second ? s.second->squared_norm() : 0));
    if (!is_finite(s.norm)) return;
    const float scale = s.norm + 1e-6 > s.max_norm ? s.max_norm / (s.norm + 1e-6) : 1;
    if (s.first) s.first->step(scale);
    if (s.second) s.second->step(scale);
}

struct GivenStep {
    const Adam* adam;
    float* gradient;  // Instead of the optimiser's own.
    double max_norm, norm;
};

KERNEL step_along(GivenStep& s) {
    Adam adam = *s.adam;
    adam.gradient = s.gradient;
    ClippedStep step{&adam, nullptr, s.max_norm};
    clipped_step(step);
    s.norm = step.norm;
}
