// agent/network.py on a few rows at a time: forward, backward and the weights' gradient.

template <int IN, int WIDTH, int OUT, bool LAYER_NORM> struct Network {
    // The narrow sides are padded, to keep rows aligned.
    static constexpr int INS = (IN + 15) / 16 * 16, OUTS = (OUT + 15) / 16 * 16;
    static constexpr int NORMED = LAYER_NORM ? WIDTH : 16;

    // Exactly the flat tensor of `Architecture.shapes`.
    struct Weights {
        float w1[IN * WIDTH], w2[WIDTH * WIDTH], w3[OUT * WIDTH];
        float vectors[2][LAYER_NORM ? 3 : 1][WIDTH];  // Each hidden layer's bias, gain and shift.
        float bias[OUT], log_std[OUT];
    };
    static constexpr int SIZE = sizeof(Weights) / sizeof(float);

    // The weights with their transposes, so that every product runs along rows.
    struct Packed {
        Weights weights;
        alignas(64) float w1[WIDTH * INS], w2[WIDTH * WIDTH];
    };

    struct Layer {
        float hidden[WIDTH], unit[NORMED], inverse_std[16];
        float delta[WIDTH], d_shift[NORMED];
    };
    static constexpr int KEPT = LAYER_NORM ? 2 * WIDTH + 1 : WIDTH;  // The floats of a layer that `forward` fills.
    struct Row {
        float input[INS], output[OUTS], d_output[OUTS], d_input[INS];
        Layer layers[2];
    };
    static constexpr int ROW = sizeof(Row) / sizeof(float);

    // One thread's working memory.
    template <int ROWS> struct Scratch {
        Weights gradient;
        alignas(64) Row rows[ROWS];
    };

    CUDA_CALLABLE static void pack(const Weights& weights, Packed& packed) {
        each<SIZE>([&](auto at) { at(packed.weights.w1) = at(weights.w1); });
        for (int j = 0; j < WIDTH; ++j) {
            for (int i = 0; i < INS; ++i) packed.w1[j * INS + i] = i < IN ? weights.w1[i * WIDTH + j] : 0;
            for (int i = 0; i < WIDTH; ++i) packed.w2[j * WIDTH + i] = weights.w2[i * WIDTH + j];
        }
    }

    template <int ROWS, bool WITH_OUTPUT> CUDA_CALLABLE static void forward(const Packed& packed, Row* rows) {
        const Weights& weights = packed.weights;
        through<ROWS, IN, WIDTH>(rows->input, weights.w1, rows->layers[0].hidden);
        for (int r = 0; r < ROWS; ++r) activate(weights.vectors[0], rows[r].layers[0]);
        through<ROWS, WIDTH, WIDTH>(rows->layers[0].hidden, weights.w2, rows->layers[1].hidden);
        for (int r = 0; r < ROWS; ++r) activate(weights.vectors[1], rows[r].layers[1]);
        for (int r = 0; WITH_OUTPUT && r < ROWS; ++r)
            for (int i = 0; i < OUT; ++i)
                rows[r].output[i] = dot_product<WIDTH>(rows[r].layers[1].hidden, weights.w3 + i * WIDTH);
    }

    CUDA_CALLABLE static void keep(const Row& row, float* kept) {
        for (int l = 0; l < 2; ++l) each<KEPT>([&](auto at) { at(kept + l * KEPT) = at((float*)&row.layers[l]); });
    }

    CUDA_CALLABLE static void recall(Row& row, const float* kept) {
        for (int l = 0; l < 2; ++l) each<KEPT>([&](auto at) { at((float*)&row.layers[l]) = at(kept + l * KEPT); });
    }

    template <int ROWS, bool WITH_INPUT> CUDA_CALLABLE static void backward(const Packed& packed, Row* rows) {
        const Weights& weights = packed.weights;
        through<ROWS, OUT, WIDTH>(rows->d_output, weights.w3, rows->layers[1].delta);
        for (int r = 0; r < ROWS; ++r) deactivate(weights.vectors[1], rows[r].layers[1]);
        through<ROWS, WIDTH, WIDTH>(rows->layers[1].delta, packed.w2, rows->layers[0].delta);
        for (int r = 0; r < ROWS; ++r) deactivate(weights.vectors[0], rows[r].layers[0]);
        if constexpr (WITH_INPUT) through<ROWS, WIDTH, INS>(rows->layers[0].delta, packed.w1, rows->d_input);
    }

    // Add the rows' share to the gradient of everything but `log_std`.
    template <int ROWS> CUDA_CALLABLE static void accumulate(const Row* rows, Weights& gradient) {
        outer<ROWS, IN>(rows->input, rows->layers[0].delta, gradient.w1);
        outer<ROWS, WIDTH>(rows->layers[0].hidden, rows->layers[1].delta, gradient.w2);
        outer<ROWS, OUT>(rows->d_output, rows->layers[1].hidden, gradient.w3);
        for (int r = 0; r < ROWS; ++r) {
            for (int i = 0; i < OUT; ++i) gradient.bias[i] += rows[r].d_output[i];
            for (int l = 0; l < 2; ++l) each<WIDTH>([&](auto at) {
                const Layer& layer = rows[r].layers[l];
                at(gradient.vectors[l][0]) += at(layer.delta);
                if constexpr (LAYER_NORM) {
                    at(gradient.vectors[l][1]) += at(layer.d_shift) * at(layer.unit);
                    at(gradient.vectors[l][2]) += at(layer.d_shift);
                }
            });
        }
    }

    template <int ROWS, int FROM, int TO>
    CUDA_CALLABLE static void through(const float* from, const float* matrix, float* to) {
        Product<ROWS, FROM, TO, ROW, 1, TO, ROW, false>::apply(from, matrix, to);
    }

    template <int ROWS, int LEFT>
    CUDA_CALLABLE static void outer(const float* left, const float* right, float* matrix) {
        Product<LEFT, ROWS, WIDTH, 1, ROW, ROW, WIDTH, true>::apply(left, right, matrix);
    }

    CUDA_CALLABLE static void activate(const float (*vectors)[WIDTH], Layer& layer) {
        float* x = layer.hidden;
        if constexpr (LAYER_NORM) {
            each<WIDTH>([&](auto at) { at(x) += at(vectors[0]); });
            centre(x);
            const float scale = layer.inverse_std[0] = 1 / sqrtf(dot_product<WIDTH>(x, x) / WIDTH + 1e-5f);
            each<WIDTH>([&](auto at) {
                at(layer.unit) = at(x) * scale;
                at(x) = fast_tanh(at(layer.unit) * at(vectors[1]) + at(vectors[2]));
            });
        } else {
            each<WIDTH>([&](auto at) { at(x) = fast_tanh(at(x) + at(vectors[0])); });
        }
    }

    // From the gradient in the layer's output to the gradient in its pre-activation.
    CUDA_CALLABLE static void deactivate(const float (*vectors)[WIDTH], Layer& layer) {
        float* d = layer.delta;
        each<WIDTH>([&](auto at) { at(d) *= 1.0f - at(layer.hidden) * at(layer.hidden); });
        if constexpr (LAYER_NORM) {
            each<WIDTH>([&](auto at) { at(layer.d_shift) = at(d), at(d) *= at(vectors[1]); });
            const float along = dot_product<WIDTH>(d, layer.unit) / WIDTH;
            centre(d);
            each<WIDTH>([&](auto at) { at(d) = (at(d) - at(layer.unit) * along) * layer.inverse_std[0]; });
        }
    }

    CUDA_CALLABLE static void centre(float* x) {
        float total = 0;
        for (int i = 0; i < WIDTH; ++i) total += x[i];
        each<WIDTH>([&](auto at) { at(x) -= total / WIDTH; });
    }
};
