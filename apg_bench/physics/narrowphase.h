// The points of one pair in one env. narrowphase.py's `run_routine` comes before this.

FUNCTION static Shape shape_of(int geom, Slots placement, Vec origin) {
    Shape shape{GEOM_KIND[geom], GEOM_DATA[geom], GEOM_BOUND[geom], vec_of(GEOM_SIZE[geom])};
    shape.pos = Vec{placement[0], placement[1], placement[2]} - origin;
    EACH(i, 3) shape.axes[i] = {placement[3 + i], placement[6 + i], placement[9 + i]};
    return shape;
}

// `keep` gets the numbers of each `Point` of collision.py.
template <class Keep>
FUNCTION static void find_points(int form, int first, int second, Slots at_first, Slots at_second, float reach,
                                 Slots scratch, Keep keep) {
    const Vec origin{at_second[0], at_second[1], at_second[2]};
    Search search;
    search.first = shape_of(first, at_first, origin), search.second = shape_of(second, at_second, origin);
    search.reach = reach, search.rounding = ROUNDING * (search.first.bound + search.second.bound);
    search.scratch = scratch, search.count = 0;
    run_routine(form, search);
    EACH(index, search.count) {
        const Vec pos = search.points[index].pos + origin, normal = search.points[index].normal;
        const float numbers[10] = {search.points[index].dist, pos.x, pos.y, pos.z, normal.x, normal.y, normal.z};
        keep(numbers);
    }
}
