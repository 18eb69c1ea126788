/* The module's functions for evolution/compiled.py. */
typedef struct {
    Stages stages;
    Borrowed arrays;
    PyObject *shifted; /* the capsule of its transport */
    const StageRoutines *routines;
} StagesHandle;

static void discard_stages(StagesHandle *h) {
    give_back(&h->arrays);
    release(h->stages.memory);
    Py_DECREF(h->shifted);
    free(h);
}

static void destroy_stages(PyObject *capsule) { discard_stages(PyCapsule_GetPointer(capsule, "stages")); }

static PyObject *stages(PyObject *self, PyObject *args) {
    long long ins, outs, rank, integrals, pools;
    int status = 0;
    PyObject *shifted, *a[8];
    Handle *transport;
    if (!PyArg_ParseTuple(args, "O(LOO)(LOO)O(LO)(LL)OO", &shifted, &ins, a, a + 1, &outs, a + 2, a + 3, a + 4, &pools,
                          a + 5, &rank, &integrals, a + 6, a + 7) ||
        !(transport = PyCapsule_GetPointer(shifted, NULL)))
        return NULL;
    StagesHandle *h = calloc(1, sizeof(StagesHandle));
    if (!h) return PyErr_NoMemory();
    const Shifted *t = &transport->shifted;
    Borrowed *b = &h->arrays;
    Stages *s = &h->stages;
    h->shifted = Py_NewRef(shifted);
    h->routines = chosen->stages;
    *s = (Stages){t, ins, outs, rank, integrals, pools};
    require(b, transport->parts == 2 && t->shift_members == MODES && t->rate_members == 1 && t->jump_members == 1,
            "the modes must have a complex shift each, and share their rates");
    s->inputs = borrow(b, a[0], t->panels * t->width * t->size * ins, 0);
    s->input_index = borrow_indices(b, a[1], t->panels * ins, 0, rank);
    s->outputs = borrow(b, a[2], t->panels * outs * t->width * t->size, 0);
    s->output_index = borrow_indices(b, a[3], t->panels * outs, 0, integrals);
    s->inflow = borrow(b, a[4], t->width * rank, 0);
    s->pool_index = borrow_indices(b, a[5], pools, 0, rank);
    s->mixing = borrow(b, a[6], rank * integrals, 0);
    s->direct = a[7] == Py_None ? NULL : borrow(b, a[7], rank * rank, 0);
    RUN(b, status, h->routines->factor(s));
    PyObject *capsule = b->failed ? NULL : status ? PyErr_NoMemory() : PyCapsule_New(h, "stages", destroy_stages);
    if (!capsule) discard_stages(h);
    return capsule;
}

static PyObject *correct(PyObject *self, PyObject *args) {
    long long parts;
    int status = 0;
    PyObject *capsule, *a[7];
    StagesHandle *h;
    if (!PyArg_ParseTuple(args, "(OOOOOL)OOO", &capsule, a, a + 1, a + 2, a + 3, &parts, a + 4, a + 5, a + 6) ||
        !(h = PyCapsule_GetPointer(capsule, "stages")))
        return NULL;
    const Stages *s = &h->stages;
    idx size = s->shifted->panels * s->shifted->width * s->shifted->size + s->pools;
    Borrowed b = {.count = 0};
    Correction c = {.part_count = parts};
    c.to_modes = borrow(&b, a[0], 2 * STAGES * 2 * MODES, 0);
    c.from_modes = borrow(&b, a[1], 2 * MODES * 2 * MODES, 0);
    c.weights = borrow(&b, a[2], size, 0);
    c.parts = borrow_indices(&b, a[3], size, 0, parts);
    c.rates = borrow(&b, a[4], STAGES * size, 0);
    c.states = borrow(&b, a[5], (STAGES + 1) * size, 1);
    c.norms = borrow(&b, a[6], parts * 2 * MODES, 1);
    RUN(&b, status, h->routines->correct(s, &c));
    return finish(&b, status);
}

static PyObject *sums(PyObject *self, PyObject *args) {
    long long members, rows, slots, length, count;
    int status = 0;
    PyObject *a[4];
    if (!PyArg_ParseTuple(args, "(LLL)OO(LL)OO", &rows, &slots, &length, a, a + 1, &members, &count, a + 2, a + 3)) return NULL;
    Borrowed b = {.count = 0};
    const double *weights = borrow(&b, a[0], rows * slots * length, 0);
    const idx *index = borrow_indices(&b, a[1], rows * slots, 0, count);
    const double *values = borrow(&b, a[2], members * rows * length, 0);
    double *result = borrow(&b, a[3], members * count, 1);
    RUN(&b, status, chosen->stages->sums(members, rows, slots, length, count, weights, index, values, result));
    return finish(&b, status);
}
