// The signed distance of two convex geoms: that of the origin from the differences of their cores' points.
// Sources: Gilbert, Johnson and Keerthi, "A Fast Procedure for Computing the Distance Between Complex Objects in
// Three-Dimensional Space", 1988; van den Bergen, "Proximity Queries and Penetration Depth Computation on 3D Game
// Objects", 2001.

constexpr int MAX_ITERATIONS = 35;  // MuJoCo's default. Like MuJoCo, a search then takes the best that it has.
constexpr int MAX_VERTICES = 4 + MAX_ITERATIONS, MAX_TRIANGLES = 2 * MAX_VERTICES - 4;

// The vertices of a geom that span what touches: one, an edge's two, or three of a face.
struct Feature {
    int count, vertices[3];

    FUNCTION void add(int vertex) {
        EACH(i, count) if (vertices[i] == vertex) return;
        vertices[count++] = vertex;
    }
    FUNCTION bool lies_in(int face) const {
        EACH(i, count) if (place_in(face, vertices[i]) < 0) return false;
        return true;
    }
};

struct Witness {
    Point point;
    Feature features[2];
};

// A point of the first core less one of the second.
struct Difference {
    Vec pos, on_second;
    int vertices[2];
};

FUNCTION static Difference farthest_difference(const Search& search, Vec direction) {
    const Support a = support(search.first, direction), b = support(search.second, -direction);
    return {a.pos - b.pos, b.pos, {a.vertex, b.vertex}};
}

// A point that is a mixture of up to three differences.
struct Mixture {
    Vec pos;
    int count, members[3];
    float weights[3];
};

// The origin's projection on the plane of three differences. Outside their triangle, it has a negative weight.
CALLABLE static Mixture projection(const Difference* all, int i, int j, int k) {
    const Vec a = all[i].pos, b = all[j].pos, c = all[k].pos, normal = cross(b - a, c - a);
    const float square = dot(normal, normal);
    if (square < 1e-36f) return {a, 3, {i, j, k}, {-1, 1, 1}};
    const float on_b = dot(cross(c - a, a), normal) / square, on_c = dot(cross(a, b - a), normal) / square;
    return {normal * (dot(normal, a) / square), 3, {i, j, k}, {1 - on_b - on_c, on_b, on_c}};
}
FUNCTION static float least_weight(const Mixture& m) { return least(m.weights[0], least(m.weights[1], m.weights[2])); }

// The nearest point of those parts of a simplex that have its last vertex.
FUNCTION static Mixture nearest_of(const Difference* simplex, int last) {
    const Vec a = simplex[last].pos;
    Mixture best{a, 1, {last}, {1}};
    const auto consider = [&](const Mixture& other) {
        // A larger part wins a tie, since the gain of a short step to the side is lost in rounding.
        if (dot(other.pos, other.pos) < dot(best.pos, best.pos) * (other.count > best.count ? 1 + 1e-6f : 1))
            best = other;
    };
    EACH(i, last) {
        const Vec edge = simplex[i].pos - a;
        const float share = -dot(a, edge) / dot(edge, edge);
        if (share > 0 && share < 1)
            consider({rejected(a + edge * share, unit(edge)), 2, {i, last}, {share, 1 - share}});
    }
    EACH(j, last) EACH(i, j) {
        const Mixture inside = projection(simplex, i, j, last);
        if (least_weight(inside) > 0) consider(inside);
    }
    return best;
}

FUNCTION static bool holds_origin(const Difference* tetrahedron) {
    EACH(i, 4) {
        const Vec a = tetrahedron[(i + 1) % 4].pos;
        const Vec normal = cross(tetrahedron[(i + 2) % 4].pos - a, tetrahedron[(i + 3) % 4].pos - a);
        if (sign_of(dot(normal, tetrahedron[i].pos - a)) * dot(normal, a) >= 0) return false;
    }
    return true;
}

// `dist` is that of the cores.
FUNCTION static Witness witness_of(const Search& search, const Difference* all, Mixture mixture, float dist,
                                   Vec normal) {
    Witness witness{};
    Vec on_second{};
    EACH(i, mixture.count) {
        const Difference& member = all[mixture.members[i]];
        on_second = on_second + member.on_second * mixture.weights[i];
        EACH(side, 2) witness.features[side].add(member.vertices[side]);
    }
    const float radius = search.second.radius(), gap = dist - search.first.radius() - radius;
    witness.point = {gap, on_second - normal * (radius + gap / 2), normal};
    return witness;
}

// Of differences. It grows until its nearest triangle lies on the surface of them all.
struct Polytope {
    struct Triangle {
        Vec normal;
        float dist;
        unsigned char corners[3];
    };
    Difference vertices[MAX_VERTICES];
    Triangle triangles[MAX_TRIANGLES];
    int vertex_count, count;

    // In float64: a curved geom gives slivers whose planes would be wrong in float32, and dent the polytope.
    FUNCTION void find_normal(const unsigned char* corners, double* normal) const {
        double u[3], v[3];
        EACH(i, 3) {
            const double start = vertices[corners[0]].pos[i];
            u[i] = vertices[corners[1]].pos[i] - start, v[i] = vertices[corners[2]].pos[i] - start;
        }
        EACH(i, 3) normal[i] = u[(i + 1) % 3] * v[(i + 2) % 3] - u[(i + 2) % 3] * v[(i + 1) % 3];
    }

    CALLABLE void add(unsigned char a, unsigned char b, unsigned char c) {
        Triangle& triangle = triangles[count++] = {{}, 0, {a, b, c}};
        double normal[3];
        find_normal(triangle.corners, normal);
        triangle.normal = unit({(float)normal[0], (float)normal[1], (float)normal[2]});
        triangle.dist = dot(triangle.normal, vertices[a].pos);
    }

    CALLABLE bool is_seen(const Triangle& triangle, Vec from, float rounding) const {
        const float height = dot(triangle.normal, from) - triangle.dist;
        if (fabsf(height) > 4 * rounding) return height > 0;
        double normal[3], sum = 0;
        find_normal(triangle.corners, normal);
        EACH(i, 3) sum += normal[i] * ((double)from[i] - vertices[triangle.corners[0]].pos[i]);
        return sum > 0;
    }

    // From a simplex that has the origin in it, or on it.
    FUNCTION void begin(const Search& search) {
        for (; vertex_count < 4; ++vertex_count) {
            const Vec a = vertices[0].pos, edge = vertex_count > 1 ? unit(vertices[1].pos - a) : basis(1);
            const Vec other = vertex_count > 2 ? vertices[2].pos - a : basis(fabsf(edge.x) > 0.5f);
            const Vec across = unit(cross(edge, other));
            const Difference up = farthest_difference(search, across), down = farthest_difference(search, -across);
            vertices[vertex_count] = dot(up.pos - a + (down.pos - a), across) > 0 ? up : down;
        }
        count = 0, add(0, 1, 2);
        const int b = 1 + is_seen(triangles[0], vertices[3].pos, search.rounding), c = 3 - b;
        count = 0, add(0, b, c), add(3, b, 0), add(3, c, b), add(3, 0, c);
    }

    FUNCTION int nearest() const {
        int best = 0;
        EACH(i, count) if (triangles[i].dist < triangles[best].dist) best = i;
        return best;
    }

    // A new vertex replaces the triangles that it sees. If rounding leaves those no single rim, nothing changes.
    FUNCTION bool grow(const Difference& vertex, float rounding) {
        unsigned long long leads_to[MAX_VERTICES] = {};  // A bit for each edge of the rim.
        int unseen = count, rim = 0;
        for (int i = count; i--;) {
            const Triangle seen = triangles[i];
            if (!is_seen(seen, vertex.pos, rounding)) continue;
            triangles[i] = triangles[--unseen], triangles[unseen] = seen;
            EACH(k, 3) {
                const int from = seen.corners[k], to = seen.corners[(k + 1) % 3];
                if (leads_to[to] >> from & 1) leads_to[to] ^= 1ull << from, --rim;
                else leads_to[from] |= 1ull << to, ++rim;
            }
        }
        if (rim < 3 || unseen + rim > count + 2) return false;
        vertices[vertex_count] = vertex, count = unseen;
        EACH(from, vertex_count) {
            for (int to = 0; leads_to[from] >> to; ++to)
                if (leads_to[from] >> to & 1) add(from, to, vertex_count);
        }
        return ++vertex_count < MAX_VERTICES;
    }
};

FUNCTION static Witness penetration(const Search& search, Polytope& polytope) {
    polytope.begin(search);
    for (bool grows = true; grows;) {
        const Polytope::Triangle& nearest = polytope.triangles[polytope.nearest()];
        const Difference vertex = farthest_difference(search, nearest.normal);
        grows =
            dot(nearest.normal, vertex.pos) - nearest.dist > search.rounding && polytope.grow(vertex, search.rounding);
    }
    // The triangles of a flat face are equally near, and only one of them has the nearest point.
    const Polytope::Triangle& nearest = polytope.triangles[polytope.nearest()];
    Mixture best{{}, 0, {}, {-LARGE}};
    EACH(i, polytope.count) {
        const Polytope::Triangle& other = polytope.triangles[i];
        if (other.dist > nearest.dist + search.rounding || dot(other.normal, nearest.normal) < 1 - 1e-5f) continue;
        const Mixture mixture = projection(polytope.vertices, other.corners[0], other.corners[1], other.corners[2]);
        if (least_weight(mixture) > least_weight(best)) best = mixture;
    }
    return witness_of(search, polytope.vertices, best, -nearest.dist, nearest.normal);
}

// Whether they are within reach. `towards` is a guess at the normal.
CALLABLE static bool find_witness(const Search& search, Vec towards, Witness& witness) {
    const float reach = search.reach + search.first.radius() + search.second.radius();
    Polytope polytope;
    Difference* const simplex = polytope.vertices;
    Mixture nearest{};
    float dist = LARGE, at_least = -LARGE;
    int& count = polytope.vertex_count = 0;
    EACH(iteration, MAX_ITERATIONS) {
        simplex[count] = farthest_difference(search, towards);
        const float bound = -dot(simplex[count].pos, towards);
        if (!(bound <= reach)) return false;
        at_least = most(at_least, bound);
        if (dist - bound < search.rounding / 4) break;
        if (count == 3 && at_least <= 0 && holds_origin(simplex)) {
            count = 4, dist = 0;
            break;
        }
        const Mixture next = nearest_of(simplex, count);
        if (norm(next.pos) > dist + search.rounding / 4) break;
        nearest = next, count = next.count, dist = norm(next.pos), towards = unit(-next.pos);
        EACH(i, count) simplex[i] = simplex[next.members[i]], nearest.members[i] = i;
        if (dist < search.rounding) break;
    }
    const bool is_apart = dist >= search.rounding && at_least > 0;
    witness = is_apart ? witness_of(search, simplex, nearest, dist, towards) : penetration(search, polytope);
    return witness.point.dist < search.reach;
}
