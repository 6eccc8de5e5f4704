// The contacts of a vector of envs, as collider.py finds them. A point is listed if it pushes in any of the envs.

// A contact's numbers. They are a `Point`, a `Contact`, its residual, and how a step changes that.
enum {
    DIST = 0,
    NORMAL = 4,
    POINT = 10,
    CONTACT = POINT,
    RESIDUAL = RECORD - 2 * MAX_DIM,
    CHANGE = RESIDUAL + MAX_DIM
};
enum { PLACEMENT = 12, FOUND = 1 + POINT, MAX_CLOSED_POINTS = 8 };
constexpr int MAX_LISTED = LANES * CAPACITY < MOST_POINTS ? LANES * CAPACITY : MOST_POINTS;

#ifdef ON_HOST
FUNCTION static float& lane(T& x, int index) { return ((float*)&x)[index]; }
// What MuJoCo's collision functions need. Each thread takes a worker of its own.
struct Worker {
    long busy;
    void *model, *data;
    double *geom_pos, *geom_mat;
    T* scratch;
};
typedef int (*Search)(void* model, void* data, double* points, int first, int second, double margin);
struct Host {
    Search searches[FORMS + 1];
    long count;
    Worker workers[];
};
struct Lease {
    Host* const host;
    Worker* worker = host->workers;
    Slots scratch;

    Lease(void* address, Slots) : host((Host*)address) {
        for (long next = 1; __atomic_exchange_n(&worker->busy, 1, __ATOMIC_ACQUIRE); ++next)
            worker = host->workers + next % host->count;
        scratch = worker->scratch;
    }
    ~Lease() { __atomic_store_n(&worker->busy, 0, __ATOMIC_RELEASE); }
};
#else
FUNCTION static float& lane(T& x, int) { return x; }
struct Lease {
    const Slots scratch;
    FUNCTION Lease(void*, Slots own) : scratch(own) {}
};
#endif

// Bounding spheres, of which a plane has none.
FUNCTION static T is_near(const Pair& pair, Slots first, Slots second) {
    const T x = second[0] - first[0], y = second[1] - first[1], z = second[2] - first[2];
    if (pair.is_on_plane) return op_lt(x * first[5] + y * first[8] + z * first[11], splat(pair.bound));
    return op_lt(x * x + y * y + z * z, splat(pair.bound * pair.bound));
}

struct Contacts {
    const Slots geoms, records;
    // For the reverse pass: how many pairs touch, then each of them; and each env's searched points, with their pair.
    const Slots kept_pairs, kept_points;
    const int live;
    int count = 0, pair_of[MAX_LISTED + 1], point_of[MAX_LISTED + 1], found[LANES] = {};
    T room = splat(CAPACITY);  // Below zero in an env that has too many.

    FUNCTION Contacts(Slots geoms, Slots records, Slots kept_pairs, Slots kept_points, int live)
        : geoms(geoms), records(records), kept_pairs(kept_pairs), kept_points(kept_points), live(live) {}
    FUNCTION Slots operator[](int contact) const { return records + contact * RECORD; }
    FUNCTION Slots placement(int geom) const { return geoms + geom * PLACEMENT; }
    FUNCTION float& kept_pair(int index) const { return lane(kept_pairs[index / LANES], index % LANES); }

    CALLABLE void find(const Lease& lease) {
        int touching = 0;
        EACH(number, PAIR_COUNT) {
            const Pair& pair = PAIRS[number];
            const T near = is_near(pair, placement(pair.first), placement(pair.second));
            if (!any_lane(near, live)) continue;
            const int before = count;
            if (pair.is_searched) search(number, near, lease);
            else add_closed_form(number);
            if (count > before) kept_pair(++touching) = number;
        }
        kept_pair(0) = touching;
        if (SEARCHES) EACH(env, LANES) lane(kept_points[found[env] * FOUND], env) = -1;
        keep_deepest_round();
    }

    CALLABLE void recall() {
        EACH(index, (int)kept_pair(0)) {
            const int number = kept_pair(index + 1);
            if (PAIRS[number].is_searched) add_found(number, nullptr);
            else add_closed_form(number);
        }
        keep_deepest_round();
    }

    FUNCTION void sizes_of(const Pair& pair, float* sizes) const {
        EACH(i, 3) sizes[i] = GEOM_SIZE[pair.first][i], sizes[3 + i] = GEOM_SIZE[pair.second][i];
    }

    CALLABLE void add_closed_form(int number) {
        const Pair& pair = PAIRS[number];
        T points[MAX_CLOSED_POINTS * POINT];
        float sizes[6];
        sizes_of(pair, sizes);
        const int listed = closed_form(pair.form, placement(pair.first), placement(pair.second), sizes, points);
        EACH(index, listed) {
            T* const point = points + index * POINT;
            const T pushes = op_lt(point[DIST], splat(pair.margin));
            if (!any_lane(pushes, live)) continue;
            room -= pushes;
            if (!any_lane(pushes * op_le(T{}, room), live)) continue;
            const Slots record = add(number, index);
            EACH(i, POINT) record[i] = point[i];
        }
    }

    FUNCTION Slots add(int pair, int point) {
        pair_of[count] = pair, point_of[count] = point;
        return (*this)[count++];
    }

    // The envs' next kept points of this pair, up to the numbers in `ends`, side by side.
    CALLABLE void add_found(int number, const int* ends) {
        const int first = count;
        EACH(env, live) {
            for (int index = 0; ends ? found[env] < ends[env] : lane(kept_points[found[env] * FOUND], env) == number;
                 ++index) {
                if (first + index == count) {
                    const Slots record = add(number, index);
                    EACH(i, POINT) record[i] = splat(i == DIST ? FAR : i == NORMAL);
                }
                EACH(i, POINT)
                lane((*this)[first + index][i], env) = lane(kept_points[found[env] * FOUND + 1 + i], env);
                ++found[env];
            }
        }
    }

    // A CPU asks MuJoCo for the points, and a GPU has narrowphase.h.
    CALLABLE void search(int number, T near, const Lease& lease) {
        const Pair& pair = PAIRS[number];
        float boxes[12];
        EACH(i, 6) boxes[i] = GEOM_BOX[pair.first][i], boxes[6 + i] = GEOM_BOX[pair.second][i];
        T overlap;
        boxes_overlap(placement(pair.first), placement(pair.second), boxes, &overlap);
        if (!any_lane(near *= overlap, live)) return;
        int ends[LANES];
        EACH(env, live) {
            ends[env] = found[env];
            if (!lane(near, env)) continue;
            const auto keep = [&](const auto* point) {
                if (!(point[DIST] < pair.margin) || --lane(room, env) < 0) return;
                const Slots kept = kept_points + ends[env]++ * FOUND;
                lane(kept[0], env) = number;
                EACH(i, POINT) lane(kept[1 + i], env) = point[i];
            };
#ifdef ON_HOST
            Worker* const worker = lease.worker;
            EACH(side, 2) {
                const int geom = side ? pair.second : pair.first;
                EACH(i, 3) worker->geom_pos[3 * GEOM_NUMBER[geom] + i] = placement(geom)[i][env];
                EACH(i, 9) worker->geom_mat[9 * GEOM_NUMBER[geom] + i] = placement(geom)[3 + i][env];
            }
            double points[MAX_SEARCHED_POINTS][POINT];
            const int listed = lease.host->searches[pair.form](
                worker->model, worker->data, points[0], GEOM_NUMBER[pair.first], GEOM_NUMBER[pair.second], pair.reach);
            EACH(index, listed) keep(points[index]);
#elif defined(HAS_NARROWPHASE)
            narrowphase::find_points(pair.form, pair.first, pair.second, placement(pair.first), placement(pair.second),
                                     pair.reach, lease.scratch + AT_POLYGONS, keep);
#endif
        }
        add_found(number, ends);
    }

    CALLABLE void keep_deepest_round() {
        if (ROUND_CONTACTS < 0) return;
        const auto gap = [&](int contact) { return (*this)[contact][DIST] - PAIRS[pair_of[contact]].margin; };
        EACH(contact, count) {
            if (!PAIRS[pair_of[contact]].is_round) continue;
            T deeper{};
            EACH(other, count) {
                if (PAIRS[pair_of[other]].is_round)
                    deeper += other < contact ? op_le(gap(other), gap(contact)) : op_lt(gap(other), gap(contact));
            }
            (*this)[contact][DIST] = op_where(op_lt(deeper, splat(ROUND_CONTACTS)), (*this)[contact][DIST], splat(FAR));
        }
    }

    // A point's gradient, passed on to the placements of its two geoms.
    FUNCTION void add_gradient(int contact, const T* d_point, Slots d_geoms) const {
        const Pair& pair = PAIRS[pair_of[contact]];
        T d_placements[2 * PLACEMENT];
        float sizes[6];
        sizes_of(pair, sizes);
        point_gradient(pair.form, point_of[contact], placement(pair.first), placement(pair.second), sizes,
                       (*this)[contact], d_point, d_placements);
        EACH(i, PLACEMENT) {
            d_geoms[pair.first * PLACEMENT + i] += d_placements[i];
            d_geoms[pair.second * PLACEMENT + i] += d_placements[PLACEMENT + i];
        }
    }
};
