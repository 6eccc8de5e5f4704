// What Python may call, and the structs that it may fill. Clang itself lists their fields, for library.py.

typedef void (*Report)(const char* structure, const char* kind, const char* field, long size);

template <class Struct> struct Fields {
    Struct blank;
    Report report;
    const char* name;

    // __builtin_dump_struct calls this as it would printf: for the struct's name, for each field, and for the braces.
    static void note(Fields&, const char*) {}
    static void note(Fields& fields, const char*, const char* name) { fields.name = name; }
    template <class Field>
    static void note(Fields& fields, const char*, const char*, const char* kind, const char* name, const Field&) {
        fields.report(fields.name, kind, name, sizeof(Struct));
    }
};

template <class Struct> static void describe(Report report) {
    Fields<Struct> fields{{}, report};
    __builtin_dump_struct(&fields.blank, Fields<Struct>::note, fields);
}
template <class Struct> static void describe(Report report, void (*)(Struct&)) {
    describe<__remove_const(Struct)>(report);
}

#define STRUCT(name) \
    KERNEL fields_of_##name(Report report) { describe<name>(report); }
#define CALL(kernel) \
    KERNEL fields_of_##kernel(Report report) { describe(report, kernel); }

// clang-format off
STRUCT(Layer) STRUCT(Network) STRUCT(Program) STRUCT(WarpCall) STRUCT(Rollout) STRUCT(Adam) STRUCT(Prediction)
STRUCT(Application) STRUCT(ClippedStep) STRUCT(GivenStep) STRUCT(Descent) STRUCT(Standardization) STRUCT(Advantages)
STRUCT(Moments) STRUCT(RotatedMatrix) STRUCT(SoapStep) STRUCT(Replay)
CALL(apply_program) CALL(prepare_rollout) CALL(roll) CALL(finish_rollout) CALL(clipped_step) CALL(step_along)
CALL(standardize) CALL(measure_descent) CALL(descend) CALL(predict) CALL(estimate_advantages) CALL(update_moments)
CALL(soap_step) CALL(replay_forward) CALL(replay_backward)
    // clang-format on
