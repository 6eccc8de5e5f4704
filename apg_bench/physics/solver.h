// The accelerations under soft constraints, for a vector of envs. solver.py is the same in PyTorch, and explains it.
// `in` holds a `Problem` and the guess, and `out` a `Solution`, at the offsets that native.py declares.

struct Probe {
    T slope, curvature, excess;
};

// Rows or contacts, by their numbers.
template <int MOST> struct List {
    int count = 0, numbers[MOST + 1];
    FUNCTION const int* begin() const { return numbers; }
    FUNCTION const int* end() const { return numbers + count; }
    template <class Test> FUNCTION void keep(const int* first, const int* last, Test acts) {
        for (count = 0; first < last; ++first) numbers[count] = *first, count += acts(*first);
    }
};

struct Solver {
    const Slots in, scratch, qacc, deciding, axes = in + IN_AXES;
    const Slots step = scratch + AT_STEP, imbalance = scratch + AT_IMBALANCE, momentum = scratch + AT_MOMENTUM;
    const Slots hessian = scratch + AT_HESSIAN, row_residuals = scratch + AT_ROW_RESIDUALS;
    const Spatial velocity{scratch + AT_VELOCITY}, acceleration{scratch + AT_ACCELERATION}, other{scratch + AT_OTHER};
    const Spatial change{scratch + AT_CHANGE}, wrenches{scratch + AT_WRENCHES};
    Contacts& contacts;
    // Those that act in any env, and those that act in an env that is still searching.
    struct Acting {
        List<ROWS> rows;
        List<MAX_LISTED> contacts;
    } & all, &running;

    FUNCTION Solver(Slots in, Slots scratch, Slots kept, Contacts& contacts, Acting* lists)
        : in(in),
          scratch(scratch),
          qacc(kept),
          deciding(kept + DOFS),
          contacts(contacts),
          all(lists[0]),
          running(lists[1]) {
        EACH(row, ROWS) all.rows.numbers[all.rows.count] = row, all.rows.count += any(in[IN_WEIGHT + row]);
        set_in_motion(in + IN_QVEL, velocity);
        EACH(contact, all.contacts.count = contacts.count) {
            const Pair& pair = pair_of(all.contacts.numbers[contact] = contact);
            const Slots record = contacts[contact], scale = in + (IN_FRICTION_SCALES + pair.is_floor);
            T relative[SPACE];
            velocity.across(pair, relative);
            WITH_CONE(pair.cone,
                      make(record, relative, scale, in + IN_HARDENING, MATERIALS[pair.material], record + CONTACT));
        }
    }

    FUNCTION bool any(T flags) const { return any_lane(flags, contacts.live); }
    FUNCTION const Pair& pair_of(int contact) const { return PAIRS[contacts.pair_of[contact]]; }
    FUNCTION void set_in_motion(Slots rates, Spatial motions) const {
        if (contacts.count) move(axes, rates, motions.first);
    }

    FUNCTION void narrow(Acting& to, const Acting& from, T envs) const {
        to.rows.keep(from.rows.begin(), from.rows.end(), [&](int row) { return any(envs * in[IN_WEIGHT + row]); });
        to.contacts.keep(from.contacts.begin(), from.contacts.end(),
                         [&](int contact) { return any(envs * contacts[contact][CONTACT]); });
    }

    FUNCTION T measure(int row, Slots rates) const {
        if (ROWS_ARE_SINGLE) return in[IN_JACOBIAN + row] * rates[ROW_DOF[row]];
        T sum{};
        for (int i = ROW_START[row]; i < ROW_START[row + 1]; ++i) sum += in[IN_JACOBIAN + i] * rates[ROW_DOF[i]];
        return sum;
    }

    // The numbers that a row's functions take.
    FUNCTION void row_at(int row, Slots at, Slots deciding_at, T* numbers) const {
        numbers[0] = measure(row, at) - in[IN_AREF + row], numbers[1] = measure(row, deciding_at) - in[IN_AREF + row];
        numbers[2] = in[IN_WEIGHT + row], numbers[3] = in[IN_LOW + row], numbers[4] = in[IN_HIGH + row];
    }

    // Solves (M + J^T H J) x = x + J^T F, and keeps the right side in `momentum`.
    // The two functions give each row's and each contact's F, and then its H.
    template <class OfRow, class OfContact>
    FUNCTION void solve(const Acting& acting, Slots x, OfRow of_row, OfContact of_contact) const {
        const Slots own = scratch + AT_OWN_HESSIAN, stiffness = scratch + AT_STIFFNESS,
                    of_groups = contacts[contacts.count];
        EACH(entry, ENTRIES) own[entry] = in[IN_MASS + entry];
        JoinedTree tree;
        int groups = 0, first_of_group[MAX_LISTED + 1];
        if (acting.contacts.count) {
            bool is_loaded[DOFS] = {};
            wrenches.clear();
            for (const int* contact = acting.contacts.begin(); contact < acting.contacts.end();) {
                const Pair& pair = pair_of(first_of_group[groups] = *contact);
                T sum[SPACE + STIFFNESS] = {}, response[SPACE + STIFFNESS + 6];
                do {
                    of_contact(*contact, response);
                    EACH(i, SPACE + STIFFNESS) sum[i] += response[i];
                } while (++contact < acting.contacts.end() && pair_of(*contact).first_dof == pair.first_dof &&
                         pair_of(*contact).second_dof == pair.second_dof);
                wrenches.push(pair, sum);
                if (pair.first_dof < 0 || pair.second_dof < 0) {
                    load(stiffness, is_loaded, pair.first_dof + pair.second_dof + 1, sum + SPACE);
                    continue;
                }
                EACH(i, STIFFNESS) of_groups[STIFFNESS * groups + i] = sum[SPACE + i];
                ++groups, tree.join(pair.first_dof, pair.second_dof);
            }
            add_grounded(axes, stiffness, is_loaded, own), carry(axes, wrenches.first, x);
        }
        const auto finish = [&](const auto& layout, Slots matrix) {
            EACH(group, groups)
            add_between(layout, pair_of(first_of_group[group]), axes, of_groups + STIFFNESS * group, matrix);
            for (const int row : acting.rows) {
                T response[2];
                of_row(row, response);
                const int first = ROWS_ARE_SINGLE ? row : ROW_START[row],
                          last = ROWS_ARE_SINGLE ? row : ROW_START[row + 1] - 1;
                for (int i = first; i <= last; ++i) {
                    const T slope = in[IN_JACOBIAN + i];
                    x[ROW_DOF[i]] += slope * response[0];
                    for (int j = first; j <= i; ++j)
                        matrix[layout.entry(ROW_DOF[i], ROW_DOF[j])] += slope * response[1] * in[IN_JACOBIAN + j];
                }
            }
            EACH(dof, DOFS) momentum[dof] = x[dof];
            factor(layout, matrix), substitute(layout, matrix, x);
        };
        if (!ROWS_ARE_SINGLE) {
            for (const int row : acting.rows)
                for (int i = ROW_START[row] + 1; i < ROW_START[row + 1]; ++i) tree.join(ROW_DOF[i - 1], ROW_DOF[i]);
        }
        if (!tree.differs) return finish(OwnTree{}, own);
        tree.lay_out();
        EACH(entry, tree.start(DOFS)) hessian[entry] = T{};
        EACH(entry, ENTRIES) hessian[tree.entry(MASS_ROW[entry], MASS_COLUMN[entry])] = own[entry];
        finish(tree, hessian);
    }

    // The constraints' share of the cost's slope and curvature, so far along the step. The first is the full step.
    template <bool IS_FIRST> FUNCTION Probe probe(const Acting& acting, T length) const {
        Probe total{};
        T part[3];
        const auto add = [&] {
            total.slope += part[0], total.curvature += part[1];
            if (IS_FIRST) total.excess += part[2];
        };
        for (const int row : acting.rows) {
            const T numbers[] = {row_residuals[row],  measure(row, step), length,           in[IN_AREF + row],
                                 in[IN_WEIGHT + row], in[IN_LOW + row],   in[IN_HIGH + row]};
            row_probe(numbers, part), add();
        }
        for (const int contact : acting.contacts) {
            const Pair& pair = pair_of(contact);
            const Slots record = contacts[contact];
            if (IS_FIRST) {
                T relative[SPACE];
                change.across(pair, relative);
                WITH_CONE(pair.cone, project(record + CONTACT, relative, record + CHANGE));
            }
            WITH_CONE(pair.cone, probe(record + CONTACT, record + RESIDUAL, record + CHANGE, &length, part));
            add();
        }
        return total;
    }

    FUNCTION T line_search(Probe at, T descent, T searching) const {
        T length = splat(1), too_short{}, too_long = splat(1e30f), pull{}, inertia{};
        EACH(dof, DOFS) pull += step[dof] * imbalance[dof], inertia += step[dof] * momentum[dof];
        Acting acting;
        EACH(turn, MAX_PROBES) {
            const T slope = at.slope + length * inertia - pull, root = length - slope / (at.curvature + inertia);
            searching = op_where(op_lt(SLOPE_LEFT * descent, op_abs(slope)), searching, T{});
            if (!any(searching)) break;
            too_short = op_where(op_lt(slope, T{}), length, too_short),
            too_long = op_where(op_lt(slope, T{}), too_long, length);
            const T next =
                op_where(op_le(too_short, root) * op_lt(root, too_long), root, 0.5f * (too_short + too_long));
            narrow(acting, turn ? acting : running, searching);
            at = probe<false>(acting, length = op_where(searching, next, length));
        }
        return length;
    }

    FUNCTION void newton_step() const {
        set_in_motion(qacc, acceleration);
        EACH(dof, DOFS) step[dof] = imbalance[dof];
        const auto of_row = [&](int row, T* response) {
            T numbers[5];
            row_at(row, qacc, qacc, numbers), row_response(numbers, response), row_residuals[row] = numbers[0];
        };
        solve(running, step, of_row, [&](int contact, T* response) {
            T relative[SPACE];
            acceleration.across(pair_of(contact), relative);
            WITH_CONE(pair_of(contact).cone, linearize(contacts[contact] + CONTACT, relative, response));
            EACH(i, MAX_DIM) contacts[contact][RESIDUAL + i] = response[SPACE + STIFFNESS + i];
        });
    }

    FUNCTION void search() const {
        EACH(dof, DOFS) qacc[dof] = in[IN_GUESS + dof];
        mass_times(in + IN_MASS, qacc, imbalance);
        EACH(dof, DOFS) imbalance[dof] = in[IN_FORCE + dof] - imbalance[dof];  // Without the constraints.
        T is_running = splat(1);
        narrow(running, all, is_running);
        for (int passes_left = PASSES - 1; any(is_running); --passes_left) {
            newton_step();
            T goes_on{}, length = splat(1), descent{};
            if (passes_left) {
                set_in_motion(step, change);
                const Probe full = probe<true>(running, length);
                if (any(goes_on = is_running * op_lt(T{}, full.excess))) {
                    EACH(dof, DOFS) descent += step[dof] * momentum[dof];
                    mass_times(in + IN_MASS, step, momentum), narrow(running, running, goes_on);
                    if (HAS_LINE_SEARCH) length = line_search(full, descent, goes_on);
                    EACH(dof, DOFS) imbalance[dof] -= length * momentum[dof];
                }
            }
            EACH(dof, DOFS) {
                deciding[dof] = op_where(is_running, qacc[dof], deciding[dof]);
                qacc[dof] = op_where(is_running, qacc[dof] + length * step[dof], qacc[dof]);
            }
            is_running = goes_on;
        }
    }

    // Calls `use(sensor, 1 or 0)` for each touch sensor on one of the contact's bodies.
    template <class Use> FUNCTION void sense(int contact, Use use) const {
        EACH(sensor, TOUCH_SENSORS) {
            const Pair& pair = pair_of(contact);
            const float outwards = (pair.first_body == TOUCH_BODY[sensor]) - (pair.second_body == TOUCH_BODY[sensor]);
            if (!outwards) continue;
            T is_inside;
            is_sensed(in + (IN_SITES + PLACEMENT * sensor), TOUCH_ZONES[sensor], contacts[contact], &outwards,
                      &is_inside);
            use(sensor, is_inside);
        }
    }

    FUNCTION void report(Slots out) const {
        EACH(i, OUTPUTS) out[i] = T{};
        // An env with too many contacts gets NaN.
        EACH(dof, DOFS) out[OUT_QACC + dof] = op_where(op_lt(contacts.room, T{}), op_sqrt(contacts.room), qacc[dof]);
        for (const int row : all.rows) {
            T numbers[5], response[2];
            row_at(row, qacc, deciding, numbers), row_response(numbers, response);
            out[OUT_ROW_FORCES + row] = response[0];
        }
        set_in_motion(qacc, acceleration), set_in_motion(deciding, other);
        for (const int contact : all.contacts) {
            const Pair& pair = pair_of(contact);
            T relative[2 * SPACE], result[7];
            acceleration.across(pair, relative), other.across(pair, relative + SPACE);
            WITH_CONE(pair.cone, result(contacts[contact] + CONTACT, relative, result));
            EACH(i, 6)
            out[OUT_WRENCHES + 6 * pair.second_body + i] += result[i],
                out[OUT_WRENCHES + 6 * pair.first_body + i] -= result[i];
            sense(contact, [&](int sensor, T is_inside) { out[OUT_TOUCH + sensor] += is_inside * result[6]; });
        }
    }
};
