// Convex geoms in scalar floats, and what a search for their contacts keeps. narrowphase.py puts its tables first.

enum { PLANE, HFIELD, SPHERE, CAPSULE, ELLIPSOID, CYLINDER, BOX, MESH };
constexpr float LARGE = 1e30f, ROUNDING = 3e-7f;  // The second is a share of a length.
FUNCTION static constexpr bool model_has(int kind) { return KINDS >> kind & 1; }

struct Vec {
    float x, y, z;
    FUNCTION float operator[](int axis) const { return axis == 0 ? x : axis == 1 ? y : z; }
    FUNCTION Vec operator+(Vec b) const { return {x + b.x, y + b.y, z + b.z}; }
    FUNCTION Vec operator-(Vec b) const { return {x - b.x, y - b.y, z - b.z}; }
    FUNCTION Vec operator-() const { return {-x, -y, -z}; }
    FUNCTION Vec operator*(Vec b) const { return {x * b.x, y * b.y, z * b.z}; }
    FUNCTION Vec operator*(float k) const { return {x * k, y * k, z * k}; }
};
FUNCTION static float least(float a, float b) { return a < b ? a : b; }
FUNCTION static float most(float a, float b) { return a > b ? a : b; }
FUNCTION static float clamped(float x, float half) { return most(-half, least(x, half)); }
FUNCTION static float sign_of(float x) { return x < 0 ? -1.f : 1.f; }
FUNCTION static Vec clamped(Vec v, Vec h) { return {clamped(v.x, h.x), clamped(v.y, h.y), clamped(v.z, h.z)}; }
FUNCTION static Vec sign_of(Vec v) { return {sign_of(v.x), sign_of(v.y), sign_of(v.z)}; }
FUNCTION static Vec vec_of(const float* numbers) { return {numbers[0], numbers[1], numbers[2]}; }
FUNCTION static Vec basis(int axis) { return {1.f * (axis == 0), 1.f * (axis == 1), 1.f * (axis == 2)}; }
FUNCTION static float dot(Vec a, Vec b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
FUNCTION static Vec cross(Vec a, Vec b) {
    return {a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x};
}
FUNCTION static float norm(Vec v) { return sqrtf(dot(v, v)); }
FUNCTION static Vec unit(Vec v) { return dot(v, v) > 1e-36f ? v * (1 / norm(v)) : basis(0); }
FUNCTION static Vec rejected(Vec v, Vec axis) { return v - axis * dot(v, axis); }

// Boxes, meshes, a cylinder's caps and a height field's prisms have their vertices and faces in the same tables.
struct Shape {
    int kind, data;  // The number of its mesh or its height field.
    float bound;     // The radius of a sphere around it.
    Vec size, pos, axes[3];
    Vec tops[3];  // Of a prism. Its base is at the height size.z.

    FUNCTION bool is(int other) const { return model_has(other) && kind == other; }
    FUNCTION Vec to_local(Vec v) const { return {dot(axes[0], v), dot(axes[1], v), dot(axes[2], v)}; }
    FUNCTION Vec to_world(Vec v) const { return axes[0] * v.x + axes[1] * v.y + axes[2] * v.z; }
    // A sphere is a point and a capsule a segment, with this much around that core.
    FUNCTION float radius() const { return is(SPHERE) || is(CAPSULE) ? size.x : 0; }

    FUNCTION Vec vertex(int number) const {
        if (is(HFIELD)) {
            const Vec top = tops[(number - PRISM_VERTEX) % 3];
            return {top.x, top.y, number - PRISM_VERTEX < 3 ? size.z : top.z};
        }
        const Vec scale = is(BOX) ? size : is(CYLINDER) ? Vec{size.x, size.x, size.y} : Vec{1, 1, 1};
        return pos + to_world(vec_of(VERTICES[number]) * scale);
    }
    // A face's corners go anticlockwise, seen from outside.
    FUNCTION static int corners(int face) { return FACE_START[face + 1] - FACE_START[face]; }
    FUNCTION static int corner_number(int face, int index) { return FACE_VERTICES[FACE_START[face] + index]; }
    FUNCTION Vec corner(int face, int index) const { return vertex(corner_number(face, index)); }
    FUNCTION Vec normal(int face) const {
        if (!is(HFIELD)) return to_world(vec_of(FACE_NORMALS[face]));
        return unit(cross(corner(face, 1) - corner(face, 0), corner(face, 2) - corner(face, 1)));
    }
};

// Where the vertex is among the face's corners, or -1.
FUNCTION static int place_in(int face, int vertex) {
    EACH(index, Shape::corners(face)) if (Shape::corner_number(face, index) == vertex) return index;
    return -1;
}

// It climbs from face to face, from the vertex that is farthest in the nearest of 27 directions.
FUNCTION static int farthest_vertex(int mesh, Vec direction) {
    int seed = 0;
    EACH(axis, 3) seed = 3 * seed + (direction[axis] > -0.4f) + (direction[axis] > 0.4f);
    int best = SEEDS[mesh][seed], from = -1;
    float height = dot(vec_of(VERTICES[best]), direction);
    while (best != from) {  // The height grows in each turn, so no vertex comes twice.
        from = best;
        for (int at = VERTEX_START[from]; at < VERTEX_START[from + 1]; ++at) {
            EACH(index, Shape::corners(VERTEX_FACES[at])) {
                const int other = Shape::corner_number(VERTEX_FACES[at], index);
                const float reached = dot(vec_of(VERTICES[other]), direction);
                if (reached > height) best = other, height = reached;
            }
        }
    }
    return best;
}

struct Support {
    Vec pos;
    int vertex;  // One vertex stands for a cylinder's whole rim. The other curved geoms have -1.
};

// The point of its core that is farthest along a unit vector.
CALLABLE static Support support(const Shape& shape, Vec direction) {
    const Vec local = shape.to_local(direction), size = shape.size;
    int vertex = -1;
    Vec point{};
    if (shape.is(HFIELD)) {
        const int first = vertex = PRISM_VERTEX + 3 * (direction.z >= 0);
        EACH(i, 3) if (dot(shape.vertex(first + i) - shape.vertex(vertex), direction) > 0) vertex = first + i;
        return {shape.vertex(vertex), vertex};
    }
    if (shape.is(CAPSULE)) point.z = sign_of(local.z) * size.y;
    if (shape.is(ELLIPSOID)) point = unit(local * size) * size;
    if (shape.is(CYLINDER)) {
        point = unit({local.x, local.y, 0}) * size.x + basis(2) * (sign_of(local.z) * size.y);
        vertex = Shape::corner_number(CYLINDER_FACE + (local.z < 0), 0);
    }
    if (shape.is(BOX)) point = sign_of(local) * size, vertex = (local.x >= 0) + 2 * (local.y >= 0) + 4 * (local.z >= 0);
    if (shape.is(MESH)) point = vec_of(VERTICES[vertex = farthest_vertex(shape.data, local)]);
    return {shape.pos + shape.to_world(point), vertex};
}

// As collision.py's. None of these pairs has a tangent of its own.
struct Point {
    float dist;
    Vec pos, normal;
};

// The origin is at the second geom's centre, so that rounding does not grow with the distance from the world's.
struct Search {
    Shape first, second;
    float reach;     // Points count up to this distance.
    float rounding;  // A length that is lost in it.
    Slots scratch;   // Room for two polygons.
    int count;
    Point points[MAX_POINTS];

    FUNCTION void add(Point point) {
        if (point.dist <= reach) points[count++] = point;
    }
};
