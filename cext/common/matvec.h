/* The product of a matrix in a program's data with a vector of registers. */
#ifndef MK_MATVEC_H
#define MK_MATVEC_H

#include "machine.h"

#define MATVEC_ROWS 8 /* summed side by side, which hides the latency of a multiply-add */
#define EACH_ROW _Pragma("GCC unroll 8") for (int r = 0; r < MATVEC_ROWS; r++)

/* For the vector `at` of the group `group` of each register. An entry of 0 takes nothing from its operand, not even
 * NaN. The two ways give the same bits in a lane whose operands are finite. */
static __attribute__((noinline)) void matvec(const Machine *machine, const Matvec *m, int group, int at) {
    const int *operands = machine->links + m->first_link, *results = operands + m->columns;
    const Register *registers = machine->registers;
    vec *x = machine->operands, poison = splat(0);
    for (int j = 0; j < m->columns; j++) {
        x[j] = registers[operands[j]].at[group * registers[operands[j]].stride + at];
        poison += 0 * x[j];
    }
    for (int first = 0; first < m->rows; first += MATVEC_ROWS) {
        const double *row[MATVEC_ROWS];
        vec sum[MATVEC_ROWS];
        EACH_ROW {
            row[r] = machine->data + m->entries + (intptr_t)(first + r < m->rows ? first + r : first) * m->columns;
            sum[r] = splat(0);
        }
        if (vany(poison))
            for (int j = 0; j < m->columns; j++) EACH_ROW sum[r] += row[r][j] * (row[r][j] != 0 ? x[j] : splat(0));
        else
            for (int j = 0; j < m->columns; j++) EACH_ROW sum[r] += row[r][j] * x[j];
        EACH_ROW if (first + r < m->rows) {
            const Register *out = registers + results[first + r];
            out->at[group * out->stride + at] = sum[r];
        }
    }
}

#endif
