// Matrices that are as sparse as a tree of degrees of freedom. native.py puts the model's tables before this file.
// Source: Featherstone, "Rigid Body Dynamics Algorithms", section 6.5.

#define EACH(index, count) for (int index = 0; index < (count); ++index)

// A row of the lower triangle has an entry for each of the dof's ancestors, by their depth, and then its own.
// The model's own tree is known when this is compiled, so its loops can be unrolled.
struct OwnTree {
    FUNCTION static int start(int dof) { return DOF_START[dof]; }
    FUNCTION static int depth(int dof) { return DOF_START[dof + 1] - DOF_START[dof] - 1; }
    FUNCTION static int entry(int row, int column) { return start(row) + depth(column); }
    FUNCTION static int ancestor(int dof, int level) { return MASS_COLUMN[start(dof) + level]; }
};

// A constraint between two branches fills the matrix in as if they were one chain.
struct JoinedTree {
    int parents[DOFS], depths[DOFS], starts[DOFS + 1];
    unsigned char columns[DOFS * (DOFS + 1) / 2];
    bool differs = false;

    FUNCTION JoinedTree() { EACH(dof, DOFS) parents[dof] = DOF_PARENT[dof]; }
    FUNCTION int start(int dof) const { return starts[dof]; }
    FUNCTION int depth(int dof) const { return depths[dof]; }
    FUNCTION int entry(int row, int column) const { return starts[row] + depths[column]; }
    FUNCTION int ancestor(int dof, int level) const { return columns[starts[dof] + level]; }

    FUNCTION void join(int a, int b) {
        while (a != b && a >= 0 && b >= 0) {
            const int later = a > b ? a : b;
            b = a + b - later, a = parents[later];
            if (a < b) parents[later] = b, differs = true;
        }
    }

    CALLABLE void lay_out() {
        starts[0] = 0;
        EACH(dof, DOFS) {
            depths[dof] = parents[dof] < 0 ? 0 : depths[parents[dof]] + 1;
            starts[dof + 1] = starts[dof] + depths[dof] + 1;
            EACH(level, depths[dof]) columns[starts[dof] + level] = ancestor(parents[dof], level);
            columns[starts[dof] + depths[dof]] = dof;
        }
    }
};

// Into L^T D L, with the inverse of D on the diagonal.
template <class Tree> CALLABLE static void factor(const Tree& tree, Frame matrix) {
    UNROLLED for (int dof = DOFS - 1; dof >= 0; --dof) {
        const int row = tree.start(dof), depth = tree.depth(dof);
        const T inverse = matrix[row + depth] = 1 / matrix[row + depth];
        UNROLLED for (int level = depth - 1; level >= 0; --level) {
            const T share = matrix[row + level] * inverse;
            const int other = tree.start(tree.ancestor(dof, level));
            UNROLLED EACH(column, level + 1) matrix[other + column] -= share * matrix[row + column];
            matrix[row + level] = share;
        }
    }
}

template <class Tree> CALLABLE static void substitute(const Tree& tree, Frame factors, Frame x) {
    UNROLLED for (int dof = DOFS - 1; dof >= 0; --dof) {
        const T own = x[dof];
        UNROLLED EACH(level, tree.depth(dof)) x[tree.ancestor(dof, level)] -= factors[tree.start(dof) + level] * own;
        x[dof] = own * factors[tree.entry(dof, dof)];
    }
    UNROLLED EACH(dof, DOFS) {
        T own = x[dof];
        UNROLLED EACH(level, tree.depth(dof)) own -= factors[tree.start(dof) + level] * x[tree.ancestor(dof, level)];
        x[dof] = own;
    }
}

CALLABLE static void mass_times(Frame mass, Frame x, Frame product) {
    EACH(dof, DOFS) product[dof] = T{};
    UNROLLED EACH(entry, ENTRIES) {
        const int row = MASS_ROW[entry], column = MASS_COLUMN[entry];
        product[row] += mass[entry] * x[column];
        if (row != column) product[column] += mass[entry] * x[row];
    }
}

// The gradient in the mass matrix's entries of -adjoint^T M qacc.
CALLABLE static void mass_gradient(Frame adjoint, Frame qacc, Frame d_mass) {
    UNROLLED EACH(entry, ENTRIES) {
        const int row = MASS_ROW[entry], column = MASS_COLUMN[entry];
        d_mass[entry] = -adjoint[row] * qacc[column] - (row == column ? T{} : adjoint[column] * qacc[row]);
    }
}
