// The pairs for which MuJoCo has a routine of their own. Which points they get follows its engine_collision_box.c and
// engine_collision_primitive.c, and MuJoCo Warp's collision_primitive.py.

// A ball and a surface, in the second geom's axes. Its centre is at `height` along the surface's normal.
FUNCTION static Point ball_over(const Search& search, Vec centre, float height, Vec outward) {
    const float radius = search.first.size.x;
    const Shape& solid = search.second;
    return {height - radius, solid.to_world(centre - outward * ((height + radius) / 2)), -solid.to_world(outward)};
}

FUNCTION static Point ball_at_box(const Search& search, Vec centre) {
    const Vec half = search.second.size, gap = centre - clamped(centre, half),
              heights = centre * sign_of(centre) - half;
    if (dot(gap, gap) > 0) return ball_over(search, centre, norm(gap), unit(gap));
    int axis = 0;
    EACH(i, 3) if (heights[i] > heights[axis]) axis = i;
    return ball_over(search, centre, heights[axis], basis(axis) * -sign_of(-centre[axis]));
}

CALLABLE static void sphere_box(Search& search) {
    search.add(ball_at_box(search, search.second.to_local(search.first.pos)));
}

CALLABLE static void sphere_cylinder(Search& search) {
    const Vec centre = search.second.to_local(search.first.pos), radial{centre.x, centre.y, 0};
    const float side = norm(radial) - search.second.size.x, cap = fabsf(centre.z) - search.second.size.y;
    const Vec outward = unit(radial), up = basis(2) * -sign_of(-centre.z), gap = outward * side + up * cap;
    if (side > 0 && cap > 0) search.add(ball_over(search, centre, norm(gap), unit(gap)));
    else search.add(ball_over(search, centre, most(side, cap), cap > side ? up : outward));
}

// The shortest move that takes a segment out of a box. It is zero if the segment is outside.
FUNCTION static Vec way_out(Vec centre, Vec half_axis, Vec half) {
    float depth = LARGE;
    Vec way{};
    EACH(i, 6) {
        const Vec across = i < 3 ? basis(i) : cross(basis(i - 3), unit(half_axis));
        if (dot(across, across) < 1e-12f) continue;
        const Vec normal = unit(across) * sign_of(dot(across, centre));
        const float overlap = dot(half, normal * sign_of(normal)) + fabsf(dot(half_axis, normal)) - dot(centre, normal);
        if (overlap < depth) depth = overlap, way = normal;
    }
    return way * most(depth, 0);
}

// One ball is at the segment's nearest point. Another is as far along it as it stays beside the same face or edge.
CALLABLE static void capsule_box(Search& search) {
    const Vec half = search.second.size, axis = search.second.to_local(search.first.axes[2]);
    const float length = search.first.size.y;
    Vec centre = search.second.to_local(search.first.pos), lift = way_out(centre, axis * length, half);
    if (dot(lift, lift) > 0) lift = lift + unit(lift) * search.first.size.x;
    centre = centre + lift;
    const auto add_ball = [&](float along) {
        const Point point = ball_at_box(search, centre + axis * along);
        search.add({point.dist - norm(lift), point.pos - search.second.to_world(lift) * 0.5f, point.normal});
    };

    float low = -length, high = length;
    EACH(halving, 26) {  // The distance is convex along the segment.
        const float middle = (low + high) / 2;
        const Vec point = centre + axis * middle;
        (dot(point - clamped(point, half), axis) < 0 ? low : high) = middle;
    }
    add_ball(high);

    Vec nearest = centre + axis * high;
    const Vec gap = nearest - clamped(nearest, half);
    const bool is_at_end = fabsf(high) > length - search.rounding;
    EACH(i, 3) {  // For MuJoCo, an end beside an edge is at its corner if their two lines are nearest beyond that.
        if (!is_at_end || gap[i] != 0 || gap[(i + 1) % 3] * gap[(i + 2) % 3] == 0) continue;
        const Vec across = rejected(axis, basis(i));
        const float shift = -axis[i] * dot(gap, across) / dot(across, across);
        if (dot(across, across) > 1e-10f && fabsf(nearest[i] + shift) > half[i]) nearest = nearest + basis(i) * shift;
    }
    const Vec leaving = axis * sign_of(nearest);
    int beyond = 0, rising = 0, count = 0, steepest = -1;  // The first two have a bit for each axis.
    EACH(i, 3) {
        if (fabsf(nearest[i]) < half[i] - search.rounding) continue;
        beyond |= 1 << i, rising |= ((axis[i] > 0) == (nearest[i] > 0)) << i, ++count;
        if (steepest < 0 || fabsf(axis[i]) > fabsf(axis[steepest])) steepest = i;
    }
    int bounding = 7 & ~beyond;  // The axes in which the box's end stops the second ball.
    float way = -sign_of(high);
    if (count > 1 && fabsf(axis[steepest]) > 1e-5f) {
        if (is_at_end && (rising == 0 || rising == beyond)) return;  // It points away from the box.
        if (count == 2) {
            bounding |= 1 << steepest, way = -sign_of(leaving[steepest]);
        } else {
            const int odd = (rising & (rising - 1) ? 7 - rising : rising) / 2;
            const bool follows_edge = axis[odd] * axis[odd] > 0.5f;
            bounding = follows_edge ? 1 << odd : 7 - (1 << odd), way = sign_of(leaving[odd]) * (follows_edge ? -1 : 1);
        }
    } else if (!is_at_end) {
        way = 1;  // It is parallel, and the halving found the lower end of the stretch.
    }
    float stretch = length - way * high;
    EACH(i, 3) {
        if (bounding >> i & 1 && axis[i] != 0)
            stretch =
                least(stretch, (half[i] - sign_of(way * axis[i]) * clamped(nearest[i], half[i])) / fabsf(axis[i]));
    }
    add_ball(high + way * stretch);
}

// The face of a box that looks most nearly in a direction.
FUNCTION static int face_towards(const Shape& box, Vec direction) {
    const Vec local = box.to_local(direction);
    int axis = 0;
    EACH(i, 3) if (fabsf(local[i]) > fabsf(local[axis])) axis = i;
    return 2 * axis + (local[axis] < 0);
}

// The middle of the box's edge along `axis` that is farthest in a direction.
FUNCTION static Vec edge_towards(const Shape& box, int axis, Vec direction) {
    return box.pos + box.to_world(rejected(sign_of(box.to_local(direction)) * box.size, basis(axis)));
}

struct Separation {
    float dist;
    Vec normal;
    int number;  // Of the two boxes' six axes, or of their nine pairs.
};

// By separating axes. Two edges touch in one point, and a face wherever the other box's face is clipped by it.
CALLABLE static void box_box(Search& search) {
    const Shape &first = search.first, &second = search.second;
    const auto try_axis = [&](Separation& best, Vec axis, int number) {
        const Vec normal = axis * sign_of(-dot(axis, first.pos)), a = first.to_local(normal),
                  b = second.to_local(normal);
        const float dist = -dot(normal, first.pos) - dot(a * sign_of(a), first.size) - dot(b * sign_of(b), second.size);
        if (dist > best.dist) best = {dist, normal, number};
    };
    Separation faces{-LARGE}, edges{-LARGE};
    EACH(i, 6) try_axis(faces, (i < 3 ? first : second).axes[i % 3], i);
    EACH(i, 9) {
        const Vec across = cross(first.axes[i / 3], second.axes[i % 3]);
        if (dot(across, across) > 1e-7f) try_axis(edges, unit(across), i);
    }
    if (!(most(faces.dist, edges.dist) <= search.reach)) return;

    // Edges whose normal is nearly the face's must be 5% better, or a box at rest would flicker between the two.
    const float lead = fabsf(dot(faces.normal, edges.normal)) > 0.99f ? 0.05f * fabsf(faces.dist) : 0;
    if (edges.dist > faces.dist + lead + search.rounding) {
        const int i = edges.number / 3, j = edges.number % 3;
        const Vec u = first.axes[i], v = second.axes[j], across = cross(u, v);
        const Vec a = edge_towards(first, i, edges.normal), b = edge_towards(second, j, -edges.normal);
        const float crossing = clamped(dot(cross(b - a, v), across) / dot(across, across), first.size[i]);
        const Vec on_second = b + v * clamped(dot(a + u * crossing - b, v), second.size[j]);
        const Vec on_first = a + u * clamped(dot(on_second - a, u), first.size[i]);
        return search.add({dot(on_second - on_first, edges.normal), (on_first + on_second) * 0.5f, edges.normal});
    }
    const Shape &reference = faces.number < 3 ? first : second, &incident = faces.number < 3 ? second : first;
    const Vec outward = faces.number < 3 ? faces.normal : -faces.normal;
    const int face = face_towards(reference, outward);
    const Polygon patch =
        clipped(search, polygon_of(search, incident, face_towards(incident, -outward)), reference, face);
    EACH(index, patch.count) {
        const float dist = dot(patch[index] - reference.pos, outward) - reference.size[face / 2];
        search.add({dist, patch[index] - outward * (dist / 2), faces.normal});
    }
}

// The lowest vertex, and up to three more of the face at it that lies flattest.
CALLABLE static void plane_mesh(Search& search) {
    const Shape& mesh = search.second;
    const Vec up = search.first.axes[2];
    const auto add_vertex = [&](Vec vertex) {
        const float dist = dot(vertex - search.first.pos, up);
        search.add({dist, vertex - up * (dist / 2), up});
    };
    const Support lowest = support(mesh, -up);
    add_vertex(lowest.pos);
    if (!search.count) return;
    int face = VERTEX_FACES[VERTEX_START[lowest.vertex]];
    for (int at = VERTEX_START[lowest.vertex]; at < VERTEX_START[lowest.vertex + 1]; ++at)
        if (dot(mesh.normal(VERTEX_FACES[at]) - mesh.normal(face), up) < 0) face = VERTEX_FACES[at];
    Polygon polygon{search.scratch, 0};
    const int corners = Shape::corners(face), first = place_in(face, lowest.vertex);
    EACH(index, corners) polygon.add(mesh.corner(face, (first + index) % corners));
    int chosen[4] = {0, 1, 2, 3};
    if (corners > 4) widest_four(polygon, 1, chosen);
    for (int i = 1; i < 4 && i < corners; ++i)
        if (dot(polygon[chosen[i]], up) <= 0) add_vertex(polygon[chosen[i]]);
}
