// Convex polygons in space. They lie in the scratch, since a mesh's face may have hundreds of corners.

struct Polygon {
    Slots numbers;
    int count;

    FUNCTION Vec operator[](int index) const {
        return {numbers[3 * index], numbers[3 * index + 1], numbers[3 * index + 2]};
    }
    FUNCTION void add(Vec corner) {
        EACH(axis, 3) numbers[3 * count + axis] = corner[axis];
        ++count;
    }
};

// Clockwise, as MuJoCo lists it. The order decides which corners `widest_four` takes.
FUNCTION static Polygon polygon_of(const Search& search, const Shape& shape, int face) {
    Polygon polygon{search.scratch, 0};
    for (int index = Shape::corners(face); index--;) polygon.add(shape.corner(face, index));
    return polygon;
}

// The part of a polygon or a segment that lies over or under a face.
// Source: Sutherland and Hodgman, "Reentrant Polygon Clipping", 1974.
CALLABLE static Polygon clipped(const Search& search, Polygon polygon, const Shape& shape, int face) {
    const Vec normal = shape.normal(face);
    const int sides = Shape::corners(face);
    Slots spare = search.scratch + 3 * MAX_CORNERS;
    for (int side = sides; side-- && polygon.count;) {
        const Vec start = shape.corner(face, side);
        const Vec outward = unit(cross(start - shape.corner(face, (side + sides - 1) % sides), normal));
        Polygon kept{spare, 0};
        Vec from = polygon[0];
        // A side crosses it twice at most, and a segment once. So it gains one corner at most, whatever the rounding.
        int crossings = polygon.count > 2 ? 2 : 1;
        EACH(index, polygon.count) {
            const Vec to = polygon[(index + 1) % polygon.count];
            const float before = dot(from - start, outward), after = dot(to - start, outward);
            if (least(before, after) < -search.rounding && most(before, after) > search.rounding && crossings-- > 0)
                kept.add(from + (to - from) * (before / (before - after)));
            if (after <= search.rounding) kept.add(to);
            from = to;
        }
        spare = polygon.numbers, polygon = kept;
    }
    return polygon;
}

// Four corners of five or more. As in MuJoCo, the last three move on for as long as that adds area, for each of so many
// choices of the first.
CALLABLE static void widest_four(Polygon polygon, int choices, int* widest) {
    int at[4];
    EACH(i, 4) widest[i] = at[i] = i;
    const auto corner = [&](int i) { return polygon[at[i] % polygon.count]; };
    const auto area = [&] { return norm(cross(corner(0) - corner(2), corner(1) - corner(3))); };
    float best = area();
    const auto moves_on = [&](int i) {
        if (++at[i] < (i < 3 ? at[i + 1] : at[0] + polygon.count) && area() > best * (1 + 1e-6f)) {
            best = area();
            EACH(j, 4) widest[j] = at[j] % polygon.count;
            return true;
        }
        return --at[i], false;
    };
    EACH(choice, choices) {
        at[0] = choice;
        EACH(i, 3) at[i + 1] += at[i + 1] == at[i];
        while (moves_on(3)) {
            while (moves_on(2));
            while (moves_on(1));
        }
    }
}
