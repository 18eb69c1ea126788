/* Arrays that Python lends to the kernel, each checked against the size that is expected of it. */
#define MOST_ARRAYS 32

/* The arrays of one call, which stay borrowed until it ends. */
typedef struct {
    Py_buffer views[MOST_ARRAYS];
    int count, failed;
} Borrowed;

static void give_back(Borrowed *b) {
    while (b->count) PyBuffer_Release(&b->views[--b->count]);
}

/* The data of a contiguous array of `length` 8-byte items. */
static void *borrow(Borrowed *b, PyObject *array, idx length, int writable) {
    Py_buffer *view = &b->views[b->count];
    if (b->failed || PyObject_GetBuffer(array, view, writable ? PyBUF_WRITABLE : PyBUF_SIMPLE) < 0) {
        b->failed = 1;
        return NULL;
    }
    b->count++;
    if (length < 0 || view->len != 8 * length) {
        PyErr_Format(PyExc_ValueError, "array %d has %zd bytes, not %lld", b->count, view->len, 8 * (long long)length);
        b->failed = 1;
    }
    return view->buf;
}

static void require(Borrowed *b, int condition, const char *message) {
    if (b->failed || condition) return;
    PyErr_SetString(PyExc_ValueError, message);
    b->failed = 1;
}

static const idx *borrow_indices(Borrowed *b, PyObject *array, idx length, idx least, idx beyond) {
    const idx *indices = borrow(b, array, length, 0);
    for (idx k = 0; !b->failed && k < length; k++)
        require(b, least <= indices[k] && indices[k] < beyond, "an index is out of range");
    return indices;
}

static PyObject *finish(Borrowed *b, int status) {
    give_back(b);
    return b->failed ? NULL : status ? PyErr_NoMemory() : Py_NewRef(Py_None);
}

#define RUN(borrowed, status, call) \
    if (!(borrowed)->failed) {      \
        Py_BEGIN_ALLOW_THREADS status = call; \
        Py_END_ALLOW_THREADS        \
    }
