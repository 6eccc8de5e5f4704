// agent/network.py on a few rows at a time: forward, backward and the weights' gradient. layout.py has the offsets.

enum Activation { TANH, RELU, ELU, SILU };
// Rows that are activated side by side, since one alone waits on its own arithmetic. Buffers hold a multiple of it.
constexpr int ABREAST = 4;
constexpr int FEW_OUTPUTS = 3;  // So few are quicker as dot products than as a padded matrix product.

struct Layer {
    int from, to, padded_from, padded_to;
    int flat_matrix, flat_vectors;   // In the flat weights.
    int matrix, vectors, flipped;    // In the packed weights; the first two also in a packed gradient.
    int input, output, unit, slope;  // In a row of activations, or of their gradients.
};

struct Network {
    const Layer* layers;   // The last is the output layer, whose matrix is stored as [to, from].
    const float* weights;  // Flat.
    float* packed;         // The weights with padded rows, then each matrix transposed.
    int depth, activation, size, span, row, log_std;  // `span` is a packed gradient's size.
    bool layer_norm;

    const Layer& last() const { return layers[depth - 1]; }

    // Call `move(flat, packed, count)` for every run of weights that lies together in both layouts.
    template <typename Move> void each_run(Move move) const {
        for (const Layer* l = layers; l <= &last(); ++l) {
            const bool is_last = l == &last();
            const int rows = is_last ? l->to : l->from, length = is_last ? l->from : l->to,
                      padded = rounded_up(length, LANES);
            if (length == padded) move(l->flat_matrix, l->matrix, rows * length);
            else
                for (int i = 0; i < rows; ++i) move(l->flat_matrix + i * length, l->matrix + i * padded, length);
            for (int i = 0; i < (layer_norm && !is_last ? 3 : 1); ++i)
                move(l->flat_vectors + i * l->to, l->vectors + i * l->padded_to, l->to);
        }
        move(size - last().to, log_std, last().to);
    }

    // The first matrix is only needed transposed for a gradient in the input.
    void pack(bool to_input = true) const {
        each_run([&](int flat, int place, int count) { copy(packed + place, weights + flat, count); });
        for (const Layer* l = layers + !to_input; l < &last(); ++l)
            transpose(packed + l->matrix, l->padded_to, l->from, l->to, packed + l->flipped, l->padded_from);
        const Layer l = last();
        if (l.to > FEW_OUTPUTS)
            transpose(packed + l.matrix, l.padded_from, l.to, l.from, packed + l.flipped, l.padded_to);
    }

    void unpack(const float* gradient, float* flat) const {
        each_run([&](int place, int from, int count) { copy(flat + place, gradient + from, count); });
    }

    // Each row begins with its input.
    void forward(float* rows, int count) const {
        for (const Layer* l = layers; l < &last(); ++l) {
            Product{rows + l->input, packed + l->matrix, rows + l->output, row, 1, l->padded_to, row, l->from, false}
                .apply(count, l->padded_to);
            switch (activation) {
                case TANH: activate<TANH>(*l, rows, count); break;
                case RELU: activate<RELU>(*l, rows, count); break;
                case ELU: activate<ELU>(*l, rows, count); break;
                default: activate<SILU>(*l, rows, count);
            }
        }
        const Layer l = last();
        const float *bias = packed + l.vectors, *matrix = packed + l.matrix;
        if (l.to > FEW_OUTPUTS) {
            for (int r = 0; r < count; ++r) copy(rows + r * row + l.output, bias, l.padded_to);
            return Product{rows + l.input, packed + l.flipped, rows + l.output, row, 1, l.padded_to, row, l.from, true}
                .apply(count, l.padded_to);
        }
        for (float* r = rows; r < rows + count * row; r += row)
            for (int i = 0; i < l.to; ++i) {
                T sums = {};
                for (int j = 0; j < l.padded_from; j += LANES)
                    sums += at(r + l.input + j) * at(matrix + i * l.padded_from + j);
                r[l.output + i] = sum_of(sums) + bias[i];
            }
    }

    // From the gradient in the rows' outputs, which `deltas` holds, to that in every layer, and perhaps in the input.
    void backward(const float* rows, float* deltas, int count, bool to_input) const {
        for (const Layer* l = &last(); l >= layers + !to_input; --l) {
            const float* matrix = packed + (l == &last() ? l->matrix : l->flipped);
            Product{deltas + l->output, matrix, deltas + l->input, row, 1, l->padded_from, row, l->to, false}.apply(
                count, l->padded_from);
            if (l > layers) switch (activation) {
                    case TANH: deactivate<TANH>(l[-1], rows, deltas, count); break;
                    case RELU: deactivate<RELU>(l[-1], rows, deltas, count); break;
                    case ELU: deactivate<ELU>(l[-1], rows, deltas, count); break;
                    default: deactivate<SILU>(l[-1], rows, deltas, count);
                }
        }
    }

    // Add the rows' share to a packed gradient, all but `log_std`.
    void accumulate(const float* rows, const float* deltas, int count, float* gradient) const {
        const long stride = row;
        for (const Layer* layer = layers; layer <= &last(); ++layer) {
            const Layer l = *layer;
            const bool is_last = layer == &last(), is_normed = layer_norm && !is_last;
            if (is_last)
                Product{deltas + l.output, rows + l.input, gradient + l.matrix, 1, row, row, l.padded_from, count, true}
                    .apply(l.to, l.padded_from);
            else
                Product{rows + l.input, deltas + l.output, gradient + l.matrix, 1, row, row, l.padded_to, count, true}
                    .apply(l.from, l.padded_to);
            const float one = 1;
            Product{&one, deltas + l.output, gradient + l.vectors, 0, 0, row, 0, count, true}.apply(1, l.padded_to);
            for (int j = 0; is_normed && j < l.padded_to; j += LANES) {
                T gain = {}, shift = {};
                for (long r = j; r < count * stride; r += stride)
                    gain += at(deltas + r + l.unit) * at(rows + r + l.unit), shift += at(deltas + r + l.unit);
                at(gradient + l.vectors + l.padded_to + j) += gain,
                    at(gradient + l.vectors + 2 * l.padded_to + j) += shift;
            }
        }
    }

    template <int KIND> void activate(const Layer& layer, float* rows, int count) const {
        const Layer l = layer;  // A copy stays in registers; any store might change the original.
        const float *bias = packed + l.vectors, *gain = bias + l.padded_to, *shift = gain + l.padded_to;
        const long stride = row;
        const bool is_normed = layer_norm;
        if (is_normed) normalize(layer, rows, count);
        for (int j = 0; j < l.padded_to; j += LANES) {
            const T factor = is_normed ? at(gain + j) : splat(1), offset = at((is_normed ? shift : bias) + j);
            const int source = is_normed ? l.unit : l.output;
            for (float* r = rows + j; r < rows + count * stride; r += ABREAST * stride) {
                T x[ABREAST], y[ABREAST];
                for (int k = 0; k < ABREAST; ++k) x[k] = at(r + k * stride + source) * factor + offset;
                for (int k = 0; k < ABREAST; ++k)
                    y[k] = KIND == TANH   ? op_tanh(x[k])
                           : KIND == SILU ? 0.5f + 0.5f * op_tanh(0.5f * x[k])
                           : KIND == ELU  ? (x[k] > 0 ? x[k] : op_exp(x[k]) - 1)
                                          : (x[k] <= 0 ? T{} : x[k]);
                for (int k = 0; k < ABREAST; ++k) {
                    if (KIND == SILU) at(r + k * stride + l.slope) = y[k] * (1 + x[k] * (1 - y[k]));
                    at(r + k * stride + l.output) = KIND == SILU ? x[k] * y[k] : y[k];
                }
            }
        }
    }

    // LayerNorm's unit vector, and after it the inverse deviation.
    void normalize(const Layer l, float* rows, int count) const {
        const float *bias = packed + l.vectors, share = 1.f / l.to;
        for (float *r = rows, *end = rows + count * row; r < end; r += row) {
            T sums = {}, squares = {};
            for (int j = 0; j < l.padded_to; j += LANES)
                sums += at(r + l.unit + j) = at(r + l.output + j) + at(bias + j);
            const float mean = sum_of(sums) * share;
            for (int j = 0; j < l.padded_to; j += LANES) {
                const T centred = at(r + l.unit + j) = first_lanes(l.to - j) ? at(r + l.unit + j) - mean : T{};
                squares += centred * centred;
            }
            const float scale = r[l.unit + l.padded_to] = 1 / __builtin_sqrtf(sum_of(squares) * share + 1e-5f);
            for (int j = 0; j < l.padded_to; j += LANES) at(r + l.unit + j) *= scale;
        }
    }

    // From the gradient in a layer's output to that in its pre-activation. `unit` keeps the one in LayerNorm's shift.
    template <int KIND> void deactivate(const Layer l, const float* rows, float* deltas, int count) const {
        const long stride = row;
        const int target = layer_norm ? l.unit : l.output;
        for (int j = 0; j < l.padded_to; j += LANES)
            for (long r = j; r < count * stride; r += stride) {
                const T y = at(rows + r + l.output);
                const T slope = KIND == TANH   ? 1 - y * y
                                : KIND == SILU ? at(rows + r + l.slope)
                                : y > 0        ? splat(1)
                                : KIND == ELU  ? y + 1
                                               : T{};
                at(deltas + r + target) = at(deltas + r + l.output) * slope;
            }
        if (!layer_norm) return;
        const float *gain = packed + l.vectors + l.padded_to, share = 1.f / l.to;
        for (long r = 0; r < count * stride; r += stride) {
            const float *unit = rows + r + l.unit, *d_shift = deltas + r + l.unit;
            T sums = {}, products = {};
            for (int j = 0; j < l.padded_to; j += LANES)
                sums += at(d_shift + j) * at(gain + j), products += at(d_shift + j) * at(gain + j) * at(unit + j);
            const float mean = sum_of(sums) * share, along = sum_of(products) * share, scale = unit[l.padded_to];
            for (int j = 0; j < l.padded_to; j += LANES)
                at(deltas + r + l.output + j) = (at(d_shift + j) * at(gain + j) - mean - at(unit + j) * along) * scale;
        }
    }
};

// The inputs of `count` rows, `stride` apart, from the first `size` of raw observations that are `obs_stride` apart.
// Without a scale they are already normalised.
INLINE void set_input(float* rows, const float* obs, long size, const float* shift, const float* scale, long count = 1,
                      long stride = 0, long obs_stride = 0) {
    for (int j = 0; j < size; j += LANES) {
        const T offset = scale ? load(shift + j, size - j) : T{}, factor = scale ? load(scale + j, size - j) : splat(1);
        for (long r = 0; r < count; ++r)
            at(rows + r * stride + j) = (load(obs + r * obs_stride + j, size - j) - offset) * factor;
    }
}

// agent/policy.py's Gaussian, for sixteen rows: a mean and a log deviation for each action.
constexpr float HALF_LOG_TAU = 0.918938533f, MIN_LOG_STD = -5, MAX_LOG_STD = 2;
struct Gaussian {
    const Network& actor;
    int actions;
    T* outputs;  // The means, and then the log deviations before their clamp, if the state decides them.

    bool varies() const { return actor.last().to > actions; }
    void read(const float* rows, int count) const {
        transpose(rows + actor.last().output, actor.row, count, actor.last().to, (float*)outputs, LANES);
    }
    T log_std(int i) const {
        return varies() ? clamped(outputs[actions + i], MIN_LOG_STD, MAX_LOG_STD)
                        : splat(actor.packed[actor.log_std + i]);
    }

    // `d` holds the gradients in the means and then in the log deviations, and is overwritten.
    void write(T* d, int count, float* deltas, float* gradient) const {
        for (int i = 0; i < actions; ++i) {
            if (varies()) d[actions + i] = log_std(i) == outputs[actions + i] ? d[actions + i] : T{};
            else if (gradient) gradient[actor.log_std + i] += sum_of(first_lanes(count) ? d[actions + i] : T{});
        }
        transpose((float*)d, LANES, actor.last().to, count, deltas + actor.last().output, actor.row);
    }
};
