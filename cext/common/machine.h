/* The data of the register machine. common.pxd documents the fields, and operations.h has the interpreter. */
#ifndef MK_MACHINE_H
#define MK_MACHINE_H

#include "simd.h"

#define GROUP 4 /* vectors handled together; a block is a whole number of groups */
#define EACH_VECTOR _Pragma("GCC unroll 4") for (int v = 0; v < GROUP; v++)

/* Hides how a pointer was formed. Otherwise GCC keeps a second index for each vector of a group, on the stack. */
#define OPAQUE(pointer) ({ __auto_type opaque = pointer; __asm__("" : "+r"(opaque)); opaque; })

typedef struct { vec *at; intptr_t stride; } Register;
typedef struct { int operation, result, a, b, c; } Instruction;
typedef struct { int edges, series, pieces, terms; } Polynomials;
typedef struct { int rows, columns, entries, first_link; } Matvec;
typedef struct {
    Register *registers;
    const Polynomials *tables;
    const double *data;
    const Matvec *matvecs;
    const int *links;
    vec *operands;
} Machine;

#endif
