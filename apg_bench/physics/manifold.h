// Up to four points for two convex geoms, where a face meets a face or an edge. The rules are those of MuJoCo's
// multiccd, as its engine_collision_gjk.c and MuJoCo Warp's collision_gjk.py have them.

constexpr float ALIGNED_COSINE = 0.996f, ALIGNED_SINE = 0.0888f;  // Of about five degrees.

template <class Visit> FUNCTION static void each_face(const Feature& feature, Visit visit) {
    if (feature.vertices[0] < 0) return;
    for (int at = VERTEX_START[feature.vertices[0]]; at < VERTEX_START[feature.vertices[0] + 1]; ++at)
        if (feature.lies_in(VERTEX_FACES[at])) visit(VERTEX_FACES[at]);
}

// The first edge at the feature that lies nearly flat on a face with this normal.
CALLABLE static bool find_flat_edge(const Shape& shape, const Feature& feature, Vec normal, Vec* ends) {
    if (shape.is(CAPSULE) || shape.is(CYLINDER)) {
        const Vec axis = shape.axes[2], inward = shape.is(CAPSULE) ? normal : unit(rejected(normal, axis));
        if (fabsf(dot(axis, normal)) >= ALIGNED_SINE) return false;
        EACH(i, 2) ends[i] = shape.pos - inward * shape.size.x + axis * (i ? shape.size.y : -shape.size.y);
        return true;
    }
    const int vertex = feature.vertices[0];
    for (int at = VERTEX_START[vertex]; at < VERTEX_START[vertex + 1]; ++at) {
        const int face = VERTEX_FACES[at], corners = Shape::corners(face);
        const int before = Shape::corner_number(face, (place_in(face, vertex) + corners - 1) % corners);
        const Vec start = shape.vertex(vertex), end = shape.vertex(feature.count > 1 ? feature.vertices[1] : before);
        if (fabsf(dot(unit(end - start), normal)) < ALIGNED_SINE) return ends[0] = start, ends[1] = end, true;
    }
    return false;
}

// Where a polygon of the other geom meets a face. `normal` is the contacts'.
CALLABLE static void add_patch(Search& search, Polygon polygon, const Shape& shape, int face, Vec normal) {
    const Vec outward = shape.normal(face), origin = shape.corner(face, Shape::corners(face) - 1);
    const Polygon over = clipped(search, polygon, shape, face);
    Polygon near{over.numbers, 0};
    EACH(index, over.count) if (dot(over[index] - origin, outward) <= search.reach) near.add(over[index]);
    int chosen[4] = {0, 1, 2, 3};
    if (near.count > 4) widest_four(near, near.count, chosen);
    for (int i = 0; i < 4 && i < near.count; ++i) {
        const float height = dot(near[chosen[i]] - origin, outward), cosine = dot(outward, normal);
        search.add(
            {height * fabsf(cosine), near[chosen[i]] - outward * height + normal * (height * cosine / 2), normal});
    }
}

FUNCTION static bool add_face_on_face(Search& search, const Witness& witness) {
    const Shape &first = search.first, &second = search.second;
    const Vec normal = witness.point.normal;
    float best = -ALIGNED_COSINE;
    int face = -1, other_face = -1;
    each_face(witness.features[0], [&](int a) {
        const Vec outward = first.normal(a);
        each_face(witness.features[1], [&](int b) {
            const Vec other = second.normal(b);
            if (least(dot(outward, normal), -dot(other, normal)) > ALIGNED_SINE && dot(outward, other) < best)
                best = dot(outward, other), face = a, other_face = b;
        });
    });
    if (face >= 0) add_patch(search, polygon_of(search, second, other_face), first, face, -second.normal(other_face));
    return face >= 0;
}

// `side` is the geom that has the edge.
CALLABLE static bool add_edge_on_face(Search& search, const Witness& witness, int side) {
    if (witness.features[side].count > 2) return false;
    const Shape &edged = side ? search.second : search.first, &faced = side ? search.first : search.second;
    const float sign = side ? 1 : -1;
    float best = ALIGNED_COSINE;
    int face = -1;
    Vec ends[2];
    each_face(witness.features[1 - side], [&](int other) {
        const Vec outward = faced.normal(other);
        const float cosine = sign * dot(outward, witness.point.normal);
        if (cosine > best && find_flat_edge(edged, witness.features[side], outward, ends)) best = cosine, face = other;
    });
    if (face < 0) return false;
    Polygon edge{search.scratch, 0};
    EACH(i, 2) edge.add(ends[i]);
    add_patch(search, edge, faced, face, faced.normal(face) * sign);
    return true;
}

CALLABLE static void add_manifold(Search& search, const Witness& witness) {
    const auto is_round = [](const Shape& shape) { return shape.is(SPHERE) || shape.is(ELLIPSOID); };
    const int before = search.count, side = witness.features[1].count < witness.features[0].count;
    if (HAS_MANIFOLDS && !is_round(search.first) && !is_round(search.second))
        add_face_on_face(search, witness) || add_edge_on_face(search, witness, side) ||
            add_edge_on_face(search, witness, 1 - side);
    if (search.count == before) search.add(witness.point);
}

CALLABLE static void convex_convex(Search& search) {
    Witness witness;
    if (find_witness(search, unit(-search.first.pos), witness)) add_manifold(search, witness);
}
