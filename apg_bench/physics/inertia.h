// x from A x = f, for a matrix as sparse as the mass matrix. `in` is A's entries and f; `kept` is A's factors and x.

ENTRY void forward(void*, Slots in, Slots, Slots out, Slots kept, Slots, int) {
    EACH(i, ENTRIES + DOFS) kept[i] = in[i];
    factor(OwnTree{}, kept), substitute(OwnTree{}, kept, kept + ENTRIES);
    EACH(dof, DOFS) out[dof] = kept[ENTRIES + dof];
}

ENTRY void backward(void*, Slots, Slots d_out, Slots d_in, Slots kept, Slots, int) {
    EACH(dof, DOFS) d_in[ENTRIES + dof] = d_out[dof];
    substitute(OwnTree{}, kept, d_in + ENTRIES);
    mass_gradient(d_in + ENTRIES, kept + ENTRIES, d_in);
}
