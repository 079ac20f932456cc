/* The register machine: three-address programs run over blocks of vectors. */
#ifndef MK_OPERATIONS_H
#define MK_OPERATIONS_H

#include "machine.h"
#include "matvec.h"

/* One lane at a time. Neighbouring lanes often hold the same time, or are idle. */
#define REPEATED(x) (((bits)x)[l] == ((bits)x)[l ? l - 1 : 0])
#define LIBM(call) \
    ({ vec z; double last = 0; EACH_LANE z[l] = last = l && REPEATED(a) && REPEATED(b) ? last : call; z; })

/* Each operation by name, as a function of the operands a, b and c. */
#define OPERATIONS(X)                                       \
    X(copy, a)                                              \
    X(add, a + b)                                           \
    X(sub, a - b)                                           \
    X(mul, a * b)                                           \
    X(div, a / b)                                           \
    X(ratio, vwhere(a, a / b, splat(0)))                    \
    X(reciprocal, vreciprocal(a))                           \
    X(neg, -a)                                              \
    X(muladd, a * b + c)                                    \
    X(mulsub, c - a * b)                                    \
    X(solve, a * vreciprocal(b))                            \
    X(extend, a + (a - b) * c)                              \
    X(pow, LIBM(pow(a[l], b[l])))                           \
    X(lt, vless(a, b))                                      \
    X(le, truth((bits)(a <= b)))                            \
    X(eq, vequal(a, b))                                     \
    X(ne, truth((bits)(a != b)))                            \
    X(exp, vexp(a))                                         \
    X(log, LIBM(log(a[l])))                                 \
    X(sqrt, vsqrt(a))                                       \
    X(sin, LIBM(sin(a[l])))                                 \
    X(cos, LIBM(cos(a[l])))                                 \
    X(tanh, LIBM(tanh(a[l])))                               \
    X(abs, vabs(a))                                         \
    X(floor, LIBM(floor(a[l])))                             \
    X(min, vmin(a, b))                                      \
    X(max, vmax(a, b))                                      \
    X(where, vwhere(a, b, c))                               \
    X(table, LIBM(look_up(machine, (int)b[l], a[l], &hint)))

#define AS_CODE(name, value) OP_##name,
#define AS_NAME(name, value) #name " "
enum { OPERATIONS(AS_CODE) OP_dot, OP_matvec };
#define OPERATION_NAMES OPERATIONS(AS_NAME) "dot matvec"

static double look_up(const Machine *machine, int table, double x, int *hint) {
    const Polynomials *t = machine->tables + table;
    const double *edges = machine->data + t->edges;
    int k = *hint, terms = t->terms;
    if (x < edges[0]) x = edges[0];
    if (k >= t->pieces || !(edges[k] <= x && x < edges[k + 1])) {
        k = 0;
        for (int count = t->pieces; count > 1; count -= count / 2) k += edges[k + count / 2] <= x ? count / 2 : 0;
        *hint = k;
    }
    const double *series = machine->data + t->series + (intptr_t)k * terms;
    if (terms == 1) return series[0];
    double s = 2 * (x - edges[k]) / (edges[k + 1] - edges[k]) - 1, next = 0, after = 0;
    for (int i = terms - 1; i > 0; i--) {
        double now = series[i] + 2 * s * next - after;
        after = next, next = now;
    }
    return series[0] + s * next - after;
}

#define AS_CASE(name, value)                                                            \
    case OP_##name:                                                                     \
        for (int g = 0; g < groups; g++, out += width, pa += sa, pb += sb, pc += sc) {  \
            vec result[GROUP];                                                          \
            _Pragma("GCC unroll 4") for (int i = 0; i < width; i++) {                   \
                vec a = pa[i], b = pb[i], c = pc[i];                                    \
                (void)b, (void)c;                                                       \
                result[i] = value;                                                      \
            }                                                                           \
            _Pragma("GCC unroll 4") for (int i = 0; i < width; i++) out[i] = result[i]; \
        }                                                                               \
        break;

MK_INLINE void interpret(const Machine *machine, const Instruction *code, const Instruction *end, int groups,
                         const int width) {
    const Register *r = machine->registers;
    int hint = 0;
    for (; code < end; code++) {
        vec *out = r[code->result].at;
        const vec *pa = r[code->a].at, *pb = r[code->b].at, *pc = r[code->c].at;
        const intptr_t sa = r[code->a].stride, sb = r[code->b].stride, sc = r[code->c].stride;
        switch (code->operation) {
            OPERATIONS(AS_CASE)
        case OP_dot: { /* adds the products along the block to a uniform register */
            vec sum[GROUP];
            _Pragma("GCC unroll 4") for (int i = 0; i < width; i++) sum[i] = out[i];
            for (int g = 0; g < groups; g++, pa += sa, pb += sb)
                _Pragma("GCC unroll 4") for (int i = 0; i < width; i++) sum[i] += pa[i] * pb[i];
            _Pragma("GCC unroll 4") for (int i = 0; i < width; i++) out[i] = sum[i];
            break;
        }
        case OP_matvec: /* `a` is a constant, the number of the product */
            for (int g = 0; g < groups; g++)
                for (int i = 0; i < width; i++) matvec(machine, machine->matvecs + (int)pa[0][0], g, i);
            break;
        default:
            __builtin_unreachable();
        }
    }
}

static void run_groups(const Machine *machine, const Instruction *code, const Instruction *end, int groups) {
    if (groups == 1)
        interpret(machine, code, end, 1, GROUP);
    else
        interpret(machine, code, end, groups, GROUP);
}

static void run_single(const Machine *machine, const Instruction *code, const Instruction *end) {
    interpret(machine, code, end, 1, 1);
}

#endif
