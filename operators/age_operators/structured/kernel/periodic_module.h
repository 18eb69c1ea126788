/* The module's functions for periodic/compiled.py and periodic/quadratic.py. */
#ifdef __GLIBC__
#include <malloc.h>
#endif

typedef struct {
    Cells cells;
    Borrowed arrays;
    const PeriodicRoutines *routines;
} CellsHandle;

static void discard_cells(CellsHandle *h) {
    give_back(&h->arrays);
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
    int timed[3];
    PyObject *arrays, *allocator;
    Py_ssize_t place = 0;
    if (!PyArg_ParseTuple(args, "(LLLLLLL)(LLLLL)(LLLL)(ppp)O!O", &pieces, &q, &panels, &p, &w, &groups, &runs, &ins, &outs,
                          &rank, &integrals, &pools, &fixed, &varying, &jumps, &impulses, timed, timed + 1, timed + 2,
                          &PyTuple_Type, &arrays, &allocator))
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
    c->rates = REALS(fixed * runs * p);
    c->varying = REALS(varying * times * runs * p);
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
    if (!b->failed && !(c->tables = calloc(3 * w + 1 + runs * groups + panels, sizeof(idx)))) b->failed = !PyErr_NoMemory();
    long long length = b->failed ? 0 : h->routines->lay_out(c, NULL);
#ifdef __GLIBC__
    if (length > 1 << 22) malloc_trim(0); /* what coarser meshes have freed would otherwise add to the peak */
#endif
    PyObject *storage = b->failed ? NULL : PyObject_CallFunction(allocator, "L", length);
    if ((b->failed = !storage) == 0) h->routines->lay_out(c, borrow(b, storage, length, 1));
    Py_XDECREF(storage);
    PyObject *capsule = b->failed ? NULL : PyCapsule_New(h, "cells", destroy_cells);
    if (!capsule) discard_cells(h);
    return capsule ? Py_BuildValue("NLL", capsule, (long long)c->results, length) : NULL;
}

static int handle_of(PyObject *capsule, CellsHandle **h) { return (*h = PyCapsule_GetPointer(capsule, "cells")) != NULL; }

static void *if_given(Borrowed *b, PyObject *array, idx length, int writable) {
    return array == Py_None ? NULL : borrow(b, array, length, writable);
}

static idx entries_of(const Cells *c) { return c->panels * c->width * c->age.size + c->pools; }

static PyObject *make(PyObject *self, PyObject *args) {
    CellsHandle *h;
    long long first, last;
    PyObject *array;
    int status = 0;
    if (!PyArg_ParseTuple(args, "O&OLL", handle_of, &h, &array, &first, &last)) return NULL;
    const Cells *c = &h->cells;
    Borrowed b = {.count = 0};
    double *found = borrow(&b, array, c->pieces * c->rank * c->integrals * c->time.size * c->time.size, 1);
    require(&b, 0 <= first && last <= c->pieces, "an index is out of range");
    RUN(&b, status, h->routines->make(c, first, last, found));
    return finish(&b, status);
}

static PyObject *observe(PyObject *self, PyObject *args) {
    CellsHandle *h;
    long long first, last;
    PyObject *a[2];
    int status = 0;
    if (!PyArg_ParseTuple(args, "O&OOLL", handle_of, &h, a, a + 1, &first, &last)) return NULL;
    const Cells *c = &h->cells;
    Borrowed b = {.count = 0};
    const double *source = borrow(&b, a[0], c->pieces * c->time.size * entries_of(c), 0);
    double *observed = borrow(&b, a[1], c->pieces * c->panels * c->results, 1);
    require(&b, 0 <= first && last <= c->pieces, "an index is out of range");
    RUN(&b, status, h->routines->observe(c, first, last, source, observed));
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

static Terms borrow_terms(Borrowed *b, idx count, PyObject **arrays, idx results, idx left, idx right) {
    Terms terms = {count, borrow(b, arrays[0], 3 * count, 0), borrow(b, arrays[1], count, 0)};
    const idx beyond[] = {results, left, right};
    for (idx k = 0; !b->failed && k < 3 * count; k++)
        require(b, 0 <= terms.places[k] && terms.places[k] < beyond[k % 3], "an index is out of range");
    return terms;
}

static PyObject *runge_kutta(PyObject *self, PyObject *args) {
    long long n, observed, features, channels, terms[2], steps, substeps, runs;
    PyObject *a[8];
    int status = 0;
    if (!PyArg_ParseTuple(args, "(LLLL)(LOO)(LOO)OLLOLOO", &n, &observed, &features, &channels, terms, a, a + 1, terms + 1,
                          a + 2, a + 3, a + 4, &steps, &substeps, a + 5, &runs, a + 6, a + 7))
        return NULL;
    Borrowed b = {.count = 0};
    Quadratic f = {n, observed, features, channels};
    require(&b, n > 0 && observed > 0 && channels > 0 && substeps > 0 && runs > 0, "a size is not positive");
    require(&b, features == observed || features == 2 * observed, "the features do not match what is observed");
    f.observation = borrow_terms(&b, terms[0], a, observed, 1, n + 1);
    f.products = borrow_terms(&b, terms[1], a + 2, n, channels, n + 1);
    f.mixing = borrow(&b, a[4], steps * (2 * substeps + 1) * channels * features, 0);
    const double *lengths = borrow(&b, a[5], steps, 0), *states = borrow(&b, a[6], runs * n, 0);
    double *found = borrow(&b, a[7], steps * runs * n, 1);
    RUN(&b, status, chosen->periodic->runge_kutta(&f, steps, substeps, lengths, runs, states, found));
    return finish(&b, status);
}

static PyMethodDef periodic_methods[] = {
    {"cells", cells, METH_VARARGS, "A handle on the cells, the length of one's results, and that of their storage."},
    {"make", make, METH_VARARGS, "Make the maps of some pieces, and the integrals that follow from each unit signal."},
    {"observe", observe, METH_VARARGS, "What a source adds to the results of each cell."},
    {"advance", advance, METH_VARARGS, "March states through a period, in place."},
    {"without_feedback", without_feedback, METH_VARARGS, "Solve in place with one less the monodromy of ageing alone."},
    {"runge_kutta", runge_kutta, METH_VARARGS, "Steps of a quadratic system, for many runs."},
    {NULL, NULL, 0, NULL},
};
