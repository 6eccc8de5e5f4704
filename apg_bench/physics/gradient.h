// The solver's gradient, and its two entries.
// By the implicit function theorem, it is the gradient of the power of all forces along an adjoint motion.

struct Gradient : Solver {
    const Slots d_out, d_in, adjoint = d_in + IN_FORCE;

    FUNCTION void compute() const {
        EACH(i, IN_GUESS) d_in[i] = T{};
        EACH(dof, DOFS) adjoint[dof] = d_out[OUT_QACC + dof];
        set_in_motion(qacc, acceleration), set_in_motion(deciding, other);
        const auto of_row = [&](int row, T* response) {
            T numbers[5];
            row_at(row, qacc, deciding, numbers), row_response(numbers, response);
            response[0] = -response[1] * d_out[OUT_ROW_FORCES + row];
        };
        solve(all, adjoint, of_row, [&](int contact, T* response) {
            const Pair& pair = pair_of(contact);
            T relative[2 * SPACE], d_result[7];
            acceleration.across(pair, relative), other.across(pair, relative + SPACE), d_result_of(contact, d_result);
            WITH_CONE(pair.cone, pull_back(contacts[contact] + CONTACT, relative, d_result, response));
        });
        mass_gradient(adjoint, qacc, d_in + IN_MASS);
        for (const int row : all.rows) add_row(row);
        if (contacts.count) add_contacts();
    }

    // The gradients in a contact's results: its wrench, and then its normal force.
    FUNCTION void d_result_of(int contact, T* d_result) const {
        const Pair& pair = pair_of(contact);
        EACH(i, 6)
        d_result[i] = d_out[OUT_WRENCHES + 6 * pair.second_body + i] - d_out[OUT_WRENCHES + 6 * pair.first_body + i];
        d_result[6] = T{};
        sense(contact, [&](int sensor, T is_inside) { d_result[6] += is_inside * d_out[OUT_TOUCH + sensor]; });
    }

    FUNCTION void add_row(int row) const {
        const T along = measure(row, adjoint) + d_out[OUT_ROW_FORCES + row];
        T numbers[5], response[2], slopes[5];
        row_at(row, qacc, deciding, numbers), row_response(numbers, response), row_slopes(numbers, slopes);
        d_in[IN_AREF + row] = -along * slopes[0], d_in[IN_WEIGHT + row] = along * slopes[2];
        d_in[IN_LOW + row] = along * slopes[3], d_in[IN_HIGH + row] = along * slopes[4];
        for (int i = ROW_START[row]; i < ROW_START[row + 1]; ++i) {
            d_in[IN_JACOBIAN + i] = response[0] * adjoint[ROW_DOF[i]] + along * slopes[0] * qacc[ROW_DOF[i]];
        }
    }

    FUNCTION void add_contacts() const {
        const Spatial d_velocity{scratch + AT_D_VELOCITY}, d_acceleration = wrenches, d_change{scratch + AT_D_CHANGE};
        set_in_motion(adjoint, change), d_velocity.clear(), d_acceleration.clear(), d_change.clear();
        for (const int contact : all.contacts) {
            const Pair& pair = pair_of(contact);
            const int scale = IN_FRICTION_SCALES + pair.is_floor;
            T motions[3 * SPACE], deciding_motion[SPACE], d_result[7], gradient[POINT + 3 * SPACE + 3];
            velocity.across(pair, motions), acceleration.across(pair, motions + SPACE),
                change.across(pair, motions + 2 * SPACE);
            other.across(pair, deciding_motion), d_result_of(contact, d_result);
            WITH_CONE(pair.cone, power(contacts[contact], motions, in + scale, in + IN_HARDENING, MATERIALS[pair.material],
                                       deciding_motion, d_result, gradient));
            d_velocity.push(pair, gradient + POINT), d_acceleration.push(pair, gradient + POINT + SPACE);
            d_change.push(pair, gradient + POINT + 2 * SPACE), d_in[scale] += gradient[POINT + 3 * SPACE];
            EACH(i, 2) d_in[IN_HARDENING + i] += gradient[POINT + 3 * SPACE + 1 + i];
            contacts.add_gradient(contact, gradient, d_in + IN_GEOMS);
        }
        carry(axes, d_velocity.first, d_in + IN_QVEL), carry(axes, d_acceleration.first, step),
            carry(axes, d_change.first, step);
        EACH(dof, DOFS) EACH(i, SPACE) {
            d_in[IN_AXES + SPACE * dof + i] = d_velocity[dof][i] * in[IN_QVEL + dof] +
                                              d_acceleration[dof][i] * qacc[dof] + d_change[dof][i] * adjoint[dof];
        }
    }
};

FUNCTION static Contacts contacts_in(Slots in, Slots scratch, Slots kept, int live) {
    return Contacts(in + IN_GEOMS, scratch + AT_RECORDS, kept + KEPT_PAIRS, kept + KEPT_POINTS, live);
}

CALLABLE static void solve_forwards(const Lease& lease, Frame in, Frame scratch, Frame kept, Frame out, int live) {
    Contacts contacts = contacts_in(in, scratch, kept, live);
    contacts.find(lease);
    Solver::Acting lists[2];
    const Solver solver(in, scratch, kept, contacts, lists);
    solver.search(), solver.report(out);
}

CALLABLE static void solve_backwards(Frame in, Frame scratch, Frame kept, Frame d_out, Frame d_in, int live) {
    Contacts contacts = contacts_in(in, scratch, kept, live);
    contacts.recall();
    Solver::Acting lists[2];
    Gradient{Solver(in, scratch, kept, contacts, lists), d_out, d_in}.compute();
}

ENTRY void forward(void* host, Slots in, Slots, Slots out, Slots kept, Slots scratch, int live) {
    const Lease lease(host, scratch);
    solve_forwards(lease, in, lease.scratch, kept, out, live);
}

ENTRY void backward(void* host, Slots in, Slots d_out, Slots d_in, Slots kept, Slots scratch, int live) {
    const Lease lease(host, scratch);
    solve_backwards(in, lease.scratch, kept, d_out, d_in, live);
}
