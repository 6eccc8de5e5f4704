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
        if (dot(other.pos, other.pos) < dot(best.pos, best.pos) * (other.count > best.count ? 1 + 1e-6f : 1)) best = other;
    };
    EACH(i, last) {
        const Vec edge = simplex[i].pos - a;
        const float share = -dot(a, edge) / dot(edge, edge);
        if (share > 0 && share < 1) consider({rejected(a + edge * share, unit(edge)), 2, {i, last}, {share, 1 - share}});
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
FUNCTION static Witness witness_of(const Search& search, const Difference* all, Mixture mixture, float dist, Vec normal) {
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

    FUNCTION Triangle triangle(unsigned char a, unsigned char b, unsigned char c) const {
        const Vec normal = unit(cross(vertices[b].pos - vertices[a].pos, vertices[c].pos - vertices[a].pos));
        return {normal, dot(normal, vertices[a].pos), {a, b, c}};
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
        const int flips = dot(triangle(0, 1, 2).normal, vertices[3].pos - vertices[0].pos) > 0, b = 1 + flips, c = 2 - flips;
        count = 4;
        EACH(i, 4) triangles[i] = i ? triangle(3, i == 1 ? b : i == 2 ? c : 0, i == 1 ? 0 : i == 2 ? b : c) : triangle(0, b, c);
    }

    FUNCTION int nearest() const {
        int best = 0;
        EACH(i, count) if (triangles[i].dist < triangles[best].dist) best = i;
        return best;
    }

    // A new vertex replaces the triangles that it sees. If rounding would tear or fold the surface, nothing changes.
    FUNCTION bool grow(const Difference& vertex, float rounding) {
        const auto is_seen = [&](const Triangle& t) { return dot(t.normal, vertex.pos) - t.dist > rounding; };
        unsigned long long leads_to[MAX_VERTICES] = {};  // A bit for each edge of their rim.
        int seen = 0, rim = 0;
        EACH(i, count) {
            if (!is_seen(triangles[i])) continue;
            ++seen;
            EACH(k, 3) {
                const int from = triangles[i].corners[k], to = triangles[i].corners[(k + 1) % 3];
                if (leads_to[to] >> from & 1) leads_to[to] ^= 1ull << from, --rim;
                else leads_to[from] |= 1ull << to, ++rim;
            }
        }
        if (rim < 3 || rim > seen + 2) return false;
        const auto added = [&](int from) {
            int to = 0;
            while (leads_to[from] >> to > 1) ++to;
            return triangle(from, to, vertex_count);
        };
        const Vec inside = (vertices[0].pos + vertices[1].pos + vertices[2].pos + vertices[3].pos) * 0.25f;
        vertices[vertex_count] = vertex;
        EACH(from, vertex_count) {
            if (leads_to[from] & (leads_to[from] - 1)) return false;
            if (leads_to[from] && dot(added(from).normal, vertex.pos - inside) <= 0) return false;
        }
        for (int i = count; i--;)
            if (is_seen(triangles[i])) triangles[i] = triangles[--count];
        EACH(from, vertex_count) if (leads_to[from]) triangles[count++] = added(from);
        return ++vertex_count < MAX_VERTICES;
    }
};

FUNCTION static Witness penetration(const Search& search, Polytope& polytope) {
    polytope.begin(search);
    for (bool grows = true; grows;) {
        const Polytope::Triangle& nearest = polytope.triangles[polytope.nearest()];
        const Difference vertex = farthest_difference(search, nearest.normal);
        grows = dot(nearest.normal, vertex.pos) - nearest.dist > search.rounding && polytope.grow(vertex, search.rounding / 2);
    }
    // The triangles of a flat face are equally near, and only one of them has the nearest point.
    const Polytope::Triangle& nearest = polytope.triangles[polytope.nearest()];
    Mixture best{{}, 0, {}, {-LARGE}};
    EACH(i, polytope.count) {
        const Polytope::Triangle& other = polytope.triangles[i];
        if (other.dist > nearest.dist + search.rounding || dot(other.normal, nearest.normal) < 1 - 1e-6f) continue;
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
