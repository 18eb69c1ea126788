/* The Python module: it checks every array against the sizes given, chooses the vector instructions, and releases
 * the GIL. Its callers are named compiled.py. The build sets Py_LIMITED_API, except for free-threaded Python. */
#include <Python.h>
#include <stdlib.h>
#include <string.h>

#include "periodic.h"
#include "stages.h"

#include "borrow.h"

extern const Routines baseline_1, baseline_2, avx2_1, avx2_2, avx512_1, avx512_2;
extern const PeriodicRoutines baseline_periodic, avx2_periodic, avx512_periodic;
extern const StageRoutines baseline_stages, avx2_stages, avx512_stages;

static struct {
    const char *name;
    const Routines *by_parts[2];
    const PeriodicRoutines *periodic;
    const StageRoutines *stages;
} sets[3], *chosen;
static int set_count;

#include "periodic_module.h"

typedef struct {
    Shifted shifted;
    Borrowed arrays;
    const Routines *routines;
    idx parts;
} Handle;

#include "stages_module.h"

static void discard(Handle *h) {
    give_back(&h->arrays);
    release(h->shifted.factors);
    free(h->shifted.earliest);
    free(h);
}

static void destroy(PyObject *capsule) { discard(PyCapsule_GetPointer(capsule, NULL)); }

/* Whether two positions lose their people at the same rate, as the stages of one duration do. */
static int same_loss(const Shifted *t, idx i, idx j) {
    idx one = t->link[i * t->width + i], other = t->link[j * t->width + j];
    idx length = t->rate_members * t->panels * t->size;
    if (one < 0 || other < 0) return one == other;
    return !memcmp(t->rates + one * length, t->rates + other * length, length * sizeof(double));
}

/* Fills `earliest` and `alike`. Only positions that are groups on their own share factors. */
static int derive_tables(Shifted *t) {
    idx w = t->width;
    if (!(t->earliest = calloc(2 * w + 1, sizeof(idx)))) return -1;
    t->alike = t->earliest + w;
    for (idx i = 0; i < w; i++) {
        t->alike[i] = i;
        while (t->earliest[i] < i && t->link[i * w + t->earliest[i]] < 0) t->earliest[i]++;
    }
    for (idx g = 0; g < t->groups; g++)
        for (idx f = 0, i = t->starts[g]; f < g && t->starts[g + 1] == i + 1 && t->alike[i] == i; f++) {
            idx j = t->starts[f];
            if (t->starts[f + 1] == j + 1 && t->alike[j] == j && same_loss(t, i, j)) t->alike[i] = j;
        }
    return 0;
}

static PyObject *prepare(PyObject *self, PyObject *args) {
    long long members, rate_members, shift_members, jump_members, jumps, panels, size, w, links, blocks, groups;
    int is_complex, keep, status = 0;
    PyObject *a[MOST_ARRAYS];
    if (!PyArg_ParseTuple(args, "(LLLLOOOO)(LOOOO)(LO)(LO)(LO)(LLOO)Lpp", &w, &links, &blocks, &groups, a, a + 1, a + 2,
                          a + 3, &size, a + 4, a + 5, a + 6, a + 7, &panels, a + 8, &rate_members, a + 9, &shift_members,
                          a + 10, &jumps, &jump_members, a + 11, a + 12, &members, &is_complex, &keep))
        return NULL;
    Handle *h = calloc(1, sizeof(Handle));
    if (!h) return PyErr_NoMemory();
    Borrowed *b = &h->arrays;
    Shifted *t = &h->shifted;
    h->parts = 1 + is_complex;
    h->routines = chosen->by_parts[is_complex];
    *t = (Shifted){.members = members, .panels = panels, .width = w, .size = size, .links = links, .blocks = blocks,
                   .groups = groups, .rate_members = rate_members, .shift_members = shift_members,
                   .jump_members = jump_members};
    require(b, members > 0 && panels > 0 && size > 0 && rate_members > 0 && shift_members > 0 && jump_members > 0,
            "a size is not positive");
    t->order = borrow_indices(b, a[0], w, 0, w);
    t->starts = borrow_indices(b, a[1], groups + 1, 0, w + 1);
    t->link = borrow_indices(b, a[2], w * w, -1, links);
    t->block = borrow_indices(b, a[3], w * w, -1, blocks);
    t->derivative = borrow(b, a[4], size * size, 0);
    t->lift = borrow(b, a[5], size, 0);
    t->trace = borrow(b, a[6], size, 0);
    t->weights = borrow(b, a[7], size, 0);
    t->widths = borrow(b, a[8], panels, 0);
    t->rates = borrow(b, a[9], links * rate_members * panels * size, 0);
    t->shifts = borrow(b, a[10], shift_members * h->parts, 0);
    t->jump_at = borrow_indices(b, a[11], panels, -1, jumps);
    t->jumps = borrow(b, a[12], jumps * jump_members * w * w, 0);
    if (!b->failed) status = derive_tables(t);
    if (keep && !status) RUN(b, status, h->routines->factor(t));
    PyObject *capsule = b->failed ? NULL : status ? PyErr_NoMemory() : PyCapsule_New(h, NULL, destroy);
    if (!capsule) discard(h);
    return capsule;
}

static PyObject *solve(PyObject *self, PyObject *args) {
    PyObject *capsule, *source_array, *field_array;
    int transposed, status = 0;
    Handle *h;
    if (!PyArg_ParseTuple(args, "OOOp", &capsule, &source_array, &field_array, &transposed) ||
        !(h = PyCapsule_GetPointer(capsule, NULL)))
        return NULL;
    const Shifted *t = &h->shifted;
    Borrowed b = {.count = 0};
    idx length = t->members * t->panels * t->width * t->size * h->parts;
    require(&b, t->factors != NULL, "the factors were not kept");
    const double *source = borrow(&b, source_array, length, 0);
    double *field = borrow(&b, field_array, length, 1);
    RUN(&b, status, h->routines->solve(t, source, field, transposed));
    return finish(&b, status);
}

static idx entries(const Maps *m, idx panels) {
    return m->members * panels * (m->width + m->outputs) * (m->width + m->inputs);
}

static PyObject *maps(PyObject *self, PyObject *args) {
    PyObject *capsule, *a[3];
    long long members, ins, outs;
    int status = 0;
    Handle *h;
    if (!PyArg_ParseTuple(args, "OLLOLOO", &capsule, &members, &ins, a, &outs, a + 1, a + 2) ||
        !(h = PyCapsule_GetPointer(capsule, NULL)))
        return NULL;
    const Shifted *t = &h->shifted;
    Maps m = {t->members, t->panels, t->width, outs, ins};
    Borrowed b = {.count = 0};
    require(&b, members > 0, "a size is not positive");
    const double *inputs = borrow(&b, a[0], members * t->panels * t->width * t->size * ins, 0);
    const double *outputs = borrow(&b, a[1], t->panels * outs * t->width * t->size, 0);
    double *result = borrow(&b, a[2], entries(&m, m.panels) * h->parts, 1);
    RUN(&b, status, h->routines->maps(t, &m, inputs, members, outputs, result));
    return finish(&b, status);
}

static PyObject *join(PyObject *self, PyObject *args) {
    long long n[5], runs;
    int is_complex, status = 0;
    PyObject *a[3];
    if (!PyArg_ParseTuple(args, "(LLLLLpO)LOO", n, n + 1, n + 2, n + 3, n + 4, &is_complex, a, &runs, a + 1, a + 2))
        return NULL;
    Maps m = {n[0], n[1], n[2], n[3], n[4]};
    Borrowed b = {.count = 0};
    const double *maps = borrow(&b, a[0], entries(&m, m.panels) << is_complex, 0);
    const idx *starts = borrow_indices(&b, a[1], runs, 0, m.panels);
    double *joined = borrow(&b, a[2], entries(&m, runs) << is_complex, 1);
    const Routines *routines = chosen->by_parts[is_complex];
    RUN(&b, status, routines->join(&m, maps, runs, starts, joined));
    return finish(&b, status);
}

static PyObject *transfer(PyObject *self, PyObject *args) {
    long long n[5], rank, results, count;
    int is_complex, status = 0;
    PyObject *a[6];
    if (!PyArg_ParseTuple(args, "(LLLLLpO)OOOLOLLO", n, n + 1, n + 2, n + 3, n + 4, &is_complex, a, a + 1, a + 2, a + 3,
                          &rank, a + 4, &results, &count, a + 5))
        return NULL;
    Maps m = {n[0], n[1], n[2], n[3], n[4]};
    Borrowed b = {.count = 0};
    const double *maps = borrow(&b, a[0], entries(&m, m.panels) << is_complex, 0);
    const idx *input_index = borrow_indices(&b, a[1], m.panels * m.inputs, 0, rank);
    const idx *output_index = borrow_indices(&b, a[2], m.panels * m.outputs, 0, count);
    const double *inflow = borrow(&b, a[3], m.width * rank, 0);
    const double *mixing = borrow(&b, a[4], results * count, 0);
    double *transposed = borrow(&b, a[5], (m.members * rank * results) << is_complex, 1);
    const Routines *routines = chosen->by_parts[is_complex];
    RUN(&b, status,
        routines->transfer(&m, maps, input_index, output_index, inflow, rank, mixing, results, count, transposed));
    return finish(&b, status);
}

static PyObject *integrals(PyObject *self, PyObject *args) {
    PyObject *capsule, *a[6];
    long long ins, outs, rank, count;
    int status = 0;
    Handle *h;
    if (!PyArg_ParseTuple(args, "OLOOLOOOLLO", &capsule, &ins, a, a + 1, &outs, a + 2, a + 3, a + 4, &rank, &count, a + 5) ||
        !(h = PyCapsule_GetPointer(capsule, NULL)))
        return NULL;
    const Shifted *t = &h->shifted;
    Maps m = {t->members, t->panels, t->width, outs, ins};
    Borrowed b = {.count = 0};
    require(&b, t->rate_members == 1 && t->jump_members == 1, "the members must share their rates");
    const double *inputs = borrow(&b, a[0], t->panels * t->width * t->size * ins, 0);
    const idx *input_index = borrow_indices(&b, a[1], t->panels * ins, 0, rank);
    const double *outputs = borrow(&b, a[2], t->panels * outs * t->width * t->size, 0);
    const idx *output_index = borrow_indices(&b, a[3], t->panels * outs, 0, count);
    const double *inflow = borrow(&b, a[4], t->width * rank, 0);
    double *result = borrow(&b, a[5], t->members * count * rank * h->parts, 1);
    RUN(&b, status, h->routines->integrals(t, &m, inputs, input_index, outputs, output_index, inflow, rank, count, result));
    return finish(&b, status);
}

static PyObject *apply(PyObject *self, PyObject *args) {
    long long members, panels, size, w, links, rows = 0;
    int status = 0;
    PyObject *a[10];
    if (!PyArg_ParseTuple(args, "(LLO)(LOOOO)(LO)OLOOO", &w, &links, a, &size, a + 1, a + 2, a + 3, a + 4, &panels, a + 5,
                          a + 6, &members, a + 7, a + 8, a + 9))
        return NULL;
    Borrowed b = {.count = 0};
    Shifted t = {.members = members, .panels = panels, .width = w, .size = size, .links = links};
    require(&b, members > 0 && panels > 0 && size > 0 && w > 0, "a size is not positive");
    t.link = borrow_indices(&b, a[0], 3 * links, 0, w + 1);
    for (const idx *link = t.link; !b.failed && link < t.link + 3 * links; link += 3) {
        require(&b, link[0] < w && link[1] < w && link[2] < 2, "an index is out of range");
        rows += link[2] ? members * panels : panels;
    }
    t.derivative = borrow(&b, a[1], size * size, 0);
    t.lift = borrow(&b, a[2], size, 0);
    t.trace = borrow(&b, a[3], size, 0);
    t.widths = borrow(&b, a[5], panels, 0);
    t.rates = borrow(&b, a[6], rows * size, 0);
    const double *field = borrow(&b, a[7], members * panels * w * size, 0);
    const double *boundary = borrow(&b, a[8], members * w, 0);
    double *image = borrow(&b, a[9], members * panels * w * size, 1);
    RUN(&b, status, chosen->by_parts[0]->apply(&t, field, boundary, image));
    return finish(&b, status);
}

static PyObject *instructions(PyObject *self, PyObject *args) {
    const char *name = NULL;
    if (!PyArg_ParseTuple(args, "|s", &name)) return NULL;
    for (int k = 0; name && k < set_count; k++)
        if (!strcmp(name, sets[k].name)) chosen = &sets[k];
    return PyUnicode_FromString(chosen->name);
}

static PyMethodDef methods[] = {
    {"prepare", prepare, METH_VARARGS, "A handle on z - T, with its factors if they are to be kept."},
    {"solve", solve, METH_VARARGS, "Solve with z - T, or its transpose."},
    {"maps", maps, METH_VARARGS, "Each panel's map from inflow and inputs to outflow and outputs."},
    {"join", join, METH_VARARGS, "Compose the maps within each run of panels."},
    {"transfer", transfer, METH_VARARGS, "The transposed transfer matrices, from the maps."},
    {"integrals", integrals, METH_VARARGS, "The integrals of the response to each channel, without forming maps."},
    {"apply", apply, METH_VARARGS, "T u, for real fields and with no jumps."},
    {"stages", stages, METH_VARARGS, "A handle on the factors for the stages of a step in time."},
    {"correct", correct, METH_VARARGS, "One iteration of Newton's method on those stages."},
    {"sums", sums, METH_VARARGS, "Weighted sums over the rows of real fields, gathered by an index."},
    {"instructions", instructions, METH_VARARGS, "The set in use, after choosing the one named if the CPU has it."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_kernel", .m_size = -1, .m_methods = methods};

static void offer(const char *name, const Routines *for_real, const Routines *for_complex,
                  const PeriodicRoutines *periodic, const StageRoutines *for_stages) {
    chosen = &sets[set_count++];
    chosen->name = name;
    chosen->by_parts[0] = for_real;
    chosen->by_parts[1] = for_complex;
    chosen->periodic = periodic;
    chosen->stages = for_stages;
}

PyMODINIT_FUNC PyInit__kernel(void) {
    set_count = 0;
    offer("baseline", &baseline_1, &baseline_2, &baseline_periodic, &baseline_stages);
#ifdef WIDE_VECTORS
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        offer("avx2", &avx2_1, &avx2_2, &avx2_periodic, &avx2_stages);
    if (__builtin_cpu_supports("avx512f")) offer("avx512", &avx512_1, &avx512_2, &avx512_periodic, &avx512_stages);
#endif
    PyObject *module = PyModule_Create(&definition);
    if (module && PyModule_AddFunctions(module, periodic_methods) < 0) Py_CLEAR(module);
#ifdef Py_GIL_DISABLED
    if (module) PyUnstable_Module_SetGIL(module, Py_MOD_GIL_NOT_USED); /* calls share nothing that they write */
#endif
    return module;
}
