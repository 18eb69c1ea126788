/* The module's functions for periodic/compiled.py. */
typedef struct {
    Cells cells;
    Borrowed arrays;
    const PeriodicRoutines *routines;
} CellsHandle;

static void discard_cells(CellsHandle *h) {
    give_back(&h->arrays);
    release(h->cells.factors);
    release(h->cells.closures);
    free(h->cells.tables);
    free(h);
}

static void destroy_cells(PyObject *capsule) { discard_cells(PyCapsule_GetPointer(capsule, "cells")); }

/* The next array of a tuple. Past its end that is None, which cannot be borrowed. */
static PyObject *next_of(PyObject *arrays, Py_ssize_t *place) {
    return *place < PyTuple_Size(arrays) ? PyTuple_GetItem(arrays, (*place)++) : Py_None;
}
#define REALS(length) borrow(b, next_of(arrays, &place), length, 0)
#define INDICES(length, least, beyond) borrow_indices(b, next_of(arrays, &place), length, least, beyond)

static void require_rising(Borrowed *b, const idx *values, idx count, idx last) {
    for (idx k = 0; !b->failed && k <= count; k++)
        require(b, (k ? values[k] > values[k - 1] : !values[0]) && (k < count || values[k] == last), "a table does not rise");
}

static PyObject *cells(PyObject *self, PyObject *args) {
    long long pieces, q, panels, p, w, groups, runs, ins, outs, rank, integrals, pools, fixed, varying, jumps, impulses;
    int timed[3], status = 0;
    double most_bytes;
    PyObject *arrays;
    Py_ssize_t place = 0;
    if (!PyArg_ParseTuple(args, "(LLLLLLL)(LLLLL)(LLLL)(ppp)O!d", &pieces, &q, &panels, &p, &w, &groups, &runs, &ins, &outs,
                          &rank, &integrals, &pools, &fixed, &varying, &jumps, &impulses, timed, timed + 1, timed + 2,
                          &PyTuple_Type, &arrays, &most_bytes))
        return NULL;
    CellsHandle *h = calloc(1, sizeof(CellsHandle));
    if (!h) return PyErr_NoMemory();
    Borrowed *b = &h->arrays;
    Cells *c = &h->cells;
    h->routines = chosen->periodic;
    *c = (Cells){pieces, panels, w, groups, runs, ins, outs, rank, integrals, pools, fixed, {q}, {p}};
    require(b, pieces > 0 && q > 0 && p > 0 && !w == !panels, "a size is not positive");
    idx times = pieces * q, field = panels * w * p;
    for (Axis *axis = &c->time; axis; axis = axis == &c->time ? &c->age : NULL) {
        axis->derivative = REALS(axis->size * axis->size);
        axis->lift = REALS(axis->size);
        axis->trace = REALS(axis->size);
        axis->weights = REALS(axis->size);
        axis->widths = REALS(axis == &c->time ? pieces : panels);
    }
    c->to_modes = REALS(2 * p * p + 3 * p);
    if (!b->failed) c->from_modes = c->to_modes + p * p, c->diagonals = c->from_modes + p * p;
    c->order = INDICES(w, 0, w);
    require_rising(b, c->starts = INDICES(groups + 1, 0, w + 1), groups, w);
    c->link = INDICES(w * w, -1, fixed + varying);
    c->rates = REALS(fixed * panels * p);
    c->varying = REALS(varying * times * panels * p);
    require_rising(b, c->firsts = INDICES(runs + 1, 0, panels + 1), runs, panels);
    c->uniform = INDICES(runs * groups, 0, 2);
    Timed *in_time[] = {&c->inputs, &c->outputs, &c->inflow};
    idx lengths[] = {field * ins, field * outs, w * rank};
    for (int k = 0; k < 3; k++) *in_time[k] = (Timed){REALS(lengths[k] * (timed[k] ? times : 1)), lengths[k] * timed[k]};
    c->input_index = INDICES(panels * ins, 0, rank);
    c->output_index = INDICES(panels * outs, 0, integrals);
    c->pool_index = INDICES(pools, 0, rank);
    c->jump_at = INDICES(panels, -1, jumps);
    c->jumps = REALS(jumps * times * w * w);
    c->impulse_at = INDICES(pieces, -1, impulses);
    c->on_field = REALS(impulses * field * w);
    c->on_pools = REALS(impulses * pools * pools);
    c->gathered = REALS(impulses * pools * field);
    RUN(b, status, h->routines->prepare(c, most_bytes));
    PyObject *capsule = b->failed || status ? NULL : PyCapsule_New(h, "cells", destroy_cells);
    if (capsule) return Py_BuildValue("NL", capsule, (long long)c->results);
    discard_cells(h);
    return status > 0 ? Py_NewRef(Py_None) : status ? PyErr_NoMemory() : NULL;
}

static int handle_of(PyObject *capsule, CellsHandle **h) { return (*h = PyCapsule_GetPointer(capsule, "cells")) != NULL; }

static void *if_given(Borrowed *b, PyObject *array, idx length, int writable) {
    return array == Py_None ? NULL : borrow(b, array, length, writable);
}

static idx entries_of(const Cells *c) { return c->panels * c->width * c->age.size + c->pools; }

static PyObject *responses(PyObject *self, PyObject *args) {
    CellsHandle *h;
    PyObject *array;
    int status = 0;
    if (!PyArg_ParseTuple(args, "O&O", handle_of, &h, &array)) return NULL;
    const Cells *c = &h->cells;
    Borrowed b = {.count = 0};
    double *found = borrow(&b, array, c->pieces * c->rank * c->integrals * c->time.size * c->time.size, 1);
    RUN(&b, status, h->routines->responses(c, found));
    return finish(&b, status);
}

static PyObject *observe(PyObject *self, PyObject *args) {
    CellsHandle *h;
    PyObject *a[2];
    int status = 0;
    if (!PyArg_ParseTuple(args, "O&OO", handle_of, &h, a, a + 1)) return NULL;
    const Cells *c = &h->cells;
    Borrowed b = {.count = 0};
    const double *source = borrow(&b, a[0], c->pieces * c->time.size * entries_of(c), 0);
    double *observed = borrow(&b, a[1], c->pieces * c->panels * c->results, 1);
    RUN(&b, status, h->routines->observe(c, source, observed));
    return finish(&b, status);
}

static PyObject *advance(PyObject *self, PyObject *args) {
    CellsHandle *h;
    long long columns;
    PyObject *a[6];
    int status = 0;
    if (!PyArg_ParseTuple(args, "O&OLO(OO)OO", handle_of, &h, a, &columns, a + 1, a + 2, a + 3, a + 4, a + 5)) return NULL;
    const Cells *c = &h->cells;
    Borrowed b = {.count = 0};
    idx q = c->time.size, size = entries_of(c);
    March m;
    m.closures = borrow(&b, a[0], c->pieces * (c->integrals + c->pools) * q * ((c->rank * q + 7) / 8 * 8), 0);
    double *states = borrow(&b, a[1], columns * size, 1);
    m.source = if_given(&b, a[2], c->pieces * q * size, 0);
    m.observed = if_given(&b, a[3], c->pieces * c->panels * c->results, 0);
    m.ends = if_given(&b, a[4], c->pieces * columns * size, 1);
    m.trajectory = if_given(&b, a[5], c->pieces * q * size, 1);
    require(&b, columns >= 0 && (!m.trajectory || columns == 1), "a trajectory is of one column");
    RUN(&b, status, h->routines->advance(c, &m, columns, states));
    return finish(&b, status);
}

static PyObject *without_feedback(PyObject *self, PyObject *args) {
    CellsHandle *h;
    PyObject *array;
    int status = 0;
    if (!PyArg_ParseTuple(args, "O&O", handle_of, &h, &array)) return NULL;
    Borrowed b = {.count = 0};
    double *state = borrow(&b, array, entries_of(&h->cells), 1);
    RUN(&b, status, h->routines->without_feedback(&h->cells, state));
    return finish(&b, status);
}

static PyMethodDef periodic_methods[] = {
    {"cells", cells, METH_VARARGS, "A handle on the cells' maps and the length of their results, or None if too large."},
    {"responses", responses, METH_VARARGS, "The integrals that follow from each unit signal within a piece."},
    {"observe", observe, METH_VARARGS, "What a source adds to the results of each cell."},
    {"advance", advance, METH_VARARGS, "March states through a period, in place."},
    {"without_feedback", without_feedback, METH_VARARGS, "Solve in place with one less the monodromy of ageing alone."},
    {NULL, NULL, 0, NULL},
};
