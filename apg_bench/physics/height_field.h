// A height field is a prism under each of its triangles. The walls between prisms are not part of its surface, so a
// point on one is moved to the surface, or dropped. The rules and their thresholds are those of MuJoCo 4.2's library.

enum { TOP, BASE, WALL };  // A prism's faces. Wall i is under the edge from top i to the next.
constexpr float PARALLEL_COSINE = 0.99999f, SEAM_TOLERANCE = 1e-5f;

// In the field's axes, from the other geom's centre.
struct Grid {
    const float* heights;
    int rows, columns, first_row, first_column;
    Vec first, spacing;  // Near points are measured from a near one, so that rounding does not tilt their triangles.

    FUNCTION Vec point(int row, int column) const {
        return first +
               spacing * Vec{1.f * (column - first_column), 1.f * (row - first_row), heights[row * columns + column]};
    }
};

// One of the two triangles of a cell.
struct Tile {
    int row, column, half;

    FUNCTION int row_of(int top) const { return row + (top == 2 || (top == 0 && !half)); }
    FUNCTION int column_of(int top) const { return column + (top == 2 || (top == 1 && half)); }
    FUNCTION Vec top(const Grid& grid, int index) const { return grid.point(row_of(index), column_of(index)); }
    FUNCTION Vec normal(const Grid& grid) const {
        return unit(cross(top(grid, 1) - top(grid, 0), top(grid, 2) - top(grid, 0)));
    }
    FUNCTION bool is_in(const Grid& grid) const {
        return row >= 0 && column >= 0 && row < grid.rows - 1 && column < grid.columns - 1;
    }
    FUNCTION Tile behind(int wall) const {
        if (half) return {row - (wall == 0), column + (wall == 1), 0};
        return {row + (wall == 2), column - (wall == 0), 1};
    }
    FUNCTION bool is_outer(const Grid& grid, int face) const { return face < WALL || !behind(face - WALL).is_in(grid); }
};

// What becomes of a prism's point. Beside a flat seam it is moved only if the geom's deepest point is over this prism.
enum Verdict { KEEP, MOVE, MOVE_IF_DEEPEST };

FUNCTION static Verdict verdict_on(const Shape& prism, const Grid& grid, Tile tile, const Witness& witness) {
    const Feature& feature = witness.features[0];
    const Vec normal = witness.point.normal, up = prism.normal(PRISM_FACE + TOP);
    int faces = 0, outer_faces = 0;
    bool leans = false, is_at_border = false;
    Verdict verdict = KEEP;
    EACH(face, 5) {
        if (!feature.lies_in(PRISM_FACE + face)) continue;
        const bool is_outer = tile.is_outer(grid, face);
        const float cosine = dot(normal, prism.normal(PRISM_FACE + face));
        if (is_outer && cosine >= PARALLEL_COSINE) return KEEP;
        ++faces, outer_faces += is_outer;
        if (face < WALL) continue;
        is_at_border |= is_outer && cosine > 1e-3f;
        if (!feature.lies_in(PRISM_FACE + TOP) || dot(normal, up) <= 1e-3f) continue;
        const Vec edge = unit(prism.tops[(face - WALL + 1) % 3] - prism.tops[face - WALL]), outward = cross(edge, up);
        if (dot(normal, outward) <= SEAM_TOLERANCE) continue;
        leans = true;
        if (is_outer) continue;
        // On a ridge, a normal may lean as far as the next triangle's.
        const Vec next = tile.behind(face - WALL).normal(grid);
        const bool is_ridge = dot(next, outward) > SEAM_TOLERANCE;
        if (is_ridge && dot(normal, cross(edge, next)) <= SEAM_TOLERANCE) continue;
        if (verdict != MOVE_IF_DEEPEST) verdict = !is_ridge && dot(next, up) > PARALLEL_COSINE ? MOVE_IF_DEEPEST : MOVE;
    }
    if ((leans && verdict == KEEP) || (faces == 2 && outer_faces == 2)) return KEEP;
    if (!is_at_border) return leans ? verdict : MOVE;
    const int top = (feature.vertices[0] - PRISM_VERTEX) % 3;
    const bool is_corner = tile.row_of(top) % (grid.rows - 1) == 0 && tile.column_of(top) % (grid.columns - 1) == 0;
    return is_corner ? KEEP : MOVE_IF_DEEPEST;
}

CALLABLE static bool is_over(const Shape& prism, int face, Vec point) {
    const Vec normal = prism.normal(face);
    EACH(index, Shape::corners(face)) {
        const Vec start = prism.corner(face, index), end = prism.corner(face, (index + 1) % Shape::corners(face));
        if (dot(point - start, unit(cross(end - start, normal))) > SEAM_TOLERANCE) return false;
    }
    return true;
}

// The geom's point under an outer face of the prism, in place of `found`. Out of reach, if it has none.
// As in MuJoCo, each of the two is thicker here by half of the reach.
CALLABLE static Witness moved_to(const Search& search, int face, Verdict verdict, Point found, bool may_be_buried) {
    const Shape &prism = search.first, &geom = search.second;
    const Vec normal = prism.normal(face), origin = prism.corner(face, 0);
    const float skin = search.reach / 2, thickness = geom.radius() + skin, slack = search.reach + SEAM_TOLERANCE;
    const auto farthest = [&](Vec direction) { return support(geom, direction).pos + direction * thickness; };
    const auto height = [&](Vec point) { return dot(point - origin, normal) - skin; };
    const Support core = support(geom, -normal);
    const auto witness_at = [&](Vec point) {
        const Point moved{height(point) + search.reach, point - normal * (height(point) / 2), normal};
        Witness witness{moved, {{3}, {1, {core.vertex}}}};
        EACH(i, 3) witness.features[0].vertices[i] = Shape::corner_number(face, i);
        return witness;
    };
    const Witness none{{LARGE}};
    const Vec deepest = core.pos - normal * thickness;
    const bool is_sunk = height(farthest(normal)) < -SEAM_TOLERANCE;
    if (may_be_buried) {
        const bool is_buried = verdict == MOVE_IF_DEEPEST ? is_sunk : height({}) + skin <= slack;
        return is_buried && prism.size.z <= slack && is_over(prism, face, {}) ? witness_at(deepest) : none;
    }
    if (is_sunk || height(deepest) >= 0) return none;

    const float depth = search.reach - found.dist, deepest_allowed = 7 * depth + slack;
    const Vec on_prism = found.pos + found.normal * (depth / 2), on_geom = found.pos - found.normal * (depth / 2);
    if (is_over(prism, face, deepest) && dot(deepest - on_prism, found.normal) <= slack) return witness_at(deepest);
    if (verdict == MOVE_IF_DEEPEST || -height(deepest) > deepest_allowed) return none;
    if (is_over(prism, face, on_geom)) return dot(on_geom, normal) <= slack ? witness_at(on_geom) : none;

    // A flat side may span the face. It then touches under the face's middle.
    Vec middle{};
    EACH(index, Shape::corners(face)) middle = middle + prism.corner(face, index) * (1.f / Shape::corners(face));
    const Vec way = rejected(middle - deepest, normal), span = farthest(unit(unit(way) * 0.25f - normal)) - deepest;
    const float length = dot(span, unit(way));
    if (length <= 0 || norm(way) > length + SEAM_TOLERANCE) return none;
    const Vec under = deepest + span * least(1, norm(way) / length);
    if (dot(under, normal) > slack || -height(under) > deepest_allowed) return none;
    return witness_at(middle + normal * (height(under) + skin));
}

// Whether the witness is on the field's surface, or could be moved there.
FUNCTION static bool bring_to_surface(const Search& search, const Grid& grid, Tile tile, Witness& witness) {
    const Verdict verdict = verdict_on(search.first, grid, tile, witness);
    if (verdict == KEEP) return true;
    const Point found = witness.point;
    const bool is_on_top = witness.features[0].lies_in(PRISM_FACE + TOP);
    const bool is_on_base = witness.features[0].lies_in(PRISM_FACE + BASE);
    bool is_moved = false;
    EACH(face, 6) {  // The last turn is for a geom that is buried under the top.
        const bool is_last = face == 5;
        if (is_last ? is_moved || is_on_base
                    : !tile.is_outer(grid, face) || (is_on_top && face != TOP) || (is_on_base && face != BASE))
            continue;
        const Witness moved = moved_to(search, PRISM_FACE + face % 5, verdict, found, is_last);
        if (moved.point.dist < search.reach && (!is_moved || moved.point.dist > witness.point.dist))
            witness = moved, is_moved = true;
    }
    return is_moved;
}

// Of a new point and an earlier one in the same place, the deeper stays. MuJoCo's limit on a pair's points holds too.
FUNCTION static void merge_from(Search& search, int first) {
    const int end = search.count;
    search.count = first;
    for (int index = first; index < end && search.count < MAX_FIELD_POINTS; ++index) {
        const Point point = search.points[index];
        int same = 0;
        while (same < search.count && (norm(search.points[same].pos - point.pos) > 1e-3f * search.first.bound ||
                                       dot(search.points[same].normal, point.normal) <= 0.99f))
            ++same;
        if (same == search.count) search.add(point);
        else if (point.dist < search.points[same].dist) search.points[same] = point;
    }
}

CALLABLE static void field_convex(Search& search) {
    const Shape field = search.first;
    Shape &prism = search.first, &geom = search.second;
    EACH(i, 3) geom.axes[i] = field.to_local(geom.axes[i]), prism.axes[i] = basis(i);
    const float* const size = FIELD_SIZES[field.data];
    const int rows = FIELDS[field.data][1], columns = FIELDS[field.data][2];
    const Vec spacing{2 * size[0] / (columns - 1), 2 * size[1] / (rows - 1), size[2]};
    const Vec corner = field.to_local(field.pos) - Vec{size[0], size[1], 0};

    const auto extent = [&](int axis, float sign) {
        return support(geom, basis(axis) * sign).pos[axis] + sign * (geom.radius() + search.reach);
    };
    int low[2], high[2];  // Of the cells under the geom: their columns, then their rows.
    EACH(axis, 2) {
        const float cells = (axis ? rows : columns) - 1;
        low[axis] = least(cells, most(floorf((extent(axis, -1) - corner[axis]) / spacing[axis]), 0));
        high[axis] = least(cells, most(-floorf((corner[axis] - extent(axis, 1)) / spacing[axis]), 0));
    }
    const Vec first = corner + spacing * Vec{1.f * low[0], 1.f * low[1], 0};
    const Grid grid{HEIGHTS + FIELDS[field.data][0], rows, columns, low[1], low[0], first, spacing};
    const float lowest = extent(2, -1);
    prism.size.z = corner.z - size[3], prism.bound = least(field.bound, geom.bound);
    search.rounding = ROUNDING * (geom.bound + spacing.x + spacing.y);

    Point stray{LARGE};  // The deepest of the dropped points. It acts if there is no other.
    for (int row = low[1]; row < high[1]; ++row) {
        for (int place = 2 * low[0]; place < 2 * high[0] && search.count < MAX_FIELD_POINTS; ++place) {
            const Tile tile{row, place / 2, place % 2};
            EACH(i, 3) prism.tops[i] = tile.top(grid, i);
            if (most(prism.tops[0].z, most(prism.tops[1].z, prism.tops[2].z)) < lowest) continue;
            Witness witness;
            if (!find_witness(search, tile.normal(grid), witness)) continue;
            const int before = search.count;
            if (bring_to_surface(search, grid, tile, witness)) add_manifold(search, witness);
            else if (witness.point.dist < stray.dist) stray = witness.point;
            merge_from(search, before);
        }
    }
    if (!search.count) search.add(stray);
    EACH(index, search.count) {
        Point& point = search.points[index];
        point.pos = field.to_world(point.pos), point.normal = field.to_world(point.normal);
    }
}
