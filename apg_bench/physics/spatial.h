// Motions, wrenches and stiffnesses of the bodies. They have only the SPACE parts in which the model can move.

enum { STIFFNESS = SPACE * (SPACE + 1) / 2 };  // The upper triangle of a matrix.

// A motion or a wrench for each dof, after one for the world. A dof stands for the body that it moves last.
struct Spatial {
    Slots first;
    FUNCTION Slots operator[](int dof) const { return first + SPACE * (dof + 1); }
    FUNCTION void clear() const { EACH(i, SPACE * (DOFS + 1)) first[i] = T{}; }
    FUNCTION void across(const Pair& pair, T* relative) const {
        EACH(i, SPACE) relative[i] = (*this)[pair.second_dof][i] - (*this)[pair.first_dof][i];
    }
    FUNCTION void push(const Pair& pair, const T* wrench) const {
        EACH(i, SPACE)(*this)[pair.second_dof][i] += wrench[i];
        if (pair.first_dof >= 0) EACH(i, SPACE)(*this)[pair.first_dof][i] -= wrench[i];
    }
};

FUNCTION static T power(Slots axes, int dof, const T* wrench) {
    T sum = axes[SPACE * dof] * wrench[0];
    for (int i = 1; i < SPACE; ++i) sum += axes[SPACE * dof + i] * wrench[i];
    return sum;
}

// The wrench with which a stiffness answers a dof's motion.
template <class Numbers> FUNCTION static void resist(Numbers upper, Slots axes, int dof, T* wrench) {
    UNROLLED EACH(i, SPACE) {
        wrench[i] = T{};
        UNROLLED EACH(j, SPACE) {
            const int row = i < j ? i : j, column = i + j - row;
            wrench[i] += upper[row * SPACE - row * (row + 1) / 2 + column] * axes[SPACE * dof + j];
        }
    }
}

// Speeds or accelerations -> the motions that they give the bodies.
CALLABLE static void move(Frame axes, Frame rates, Frame numbers) {
    const Spatial motions{numbers};
    EACH(i, SPACE) motions[-1][i] = T{};
    UNROLLED EACH(dof, DOFS) EACH(i, SPACE) motions[dof][i] =
        motions[DOF_PARENT[dof]][i] + axes[SPACE * dof + i] * rates[dof];
}

// Each dof's wrench becomes the sum over all that it moves, and `forces` gain what that puts on the dofs.
CALLABLE static void carry(Frame axes, Frame numbers, Frame forces) {
    const Spatial wrenches{numbers};
    UNROLLED for (int dof = DOFS - 1; dof >= 0; --dof) {
        T wrench[SPACE];
        EACH(i, SPACE) wrenches[DOF_PARENT[dof]][i] += wrench[i] = wrenches[dof][i];
        forces[dof] += power(axes, dof, wrench);
    }
}

template <class Numbers> FUNCTION static void load(Slots stiffness, bool* is_loaded, int dof, Numbers more) {
    const Slots total = stiffness + STIFFNESS * dof;
    if (is_loaded[dof]) EACH(i, STIFFNESS) total[i] += more[i];
    else EACH(i, STIFFNESS) total[i] = more[i];
    is_loaded[dof] = true;
}

// Contacts with the world stiffen a body as an inertia would, so they are summed up the tree as inertias are.
CALLABLE static void add_grounded(Frame axes, Frame stiffness, bool* __restrict is_loaded, Frame hessian) {
    UNROLLED for (int dof = DOFS - 1; dof >= 0; --dof) {
        if (!is_loaded[dof]) continue;
        T wrench[SPACE];
        resist(stiffness + STIFFNESS * dof, axes, dof, wrench);
        UNROLLED EACH(level, OwnTree::depth(dof) + 1) hessian[OwnTree::start(dof) + level] +=
            power(axes, OwnTree::ancestor(dof, level), wrench);
        if (DOF_PARENT[dof] >= 0) load(stiffness, is_loaded, DOF_PARENT[dof], stiffness + STIFFNESS * dof);
    }
}

// The stiffness of the contacts between two bodies, on the dofs that move only one of them.
template <class Tree>
CALLABLE static void add_between(const Tree& tree, const Pair& pair, Frame axes, Frame stiffness, Frame hessian) {
    int dofs[DOFS], count = 0;
    float signs[DOFS];
    for (int a = pair.first_dof, b = pair.second_dof; a != b; ++count) {
        int& later = a > b ? a : b;
        signs[count] = a > b ? -1 : 1, dofs[count] = later, later = DOF_PARENT[later];
    }
    EACH(i, count) {
        T wrench[SPACE];
        resist(stiffness, axes, dofs[i], wrench);
        for (int j = i; j < count; ++j)
            hessian[tree.entry(dofs[i], dofs[j])] += signs[i] * signs[j] * power(axes, dofs[j], wrench);
    }
}
