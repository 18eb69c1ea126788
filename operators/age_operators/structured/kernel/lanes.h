/* Real or complex numbers in the lanes of a vector. The build sets LANES, and PARTS to 1 (real) or 2 (complex). */
#include <string.h>

#include "kernel.h"

typedef double vec __attribute__((vector_size(8 * LANES), may_alias));

#if PARTS == 2
typedef struct {
    vec re, im;
} num;
static inline num real(vec x) { return (num){x, (vec){0}}; }
static inline num add(num a, num b) { return (num){a.re + b.re, a.im + b.im}; }
static inline num scaled(num a, vec x) { return (num){a.re * x, a.im * x}; }
static inline num add_scaled(num c, num a, vec x) { return (num){c.re + a.re * x, c.im + a.im * x}; }
static inline num product(num a, num b) { return (num){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re}; }
static inline num less_product(num c, num a, num b) {
    return (num){c.re - a.re * b.re + a.im * b.im, c.im - a.re * b.im - a.im * b.re};
}
static inline num reciprocal(num a) {
    vec scale = 1.0 / (a.re * a.re + a.im * a.im);
    return (num){a.re * scale, -a.im * scale};
}
#else
typedef struct {
    vec re;
} num;
static inline num real(vec x) { return (num){x}; }
static inline num add(num a, num b) { return (num){a.re + b.re}; }
static inline num scaled(num a, vec x) { return (num){a.re * x}; }
static inline num add_scaled(num c, num a, vec x) { return (num){c.re + a.re * x}; }
static inline num product(num a, num b) { return (num){a.re * b.re}; }
static inline num less_product(num c, num a, num b) { return (num){c.re - a.re * b.re}; }
static inline num reciprocal(num a) { return (num){1.0 / a.re}; }
#endif

static inline vec splat(double x) { return x - (vec){0}; }

/* One lane, to and from a number as NumPy stores it. */
static inline void put(num *to, idx lane, const double *from) {
    for (int part = 0; part < PARTS; part++) ((double *)to)[part * LANES + lane] = from[part];
}
static inline void take(double *to, const num *from, idx lane) {
    for (int part = 0; part < PARTS; part++) to[part] = ((const double *)from)[part * LANES + lane];
}

static inline idx vectors_for(idx count) { return (count + LANES - 1) / LANES; }
